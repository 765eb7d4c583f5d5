"""The solver for a prior that is no function, but a pull towards a point that depends on the iterate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.outer import Solver, State, Status, Step
from cem_fenicsx.optim.problem import Linearisation, Problem
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.runtime.parallel import global_sum

# A filter spreads a change over a few pixels a sweep, and so over a fifth of the body in so many.
_SWEEPS = 60
# A direction with less curvature than this share of the pull's is not worth a row.
_NEGLIGIBLE = 1e-3
# An image that changes by less than this share of an unknown's scale has settled, however faint it is.
_FAINT = 1e-4
_HALVINGS = 10


@dataclass(frozen=True, kw_only=True)
class FixedPoint(Solver):
    """Finds the x that minimises ½‖A(x)‖² + ½‖x − c‖²_Λ within the bounds for c = D(x).

    The pull is the pointwise term of `problem.majorise(x)`. Each step linearises A, and then alternates between D and
    the exact minimiser, while a multiplier holds the bounds. Each sweep averages x with D(x), so it converges if D is
    nonexpansive. The step is then shortened until it lowers the objective for the last c.

    Attributes:
        tolerance: The solve has converged when a step's sweeps change x by less than this share of it, in Λ's norm.
    """

    tolerance: float

    @classmethod
    def in_place_of(cls, solver: Solver) -> Self:
        """The solver with the limits of another one, which may have no other settings."""
        require(
            solver == RIPGN(stopping=solver.stopping),
            "A denoiser has a fixed-point solver of its own, which takes only the stopping rule. Leave out the solver.",
        )
        # The objective need not fall, so it must not end the solve.
        rule = replace(solver.stopping, after=solver.stopping.iterations + 1)
        return cls(stopping=rule, tolerance=solver.stopping.relative)

    def check(self, problem: Problem) -> None:
        plain = problem.is_least_squares and not problem.penalties
        require(plain, 'A denoiser needs the loss "huber" or "squares", and no other kind of prior beside it.')

    def steps(self, problem: Problem, state: State) -> Iterator[Step | Status]:
        assert problem.pointwise is not None
        comm, multiplier = state.x.comm.tompi4py(), np.zeros(state.x.local_size)
        pull = problem.pointwise.derivatives(multiplier)[1]
        floor = _FAINT**2 * global_sum(comm, np.sum(pull * problem.scale**2))
        while True:
            start = state.x.array_r.copy()
            target = _swept(problem, problem.operator.linearise(state.x), start, pull, multiplier)
            change, size = global_sum(comm, [pull @ (target - start) ** 2, pull @ target**2])
            held = problem.majorise(target) if problem.majorise else problem
            before = held.objective(state.x)
            for share in 0.5 ** np.arange(_HALVINGS):
                state.x.array[:] = start + share * (target - start)
                if (objective := held.objective(state.x)) <= before:
                    yield Step(objective, float(share), _SWEEPS)
                    break
            else:
                state.x.array[:] = start
            if change <= max(self.tolerance**2 * size, floor):
                yield Status.CONVERGED
            elif not objective <= before:
                yield Status.STALLED


def _swept(problem: Problem, linear: Linearisation, start: Array, pull: Array, multiplier: Array) -> Array:
    """This rank's entries of a feasible near fixed point for the linear model at `start`. It updates the multiplier."""
    jacobian, residual = linear.jacobian, linear.residual
    # An unknown without a pull, such as a contact, is held to the last iterate as by a unit change of the data.
    holds = np.where(pull > 0, pull, 1e-2 * jacobian.column_norms() ** 2)
    metric = 1 / (pull + holds)
    if isinstance(jacobian, DenseJacobian):
        rotation = jacobian.rotated(residual, metric, _NEGLIGIBLE)
        jacobian, residual = rotation.jacobian, rotation.residual
    factor, x = scipy.linalg.cho_factor(jacobian.gram(metric) + np.eye(len(residual))), start
    for _ in range(_SWEEPS):
        term = problem.majorise(x).pointwise if problem.majorise else problem.pointwise
        assert term is not None
        free = x - metric * (term.derivatives(x)[0] + holds * multiplier)
        free -= metric * jacobian.adjoint(scipy.linalg.cho_solve(factor, residual + jacobian.apply(free - start)))
        x = problem.bounds.prox(free + multiplier)
        multiplier += free - x
    return x
