"""The relaxed inexact proximal Gauss–Newton method.

A step goes from z towards the solution x̃ of the subproblem, as far as z + w (x̃ − z) for the relaxation w.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.outer import Solver, State, Status, Step, Stopping
from cem_fenicsx.optim.pdps import PDPS
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.subproblem import Subproblem

type Relaxation = float | Literal["search", "descent", "bound"]

_SMALLEST = 1e-6
# The share of the predicted decrease that a step must achieve.
_SUFFICIENT = 0.1


class Segment:
    """The objective along the segment from z, where `x` is at first, to `target`. It moves `x`."""

    def __init__(self, subproblem: Subproblem, x: PETSc.Vec, target: Array) -> None:
        self.subproblem, self._x, self._target = subproblem, x, target
        self.predicted = subproblem.decrease(target)
        self.squared_length = subproblem.squared_step(target)
        self.misfit_at_start = subproblem.problem.misfit(x)
        self.start = self.misfit_at_start + subproblem.problem.regulariser(subproblem.comm, x.array_r)

    def move(self, w: float) -> None:
        """Put `x` at z + w (target − z)."""
        point = self.subproblem.point
        self._x.array[:] = self.subproblem.problem.bounds.prox(point + w * (self._target - point), 1.0)

    def value(self, w: float) -> float:
        """Move, and evaluate J."""
        self.move(w)
        return self.subproblem.problem.objective(self._x)

    def model_error(self) -> float:
        """By how much the data term at `x` exceeds its linearisation."""
        linear = self.subproblem.misfit(self._x.array_r) - self.subproblem.misfit(self.subproblem.point)
        return self.subproblem.problem.misfit(self._x) - self.misfit_at_start - linear


def relax(rule: Relaxation, segment: Segment, last: float) -> tuple[float, float] | None:
    """Move by the w that the rule chooses. Returns w and J there, or None, back at z, if no w will do.

    With ε = β/2, the rules are:

    - a number: that w.
    - `"search"`: J falls by a tenth of what the linearisation predicts. It backtracks from twice the `last` w.
    - `"descent"`: the largest w of 1, 3/4, 9/16, … for which J falls by at least w ε ‖x̃ − z‖² / 2.
    - `"bound"`: the largest such w with w ≤ (β − ε) / (2c), where c w² ‖x̃ − z‖² is the model's error.
    """
    if not isinstance(rule, str):
        return rule, segment.value(rule)
    w, epsilon = min(1.0, 2 * last) if rule == "search" else 1.0, segment.subproblem.proximal / 2
    while w >= _SMALLEST and segment.predicted > 0:
        value = segment.value(w)
        decrease, margin = segment.start - value, w * epsilon * segment.squared_length / 2
        if rule == "search":
            if decrease >= _SUFFICIENT * w * segment.predicted:
                return w, value
            # The minimiser of the parabola with the predicted slope, kept from extremes.
            w *= float(np.clip(0.5 / (1 - decrease / (w * segment.predicted)), 0.2, 0.5)) if np.isfinite(value) else 0.2
            continue
        if decrease >= margin if rule == "descent" else decrease >= 0 and segment.model_error() <= margin:
            return w, value
        w *= 0.75
    segment.move(0.0)
    return None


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
    state.subproblem_objective = state.objective[-1] - segment.predicted
    moved = relax(rule, segment, state.relaxations[-1] if state.relaxations else 1.0)
    if moved is None:
        return Status.CONVERGED if abs(segment.predicted) <= floor else Status.STALLED
    return Step(moved[1], moved[0], inner)
