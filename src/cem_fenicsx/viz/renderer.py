"""A second process that loads VTK and Matplotlib while the first one computes, and then draws for it.

Loading them takes as long as a 2D reconstruction. The process is a new program, `renderer_process`, which loads
neither MPI nor DOLFINx.
"""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cem_fenicsx.viz.offscreen import check_offscreen

# A picture takes a second or two. Since this process takes over after the limit, too short a one loses only time.
_SECONDS = 60.0


@dataclass
class _Renderer:
    """The process, the socket to it, and whether it has said yet that it can draw."""

    process: subprocess.Popen[bytes]
    channel: socket.socket
    ready: bool = False


_open: list[_Renderer] = []


def check_drawing() -> None:
    """Raise an InputError with the remedy if this machine cannot draw. An open renderer has found that out already."""
    if not _ask(None, _SECONDS):
        check_offscreen()


def draw(work: partial[None], seconds: float = _SECONDS) -> None:
    """Call a function of `viz` in the renderer, if one is open and answers within `seconds`, and else here."""
    # Whatever fails there fails here too, with its proper traceback.
    if not _ask(work, seconds):
        work()


@contextmanager
def meanwhile(work: Callable[[], None]) -> Iterator[None]:
    """Do some work without VTK while the block waits for the renderer, or after it if no renderer is open."""
    if not _open:
        yield
        work()
        return
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(work)
        yield
        done.result()


def _ask(work: partial[None] | None, seconds: float) -> bool:
    """Whether an open renderer can draw, and has done the work if there is any. One that fails is closed."""
    for current in _open:
        with suppress(OSError):
            current.channel.settimeout(seconds)
            current.ready = answered = current.ready or bool(current.channel.recv(1))
            if answered and work is not None:
                current.channel.sendall(pickle.dumps(work, pickle.HIGHEST_PROTOCOL))
                answered = bool(current.channel.recv(1))
            if answered:
                return True
    _close()
    return False


@contextmanager
def renderer(*, wanted: bool) -> Iterator[None]:
    """Keep a renderer open, if a second core makes it pay."""
    with ExitStack() as stack:
        if wanted and sys.platform == "linux" and "pyvista" not in sys.modules and len(os.sched_getaffinity(0)) > 1:
            near, far = map(stack.enter_context, socket.socketpair())
            with suppress(OSError), far:
                # In a session of its own it does not hear Ctrl-C. It ends when its input does.
                process = subprocess.Popen(
                    [sys.executable, "-P", str(Path(__file__).with_name("renderer_process.py"))],
                    stdin=far.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                    start_new_session=True,
                )
                _open.append(_Renderer(process, near))
                stack.callback(_close)
        yield


def _close() -> None:
    if _open:
        process = _open.pop().process
        process.kill()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS)
