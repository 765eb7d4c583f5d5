"""The Laplace approximation: the inverse Hessian of the objective as the posterior covariance."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.blocks import Block, FieldPrior
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.fit import Posed
from cem_fenicsx.optim.functionals import AbsoluteDistance, GroupNorm
from cem_fenicsx.optim.hessian import FreeHessian, Hessian, regulariser_model
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian
from cem_fenicsx.optim.problem import padded
from cem_fenicsx.runtime.parallel import global_sum

# A kink has no Hessian. It is rounded over this share of an insulator's contrast.
_ROUNDING = 0.01
# A direction in which a typical change moves the squared residual by less adds nothing to the prior.
_UNSEEN = 1e-5
# The number of waves in a random field, and their correlation lengths as shares of the body: from an edge to an object.
_WAVES, _LENGTHS = 200, (0.02, 0.2)


class Spreads(NamedTuple):
    """The standard deviation of each field's coefficient at this rank's dofs, and the covariance of all parameters."""

    fields: dict[str, Array]
    covariance: Array


def field_spreads(posed: Posed, x: PETSc.Vec) -> Spreads:
    """Those of a posterior with fields, around the minimiser x. Collective.

    A nonsmooth term w|t| counts as the parabola that touches it at the minimiser. A field's spread is half the
    width of its coefficient's range over x ± one standard deviation, within the bounds.
    """
    posterior, comm = posed.posterior.starting_at(posed.values(x)), posed.posterior.comm
    count = sum(len(block.start) for block, _ in posterior.parameters)
    # The parameters are the last entries of the last rank.
    first = x.local_size - count * (comm.rank == comm.size - 1)
    with _parabola(posed, x) as (_, hessian):
        deviations = posterior.split(np.sqrt(np.maximum(hessian.inverse_diagonal(), 0.0))[posed.seen])
        columns = [hessian.solve(1.0 * (np.arange(x.local_size) == first + k))[first:] for k in range(count)]
    fields = {}
    for block, (_, transform, _) in posterior.fields:
        deviation = deviations[block.name]
        low, high = (transform.coefficient(block.at(block.start + side * deviation).start) for side in (-1, 1))
        fields[block.name] = deviation if transform.kind == "linear" else (high - low) / 2
    return Spreads(fields, np.reshape(comm.bcast(columns, root=comm.size - 1), (count, count)))


@contextmanager
def _parabola(posed: Posed, x: PETSc.Vec) -> Iterator[tuple[DenseJacobian, Hessian]]:
    """The Hessian of the objective at x, and the rows of the data that it holds."""
    problem, point = posed.stages[-1].convex_at(x), x.array_r.copy()
    require(problem.penalties, "The uncertainty needs a prior that couples nodes.")
    units = {block.name: prior.transform.unit for block, prior in posed.posterior.fields}
    sizes = padded(posed.posterior.entries(lambda block: units.get(block.name, 1.0)), posed.seen)
    rounding = _ROUNDING * np.where(posed.seen, sizes, problem.scale)
    _, curvature = regulariser_model(problem, point, rounding)
    weights = problem.pointwise.rounded_curvature(point, rounding) if problem.pointwise else np.zeros_like(point)
    model = problem.operator.linearise(x)
    jacobian: Any = model.jacobian
    if not isinstance(jacobian, DenseJacobian):
        with FreeHessian(jacobian, curvature, weights) as free:
            jacobian = free.informative_rows(len(model.residual))
    elif len(model.residual) > MANY_ROWS:
        jacobian = jacobian.rotated(model.residual, np.full_like(point, problem.scale**2), _UNSEEN).jacobian
    with Hessian(jacobian, curvature, weights) as hessian:
        curvature.destroy()
        yield jacobian, hessian


def random_waves(field: Field, shortest: float, longest: float) -> Array:
    """(k, dofs) waves, whose sum with standard normal weights is a random field of unit variance at every node.

    Its correlation lengths range between two shares of the body's size. The waves do not depend on the ranks.
    """
    lengths = field.measure ** (1 / field.dimension) * np.geomspace(shortest, longest, _WAVES)[:, None]
    phases = np.random.default_rng(0).standard_normal((_WAVES, field.dimension)) / lengths @ field.points.T
    return np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """The posterior of one positive coefficient around the minimiser x. Its methods are collective.

    A sample solves the linearised problem again, with the data and the prior perturbed. A prior with kinks also
    flattens and widens each object in a way that its parabola does not show. So there the prior's centre is perturbed
    too, by a random field in the logarithm that is as strong as the image's own contrast at each place.
    """

    posed: Posed
    x: PETSc.Vec

    @cached_property
    def _block(self) -> Block:
        """The coefficient's block, which starts at the minimiser."""
        ((block, _),) = self.posed.posterior.fields
        return block.at(self.x.array_r[: len(block.start)])

    @property
    def _prior(self) -> FieldPrior:
        return self.posed.posterior.fields[0][1]

    @property
    def image(self) -> Array:
        """The coefficient at this rank's dofs."""
        return self._prior.transform.coefficient(self._block.start)

    @cached_property
    def _unseen(self) -> Array:
        """(k, dofs) the independent modes of what the data leave of that random field, each of unit variance."""
        (field, transform, _), image, problem = self._prior, self.image, self.posed.stages[-1]
        if not any(isinstance(p.functional, GroupNorm | AbsoluteDistance) for p in problem.penalties):
            return np.empty((0, field.size))
        waves = random_waves(field, *_LENGTHS) * np.abs(np.log(image / field.median(image)))
        jacobian: Any = problem.operator.linearise(self.x).jacobian
        seen = global_sum(
            field.comm, waves * image / transform.slope(self._block.start) @ jacobian.columns[: field.size]
        )
        return scipy.linalg.solve_triangular(np.linalg.cholesky(seen @ seen.T + np.eye(len(seen))), waves, lower=True)

    def _shifted(self, steps: Array | float, logarithms: Array) -> Array:
        """The coefficient after steps of the unknowns, times the exponential of something, within the bounds."""
        block, transform = self._block, self._prior.transform
        moved = transform.coefficient(block.at(block.start + steps).start) * np.exp(logarithms)
        return transform.coefficient(block.at(transform.unknown(moved)).start)

    def standard_deviation(self) -> Array:
        """At this rank's dofs: half the range of the samples over one standard deviation to either side."""
        own, spread = field_spreads(self.posed, self.x).fields[self._block.name], np.linalg.norm(self._unseen, axis=0)
        return np.hypot(own, (self._shifted(0.0, spread) - self._shifted(0.0, -spread)) / 2)

    def samples(self, count: int, seed: int) -> Array:
        """(count, dofs) coefficients."""
        random, field = np.random.default_rng(seed), self._prior.field
        logarithms = random.standard_normal((count, len(self._unseen))) @ self._unseen
        # The places of the dofs order the random numbers, so that the ranks do not matter. A prior's own fields follow.
        copies = 1 + np.count_nonzero(~self.posed.seen) // max(field.size, 1)
        places = np.vstack([np.insert(field.points, 0, copy, axis=1) for copy in range(copies)])
        places = np.pad(places, ((0, self.x.local_size - len(places)), (0, 0)), constant_values=np.inf)
        with _parabola(self.posed, self.x) as (jacobian, hessian):
            loads = jacobian.columns @ random.standard_normal((jacobian.columns.shape[1], count))
            loads += hessian.sparse_noise(count, random, places)
            steps = np.array([hessian.solve(load)[: field.size] for load in loads.T.copy()])
        return self._shifted(steps, logarithms)
