"""Primal-dual proximal splitting on the nonlinear problem itself."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from cem_fenicsx.errors import require
from cem_fenicsx.optim.blocks import DataBlock
from cem_fenicsx.optim.outer import Solver, State, Status, Step
from cem_fenicsx.optim.pdps import Splitting
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.stopping import Stopping
from cem_fenicsx.optim.subproblem import Subproblem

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
