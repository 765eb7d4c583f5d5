"""Benchmarks of changes over time. `benchmarks/monitor.py` runs them."""
