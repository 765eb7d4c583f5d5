"""Newton's method with a line search, for smooth problems."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.free_hessian import FreeHessian
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.outer import Solver, State, Status, Step
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.quadratic import Hessian, regulariser_model
from cem_fenicsx.optim.relaxation import Segment
from cem_fenicsx.optim.ripgn import step_towards
from cem_fenicsx.optim.subproblem import Subproblem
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
