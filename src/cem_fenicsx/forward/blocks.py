"""Blocks of L vectors that are stored row by row, and sparse matrices that act on them."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from cem_fenicsx import kernels


@dataclass(frozen=True)
class Rows:
    """A sparse matrix whose row i has the `values` and `columns` from `begins[i]` to before `ends[i]`."""

    begins: np.ndarray
    ends: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, dtype: np.dtype) -> Self:
        """The rows of a SciPy matrix, with values of the given type."""
        starts = matrix.indptr.astype(np.int64)
        return cls(starts[:-1], starts[1:], matrix.indices.astype(np.int32), matrix.data.astype(dtype))


class Algebra:
    """The loops of `blocks.c`, for blocks of one width and type. Collective."""

    def __init__(self, comm: MPI.Comm, width: int, dtype: np.dtype) -> None:
        self.comm, self.width, self.dtype, self._wide = comm, width, dtype, np.result_type(dtype, float)
        self._loops = kernels.load("blocks", comm, WIDTH=width, scalar=dtype, wide=self._wide)

    def apply(
        self,
        matrix: Rows,
        x: np.ndarray,
        out: np.ndarray,
        gain: np.ndarray | float = 1.0,
        keep: np.ndarray | float = 0.0,
        b: np.ndarray | None = None,
        *,
        backward: bool = False,
    ) -> None:
        """Set out = gain · (matrix x) + keep · b, one row after another, with factors that may vary by row."""
        count = len(matrix.begins)
        gain, keep = (np.full(count, f, self.dtype) if np.isscalar(f) else f for f in (gain, keep))
        b = out if b is None else b
        self._loops.rows(
            count, backward, matrix.begins, matrix.ends, matrix.columns, matrix.values, x, gain, keep, b, out
        )

    def multiply(self, matrix: Rows, sums: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Set out = A x, for the A that has these row `sums`, and the entries of `matrix` off its diagonal."""
        self._loops.product(len(sums), matrix.begins, matrix.ends, matrix.columns, matrix.values, sums, x, out)

    def dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The (width,) products aᵀb of the columns, over the rows that `a` has on each rank. Collective."""
        sums = np.zeros(self.width, self._wide)
        self._loops.dots(len(a), a, b, sums)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def advance(self, lengths: np.ndarray, p: np.ndarray, q: np.ndarray, x: np.ndarray, r: np.ndarray) -> None:
        """Add lengths · p to x, which has double precision, and take lengths · q from r."""
        self._loops.advance(len(r), lengths.astype(self.dtype), p, q, x, r)

    def turn(self, shares: np.ndarray, z: np.ndarray, p: np.ndarray) -> None:
        """Set p = z + shares · p."""
        self._loops.turn(len(p), shares.astype(self.dtype), z, p)
