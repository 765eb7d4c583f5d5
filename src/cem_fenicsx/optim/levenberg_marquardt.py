"""The method of Levenberg and Marquardt, for a few bounded parameters that every rank holds."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, Self

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.outer import History, Status, Stopping

_FIRST_DAMPING = 0.1
_TRIALS = 4


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The model gradient·h + ½ hᵀ hessian h of an objective, for steps with lower ≤ h ≤ upper.

    Attributes:
        strides: For each parameter, about the longest step over which the model holds.
    """

    hessian: Array
    gradient: Array
    lower: Array
    upper: Array
    strides: Array

    @cached_property
    def newton(self) -> tuple[Array, float]:
        """The `step` without damping."""
        return self._step(0.0)

    def step(self, damping: float) -> tuple[Array, float]:
        """The step under the added term ½ damping ‖h / strides‖², and the decrease that the model expects of it.

        A parameter that would pass a bound stops there.
        """
        return self._step(damping) if damping else self.newton

    def _step(self, damping: float) -> tuple[Array, float]:
        damped = self.hessian + np.diag(damping / self.strides**2)
        step, free = np.zeros_like(self.gradient), self.lower < self.upper
        step[~free] = self.upper[~free]
        released = ~free
        while True:
            if free.any():
                load = self.gradient[free] + damped[np.ix_(free, ~free)] @ step[~free]
                step[free] = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(damped[np.ix_(free, free)]), load)
            beyond = (step < self.lower) | (step > self.upper)
            step, free = np.clip(step, self.lower, self.upper), free & ~beyond
            if beyond.any():
                continue
            # Others may have dragged a parameter to its bound. It is let go once, which rules out cycles.
            slopes = self.gradient + damped @ step
            inwards = ~free & ~released & np.where(step == self.lower, slopes < 0, slopes > 0)
            if not inwards.any():
                break
            free, released = free | inwards, released | inwards
        return step, float(-step @ (self.gradient + self.hessian @ step / 2))


class LocalModel(Protocol):
    """A least-squares objective at one point, with its quadratic model there."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that evaluate it together."""

    @property
    def objective(self) -> float:
        """Its value."""

    @property
    def quadratic(self) -> Quadratic:
        """Its Gauss–Newton model."""

    def moved(self, step: Array) -> Self:
        """The same objective after a step. Its derivatives may still be those of this point."""

    def linearised(self, damping: float) -> Self:
        """The same with new derivatives. The weights of its terms may adapt to the step with this damping."""


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt:
    """Gauss–Newton steps that are damped so that they stay within the strides, and lower the objective.

    Attributes:
        stopping: Its threshold is the least decrease that a further step must promise, and its limits hold too.
    """

    stopping: Stopping = field(default_factory=Stopping)

    def unused_settings(self) -> list[str]:
        """A sentence for each setting of the stopping rule that was changed in vain."""
        return self.stopping.unused("the fit of a parametrisation", "after", "look_ahead")

    def solve[M: LocalModel](
        self,
        model: M,
        hopeless: Callable[[M, int], bool] | None = None,
        progress: Callable[[History], None] | None = None,
    ) -> tuple[M, History]:
        """Minimise from a model, and give up once it and the number of its iteration are `hopeless`. Collective."""
        history, damping, began = History(), _FIRST_DAMPING, time.perf_counter()
        while history.status is Status.RUNNING:
            iteration = len(history.relaxations)
            model = model.linearised(damping if iteration else 0.0)
            if not iteration:
                history.record(model.objective, 0.0)
            threshold, promised = self.stopping.threshold(model.objective), model.quadratic.newton[1]
            if promised < threshold or (hopeless and hopeless(model, iteration)):
                history.status = Status.CONVERGED if promised < threshold else Status.ITERATIONS
                break
            trial, damping = _descended(model, damping)
            if trial is None:
                # Short steps fail at a kink too. Only a promise that is mostly false shows a wrong derivative.
                history.status = Status.STALLED if promised > model.objective / 2 else Status.CONVERGED
                break
            achieved, model = model.objective - trial.objective, trial
            history.record_step(model.objective, model.comm.bcast(time.perf_counter() - began))
            history.status = (
                Status.CONVERGED if iteration and achieved < threshold / 2 else history.limit(self.stopping)
            )
            if progress:
                progress(history)
        return model, history


def _descended[M: LocalModel](model: M, damping: float) -> tuple[M | None, float]:
    """The model after a step that lowers the objective, or None, and the damping for the next step."""
    quadratic = model.quadratic
    for _ in range(_TRIALS):
        while np.abs((found := quadratic.step(damping))[0] / quadratic.strides).max() > 1 and damping < 1e30:
            damping *= 3
        step, expected = model.comm.bcast(found)
        trial = model.moved(step)
        achieved = model.objective - trial.objective
        if achieved > 0.6 * expected:
            damping /= 5
        elif not achieved > 0.25 * expected:
            # At least the damping under which a step of this length would cost what it was to gain.
            damping = max(3 * damping, expected / max(np.sum((step / quadratic.strides) ** 2), 1e-12))
        if achieved > 0:
            return trial, damping
    return None, damping
