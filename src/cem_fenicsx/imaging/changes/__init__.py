"""Images of changes over time, by one linear step on relative changes, and what they show of breathing."""
