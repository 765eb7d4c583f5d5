"""Carries the conductivity to the vertices of the forward mesh, and derivatives back."""

import numpy as np
from dolfinx import common, fem, la
from scipy import sparse

from cem_fenicsx.geometry.transfer import interpolation_matrix
from cem_fenicsx.parallel import Array


class ConductivityMap:
    """The linear interpolation P from `source` to the local (owned and ghost) dofs of `target`."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self.comm = source.mesh.comm
        self._index_map = source.dofmap.index_map
        self._owned = self._index_map.size_local
        self._matrix: sparse.csr_array | None = None
        if source.mesh is not target.mesh:
            self._localise(interpolation_matrix(source, target.tabulate_dof_coordinates()))
        self._values = la.vector(self._index_map)

    def _localise(self, matrix: sparse.csr_array) -> None:
        """Number the columns locally, with the other ranks' dofs that this rank needs as ghosts."""
        comm = self._index_map.comm
        first, end = self._index_map.local_range
        columns = matrix.indices.astype(np.int64)
        remote = (columns < first) | (columns >= end)
        ghosts, position = np.unique(columns[remote], return_inverse=True)
        owners = np.searchsorted(comm.allgather(end), ghosts, side="right").astype(np.int32)
        columns -= first
        columns[remote] = self._owned + position
        self._index_map = common.IndexMap(comm, self._owned, ghosts, owners, 0)
        self._matrix = sparse.csr_array(
            (matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], self._owned + len(ghosts))
        )

    def apply(self, owned: Array) -> Array:
        """P σ, from this rank's conductivity dofs."""
        self._values.array[: self._owned] = owned
        self._values.scatter_forward()
        return self._values.array if self._matrix is None else self._matrix @ self._values.array

    def adjoint(self, rows: Array) -> Array:
        """Pᵀ applied to (local vertices, m) shares, summed over the ranks: (owned dofs, m)."""
        if self._matrix is not None:
            rows = self._matrix.T @ rows
        if self._index_map.comm.size == 1:
            return rows
        # A few columns at a time, so that the exchange needs no second copy of the Jacobian.
        for start in range(0, rows.shape[1], 64):
            block = rows[:, start : start + 64]
            shares = la.vector(self._index_map, block.shape[1])
            shares.array.reshape(block.shape)[:] = block
            shares.scatter_reverse(la.InsertMode.add)
            block[:] = shares.array.reshape(block.shape)
        return rows[: self._owned]
