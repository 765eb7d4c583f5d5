"""Makes the planned images on one communicator, and writes each into its folder, with checkpoints on the way."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.errors import naming
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.imaging.linear import LinearDifference
from cem_fenicsx.imaging.nonlinear import Progress, nonlinear_image
from cem_fenicsx.instrument.frames import Examined
from cem_fenicsx.inverse.priors import Auto
from cem_fenicsx.inverse.verdict import FAILED
from cem_fenicsx.io import results as files
from cem_fenicsx.io.checkpoint import stored_choices
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.clock import Clock
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.workflow.reconstruct.from_arrays import Reconstructor
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage
from cem_fenicsx.workflow.reconstruct.starts import reading_before, run_of, solve_with_checkpoints, warm_start
from cem_fenicsx.workflow.setups import experiment_of, model_of, source_of, unused_settings

# The time and the memory of the uncertainty grow faster than the mesh, so on larger ones it has to be asked for.
_MOST_NODES_FOR_UNCERTAINTY = 6000


class FolderWriter:
    """Writes one image after another, and keeps the model and the calibration for as long as files share them."""

    def __init__(self, setup: Setup, settings: Settings, body: Body, options: Options, clock: Clock) -> None:
        self._setup, self._settings, self._body, self._options, self._clock = (setup, settings, body, options, clock)
        self._key = ""
        self._linear: LinearDifference | None = None
        self._left_out: dict[Path, dict[Path, str]] = {}
        # The solver's last state, by the run of frames that it belongs to.
        self._earlier: dict[Path, State] = {}

    def prepare(self, file: DataFile, reference_path: Path | None) -> None:
        """Build the model for a file, examine its reference, and calibrate on that."""
        if file.key == self._key:
            return
        self._key, settings = "", replace(self._settings, noise=self._settings.noise.with_floors(*file.errors))
        with self._clock.stage("model"):
            model = model_of(self._setup, self._body, file.protocol)
        with self._clock.stage("calibration"):
            self._experiment = experiment_of(self._setup, settings, model, file.reference, reference_path)
            with naming(reference_path if self._options.linear else None):
                self._linear = LinearDifference._of(self._experiment) if self._options.linear else None
            self._reconstructor = Reconstructor._of(
                self._experiment, self._setup, self._linear.inverse if self._linear else None
            )
        self._key = file.key

    def _spoilt(self, file: DataFile) -> dict[Path, str]:
        """Why some frames of a series are left out, by their folders."""
        if file.folder not in self._left_out:
            found = self._experiment.spoilt(np.concatenate([image.frames for image in file.images]))
            self._left_out = {file.folder: {file.images[k].folder: why for k, why in found.items()}}
        return self._left_out[file.folder]

    def write(self, file: DataFile, image: PlannedImage, progress: Progress) -> str:
        """Examine, make and save one image, and return its status. Collective."""
        comm, options = self._body.comm, self._options
        with self._clock.stage("calibration"):
            if file.is_series and (why := self._spoilt(file).get(image.folder)):
                return FAILED + why
            examined = self._experiment.examine(image.frames, source_of(file.path, self._setup, file.warnings))
        on_root(comm, lambda: files.make_folder(image.folder))
        if self._linear is not None:
            used = {*LinearDifference._used_settings(self._settings), "probes", "units"}
            with self._clock.stage("solver"):
                estimate = self._linear._estimate(examined, unused_settings(self._setup, "--linear", used))
        else:
            with naming(file.path):
                estimate = self._solve(file, image, examined, progress)
        result = self._reconstructor._result(examined, estimate, self._clock)
        result.summary.update(
            source=str(file.path), reading=file.readings, setup=self._setup.as_dict(), fingerprint=image.fingerprint
        )
        result.save(
            image.folder, segment=options.segment, pictures=options.pictures and not file.is_series, overwrite=True
        )
        on_root(comm, lambda: (image.folder / files.CHECKPOINT).unlink(missing_ok=True))
        self._clock = Clock()
        return result.status

    def _as_begun(self, checkpoint: Path) -> Experiment:
        """The experiment with the choices that the run in this checkpoint, if there is one, began with."""
        choices: Any = on_root(self._body.comm, lambda: checkpoint.exists() and stored_choices(checkpoint))
        experiment, settings, calibration = self._experiment, self._experiment.settings, self._settings.calibration
        if choices and "background" not in choices:
            # Up to version 0.2.0, only the default prior moved electrodes to fit a reference, or imaged an uneven one.
            named = not isinstance(settings.prior, Auto) or (self._setup.prior and "kind" not in self._setup.prior)
            plain = not named and settings.prior == Auto() and calibration.correction == "difference"
            choices["background"] = "auto" if plain and choices["electrodes"] != "fitted" else "uniform"
            if named and experiment.reference is not None and choices["electrodes"] == "auto":
                choices["electrodes"] = "fixed"
        if not choices or replace(calibration, **choices) == calibration:
            return experiment
        return experiment.under(replace(settings, calibration=replace(calibration, **choices)))

    def _solve(self, file: DataFile, image: PlannedImage, examined: Examined, progress: Progress) -> Estimate:
        options, run = self._options, run_of(file, image)
        experiment = self._as_begun(image.folder / files.CHECKPOINT) if options.resume else self._experiment
        steady, inverse = file.is_series and experiment.settings.prior.outlines, experiment.inverse
        earlier = on_root(self._body.comm, lambda: reading_before(file, image)) if steady else None

        def after_iteration(state: State) -> None:
            self._earlier = {run: state}
            progress(state)

        def solve(problem: FrameProblem) -> Estimate:
            # Pixels that lead to outlines start afresh, since the state is lost when a run is interrupted.
            warm = run in self._earlier and (earlier is None or earlier.kind == "piecewise-constant")
            start = warm_start(problem, self._earlier[run]) if warm else None
            where = image.folder, image.fingerprint
            return solve_with_checkpoints(problem, start, after_iteration, *where, resume=options.resume)

        uncertainty = options.uncertainty
        if uncertainty is None:
            small = inverse.field.space.dofmap.index_map.size_global <= _MOST_NODES_FOR_UNCERTAINTY
            uncertainty = small and inverse.dense and not file.is_series
        return nonlinear_image(experiment, examined, self._clock, uncertainty=uncertainty, solve=solve, earlier=earlier)
