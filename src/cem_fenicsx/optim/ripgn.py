"""The relaxed inexact proximal Gauss–Newton method."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from cem_fenicsx.errors import require
from cem_fenicsx.optim.outer import Solver, State, Status, Step
from cem_fenicsx.optim.pdps import PDPS
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.relaxation import Relaxation, Segment, relax
from cem_fenicsx.optim.stopping import Stopping
from cem_fenicsx.optim.subproblem import Subproblem


@dataclass(frozen=True, kw_only=True)
class RIPGN(Solver):
    """The default solver: the relaxed inexact proximal Gauss–Newton method, which needs no smooth prior.

    At the iterate z it linearises the residual, and so obtains a convex model J_k of the objective J. It finds an
    approximate minimiser x̃ of J_k(x) + ½ β ‖x − z‖², and moves to z + w (x̃ − z).

    Attributes:
        relaxation: The share w of each step that is taken. It is a number in (0, 1] or the name of a line search:
            `"search"` keeps the objective from rising, and `"descent"` and `"bound"` are those of the paper.
        proximal: The weight β ≥ 0 of the term that keeps x̃ near z.
        inner: The solver of the convex problems.
        stopping: The rule that ends the outer iteration.

    Example:
        Take three quarters of every step, and go on until the objective falls by less than 0.01 %:

        >>> solver = cem.RIPGN(relaxation=0.75, stopping=cem.Stopping(relative=1e-4))
    """

    relaxation: Relaxation = "search"
    proximal: float = 0.0
    inner: PDPS = field(default_factory=PDPS)

    def __post_init__(self) -> None:
        w = self.relaxation
        require(
            w in ("search", "descent", "bound") if isinstance(w, str) else 0 < w <= 1,
            f'relaxation must lie in (0, 1], or be "search", "descent" or "bound", not {w!r}.',
        )
        require(self.proximal >= 0, f"proximal must be 0 or more, not {self.proximal}.")
        require(w != "bound" or self.proximal > 0, 'relaxation = "bound" needs a positive proximal weight.')

    @classmethod
    def as_in_paper(cls, relaxation: float = 0.75, *, step: float = 1e-6, iterations: int = 6000) -> "RIPGN":
        """Make the paper's solver, with a fixed w, a fixed number of cold inner iterations, and its stopping rule."""
        return cls(
            relaxation=relaxation,
            proximal=1e-10,
            inner=PDPS(step=step, iterations=iterations, tolerance=0.0, balance="blocks", warm_start=False),
            stopping=Stopping(relative=0.0, absolute=0.5, after=8, look_ahead=2),
        )

    def steps(self, problem: Problem, state: State) -> Iterator[Step | Status]:
        while True:
            yield self._step(problem.convex_at(state.x), state)

    def _step(self, problem: Problem, state: State) -> Step | Status:
        subproblem = Subproblem(problem, problem.operator.linearise(state.x), state.x.array_r.copy(), self.proximal)
        floor = self.stopping.threshold(state.objective[-1])
        target, inner_iterations = self.inner.solve(subproblem, state.memory, floor)
        return step_towards(Segment(subproblem, state.x, target), self.relaxation, state, floor, inner_iterations)


def step_towards(segment: Segment, rule: Relaxation, state: State, floor: float, inner: int) -> Step | Status:
    """Take the step that the rule allows. If there is none, a predicted decrease below `floor` is convergence."""
    moved = relax(rule, segment, state.relaxations[-1] if state.relaxations else 1.0)
    if moved is None:
        return Status.CONVERGED if abs(segment.predicted) <= floor else Status.STALLED
    return Step(moved[1], moved[0], inner)
