"""Carries the conductivity to the vertices of the forward mesh, and derivatives back."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.forward.blocks import Halo, localised
from cem_fenicsx.geometry.transfer import interpolation_matrix

# The conductivity's mesh counts as the finer one if interpolation would ignore more than this share of its nodes.
_IGNORED = 0.02


class ConductivityMap:
    """The linear map P from `source` to the local (owned and ghost) dofs of `target`.

    It interpolates, and averages where `source` has the finer mesh.

    Attributes:
        matrix: P. Its columns are this rank's dofs of `source`, and then the others that it needs.
    """

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self.comm, index_map = source.mesh.comm, source.dofmap.index_map
        if source.mesh is target.mesh:
            self._halo = Halo.of(self.comm, index_map)
            self.matrix = sparse.eye_array(self._halo.size, format="csr")
        else:
            rows = interpolation_matrix(source, target.tabulate_dof_coordinates())
            if source.mesh.topology.dim == target.mesh.topology.dim and _ignored_share(source, rows) > _IGNORED:
                rows = _averaged(rows, source, target)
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


def _ignored_share(source: fem.FunctionSpace, rows: sparse.csr_array) -> float:
    """The share of the dofs of `source` that no rank's interpolating rows use. Collective."""
    return float(np.mean(source.mesh.comm.allreduce(rows.sum(axis=0)) < 1e-6))


def _averaged(rows: sparse.csr_array, source: fem.FunctionSpace, target: fem.FunctionSpace) -> sparse.csr_array:
    """Blend interpolating rows with the means of the nodes of `source` around each vertex. Collective.

    A vertex i with the hat function φᵢ stands for nᵢ = Σⱼ φᵢ(xⱼ) nodes. If nᵢ > 1, it takes the share 1 − 1/nᵢ of its
    value from their mean Σⱼ φᵢ(xⱼ) σⱼ / nᵢ. Interpolation alone would let a speck at a vertex pass for a large object.
    """
    nodes, vertices = source.tabulate_dof_coordinates()[: source.dofmap.index_map.size_local], target.dofmap.index_map
    hats = sparse.vstack(source.mesh.comm.allgather(interpolation_matrix(target, nodes, strict=False)), format="csc")
    hats = hats[:, vertices.local_to_global(np.arange(rows.shape[0], dtype=np.int32))].T
    kept = 1 / np.maximum(hats.sum(axis=1), 1)
    return sparse.csr_array(sparse.diags_array(kept) @ rows + sparse.diags_array((1 - kept) * kept) @ hats)
