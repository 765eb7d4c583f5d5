"""Whole jobs, from files or arrays to results on disk: what the commands and `reconstruct` do."""
