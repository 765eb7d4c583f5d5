"""Benchmarks of time and memory."""

import sys
from pathlib import Path

# The paper's cases. The demos of an older checkout come first, if PYTHONPATH names them.
sys.path.append(str(Path(__file__).parents[2] / "demos"))
