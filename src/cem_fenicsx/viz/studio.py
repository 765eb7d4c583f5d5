"""A second process that loads VTK and Matplotlib while the first one computes, and then draws for it.

Loading them takes as long as a 2D reconstruction. The process is a new program, `studio_process`, which loads
neither MPI nor DOLFINx.
"""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

# A picture takes a second or two. Since this process takes over after the limit, too short a one loses only time.
_SECONDS = 60.0

_open: list[tuple[socket.socket, subprocess.Popen[bytes]]] = []


def draw(work: partial[None], seconds: float = _SECONDS) -> None:
    """Call a function of `viz` in the studio, if one is open and answers within `seconds`, and else here."""
    if _open and work.func.__module__.startswith("cem_fenicsx.viz."):
        with suppress(OSError):
            channel = _open[-1][0]
            channel.settimeout(seconds)
            channel.sendall(pickle.dumps(work, pickle.HIGHEST_PROTOCOL))
            if channel.recv(1):
                return
        _close()
    # Whatever failed there fails here too, with its proper traceback.
    work()


@contextmanager
def studio(*, wanted: bool) -> Iterator[None]:
    """Keep a studio open, if a second core makes it pay."""
    with ExitStack() as stack:
        if wanted and sys.platform == "linux" and "pyvista" not in sys.modules and len(os.sched_getaffinity(0)) > 1:
            near, far = map(stack.enter_context, socket.socketpair())
            with suppress(OSError), far:
                # In a session of its own it does not hear Ctrl-C. It ends when its input does.
                process = subprocess.Popen(
                    [sys.executable, "-P", str(Path(__file__).with_name("studio_process.py"))],
                    stdin=far.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                    start_new_session=True,
                )
                _open.append((near, process))
                stack.callback(_close)
        yield


def _close() -> None:
    if _open:
        process = _open.pop()[1]
        process.kill()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS)
