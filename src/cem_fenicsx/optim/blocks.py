"""The dual blocks of primal-dual splitting.

With primal steps T = t·diag(metric), each block gives weights D for which ‖D^½ K diag(metric)^½‖ ≤ 1.
Dual steps S = (1 − δ) D / (t · number of blocks) then satisfy the step condition ‖S^½ K T^½‖ < 1.
"""

from abc import ABC, abstractmethod

import numpy as np

from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.optim.subproblem import Subproblem
from cem_fenicsx.parallel import Array

# A singular direction with t·λ below this would take far more iterations to feel than a solve has.
_NEGLIGIBLE_CURVATURE = 1e-6


class Block(ABC):
    """One term F(K x), with its dual variable.

    Attributes:
        dual: y.
        weights: D.
        replicated: Whether every rank holds all of y, rather than its own part.
    """

    dual: Array
    weights: Coefficient
    replicated: bool

    @abstractmethod
    def adjoint(self, at: Array) -> Array:
        """This rank's entries of K′(at)ᵀ y."""

    @abstractmethod
    def ascend(self, x: Array, steps: Coefficient) -> Array:
        """prox_{S F*}(y + S K x)."""


class DataBlock(Block):
    """The linearised data term g(r + K (x − z)), with one step for all its rows."""

    replicated = True

    def __init__(self, subproblem: Subproblem, metric: Array, *, warm: bool) -> None:
        model = subproblem.linearisation
        self._jacobian, self._functional = model.jacobian, subproblem.problem.data_term
        self._shift = model.residual - model.jacobian.apply(subproblem.point)
        self.weights = 1.0 / model.jacobian.spectrum(metric)[0][0]
        self.dual = np.zeros_like(model.residual)

    def adjoint(self, at: Array) -> Array:
        return self._jacobian.adjoint(self.dual)

    def ascend(self, x: Array, steps: Coefficient) -> Array:
        return self._functional.conjugate_prox(self.dual + steps * (self._jacobian.apply(x) + self._shift), steps)


class SpectralDataBlock(Block):
    """The least-squares term, rotated to the eigenvectors of K Kᵀ, with a step for each direction.

    Directions of negligible curvature keep their slope, as a constant, and leave the iteration. So a
    point is stationary for this block exactly when it is for the whole term.
    """

    replicated = True

    def __init__(self, subproblem: Subproblem, metric: Array, step: float) -> None:
        model = subproblem.linearisation
        values, vectors = model.jacobian.spectrum(metric)
        rank = max(1, np.count_nonzero(values > max(_NEGLIGIBLE_CURVATURE / step, 1e-14 * values[0])))
        basis = vectors[:, :rank]
        self._jacobian = model.jacobian.combine_rows(basis)
        residual = model.residual @ basis
        self._slope = model.jacobian.adjoint(model.residual - basis @ residual)
        self._shift = residual - self._jacobian.apply(subproblem.point)
        self.weights = 1.0 / np.maximum(values[:rank], np.finfo(float).tiny ** 0.5)
        # The optimal dual is the final residual. That is about r where the data are too weak to move x.
        self.dual = residual / (1.0 + step * values[:rank])
        self.basis = basis

    def adjoint(self, at: Array) -> Array:
        product = self._jacobian.adjoint(self.dual)
        product += self._slope
        return product

    def ascend(self, x: Array, steps: Coefficient) -> Array:
        return (self.dual + steps * (self._jacobian.apply(x) + self._shift)) / (1.0 + steps)


class PenaltyBlock(Block):
    """A penalty, with one step for all its rows or, if `by_row`, one for each group of rows."""

    replicated = False

    def __init__(self, penalty: Penalty, metric: Array, dual: Array | None, *, by_row: bool) -> None:
        self._functional, self._operator = penalty.functional, penalty.operator
        norms = self._operator.row_norms(metric)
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
