"""What all users of PETSc share: the choice of a factorisation, dense matrices, and the release of dropped objects."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from threadpoolctl import ThreadpoolController

from cem_fenicsx.arrays import Array
from cem_fenicsx.runtime.startup import require_real_petsc

logger = logging.getLogger(__name__)

require_real_petsc(PETSc.ScalarType)

# A MUMPS with OpenMP, such as conda-forge's, would start a thread a core on every rank, and those spin while they wait.
if MPI.COMM_WORLD.size > 1 and "OMP_NUM_THREADS" not in os.environ:
    ThreadpoolController().limit(limits=1)

_MOST_COMMUNICATORS = 8
# PETSc's own communicators that were last in use, for each list of ranks.
_recent: dict[tuple[int, ...], list[PETSc.Comm]] = defaultdict(list)


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package."""
    return PETSc.Sys.hasExternalPackage(name)


def factorise_with_best(ksp: PETSc.KSP, *, symmetric: bool) -> None:
    """Make `ksp` a direct solver: MUMPS, or else the best that this PETSc has."""
    kind, serial = "cholesky" if symmetric else "lu", ksp.comm.size == 1
    ksp.setType("preonly")
    if has_package("mumps"):
        ksp.pc.setType(kind)
        ksp.pc.setFactorSolverType("mumps")
    elif has_package("superlu_dist"):
        _announce("SuperLU_DIST")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("superlu_dist")
    elif serial:
        _announce("its own factorisation")
        ksp.pc.setType(kind)
        ksp.pc.setFactorOrdering("nd")
    else:
        _announce("its own factorisation, repeated on every rank,")
        ksp.pc.setType("redundant")


@cache
def _announce(substitute: str) -> None:
    logger.warning("This PETSc has no MUMPS, so %s is used instead. That is slower on large meshes.", substitute)


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped, which PETSc would keep to the end. Collective.

    Each mesh has a communicator of its own, and its objects are dropped after its last use. So the last few
    communicators of the same ranks are cleared as well.
    """
    if comm.size == 1:
        return
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    recent = _recent[tuple(group.Translate_ranks(None, world))]
    group.Free()
    world.Free()
    own = PETSc.Comm(comm).duplicate()
    recent.append(own)
    for other in list(recent[:-1]):
        PETSc.garbage_cleanup(other)
        if other == own or len(recent) > _MOST_COMMUNICATORS:
            recent[:] = [kept for kept in recent if kept is not other]
            other.destroy()


@contextmanager
def temporary_options(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Hold these options in PETSc's database while the block runs."""
    database = PETSc.Options(prefix)
    try:
        for name, value in values.items():
            database[name] = value
        yield
    finally:
        for name in values:
            del database[name]


def dense_matrix(comm: MPI.Comm, columns: Array) -> PETSc.Mat:
    """The PETSc matrix, which is distributed by rows, of which each rank gives (owned dofs, rows)."""
    owned, rows = columns.shape
    if comm.size > 1:
        columns = np.concatenate(comm.alltoall(np.array_split(columns, comm.size, axis=1)))
    sizes = ((columns.shape[1], rows), (owned, len(columns)))
    matrix = PETSc.Mat().createDense(sizes, array=np.ascontiguousarray(columns).T, comm=comm)
    matrix.assemble()
    return matrix


def solve_columns(ksp: PETSc.KSP, loads: Array, *, transposed: bool = False) -> Array:
    """Solve for (this rank's rows, n) right-hand sides at once."""
    solution = np.zeros_like(loads, order="F")
    sizes = (ksp.getOperators()[0].getSizes()[0], (PETSc.DECIDE, loads.shape[1]))
    blocks = [PETSc.Mat().createDense(sizes, array=a, comm=ksp.comm) for a in (np.asfortranarray(loads), solution)]
    try:
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(*blocks)
    finally:
        for block in blocks:
            block.destroy()
    return solution
