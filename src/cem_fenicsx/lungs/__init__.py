"""Breaths, the heartbeat, periods and regional figures, from images alone."""
