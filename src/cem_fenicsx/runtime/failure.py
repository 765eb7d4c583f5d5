"""Ends all ranks when an error has struck only some, for which the others would wait for ever."""

import sys
import time
from types import TracebackType

from mpi4py import MPI

# How long, in s, a rank that has failed waits to hear the same from the others.
_PATIENCE = 3.0
# The largest tag that every MPI allows.
_TAG = 32767


def failed_everywhere() -> bool:
    """Whether all other ranks have failed too. Each rank calls this once, when an error ends its work.

    The ranks tell each other in single messages, since those that still work may be inside any collective call.
    """
    comm = MPI.COMM_WORLD
    partners = range(1, comm.size) if comm.rank == 0 else [0]
    if comm.rank > 0:
        comm.Isend(b"", 0, _TAG).Free()
    answers = [comm.Irecv(bytearray(), partner, _TAG) for partner in partners]
    deadline = time.monotonic() + _PATIENCE
    while not MPI.Request.Testall(answers):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    if comm.rank == 0:
        for partner in partners:
            comm.Send(b"", partner, _TAG)
    return True


def abort(status: int) -> None:
    """End every rank with this exit status."""
    sys.stderr.flush()
    # The launcher drops what it has not yet passed on.
    time.sleep(0.1)
    MPI.COMM_WORLD.Abort(status)


def abort_on_uncaught_errors() -> None:
    """Let an exception that ends a script on some ranks end it on the others too."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        report(kind, error, traceback)
        if not MPI.Is_finalized() and not failed_everywhere():
            abort(1)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook
