"""The convex problem of one Gauss–Newton step, and its dual blocks for primal-dual splitting."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals import Coefficient
from cem_fenicsx.optim.problem import Linearisation, Penalty, Problem
from cem_fenicsx.runtime.parallel import global_sum


@dataclass(frozen=True)
class Subproblem:
    """min_x J_k(x) + ½ β ‖x − z‖², where J_k is J with A replaced by its linearisation at z.

    Attributes:
        problem: The nonlinear problem.
        linearisation: Of A at z.
        point: This rank's entries of z.
        proximal: β ≥ 0.
    """

    problem: Problem
    linearisation: Linearisation
    point: Array
    proximal: float = 0.0

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the unknowns."""
        return self.linearisation.jacobian.comm

    def misfit(self, x: Array) -> float:
        """g(r + K (x − z))."""
        model = self.linearisation
        return self.problem.data_term.value(model.residual + model.jacobian.apply(x - self.point))

    def value(self, x: Array) -> float:
        """J_k(x), up to the constant that a shortened linearisation leaves out."""
        return self.misfit(x) + self.problem.regulariser(self.comm, x)

    def squared_step(self, x: Array) -> float:
        """‖x − z‖²."""
        return float(global_sum(self.comm, (x - self.point) @ (x - self.point)))

    @cached_property
    def initial_value(self) -> float:
        """`value` at z."""
        return self.value(self.point)

    def decrease(self, x: Array) -> float:
        """J(z) − J_k(x): the decrease that the linearisation predicts."""
        return self.initial_value - self.value(x)

    def prox(self, step: Array) -> Callable[[Array], Array]:
        """The prox of the bounds, the pointwise term and the proximal term together. It overwrites its input."""
        if not self.proximal:
            return lambda v: self.problem.prox(v, step)
        # Merging the two quadratics first makes a barrier branch on the barrier-free minimiser.
        shrink = 1.0 / (1.0 + step * self.proximal)
        pull, shrunk = (1.0 - shrink) * self.point, shrink * step
        return lambda v: self.problem.prox(shrink * v + pull, shrunk)


_TINY = np.finfo(float).tiny ** 0.5
# A singular direction with t·λ below this would take more iterations to feel than a solve has.
_NEGLIGIBLE_CURVATURE = 1e-3


class DualBlock(ABC):
    """One term F(K x), with its dual variable.

    With primal steps T = t·diag(metric), each block gives weights D for which ‖D^½ K diag(metric)^½‖ ≤ 1.
    Dual steps S = (1 − δ) D / (t · number of blocks) then satisfy the step condition ‖S^½ K T^½‖ < 1.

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
