"""A second process that loads VTK and Matplotlib while the first one computes, and then draws for it.

Loading them takes as long as a 2D reconstruction.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection

_open: list[Connection] = []


def draw(work: Callable[[], None]) -> None:
    """Run picklable `work` in the studio if one is open, and else here."""
    if _open:
        with suppress(EOFError, OSError):
            _open[-1].send(work)
            if _open[-1].recv():
                return
    # Whatever failed there fails here too, with its proper traceback.
    work()


@contextmanager
def studio(*, wanted: bool) -> Iterator[None]:
    """Keep a studio open, where forking is safe and a second core makes it pay. Not for runs on several ranks."""
    if not wanted or sys.platform != "linux" or "pyvista" in sys.modules or len(os.sched_getaffinity(0)) < 2:
        yield
        return
    near, far = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(far, near), daemon=True)
    process.start()
    far.close()
    _open.append(near)
    try:
        yield
    finally:
        _open.pop().close()
        process.kill()
        process.join()


def _serve(orders: Connection, other_end: Connection) -> None:
    # With the other end closed here, the pipe tells when the first process has died.
    other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception), orders:
        for module in ("cem_fenicsx.viz.scenes", "pyvista.plotting", "matplotlib.backends.backend_agg"):
            import_module(module)
        while True:
            orders.recv()()
            orders.send(True)
