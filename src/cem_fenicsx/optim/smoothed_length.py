"""The nonlinear operator of smoothed total variation."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals import Functional
from cem_fenicsx.optim.maps import MatrixMap, PenaltyMap


class SmoothedLength(PenaltyMap):
    """f_i(x) = (Σ_l (R_l x)_i² + γ)^½, where each rank holds its rows of R_1, …, R_d one after another."""

    def __init__(self, gradient: MatrixMap, components: int, smoothing: float) -> None:
        self._gradient, self._components, self._smoothing = gradient, components, smoothing

    def _parts(self, x: Array) -> tuple[Array, Array]:
        groups = self._gradient.apply(x).reshape(self._components, -1)
        return groups, np.sqrt(np.einsum("li,li->i", groups, groups) + self._smoothing)

    def _for_each_component(self, weights: Array | float) -> Array | float:
        return np.tile(weights, self._components) if np.ndim(weights) else weights

    def apply(self, x: Array) -> Array:
        return self._parts(x)[1]

    def adjoint(self, y: Array, at: Array) -> Array:
        groups, lengths = self._parts(at)
        return self._gradient.adjoint((groups * (y / lengths)).ravel())

    def row_norms(self, metric: Array) -> Array:
        return self._gradient.row_norms(metric).reshape(self._components, -1).sum(axis=0)

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        return self._gradient.norm_bound(self._for_each_component(row_weights), metric)

    def curvature_bound(self, functional: Functional, metric: Array) -> float:
        largest = np.abs(functional.derivatives(self.apply(np.zeros_like(metric)))[0])
        return self.norm_bound(largest, metric) / np.sqrt(self._smoothing)

    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        groups, lengths = self._parts(at)
        across, units = slope / lengths, groups / lengths
        blocks = [
            [
                sparse.diags_array((curvature - across) * one * other + (i == j) * across)
                for j, other in enumerate(units)
            ]
            for i, one in enumerate(units)
        ]
        return self._gradient.sandwich(sparse.block_array(blocks, format="csr"))
