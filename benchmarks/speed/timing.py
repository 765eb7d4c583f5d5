"""Clocks, commands, and the paper's cases."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from paper.cases import CASES
from paper.scenes import Scene


def _clocks():
    return {"wall": time.perf_counter(), "cpu": time.process_time() + sum(os.times()[2:4])}


def timed(work):
    """The seconds that `work` takes on the wall and on the CPU, with those of its subprocesses; and its result."""
    began, result = _clocks(), work()
    return {name: seconds - began[name] for name, seconds in _clocks().items()}, result


def best_of(count, work, clock="wall"):
    """The least seconds of some calls of `work`, which gets the call's number."""
    return min(timed(lambda number=number: work(number))[0][clock] for number in range(count))


def command(*arguments):
    """Run `cem-fenicsx`, and return what it prints."""
    done = subprocess.run([sys.executable, "-m", "cem_fenicsx", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def paper_case(number, size, folder=None):
    """The prior of a case, and its scene."""
    store = Path(folder or tempfile.mkdtemp()) / f"case{number}-{size}.npz"
    return CASES[number].prior, Scene(CASES[number].source, size, store)
