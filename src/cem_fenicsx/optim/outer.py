"""The outer iteration that all solvers share: its stopping rule, its state and its status."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import takewhile

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.pdps import Memory
from cem_fenicsx.optim.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """The rule that ends a solve, at an iterate that lowers the objective J by less than max(absolute, relative · J).

    Attributes:
        relative: The least decrease that counts as progress, as a share of J.
        absolute: The least decrease that counts as progress, however small J is.
        after: The earliest iterate that may be the result.
        look_ahead: The number of further iterates that must make as little progress. They are then discarded.
        iterations: The number of iterations after which the solver gives up, and returns its best iterate.
        seconds: The time after which it gives up too.

    Example:
        This is the paper's rule:

        >>> rule = cem.Stopping(relative=0, absolute=0.5, after=8, look_ahead=2)
        >>> rule.threshold(1000.0)
        0.5
    """

    relative: float = 5e-3
    absolute: float = 0.05
    after: int = 1
    look_ahead: int = 0
    iterations: int = 100
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name in ("relative", "absolute", "after", "look_ahead"):
            require(getattr(self, name) >= 0, f"{name} must be 0 or more, not {getattr(self, name)}.")
        require(self.iterations >= 1, f"iterations must be 1 or more, not {self.iterations}.")
        require(self.seconds is None or self.seconds > 0, f"seconds must be positive, not {self.seconds}.")

    def threshold(self, objective: float) -> float:
        """The least decrease that counts, at this value of J."""
        return max(self.absolute, self.relative * abs(objective))

    def unused(self, method: str, *names: str) -> list[str]:
        """A sentence for each of these settings that was changed, although a method does not read it."""
        changed = [name for name in names if getattr(self, name) != getattr(Stopping, name)]
        return [f"The stopping rule's setting {name} has no effect on {method}." for name in changed]

    def stagnant(self, objective: Sequence[float]) -> int:
        """How many of the last iterates in a row made too little progress."""
        latest_first = range(len(objective) - 1, max(self.after, 1) - 1, -1)
        slow = takewhile(lambda k: objective[k - 1] - objective[k] <= self.threshold(objective[k]), latest_first)
        return len(list(slow))


logger = logging.getLogger(__name__)

# A stagnant iterate this far above the best one is no solution.
_OSCILLATION = 0.01
# A problem that only gives the next one its start need not be solved as closely.
_WARM_UP_TOLERANCE = 0.05


class Status(StrEnum):
    """How a solve ended, and what to do about it."""

    RUNNING = "not finished: resume the run"
    CONVERGED = "converged"
    ITERATIONS = "not converged within the iteration limit: raise it, or check the data and the noise level"
    SECONDS = "not converged within the time limit: raise it"
    DIVERGED = "not converged, since the objective rose: use a smaller relaxation or step, or the line search"
    UNFINISHED = "not converged, since a further step would explain far more of the data: let your solver go on"
    STALLED = "not converged, since no step lowered the objective: check the derivative with a Taylor test"


@dataclass(kw_only=True)
class History:
    """The record of a solve.

    Attributes:
        objective: J at each iterate, from the start.
        seconds: The time at which each was reached.
        relaxations: The w of each step.
        inner_iterations: Those of each step.
    """

    objective: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    relaxations: list[float] = field(default_factory=list)
    inner_iterations: list[int] = field(default_factory=list)
    status: Status = Status.RUNNING

    def record(self, objective: float, seconds: float) -> None:
        """Add an iterate."""
        self.objective.append(objective)
        self.seconds.append(seconds)

    def record_step(self, objective: float, seconds: float) -> None:
        """Add an iterate that a whole step has reached without an inner solver."""
        self.record(objective, seconds)
        self.relaxations.append(1.0)
        self.inner_iterations.append(0)

    def limit(self, rule: Stopping) -> Status:
        """The limit of the rule that the solve has passed, or `RUNNING`."""
        if rule.seconds is not None and self.seconds[-1] > rule.seconds:
            return Status.SECONDS
        return Status.ITERATIONS if len(self.objective) > rule.iterations else Status.RUNNING


@dataclass
class State(History):
    """A solve between two iterations: its history, and all that is needed to go on.

    Attributes:
        x: The iterate.
        stage: Which of a sequence of problems is being solved.
        first: The iterate at which that began.
        best: This rank's entries of the iterate with the least objective.
        held: Those of the iterate at which stagnation began.
        subproblem_objective: The linearised objective J_k at the solution of the last subproblem, if there was one.
    """

    x: PETSc.Vec
    stage: int = 0
    first: int = 0
    memory: Memory = field(default_factory=Memory)
    best: Array | None = None
    held: Array | None = None
    subproblem_objective: float | None = None


@dataclass(frozen=True)
class Step:
    """One outer iteration, after which `State.x` has the given objective."""

    objective: float
    relaxation: float = 1.0
    inner_iterations: int = 0


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """The settings of a method. They never change; a solve's progress is in its `State`."""

    stopping: Stopping = field(default_factory=Stopping)

    @abstractmethod
    def steps(self, problem: Problem, state: State) -> Iterator[Step | Status]:
        """Move `state.x` again and again, or say why it cannot move."""

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem that the method cannot solve."""

    def solve(
        self,
        problems: Problem | Sequence[Problem],
        start: PETSc.Vec | State,
        progress: Callable[[State], None] | None = None,
    ) -> State:
        """Minimise from a vector, or go on from a state. Collective.

        Each problem of a sequence starts from the solution of the last. `progress` is called on every rank
        at every iterate. If the solve does not converge, the state holds the best iterate.
        """
        problems = [problems] if isinstance(problems, Problem) else problems
        for problem in problems:
            self.check(problem)
        state = start if isinstance(start, State) else State(start.copy())
        origin = time.perf_counter() - (state.seconds[-1] if state.seconds else 0.0)

        def record(objective: float) -> None:
            if objective <= min(state.objective, default=np.inf):
                state.best = state.x.array_r.copy()
            state.record(objective, state.x.comm.tompi4py().bcast(time.perf_counter() - origin))
            logger.info("iterate %d: objective %.8g", len(state.objective) - 1, objective)

        if not state.objective:
            state.x.array[:] = problems[state.stage].bounds.prox(state.x.array_r.copy(), 1.0)
            record(problems[state.stage].objective(state.x))
        while state.status is Status.RUNNING:
            last = state.stage == len(problems) - 1
            rule = self.stopping
            if not last:
                rule = replace(rule, relative=max(rule.relative, _WARM_UP_TOLERANCE), look_ahead=0)
            for step in self.steps(problems[state.stage], state):
                if isinstance(step, Step):
                    record(step.objective)
                    state.relaxations.append(step.relaxation)
                    state.inner_iterations.append(step.inner_iterations)
                state.status = step if isinstance(step, Status) else _status(rule, state)
                moves_on = state.status is Status.CONVERGED and not last
                if moves_on:
                    state.status, state.stage, state.first = (Status.RUNNING, state.stage + 1, len(state.objective) - 1)
                elif state.status not in (Status.RUNNING, Status.CONVERGED):
                    state.x.array[:] = state.best
                if progress:
                    progress(state)
                if moves_on or state.status is not Status.RUNNING:
                    break
        return state


def _status(rule: Stopping, state: State) -> Status:
    """Apply the stopping rule, and go back to the iterate that it chooses."""
    if not np.isfinite(state.objective[-1]):
        return Status.DIVERGED
    stagnant = rule.stagnant(state.objective[state.first :])
    if stagnant == 1 and rule.look_ahead:
        state.held = state.x.array_r.copy()
    if stagnant > rule.look_ahead:
        least = min(state.objective)
        if state.objective[-1 - rule.look_ahead] > least + max(rule.threshold(least), _OSCILLATION * abs(least)):
            return Status.DIVERGED
        if rule.look_ahead:
            state.x.array[:] = state.held
            for history in (state.objective, state.seconds, state.relaxations, state.inner_iterations):
                del history[-rule.look_ahead :]
        return Status.CONVERGED
    return state.limit(rule)
