"""A second process that loads VTK and Matplotlib while the first one computes, and then draws for it.

Loading them takes as long as a 2D reconstruction.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

import numpy as np

from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.viz.curves import plot_fit
from cem_fenicsx.viz.fields import FieldView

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
        _rehearse()
        while True:
            orders.recv()()
            orders.send(True)


def _rehearse() -> None:
    """Draw pictures that nobody sees, since the first ones also load the libraries, the fonts and OpenGL."""
    points, cells, none = np.eye(3, 2), np.array([[0, 1, 2]]), np.empty((0, 2), dtype=int)
    FieldView(MeshArrays(points, cells, none, none[:, 0]), background=1.0).render(np.ones(3))
    plot_fit(points, points, unit="V", path=os.devnull, title="")
