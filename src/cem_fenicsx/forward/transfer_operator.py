"""Products with the derivative of the transfer matrix, for when its dense form would not fit in memory."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.forward.conductivity_map import ConductivityMap
from cem_fenicsx.forward.sensitivity import local_tensors
from cem_fenicsx.parallel import Array, global_sum

_BATCH_SIZE = 2**16


class StiffnessMap:
    """The linear map from σ at the local vertices to the upper triangle of this rank's share of K(σ)."""

    def __init__(self, potential_space: fem.FunctionSpace, vertex_space: fem.FunctionSpace, degree: int) -> None:
        tensors = local_tensors(potential_space, degree)
        cells, _, width, _ = tensors.shape
        maps = potential_space.dofmap.index_map, vertex_space.dofmap.index_map
        self.size, vertices = (index_map.size_local + index_map.num_ghosts for index_map in maps)
        first, second = np.triu_indices(width)
        dofs = potential_space.dofmap.list[:cells].astype(np.int64)
        keys = np.minimum(dofs[:, first], dofs[:, second]) * self.size + np.maximum(dofs[:, first], dofs[:, second])
        keys, entries = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, self.size)
        # With half the diagonal, K is this triangle plus its transpose.
        values = tensors[:, :, first, second] * np.where(first == second, 0.5, 1.0)
        places = np.broadcast_arrays(entries.reshape(cells, 1, -1), vertex_space.dofmap.list[:cells, :, None])
        self.entries = sparse.csr_array((values.ravel(), [p.ravel() for p in places]), shape=(len(keys), vertices))
        self._starts = np.searchsorted(self.rows, np.arange(self.size + 1))

    def triangle(self, conductivity: Array) -> sparse.csr_array:
        """U with K(σ) = U + Uᵀ."""
        return sparse.csr_array((self.entries @ conductivity, self.columns, self._starts), shape=(self.size,) * 2)


class TransferOperator:
    """h ↦ factor · Φᵀ K(h) Φ above the diagonal, and its adjoint, for the (local dofs, L) potentials Φ."""

    def __init__(self, stiffness: StiffnessMap, conductivity: ConductivityMap, fields: Array, factor: float) -> None:
        self._stiffness, self._conductivity, self._fields, self._factor = (stiffness, conductivity, fields, factor)
        self._upper = np.triu_indices(fields.shape[1], 1)

    def apply(self, direction: Array) -> Array:
        """(L(L−1)/2,) the change of T_kl, k < l, along this rank's conductivity dofs. Collective."""
        half = self._fields.T @ (self._stiffness.triangle(self._conductivity.apply(direction)) @ self._fields)
        return self._factor * global_sum(self._conductivity.comm, (half + half.T)[self._upper])

    def adjoint(self, weights: Array) -> Array:
        """This rank's entries of the gradient of Σ weights_kl T_kl. Collective."""
        count, stiffness = self._fields.shape[1], self._stiffness
        table = np.zeros((count, count))
        table[self._upper] = self._factor * weights
        mixed = self._fields @ (table + table.T)
        products, step = np.empty(len(stiffness.rows)), _BATCH_SIZE // count
        for start in range(0, len(products), step):
            batch = slice(start, start + step)
            products[batch] = np.vecdot(
                mixed.take(stiffness.rows[batch], 0), self._fields.take(stiffness.columns[batch], 0)
            )
        return self._conductivity.adjoint((products @ stiffness.entries)[:, None])[:, 0]
