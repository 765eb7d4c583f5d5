"""The block of total variation as one compiled pass over the cells.

With PETSc and NumPy it takes ten passes, which on large meshes outlast the products with the Jacobian.
"""

from contextlib import suppress

from petsc4py import PETSc

import numba
import numpy as np

from cem_fenicsx.optim.blocks import PenaltyBlock
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.optim.stencil import Stencil
from cem_fenicsx.parallel import Array


# One kernel for each dimension: with loops over the components they take twice as long.
@numba.njit(error_model="numpy", fastmath={"contract"})
def _triangles(
    columns: np.ndarray, k: Array, x: Array, steps: Array, radii: Array, relaxation: float, y: Array, adjoint: Array
) -> None:
    """y ← y + relaxation · (the projection of y + s K x to its ball − y), and adjoint ← adjoint + Kᵀ y."""
    for cell in range(len(columns)):
        a, b, c = columns[cell, 0], columns[cell, 1], columns[cell, 2]
        u = y[0, cell] + steps[cell] * (k[cell, 0, 0] * x[a] + k[cell, 0, 1] * x[b] + k[cell, 0, 2] * x[c])
        v = y[1, cell] + steps[cell] * (k[cell, 1, 0] * x[a] + k[cell, 1, 1] * x[b] + k[cell, 1, 2] * x[c])
        shrink = relaxation * radii[cell] / max(np.sqrt(u * u + v * v), radii[cell])
        u = y[0, cell] = (1.0 - relaxation) * y[0, cell] + shrink * u
        v = y[1, cell] = (1.0 - relaxation) * y[1, cell] + shrink * v
        for corner in range(3):
            adjoint[columns[cell, corner]] += k[cell, 0, corner] * u + k[cell, 1, corner] * v


@numba.njit(error_model="numpy", fastmath={"contract"})
def _tetrahedra(
    columns: np.ndarray, k: Array, x: Array, steps: Array, radii: Array, relaxation: float, y: Array, adjoint: Array
) -> None:
    """As `_triangles`."""
    for cell in range(len(columns)):
        u, v, w = y[0, cell], y[1, cell], y[2, cell]
        for corner in range(4):
            value = steps[cell] * x[columns[cell, corner]]
            u += k[cell, 0, corner] * value
            v += k[cell, 1, corner] * value
            w += k[cell, 2, corner] * value
        shrink = relaxation * radii[cell] / max(np.sqrt(u * u + v * v + w * w), radii[cell])
        u = y[0, cell] = (1.0 - relaxation) * y[0, cell] + shrink * u
        v = y[1, cell] = (1.0 - relaxation) * y[1, cell] + shrink * v
        w = y[2, cell] = (1.0 - relaxation) * y[2, cell] + shrink * w
        for corner in range(4):
            adjoint[columns[cell, corner]] += k[cell, 0, corner] * u + k[cell, 1, corner] * v + k[cell, 2, corner] * w


# Without a writable folder for the cache, each run compiles for itself.
with suppress(RuntimeError):
    _triangles.enable_caching()
    _tetrahedra.enable_caching()


class SweptBlock(PenaltyBlock):
    """The `PenaltyBlock`, with steps by row, of a `GroupNorm` with `radii` as weights, of a matrix with a stencil."""

    def __init__(self, penalty: Penalty, metric: Array, dual: Array | None, stencil: Stencil, radii: Array) -> None:
        super().__init__(penalty, metric, dual, by_row=True)
        cells, members, _ = stencil.values.shape
        self._stencil, self._radii, self._by_member = stencil, radii, self.dual.reshape(members, cells)
        self._kernel = _triangles if members == 2 else _tetrahedra
        self._adjoint = super().adjoint(metric).copy()
        self._owned, self._parallel = stencil.ghosted.local_size, stencil.ghosted.comm.size > 1
        with stencil.ghosted.localForm() as local:
            self._local = local.array

    def adjoint(self, at: Array) -> Array:
        return self._adjoint

    def advance(self, x: Array, steps: Coefficient, relaxation: float) -> None:
        stencil, owned, local = self._stencil, self._owned, self._local
        if self._parallel:
            local[:owned] = x[:owned]
            stencil.ghosted.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            x = local.copy()
        local.fill(0.0)
        self._kernel(
            stencil.columns, stencil.values, x, np.asarray(steps), self._radii, relaxation, self._by_member, local
        )
        if self._parallel:
            stencil.ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._adjoint[:owned] = local[:owned]
