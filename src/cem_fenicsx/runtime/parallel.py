"""Small MPI helpers: errors that reach every rank, sums over the ranks, and BLAS threads."""

import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

# PETSc starts collectively when it is first imported, which must not happen within work that only rank 0 does.
import cem_fenicsx.runtime.petsc  # noqa: F401
from cem_fenicsx.arrays import Array


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size == 1:
        return
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception:
    """The error, or its message if it would not survive the way to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its small result or its exception."""
    result = None
    with collective_errors(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def global_sum(comm: MPI.Comm, local: ArrayLike) -> Array:
    """Sum an array over the ranks."""
    total = np.array(local, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def single_threaded_blas() -> AbstractContextManager[object]:
    """A context with one BLAS thread a rank.

    Ranks would otherwise each start a thread a core. One rank gains too: NumPy and SciPy keep separate
    thread pools, whose idle threads spin against each other on the small matrices of this package.
    """
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Searching the loaded libraries takes milliseconds, and only an import can have added one."""
    return ThreadpoolController()
