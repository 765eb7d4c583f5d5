"""The Laplace approximation: the inverse Hessian of the objective as the posterior covariance."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.field import Field, Transform
from cem_fenicsx.optim.functionals import AbsoluteDistance, GroupNorm
from cem_fenicsx.optim.hessian import Hessian, regulariser_model
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.runtime.parallel import global_sum

# A kink has no Hessian. It is rounded over this share of an insulator's contrast.
_ROUNDING = 0.01
# A direction in which a typical change moves the squared residual by less adds nothing to the prior.
_UNSEEN = 1e-5
# The number of waves in a random field, and their correlation lengths as shares of the body: from an edge to an object.
_WAVES, _LENGTHS = 200, (0.02, 0.2)


def standard_deviation(problem: Problem, x: PETSc.Vec, parametrisation: Transform, size: int) -> Array:
    """The pointwise standard deviation of the coefficient at this rank's `size` dofs. Collective.

    A nonsmooth term w|t| counts as the parabola that touches it at the minimiser. The result is half the
    width of the coefficient's range over x ± one standard deviation, within the bounds.
    """
    with _parabola(problem, x, parametrisation, size) as (_, hessian):
        spread = np.sqrt(np.maximum(hessian.inverse_diagonal(), 0.0))
    if parametrisation.kind == "linear":
        return spread[:size]
    low, high = (problem.bounds.prox(x.array_r + side * spread)[:size] for side in (-1, 1))
    return (parametrisation.coefficient(high) - parametrisation.coefficient(low)) / 2


@contextmanager
def _parabola(
    problem: Problem, x: PETSc.Vec, parametrisation: Transform, size: int
) -> Iterator[tuple[DenseJacobian, Hessian]]:
    problem, point = problem.convex_at(x), x.array_r.copy()
    model = problem.operator.linearise(x)
    jacobian = model.jacobian
    require(
        isinstance(jacobian, DenseJacobian) and problem.penalties,
        "The uncertainty needs the dense Jacobian, and a prior that couples nodes. Set dense_jacobian = true.",
    )
    if len(model.residual) > MANY_ROWS:
        jacobian = jacobian.rotated(model.residual, np.full_like(point, problem.scale**2), _UNSEEN).jacobian
    assert isinstance(jacobian, DenseJacobian)
    rounding = np.full_like(point, _ROUNDING * parametrisation.unit)
    rounding[size:] = _ROUNDING * np.broadcast_to(problem.scale, point.shape)[size:]
    _, curvature = regulariser_model(problem, point, rounding)
    weights = problem.pointwise.rounded_curvature(point, rounding) if problem.pointwise else np.zeros_like(point)
    with Hessian(jacobian, curvature, weights) as hessian:
        curvature.destroy()
        yield jacobian, hessian


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """The posterior of a positive coefficient around the minimiser x of a problem. Its methods are collective.

    A sample solves the linearised problem again, with the data and the prior perturbed. A prior with kinks also
    flattens and widens each object in a way that its parabola does not show. So there the prior's centre is perturbed
    too, by a random field in the logarithm that is as strong as the image's own contrast at each place.
    """

    problem: Problem
    x: PETSc.Vec
    field: Field
    parametrisation: Transform

    @property
    def image(self) -> Array:
        """The coefficient at this rank's dofs."""
        return self.parametrisation.coefficient(self.x.array_r[: self.field.size])

    @cached_property
    def _unseen(self) -> Array:
        """(k, dofs) the independent modes of what the data leave of that random field, each of unit variance."""
        field, image, random = self.field, self.image, np.random.default_rng(0)
        if not any(isinstance(p.functional, GroupNorm | AbsoluteDistance) for p in self.problem.penalties):
            return np.empty((0, field.size))
        lengths = field.measure ** (1 / field.dimension) * np.geomspace(*_LENGTHS, _WAVES)[:, None]
        phases = random.standard_normal((_WAVES, field.dimension)) / lengths @ field.points.T
        strength = np.abs(np.log(image / field.median(image)))
        waves = np.vstack([np.cos(phases), np.sin(phases)]) * strength / np.sqrt(_WAVES)
        jacobian: Any = self.problem.operator.linearise(self.x).jacobian
        by_logarithm = image / self.parametrisation.slope(self.x.array_r[: field.size])
        seen = global_sum(field.comm, waves * by_logarithm @ jacobian.columns[: field.size])
        return scipy.linalg.solve_triangular(np.linalg.cholesky(seen @ seen.T + np.eye(len(seen))), waves, lower=True)

    def _bounded(self, values: Array) -> Array:
        ends = self.problem.bounds.lower, self.problem.bounds.upper
        return np.clip(values, *(np.broadcast_to(end, self.x.local_size)[: self.field.size] for end in ends))

    def _shifted(self, values: Array, logarithms: Array) -> Array:
        """The coefficient for unknowns, times the exponential of something, within the bounds."""
        coefficient, unknown = self.parametrisation.coefficient, self.parametrisation.unknown
        return coefficient(self._bounded(unknown(coefficient(self._bounded(values)) * np.exp(logarithms))))

    def standard_deviation(self) -> Array:
        """At this rank's dofs: half the range of the samples over one standard deviation to either side."""
        own = standard_deviation(self.problem, self.x, self.parametrisation, self.field.size)
        centre, spread = self.x.array_r[: self.field.size], np.linalg.norm(self._unseen, axis=0)
        return np.hypot(own, (self._shifted(centre, spread) - self._shifted(centre, -spread)) / 2)

    def samples(self, count: int, seed: int) -> Array:
        """(count, dofs) coefficients."""
        random, size = np.random.default_rng(seed), self.field.size
        logarithms = random.standard_normal((count, len(self._unseen))) @ self._unseen
        # The places of the dofs order the random numbers, so that the ranks do not matter.
        places = np.pad(self.field.points, ((0, self.x.local_size - size), (0, 0)), constant_values=np.inf)
        with _parabola(self.problem, self.x, self.parametrisation, size) as (jacobian, hessian):
            loads = jacobian.columns @ random.standard_normal((jacobian.columns.shape[1], count))
            loads += hessian.sparse_noise(count, random, places)
            steps = np.array([hessian.solve(load)[:size] for load in loads.T.copy()])
        return self._shifted(self.x.array_r[:size] + steps, logarithms)
