"""Images one frequency after another, each from the image of the one before."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from cem_fenicsx.errors import naming
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.reference import calibrated_model
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State, Status
from cem_fenicsx.workflow.reconstruct.one_frame import Progress, solve_frame
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.verdict import Diagnostics, Finding


class SweepSolver:
    """Keeps the calibration and the last image between frequencies. Its methods are collective.

    Args:
        differential: Whether the reference is another frequency, which is meant to hold the objects too.
    """

    def __init__(
        self, settings: Settings, setup: Setup | None = None, *, differential: bool, progress: Progress | None = None
    ) -> None:
        self._settings, self._setup, self._differential, self._progress = settings, setup, differential, progress
        self._last: State | None = None
        self._noise = settings.noise

    def calibrate(
        self,
        model: ForwardModel,
        reference: ArrayLike | None,
        source: Path | None = None,
        errors: tuple[Any, Any] = (None, None),
    ) -> None:
        """From now on use this model, this reference from the file `source` if any, and a data file's `errors`."""
        self._settings = replace(self._settings, noise=self._noise.with_floors(*errors))
        self._diagnostics = Diagnostics(model, self._settings.noise, self._setup)
        with naming(source or "reference"):
            frames = None if reference is None else self._diagnostics.examine_reference(reference, source).frames
            self._inverse = calibrated_model(model, frames, self._settings)

    def image(
        self,
        frequency: float,
        frames: ArrayLike,
        source: Path | None = None,
        warnings: Sequence[str] = (),
        solve: Callable[..., Result] = solve_frame,
    ) -> Result:
        """The result at a frequency in Hz. `warnings` are those of the reader of `source`."""
        with naming(f"{source or 'data'} at {frequency:g} Hz"):
            data = self._diagnostics.examine(frames, source)
            findings = (
                f for f in data.findings if not (self._differential and f is self._diagnostics.object_in_reference)
            )
            data = replace(data, findings=(*map(Finding, warnings), *findings)).log()
            result = solve(self._inverse, data, uncertainty=False, progress=self._remember, resume=self._start)
        result.summary.update(frequency=frequency)
        return result

    def _remember(self, state: State) -> None:
        self._last = state
        if self._progress:
            self._progress(state)

    def _start(self, problem: FrameProblem) -> State | None:
        """The image of the neighbouring frequency, if it fits better than the homogeneous body does.

        The background and the contacts start afresh, since they change with the frequency. All stages run.
        """
        last = self._last
        if last is None or last.status is not Status.CONVERGED or problem.parametrisation.kind == "linear":
            return None
        first, x = problem.stages[0], problem.start.copy()
        count = problem.frame.inverse.field.size
        x.array[:count] = last.x.array_r[:count]
        first.bounds.prox(x.array)
        return State(x) if first.objective(problem.start) > first.objective(x) else None
