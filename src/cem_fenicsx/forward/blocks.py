"""Blocks of L vectors that are stored row by row and distributed over the ranks, and sparse matrices for them."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import common
from scipy import sparse

from cem_fenicsx import kernels

# Rows that begin with a cache line are read a quarter faster.
_ALIGNMENT = 64


class Halo:
    """The layout of arrays whose first rows are this rank's own, and whose others are ghosts. Collective.

    Args:
        comm: The ranks, which own consecutive rows.
        owned: The number of rows that this rank owns.
        ghosts: The global numbers of its ghosts.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: np.ndarray) -> None:
        self.comm, self.owned, self.size = comm, owned, owned + len(ghosts)
        firsts = np.cumsum([0, *comm.allgather(owned)])
        owners = np.searchsorted(firsts, ghosts, side="right") - 1
        self.numbers = np.concatenate([firsts[comm.rank] + np.arange(owned), ghosts])
        self._ghosts = [owned + np.flatnonzero(owners == rank) for rank in range(comm.size)]
        self._shared = comm.alltoall([self.numbers[rows] - firsts[rank] for rank, rows in enumerate(self._ghosts)])

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: common.IndexMap) -> Self:
        """The layout that a DOLFINx index map describes."""
        return cls(comm, index_map.size_local, index_map.ghosts)

    def zeros(self, width: int, dtype: np.dtype) -> np.ndarray:
        """A new (local rows, width) array."""
        length = self.size * width * dtype.itemsize
        room = np.zeros(length + _ALIGNMENT, dtype=np.uint8)
        return room[-room.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(self.size, width)

    def update_ghosts(self, array: np.ndarray) -> None:
        """Copy the owners' rows to the ghosts. Collective."""
        for rows, values in self._exchange(array, self._shared, self._ghosts):
            array[rows] = values

    def add_ghosts(self, array: np.ndarray) -> None:
        """Add the ghosts' rows to the owners'. Collective."""
        for rows, values in self._exchange(array, self._ghosts, self._shared):
            array[rows] += values

    def _exchange(
        self, array: np.ndarray, sent: list[np.ndarray], received: list[np.ndarray]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        if self.comm.size == 1:
            return []
        counts = [np.array([len(rows) for rows in side]) for side in (sent, received)]
        values, width = np.empty((counts[1].sum(), *array.shape[1:]), array.dtype), int(np.prod(array.shape[1:]))
        self.comm.Alltoallv((array[np.concatenate(sent)], width * counts[0]), (values, width * counts[1]))
        return list(zip(received, np.split(values, np.cumsum(counts[1])[:-1]), strict=True))


def localised(comm: MPI.Comm, rows: sparse.csr_array, owned: int) -> tuple[sparse.csr_array, Halo]:
    """Renumber global columns: this rank's `owned` ones first, and then as ghosts the others in use. Collective."""
    columns = rows.indices.astype(np.int64) - sum(comm.allgather(owned)[: comm.rank])
    remote = (columns < 0) | (columns >= owned)
    ghosts, position = np.unique(rows.indices[remote].astype(np.int64), return_inverse=True)
    columns[remote] = owned + position
    halo = Halo(comm, owned, ghosts)
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], halo.size)), halo


@dataclass(frozen=True)
class SparseRows:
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


class BlockAlgebra:
    """The loops of `blocks.c`, for blocks of one width and type. Collective."""

    def __init__(self, comm: MPI.Comm, width: int, dtype: np.dtype) -> None:
        self.comm, self.width, self.dtype, self._wide = comm, width, dtype, np.result_type(dtype, float)
        self._loops = kernels.load("blocks", comm, WIDTH=width, scalar=dtype, wide=self._wide)

    def apply(
        self,
        matrix: SparseRows,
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

    def multiply(self, matrix: SparseRows, sums: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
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
