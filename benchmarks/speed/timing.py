"""Clocks, and the paper's cases."""

import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "demos"))

from paper.cases import CASES
from paper.scenes import Scene


def best_of(count, work):
    """The least seconds of some calls of `work`, which gets the call's number."""
    seconds = []
    for number in range(count):
        began = time.perf_counter()
        work(number)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def paper_case(number, size, folder=None):
    """The prior of a case, and its scene."""
    store = Path(folder or tempfile.mkdtemp()) / f"case{number}-{size}.npz"
    return CASES[number].prior, Scene(CASES[number].source, size, store)
