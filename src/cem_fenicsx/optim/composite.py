"""The problem  min_x f(x) + Σ_j F_j(K_j x) + G(x)  within bounds, for a smooth f that is no sum of squares."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals import AbsoluteDistance, Box, PartsFunctional, SquaredDistance
from cem_fenicsx.optim.outer import History, Stopping
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.runtime.parallel import global_sum

logger = logging.getLogger(__name__)

# The share of x over which a curvature is differenced.
_PROBE = 1e-3
# A sum over many cells is exact to about this share, so a line search cannot see a smaller decrease.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Composite:
    """The problem on this rank's entries of x. Its methods are collective.

    Attributes:
        value: Gives f, which is infinite where it does not exist.
        smooth: Gives f and its gradient.
        metric: The diagonal of the inner product in which steps are measured, such as a lumped mass matrix.
        offset: This rank's share of a constant.
        stiffness: Gives sparse parts of the Hessian of f that no diagonal is like, at the point last evaluated.
    """

    comm: MPI.Comm
    value: Callable[[Array], float]
    smooth: Callable[[Array], tuple[float, Array]]
    metric: Array
    bounds: Box
    penalties: Sequence[Penalty] = ()
    pointwise: PartsFunctional = field(default_factory=lambda: PartsFunctional(()))
    offset: float = 0.0
    stiffness: Callable[[], list[PETSc.Mat]] | None = None

    def dot(self, x: Array, y: Array) -> float:
        """The Euclidean product over all ranks."""
        return float(global_sum(self.comm, x @ y))

    def norm(self, x: Array) -> float:
        """The length in the metric."""
        return float(np.sqrt(self.dot(x, self.metric * x)))

    def is_smooth(self, penalty: Penalty) -> bool:
        """Whether a penalty is a square, or the rounded length of smoothed total variation."""
        return isinstance(penalty.functional, SquaredDistance) or penalty.curvature(self.metric) > 0

    @property
    def is_smooth_within_orthants(self) -> bool:
        """Whether all terms are smooth, but for ℓ¹ distances."""
        distances = all(type(term) is AbsoluteDistance for _, term in self.pointwise.terms)
        return distances and all(self.is_smooth(penalty) for penalty in self.penalties)

    def distance(self) -> tuple[Array, Array]:
        """The weights w and the centres c, if the pointwise term is Σ w |x − c|."""
        weight, centre = np.zeros((2, len(self.metric)))
        terms: Any = self.pointwise.terms
        for part, term in terms:
            weight[part], centre[part] = term.weight, term.centre
        return weight, centre

    def with_penalties(self, penalties: Sequence[Penalty], x: Array) -> tuple[float, Array]:
        """The value and the gradient of f plus the constant and some smooth penalties."""
        (value, gradient), share = self.smooth(x), self.offset
        for penalty in penalties:
            image = penalty.operator.apply(x).copy()
            share += penalty.functional.value(image)
            gradient = gradient + penalty.operator.adjoint(penalty.functional.derivatives(image)[0], x)
        return value + float(global_sum(self.comm, share)), gradient

    def value_with_penalties(self, penalties: Sequence[Penalty], x: Array) -> float:
        """The same value, without the work for the gradient."""
        share = sum(penalty.functional.value(penalty.operator.apply(x)) for penalty in penalties)
        return self.value(x) + float(global_sum(self.comm, share + self.offset))

    def steepest(self, x: Array) -> tuple[Array, float]:
        """The direction of f's steepest descent within the bounds, and the multiple of it that reaches the minimum."""
        value, gradient = self.smooth(x)
        blocked = np.where(gradient > 0, x <= self.bounds.lower, x >= self.bounds.upper)
        direction = np.where(blocked, 0.0, -gradient / self.metric)
        # Where f is at its least, the other terms may still move x towards 0.
        way = direction if self.norm(direction) else -x if self.norm(x) else np.ones_like(x)
        slope = self.norm(direction)
        reach = self.norm(x) or (abs(value) / slope if slope else 0.0) or self.norm(np.ones_like(x))
        probe = _PROBE * reach / self.norm(way) * way
        curvature = self.dot(self.smooth(x + probe)[1] - gradient, probe) / self.norm(probe) ** 2
        # A tiny curvature may be round-off, and a step of a thousand times x is long enough to begin with.
        return direction, 1 / (max(curvature, _PROBE * slope / reach) if curvature > 0 else 2 * slope / reach or 1.0)

    def first_step(self, x: Array) -> Array:
        """The step to the minimum of f's parabola along the steepest descent."""
        direction, length = self.steepest(x)
        return length * direction


@dataclass(frozen=True)
class Descent:
    """The stopping rules and the history of one minimisation, which the solves of all its stages share."""

    tolerance: float
    limits: Stopping
    progress: Callable[[History], None] | None = None
    history: History = field(default_factory=History)
    began: float = field(default_factory=time.perf_counter)

    def record(self, objective: float, comm: MPI.Comm) -> None:
        """Add an iterate, and see whether a limit has been passed."""
        history = self.history
        history.record(objective, comm.bcast(time.perf_counter() - self.began))
        history.status = history.limit(self.limits)
        logger.info("iterate %d: objective %.10g", len(history.objective) - 1, objective)
        if self.progress and len(history.objective) > 1:
            self.progress(history)
