"""One level of a multigrid cycle, in single precision."""

from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.blocks import Algebra, Rows
from cem_fenicsx.forward.halo import Halo


class Coarser(Protocol):
    """What solves approximately on the next coarser level."""

    def solve(self, loads: np.ndarray) -> np.ndarray: ...


class Level:
    """A sweep of Gauss–Seidel, a correction from a coarser level, and a sweep back. Together they are symmetric.

    Args:
        algebra: The loops for blocks of this level's width and type.
        matrix: This rank's rows, with rising columns and the ghosts last. `update` reads their values.
        halo: The numbering of the columns of `matrix`.
        prolongation: The (owned dofs, local coarse dofs) matrix that embeds the coarser level.
        coarse_halo: The numbering of the columns of `prolongation`.
    """

    coarser: Coarser

    def __init__(
        self,
        algebra: Algebra,
        matrix: Rows,
        halo: Halo,
        prolongation: sparse.csr_array,
        coarse_halo: Halo,
    ) -> None:
        self._algebra, self._matrix, self.halo = algebra, matrix, halo
        self._coarse_halo, self._correction = coarse_halo, coarse_halo.zeros(algebra.width, algebra.dtype)
        self._up, self._down = (Rows.of(m, algebra.dtype) for m in (prolongation, prolongation.T.tocsr()))
        begins, ends, columns, size = matrix.begins, matrix.ends, matrix.columns, halo.owned
        rows = np.arange(size, dtype=np.int32).repeat(ends - begins)
        self._diagonal, self._remote = np.flatnonzero(columns == rows), np.flatnonzero(columns >= size)
        self._remote_rows = rows[self._remote]
        values = np.empty(len(columns), algebra.dtype)
        self._whole = Rows(begins, ends, columns, values)
        self._lower = Rows(begins, self._diagonal, columns, values)
        self._upper = Rows(self._diagonal, ends, columns, values)

    @property
    def diagonal(self) -> np.ndarray:
        """The present diagonal of this rank's rows."""
        return self._matrix.values[self._diagonal]

    def update(self, coarser: Coarser) -> None:
        """Take the matrix's present values, and the solver of its Galerkin product."""
        self.coarser, values, dtype = coarser, self._matrix.values, self._algebra.dtype
        diagonal = self.diagonal
        # A sweep sees old values on other ranks. Larger pivots there keep it convergent (ℓ¹ Gauss–Seidel).
        remote = np.bincount(self._remote_rows, np.abs(values[self._remote]), len(diagonal))
        pivots = diagonal * np.maximum(1, 2 / 3 + remote / np.abs(2 * diagonal))
        self._inverse = (1 / pivots).astype(dtype)
        # The rows hold A less the pivots.
        self._whole.values[:] = values
        self._whole.values[self._diagonal] = diagonal - pivots
        self._sums = np.add.reduceat(values, self._matrix.begins).astype(dtype)

    def multiply(self, p: np.ndarray, out: np.ndarray) -> None:
        """Set out = A p, where p has room for ghosts. Collective."""
        self.halo.update_ghosts(p)
        self._algebra.multiply(self._whole, self._sums, p, out)

    def cycle(self, r: np.ndarray, z: np.ndarray, scratch: np.ndarray) -> None:
        """Set z ≈ A⁻¹ r, where z has room for ghosts. Collective."""
        apply, coarse, correction, inverse = self._algebra.apply, self._coarse_halo, self._correction, self._inverse
        apply(self._lower, z, z, -inverse, inverse, r)
        self.halo.update_ghosts(z)
        # After a sweep from zero, only the upper triangle leaves a residual.
        apply(self._upper, z, scratch, -1.0)
        apply(self._down, scratch, correction)
        coarse.add_ghosts(correction)
        correction[: coarse.owned] = self.coarser.solve(correction[: coarse.owned])
        coarse.update_ghosts(correction)
        apply(self._up, correction, z, keep=1.0)
        self.halo.update_ghosts(z)
        apply(self._whole, z, z, -inverse, inverse, r, backward=True)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """One cycle, as the coarser level of another. Collective."""
        z = self.halo.zeros(self._algebra.width, self._algebra.dtype)
        self.cycle(loads, z, np.empty_like(loads))
        return z[: self.halo.owned]


class Coarsest:
    """The dense inverse of a small matrix, of which each rank gives its rows. Collective."""

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array) -> None:
        self._comm, parts = comm, comm.allgather(rows)
        first = sum(part.shape[0] for part in parts[: comm.rank])
        self._inverse = np.linalg.inv(sparse.vstack(parts).toarray())[first : first + rows.shape[0]]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """This rank's rows of the solution. Collective."""
        return self._inverse @ (loads if self._comm.size == 1 else np.vstack(self._comm.allgather(loads)))
