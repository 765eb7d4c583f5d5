"""Benchmarks of changes over time."""
