"""The contraction of ∂A/∂σ with potentials, which gives the Jacobian.

`Contraction` stores the Jacobian, and `TransferOperator` gives products with one that would not fit in memory.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.cells import Cells
from cem_fenicsx.forward.conductivity_map import ConductivityMap
from cem_fenicsx.forward.matrix import Discretisation
from cem_fenicsx.forward.tall import Waves
from cem_fenicsx.kernels import bind

# Numbers in a batch's work arrays: few enough to stay in the cache.
_BATCH_SIZE = 2**17
# So many vertices in a row lie close together, and share potentials and rows of the Jacobian in the cache.
_WINDOW = 512

type Mix = Callable[[np.ndarray], np.ndarray]

_OPERATOR_BATCH = 2**16


class Contraction:
    """Evaluates uᵀ (∂A/∂σ_i) v for every dof i of the conductivity and many potentials u and v.

    The derivative by σ at a vertex involves only its patch: the dofs of the cells around it. So each vertex
    costs one small matrix product, which the conductivity's dofs then share by their interpolation weights.
    """

    def __init__(self, cells: Cells | Waves, conductivity: ConductivityMap) -> None:
        self._cells, self._conductivity = cells, conductivity
        count, corners = conductivity.matrix.shape[0], cells.vertices.ravel()
        self._members = np.argsort(corners, kind="stable").astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(corners, minlength=count))).astype(np.int32)

        def incidence(dofs: np.ndarray, size: int) -> sparse.csr_array:
            starts = np.arange(len(dofs) + 1) * dofs.shape[1]
            return sparse.csr_array((np.ones(dofs.size, dtype=bool), dofs.ravel(), starts), shape=(len(dofs), size))

        patches = incidence(cells.vertices, count).T.tocsr() @ incidence(cells.dofs, cells.dofs.max(initial=0) + 1)
        sizes, self._windows = np.diff(patches.indptr), []
        used = np.flatnonzero(sizes).astype(np.int32)
        for start in range(0, len(used), _WINDOW):
            # A batch pads its patches to the largest, with the last dof, so those of like size go together.
            vertices = used[start : start + _WINDOW]
            vertices = vertices[np.argsort(sizes[vertices], kind="stable")]
            places = np.minimum(np.arange(sizes[vertices[-1]]), sizes[vertices, None] - 1)
            dofs = patches.indices[patches.indptr[vertices, None] + places].astype(np.int32)
            self._windows.append((vertices, sizes[vertices], dofs))

    def contract(
        self,
        conductivity: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        factor: float,
        kept: np.ndarray,
        mix: Mix | None = None,
        *,
        single: bool = False,
    ) -> np.ndarray:
        """Some entries of factor · mix(leftᵀ (∂A/∂σ_i) right), with shape (owned dofs, kept). Collective.

        Args:
            conductivity: This rank's dofs of the σ at which A is differentiated.
            left: (local dofs, p) potentials.
            right: (local dofs, q) potentials.
            factor: A factor on all entries.
            kept: The flat indices of the entries to keep.
            mix: A map from a batch of (p, q) products to a batch of other matrices, if those are wanted.
            single: Whether the products may have single precision.
        """
        cells, weights, p, q = self._cells, self._conductivity.matrix, left.shape[1], right.shape[1]
        fast, kind = cells.metrics is not None, right.dtype
        if cells.metrics is None:
            name, tensors = "stored_fluxes", [cells.derivatives(self._conductivity.apply(conductivity))]
        else:
            kind = np.dtype("complex64" if kind.kind == "c" else "float32") if single else kind
            name = "fluxes"
            tensors = [cells.metrics, cells.reference.conduction.astype(np.float32 if single else float)]
        loops, place = cells.kernels(right.dtype, q, tensors[0].dtype, kind), np.empty(len(right), dtype=np.int32)
        mesh = self._starts, self._members, cells.dofs, *tensors
        shares = weights.indptr.astype(np.int32), weights.indices.astype(np.int32), factor * weights.data
        rows, visits = np.empty((weights.shape[1], len(kept)), right.dtype), np.zeros(weights.shape[1], dtype=np.int32)
        add_fluxes, chosen = bind(loops, name, *mesh, right, place), kept.astype(np.int32)
        spread = bind(loops, "spread", *shares, visits, rows, len(kept), chosen, np.empty(len(kept), right.dtype))
        for window, sizes, dofs in self._windows:
            step = max(1, _BATCH_SIZE // (int(sizes.mean()) * (p + q) + p * q))
            for start in range(0, len(window), step):
                batch = slice(start, start + step)
                vertices, patches = window[batch], np.ascontiguousarray(dofs[batch, : sizes[batch][-1]])
                fluxes, near = np.zeros((*patches.shape, q), kind), np.empty((*patches.shape, q), kind)
                add_fluxes(*patches.shape, vertices, patches, fluxes, *[near] * fast)
                products = (near if fast and left is right else left.take(patches, axis=0)).mT @ fluxes
                packed = np.ascontiguousarray(mix(products) if mix else products).reshape(len(vertices), -1)
                spread(*packed.shape, vertices, packed)
        rows[visits == 0] = 0.0
        return self._conductivity.sum_shares(rows)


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
        products, step = np.empty(len(stiffness.rows), table.dtype), _OPERATOR_BATCH // count
        for start in range(0, len(products), step):
            batch = slice(start, start + step)
            near = mixed.take(stiffness.rows[batch], 0), self._fields.take(stiffness.columns[batch], 0)
            products[batch] = np.einsum("el,el->e", *near)
        return self._conductivity.adjoint(products @ stiffness.entries)
