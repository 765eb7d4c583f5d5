"""The solvers beside RIPGN: Newton's method, the paper's NL-PDPS, and a fixed-point iteration for denoisers."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Self

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.hessian import FreeHessian, Hessian, regulariser_model
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.outer import Solver, State, Status, Step, Stopping
from cem_fenicsx.optim.pdps import Splitting
from cem_fenicsx.optim.problem import Linearisation, Problem
from cem_fenicsx.optim.ripgn import RIPGN, Segment, step_towards
from cem_fenicsx.optim.subproblem import DataBlock, Subproblem
from cem_fenicsx.runtime.parallel import global_sum

# With fewer rounds, a body with cracks keeps a wrong set of bounds and takes tiny steps. Some sets cycle for ever.
_ACTIVE_SET_ROUNDS = 20


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """A solver for smooth priors, by Newton's method.

    Its Hessian is Gauss–Newton's KᵀK for the data, and the exact one for the prior. Barriers and bounds that a step
    would cross join the Hessian, so that they do not cut the step short. A backtracking line search keeps the
    objective from rising.

    Attributes:
        stopping: The rule that ends the iteration.

    Example:
        These are keyword arguments of `cem.reconstruct` for a smooth body:

        >>> settings = {"prior": cem.Matern(), "solver": cem.Newton()}
    """

    def check(self, problem: Problem) -> None:
        require(
            problem.is_least_squares and problem.majorise is None and problem.penalties,
            "Newton's method needs a least-squares data term and a smooth prior. "
            "Use RIPGN, or a Gaussian, Matérn or smoothed total variation prior.",
        )

    def steps(self, problem: Problem, state: State) -> Iterator[Step | Status]:
        while True:
            subproblem = Subproblem(problem, problem.operator.linearise(state.x), state.x.array_r.copy())
            target, rounds = _newton_point(subproblem)
            floor = self.stopping.threshold(state.objective[-1])
            yield step_towards(Segment(subproblem, state.x, target), "search", state, floor, rounds)


def _newton_point(subproblem: Subproblem) -> tuple[Array, int]:
    """A feasible point along the Newton direction that lowers the linearised objective."""
    problem, model, z = subproblem.problem, subproblem.linearisation, subproblem.point
    jacobian: Any = model.jacobian
    kind = Hessian if isinstance(jacobian, DenseJacobian) else FreeHessian
    slope, curvature = regulariser_model(problem, z)
    slope += model.jacobian.adjoint(model.residual)
    stiff = 1e6 * (model.jacobian.column_norms() ** 2 + curvature.getDiagonal().array_r)
    guess, last, best, rounds = z, None, (z, 0.0), 0
    while rounds < _ACTIVE_SET_ROUNDS:
        inside = problem.bounds.prox(guess.copy(), 1.0)
        weights, forces = stiff * (guess != inside), stiff * (guess != inside) * (z - inside)
        if problem.pointwise:
            gradient, diagonal = problem.pointwise.derivatives(guess)
            weights, forces = weights + diagonal, forces + gradient + diagonal * (z - guess)
        if last is not None and not global_sum(subproblem.comm, np.count_nonzero(weights != last)):
            break
        with kind(jacobian, curvature, weights) as hessian:
            guess, last, rounds = z - hessian.solve(slope + forces), weights, rounds + 1
        for share in 0.5 ** np.arange(20):
            point = problem.bounds.prox(z + share * (guess - z), 1.0)
            decrease = subproblem.decrease(point)
            if decrease > best[1]:
                best = point, decrease
    curvature.destroy()
    return best[0], rounds


_NORM_EVERY = 20
# Room for ‖A′‖² to grow before it is measured again.
_NORM_MARGIN = 1.1


def _patient_rule() -> Stopping:
    return Stopping(relative=1e-7, absolute=0.0, after=700, look_ahead=300, iterations=100_000)


@dataclass(frozen=True, kw_only=True)
class NLPDPS(Solver):
    """A solver that applies primal-dual splitting to the nonlinear problem itself. It is the paper's slow rival.

    This is the linearised variant of NL-PDPS. Each of its thousands of iterations solves the PDE and forms its
    Jacobian. The data and each penalty have one dual step, and that of the data follows the Jacobian's norm.

    Attributes:
        step: The primal step t, in the unknown's units. By default it follows from the problem's scales.
        stopping: The rule that ends the iteration.
    """

    step: float | None = None
    stopping: Stopping = field(default_factory=_patient_rule)

    def __post_init__(self) -> None:
        require(self.step is None or self.step > 0, f"step must be positive, not {self.step}.")

    def check(self, problem: Problem) -> None:
        require(problem.majorise is None, "NL-PDPS needs a convex prior. Use RIPGN, or total variation.")

    def steps(self, problem: Problem, state: State) -> Iterator[Step | Status]:
        def linearised() -> Subproblem:
            return Subproblem(problem, problem.operator.linearise(state.x), state.x.array_r.copy())

        splitting = Splitting(linearised(), self.step, "blocks", state.memory)
        splitting.over_relaxation = 1.0
        for iteration in count():
            subproblem = linearised()
            if iteration % _NORM_EVERY == 0:
                norm = _NORM_MARGIN * subproblem.linearisation.jacobian.squared_norm(splitting.metric)
            splitting.blocks[0] = DataBlock(subproblem, norm, splitting.blocks[0].dual)
            splitting.set_steps()
            splitting.advance(1)
            splitting.remember(state.memory)
            state.x.array[:] = splitting.x
            yield Step(problem.objective(state.x), inner_iterations=1)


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
