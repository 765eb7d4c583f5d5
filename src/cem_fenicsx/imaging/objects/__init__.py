"""Objects as outlines: the second stage of the default reconstruction, and the table of what it finds."""
