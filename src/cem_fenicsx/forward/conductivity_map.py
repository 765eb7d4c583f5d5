"""Carries the conductivity to the vertices of the forward mesh, and derivatives back."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.forward.halo import Halo, localised
from cem_fenicsx.geometry.transfer import interpolation_matrix


class ConductivityMap:
    """The linear interpolation P from `source` to the local (owned and ghost) dofs of `target`.

    Attributes:
        matrix: This is P. Its columns are this rank's dofs of `source`, and then the others that it needs.
    """

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self.comm, index_map = source.mesh.comm, source.dofmap.index_map
        if source.mesh is target.mesh:
            self._halo = Halo.of(self.comm, index_map)
            self.matrix = sparse.eye_array(self._halo.size, format="csr")
        else:
            rows = interpolation_matrix(source, target.tabulate_dof_coordinates())
            self.matrix, self._halo = localised(self.comm, rows, index_map.size_local)

    def apply(self, owned: np.ndarray) -> np.ndarray:
        """P σ, from this rank's conductivity dofs. Collective."""
        values = np.empty(self._halo.size, np.result_type(owned, float))
        values[: self._halo.owned] = owned
        self._halo.update_ghosts(values)
        return self.matrix @ values

    def adjoint(self, shares: np.ndarray) -> np.ndarray:
        """Pᵀ applied to shares at the local vertices, summed over the ranks, at the owned dofs. Collective."""
        return self.sum_shares(self.matrix.T @ shares)

    def sum_shares(self, shares: np.ndarray) -> np.ndarray:
        """Sum the ranks' rows for the columns of P in place, and give those of the owned dofs. Collective."""
        self._halo.add_ghosts(shares)
        return shares[: self._halo.owned]
