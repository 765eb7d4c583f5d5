"""Carries the conductivity to the vertices of the forward mesh, and derivatives back."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.forward.blocks import Block, localised
from cem_fenicsx.geometry.transfer import interpolation_matrix


class ConductivityMap:
    """The linear interpolation P from `source` to the local (owned and ghost) dofs of `target`.

    Attributes:
        matrix: This is P. Its columns are this rank's dofs of `source`, and then the others that it needs.
    """

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self.comm = source.mesh.comm
        self._index_map = source.dofmap.index_map
        self._owned = self._index_map.size_local
        self.matrix = sparse.eye_array(self._owned + self._index_map.num_ghosts, format="csr")
        if source.mesh is not target.mesh:
            rows = interpolation_matrix(source, target.tabulate_dof_coordinates())
            self.matrix, self._index_map = localised(self.comm, rows, self._owned)
        self._values = Block(self._index_map, 1, np.dtype(float))

    def apply(self, owned: np.ndarray) -> np.ndarray:
        """P σ, from this rank's conductivity dofs. Collective."""
        if np.iscomplexobj(owned):
            return self.apply(owned.real) + 1j * self.apply(owned.imag)
        self._values.owned[:, 0] = owned
        self._values.update_ghosts()
        return self.matrix @ self._values.local[:, 0]

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        """Pᵀ applied to (local vertices, m) shares, summed over the ranks: (owned dofs, m). Collective."""
        return self.sum_shares(self.matrix.T @ rows)

    def sum_shares(self, rows: np.ndarray) -> np.ndarray:
        """Sum over the ranks their shares of m numbers for each column of P, in place: (owned dofs, m). Collective."""
        if self._index_map.comm.size == 1:
            return rows
        # Only the rows that other ranks hold too take part, so the exchange needs no second copy of the Jacobian.
        ghosts, owners = self._index_map.ghosts, self._index_map.owners
        sent = [(ghosts[owners == rank], rows[self._owned :][owners == rank]) for rank in range(self.comm.size)]
        for dofs, shares in self.comm.alltoall(sent):
            rows[dofs - self._index_map.local_range[0]] += shares
        return rows[: self._owned]
