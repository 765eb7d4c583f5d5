"""The exchange of rows between the rank that owns them and the ranks that hold them as ghosts."""

from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import common
from scipy import sparse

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
