"""Runs other programs, always with a time limit.

Forking is unsafe once MPI has started, so a child is always a new program. `subprocess` starts those without
copying the process.
"""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from cem_fenicsx.errors import InputError

# A reader needs a second to start and reads tens of MB a second. These leave room for a slow network disk.
_START_SECONDS, _BYTES_A_SECOND = 120, 1e6


def run(command: Sequence[str | Path], seconds: float, content: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    """Run a program on this standard input, and keep its output. Past `seconds` it is killed, with a TimeoutError."""
    try:
        return subprocess.run(command, input=content, capture_output=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"it did not finish in {seconds:.0f} s") from None


def run_reader(
    script: Path, argument: str | Path, size: int, content: bytes = b""
) -> subprocess.CompletedProcess[bytes]:
    """Run one of the package's scripts that reads a file of `size` bytes."""
    try:
        return run([sys.executable, "-P", script, argument], _START_SECONDS + size / _BYTES_A_SECOND, content)
    except TimeoutError as error:
        raise InputError(f"The reader was stopped, since {error}. The file may be damaged: save it again.") from None


def error_line(child: subprocess.CompletedProcess[bytes]) -> str:
    """The last line of a child's standard error, or else its exit status."""
    return child.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"exit status {child.returncode}"
