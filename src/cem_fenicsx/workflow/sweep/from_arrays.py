"""A sweep from arrays, which images one frequency after another."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import naming, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.imaging.nonlinear import Progress, first_fit, nonlinear_image
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.faults import Source
from cem_fenicsx.instrument.frames import checked_frames
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.optim.outer import Solver, State, Status
from cem_fenicsx.runtime.clock import Clock
from cem_fenicsx.workflow.reconstruct.from_arrays import Reconstructor
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.sweep.result import Sweep, folder_name, sweep_of


def sweep(
    model: ForwardModel,
    data: Mapping[float, ArrayLike],
    reference: Mapping[float, ArrayLike] | ArrayLike | None = None,
    *,
    reference_frequency: float | None = None,
    prior: Prior | None = None,
    noise: Noise | None = None,
    solver: Solver | None = None,
    calibration: Calibration | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Image each of several frequencies, and follow the objects through them. Collective.

    The arguments that are not listed here are those of `reconstruct`.

    Args:
        data: The real or complex [pattern, measurement] values, or repeats of them, by their frequency in Hz.
        reference: Such data of the same body without objects, or one array for all frequencies.
        reference_frequency: In place of a reference, the frequency in `data` from which the change is imaged.

    Example:
        >>> import cem_fenicsx as cem
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> found = cem.sweep(model, {1e3: model.solve(1.1), 1e5: model.solve(1.2)}, reference=model.solve(1.0))
        >>> [round(result.background, 1) for result in found.results.values()]
        [1.1, 1.2]
    """
    require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")
    require(
        isinstance(data, Mapping) and all(isinstance(f, Real) and 0 < f < np.inf for f in data),
        "The data must be a dictionary of arrays by their frequencies in Hz, which are positive.",
    )
    require(len(set(map(folder_name, data))) == len(data), "Two frequencies agree to six digits. Pass each once.")
    require(len(data) > 1, "One frequency is no sweep. Use `reconstruct`.")
    if reference_frequency is not None:
        require(reference is None, "Pass reference or reference_frequency, not both.")
        require(reference_frequency in data, f"reference_frequency: there are no data at {reference_frequency} Hz.")
        reference = data[reference_frequency]
    references: dict[float, Any] = {}
    for frequency in sorted(data.keys() - {reference_frequency}):
        with naming(f"At {frequency:g} Hz"):
            require(not isinstance(reference, Mapping) or frequency in reference, "the reference has no values.")
            references[frequency] = rest = reference[frequency] if isinstance(reference, Mapping) else reference
            checked_frames(data[frequency], model.protocol, "data", real=False)
            if rest is not None:
                checked_frames(rest, model.protocol, "reference", real=False)

    settings = Settings.of(prior=prior, noise=noise, solver=solver, calibration=calibration)
    images, results = SweepImages(progress), dict[float, Result]()
    for frequency, rest in references.items():
        if not results or isinstance(reference, Mapping):
            with naming("reference"):
                experiment = Experiment(model, settings, rest, differential=reference_frequency is not None)
                reconstructor = Reconstructor._of(experiment, None)
        results[float(frequency)] = images.image(reconstructor, float(frequency), data[frequency], Source())
    return sweep_of(results, reference_frequency)


class SweepImages:
    """Images one frequency after another, each from the pixels of the one before. Its methods are collective."""

    def __init__(self, progress: Progress | None = None) -> None:
        self._progress = progress
        self._last: State | None = None

    def image(
        self,
        reconstructor: Reconstructor,
        frequency: float,
        frames: ArrayLike,
        source: Source,
        solve: Callable[[FrameProblem, State | None, Progress], Estimate] = first_fit,
    ) -> Result:
        """The result at a frequency in Hz. `solve` gives the pixels of a problem from a start."""
        experiment, clock = reconstructor._experiment, Clock()

        def pixels(problem: FrameProblem) -> Estimate:
            return solve(problem, self._start(problem), self._remember)

        with naming(f"{source.name or 'data'} at {frequency:g} Hz"):
            examined = experiment.examine(frames, source)
            estimate = nonlinear_image(experiment, examined, clock, uncertainty=False, solve=pixels)
        result = reconstructor._result(examined, estimate, clock)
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
