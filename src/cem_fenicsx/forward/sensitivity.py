"""The contraction of ∂A/∂σ with potentials, which gives the Jacobian."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.cells import Cells
from cem_fenicsx.forward.conductivity_map import ConductivityMap
from cem_fenicsx.forward.tall import Waves
from cem_fenicsx.kernels import bind

# Numbers in a batch's work arrays: few enough to stay in the cache.
_BATCH_SIZE = 2**17
# So many vertices in a row lie close together, and share potentials and rows of the Jacobian in the cache.
_WINDOW = 512

type Mix = Callable[[np.ndarray], np.ndarray]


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
            name, tensors = (
                "fluxes",
                [cells.metrics, cells.reference.conduction.astype(np.float32 if single else float)],
            )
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
