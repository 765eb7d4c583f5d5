"""A gradient on triangles or tetrahedra, stored cell by cell."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cem_fenicsx.parallel import Array


@dataclass(frozen=True)
class Stencil:
    """A matrix whose rows come in groups of d, each of which reads the same d + 1 columns.

    Attributes:
        columns: (groups, d + 1) positions in the local form of `ghosted`.
        values: (groups, d, d + 1) entries.
        ghosted: A vector with this rank's columns, and then the other ranks' that it reads.
    """

    columns: np.ndarray
    values: Array
    ghosted: PETSc.Vec

    @classmethod
    def of(cls, matrix: PETSc.Mat, members: int) -> "Stencil | None":
        """The stencil of a matrix with member l of group i in local row l · groups + i, if it has one. Collective."""
        if members not in (2, 3) or "aij" not in matrix.getType():
            return None
        comm, (starts, columns, values) = matrix.comm.tompi4py(), matrix.getValuesCSR()
        shape = members, (len(starts) - 1) // members, members + 1
        regular = (np.diff(starts) == members + 1).all() and not np.diff(columns.reshape(shape), axis=0).any()
        if not comm.allreduce(bool(regular), op=MPI.LAND):
            return None
        columns, (first, end) = columns.reshape(shape)[0], matrix.getOwnershipRangeColumn()
        foreign = (columns < first) | (columns >= end)
        ghosts = np.unique(columns[foreign])
        local = np.where(foreign, end - first + np.searchsorted(ghosts, columns), columns - first)
        return cls(
            local.astype(np.uint32),
            np.ascontiguousarray(values.reshape(shape).swapaxes(0, 1)),
            PETSc.Vec().createGhost(ghosts, (end - first, None), comm=comm),
        )
