"""The dual blocks of primal-dual splitting.

With primal steps T = t·diag(metric), each block gives weights D for which ‖D^½ K diag(metric)^½‖ ≤ 1.
Dual steps S = (1 − δ) D / (t · number of blocks) then satisfy the step condition ‖S^½ K T^½‖ < 1.
"""

from abc import ABC, abstractmethod

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.optim.subproblem import Subproblem

_TINY = np.finfo(float).tiny ** 0.5
# A singular direction with t·λ below this would take more iterations to feel than a solve has.
_NEGLIGIBLE_CURVATURE = 1e-3


class DualBlock(ABC):
    """One term F(K x), with its dual variable.

    Attributes:
        dual: y.
        weights: D.
        replicated: Whether every rank holds all of y, rather than its own part.
    """

    dual: Array
    weights: Coefficient
    replicated = True

    @abstractmethod
    def adjoint(self, at: Array) -> Array:
        """This rank's entries of K′(at)ᵀ y. The caller may overwrite them."""

    @abstractmethod
    def ascend(self, x: Array, steps: Coefficient) -> Array:
        """prox_{S F*}(y + S K x), as a new array."""


class DataBlock(DualBlock):
    """The linearised data term g(r + K (x − z)), with one step for all its rows."""

    def __init__(self, subproblem: Subproblem, squared_norm: float, dual: Array | None = None) -> None:
        model = subproblem.linearisation
        self._jacobian, self._functional = model.jacobian, subproblem.problem.data_term
        self._shift = model.residual - model.jacobian.apply(subproblem.point)
        self.weights = 1.0 / max(squared_norm, _TINY)
        self.dual = np.zeros_like(model.residual) if dual is None else dual

    def adjoint(self, at: Array) -> Array:
        return self._jacobian.adjoint(self.dual)

    def ascend(self, x: Array, steps: Coefficient) -> Array:
        moved = self.dual + steps * (self._jacobian.apply(x) + self._shift)
        return self._functional.conjugate_prox(moved, steps)


class SpectralDataBlock(DualBlock):
    """The least-squares term as slope·h + ½‖K h‖² for h = x − z, with a step for each row of the rotated K.

    Directions of negligible curvature leave K, but the slope is that of all of them. So z is stationary for
    this block exactly when it is for the whole term.
    """

    def __init__(self, subproblem: Subproblem, metric: Array, step: float) -> None:
        model, self._point = subproblem.linearisation, subproblem.point
        rotation = model.jacobian.rotated(model.residual, metric, _NEGLIGIBLE_CURVATURE / step)
        self.jacobian, self.slope = rotation.jacobian, model.jacobian.adjoint(model.residual)
        self.weights = 1.0 / np.maximum(rotation.curvatures, _TINY)
        # The optimal dual is K h. That cancels the residual where the data are strong enough to move x.
        self.dual = rotation.residual * (1.0 / (1.0 + step * rotation.curvatures) - 1.0)

    def adjoint(self, at: Array) -> Array:
        product = self.jacobian.adjoint(self.dual)
        product += self.slope
        return product

    def ascend(self, x: Array, steps: Coefficient) -> Array:
        return (self.dual + steps * self.jacobian.apply(x - self._point)) / (1.0 + steps)


class PenaltyBlock(DualBlock):
    """A penalty, with one step for all its rows or, if `by_row`, one for each group of rows.

    Attributes:
        energy: This rank's share of the penalty when every unknown is off by its scale, at random.
    """

    replicated = False

    def __init__(self, penalty: Penalty, metric: Array, dual: Array | None, *, by_row: bool) -> None:
        self._functional, self._operator = penalty.functional, penalty.operator
        norms = self._operator.row_norms(metric)
        self.energy = self._functional.rise(np.sqrt(norms))
        self.weights = 1.0
        if by_row:
            members = self._functional.group_size
            shared = norms.reshape(members, -1).sum(axis=0)
            self.weights = np.tile(1.0 / np.where(shared > 0, shared, 1.0), members)
        self.weights = self.weights / self._operator.norm_bound(self.weights, metric)
        self.dual = np.zeros_like(norms) if dual is None else dual.copy()

    def adjoint(self, at: Array) -> Array:
        return self._operator.adjoint(self.dual, at)

    def ascend(self, x: Array, steps: Coefficient) -> Array:
        moved = steps * self._operator.apply(x)
        moved += self.dual
        return self._functional.conjugate_prox(moved, steps)
