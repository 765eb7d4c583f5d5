"""Products with the derivative of the transfer matrix, for when its dense form would not fit in memory."""

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.conductivity_map import ConductivityMap
from cem_fenicsx.forward.matrix import Discretisation
from cem_fenicsx.parallel import Array

_BATCH_SIZE = 2**16


class StiffnessMap:
    """The derivative of the upper triangle of this rank's share of K(σ), at and by σ at the local vertices."""

    def __init__(self, discretisation: Discretisation, conductivity: np.ndarray) -> None:
        cells, width = discretisation.waves or discretisation.cells, discretisation.cells.dofs.shape[1]
        maps = discretisation.space.dofmap.index_map, discretisation.vertex_space.dofmap.index_map
        self.size, vertices = (index_map.size_local + index_map.num_ghosts for index_map in maps)
        self.size *= len(discretisation.waves.squares) if discretisation.waves else 1
        first, second = np.triu_indices(width)
        dofs = cells.dofs.astype(np.int64)
        keys = np.minimum(dofs[:, first], dofs[:, second]) * self.size + np.maximum(dofs[:, first], dofs[:, second])
        keys, entries = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, self.size)
        # With half the diagonal, K is this triangle plus its transpose.
        halves = np.where(first == second, 0.5, 1.0)
        if cells.metrics is None:
            values = cells.derivatives(conductivity)[:, :, first, second] * halves
        else:
            values = np.tensordot(cells.metrics, cells.reference.conduction[:, :, first, second] * halves, axes=(1, 1))
        places = np.broadcast_arrays(entries.reshape(len(dofs), 1, len(first)), cells.vertices[:, :, None])
        self.entries = sparse.csr_array((values.ravel(), [p.ravel() for p in places]), shape=(len(keys), vertices))
        self._starts = np.searchsorted(self.rows, np.arange(self.size + 1))

    def triangle(self, direction: Array) -> sparse.csr_array:
        """U with K′ h = U + Uᵀ, for the direction h."""
        return sparse.csr_array((self.entries @ direction, self.columns, self._starts), shape=(self.size,) * 2)


class TransferOperator:
    """h ↦ factor · Φᵀ (K′ h) Φ above the diagonal, and its adjoint, for the (local dofs, L) potentials Φ."""

    def __init__(
        self, stiffness: StiffnessMap, conductivity: ConductivityMap, fields: np.ndarray, factor: float
    ) -> None:
        self._stiffness, self._conductivity, self._fields, self._factor = (stiffness, conductivity, fields, factor)
        self._upper = np.triu_indices(fields.shape[1], 1)

    def apply(self, direction: Array) -> Array:
        """(L(L−1)/2,) the change of T_kl, k < l, along this rank's conductivity dofs. Collective."""
        half = self._fields.T @ (self._stiffness.triangle(self._conductivity.apply(direction)) @ self._fields)
        return self._factor * self._conductivity.comm.allreduce((half + half.T)[self._upper])

    def adjoint(self, weights: Array) -> Array:
        """This rank's entries of the gradient of Σ weights_kl T_kl. Collective."""
        count, stiffness = self._fields.shape[1], self._stiffness
        table = np.zeros((count, count), np.result_type(weights, self._fields))
        table[self._upper] = self._factor * weights
        mixed = self._fields @ (table + table.T)
        products, step = np.empty(len(stiffness.rows), table.dtype), _BATCH_SIZE // count
        for start in range(0, len(products), step):
            batch = slice(start, start + step)
            near = mixed.take(stiffness.rows[batch], 0), self._fields.take(stiffness.columns[batch], 0)
            products[batch] = np.einsum("el,el->e", *near)
        return self._conductivity.adjoint(products @ stiffness.entries)
