"""How far to go from z towards the solution x̃ of the subproblem: to z + w (x̃ − z)."""

from typing import Literal

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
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
