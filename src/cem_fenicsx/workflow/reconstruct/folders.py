"""Makes the planned images on one communicator, and writes each into its folder, with checkpoints on the way."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.errors import naming
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.linear import LinearDifference
from cem_fenicsx.imaging.reference import calibrated_model
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.priors import Auto
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.io import results as files
from cem_fenicsx.io.checkpoint import stored_choices
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.workflow.figures import ResultFigures
from cem_fenicsx.workflow.output import FAILED
from cem_fenicsx.workflow.reconstruct.checkpoints import Checkpoints
from cem_fenicsx.workflow.reconstruct.one_frame import Progress, result_of
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage
from cem_fenicsx.workflow.reconstruct.warm_start import reading_before, run_of, warm_start
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import model_of, unused_settings
from cem_fenicsx.workflow.summary import Clock
from cem_fenicsx.workflow.verdict import Diagnosis, Diagnostics, Finding

# The time and the memory of the uncertainty grow faster than the mesh, so on larger ones it has to be asked for.
_MOST_NODES_FOR_UNCERTAINTY = 6000


class FolderWriter:
    """Writes one image after another, and keeps the model and the calibration for as long as files share them."""

    def __init__(self, setup: Setup, settings: Settings, body: Body, options: Options, clock: Clock) -> None:
        self._setup, self._settings, self._body, self._options, self._clock = (setup, settings, body, options, clock)
        self._key, self._noise = "", settings.noise
        self._figures = ResultFigures(body, setup)
        self._linear: LinearDifference | None = None
        self._left_out: dict[Path, dict[Path, str]] = {}
        # The solver's last state, by the run of frames that it belongs to.
        self._earlier: dict[Path, State] = {}

    def prepare(self, file: DataFile, reference_path: Path | None) -> None:
        """Build the model for a file, examine its reference, and calibrate on that."""
        if file.key == self._key:
            return
        self._key, self._settings = "", replace(self._settings, noise=self._noise.with_floors(*file.errors))
        with self._clock.stage("model"):
            model = model_of(self._setup, self._body, file.protocol)
        with self._clock.stage("calibration"):
            self._diagnostics, reference = Diagnostics(model, self._settings.noise, self._setup), None
            with naming(reference_path):
                if file.reference is not None:
                    reference = self._diagnostics.examine_reference(file.reference, reference_path).log().frames
                self._inverse, self._reference = calibrated_model(model, reference, self._settings), reference
            if self._options.linear and reference is not None:
                named, noise = self._settings.prior, self._settings.noise
                prior = replace(named, outlines=False) if isinstance(named, RandomField) else None
                noise = replace(noise, loss="squares") if noise.given else Noise(floor=noise.floor)
                self._linear = LinearDifference(model, reference, prior=prior, noise=noise)
                used = ["absolute", "relative", "covariance", "model_error"] * noise.given
                used += ["kind", "mean", "deviation", "length", "weight", "nugget", "lower", "upper", "unknown"] * bool(
                    prior
                )
                self._unused = unused_settings(self._setup, "--linear", [*used, "probes"])
        self._key = file.key

    def _spoilt(self, file: DataFile) -> dict[Path, str]:
        """Why some frames of a series are left out, by their folders."""
        if file.folder not in self._left_out:
            found = self._diagnostics.spoilt(np.concatenate([image.frames for image in file.images]))
            self._left_out = {file.folder: {file.images[k].folder: why for k, why in found.items()}}
        return self._left_out[file.folder]

    def write(self, file: DataFile, image: PlannedImage, progress: Progress) -> str:
        """Examine, make and save one image, and return its status. Collective."""
        comm, options = self._body.comm, self._options
        with self._clock.stage("calibration"):
            if file.is_series and (why := self._spoilt(file).get(image.folder)):
                return FAILED + why
            data = self._diagnostics.examine(image.frames, file.path).log()
            data = replace(data, findings=(*map(Finding, file.warnings), *data.findings))
        on_root(comm, lambda: files.make_folder(image.folder))
        if self._linear is not None:
            with self._clock.stage("solver"):
                estimate = replace(self._linear.estimate(data.frames), notes=tuple(self._unused))
            result = result_of(self._linear.inverse, data, estimate, self._clock)
        else:
            with naming(file.path):
                result = self._solve(file, image, data, progress)
        self._figures.add(result, self._inverse).summary.update(
            source=str(file.path), reading=file.readings, setup=self._setup.as_dict(), fingerprint=image.fingerprint
        )
        result.save(
            image.folder, segment=options.segment, pictures=options.pictures and not file.is_series, overwrite=True
        )
        on_root(comm, lambda: (image.folder / files.CHECKPOINT).unlink(missing_ok=True))
        self._clock = Clock()
        return result.status

    def _as_begun(self, checkpoint: Path) -> InverseModel:
        """The inverse model with the choices that the run in this checkpoint, if there is one, began with."""
        choices: Any = on_root(self._body.comm, lambda: checkpoint.exists() and stored_choices(checkpoint))
        settings, calibration = self._settings, self._settings.calibration
        if choices and "background" not in choices:
            # Up to version 0.2.0, only the default prior moved electrodes to fit a reference, or imaged an uneven one.
            named = not isinstance(settings.prior, Auto) or (self._setup.prior and "kind" not in self._setup.prior)
            plain = not named and settings.prior == Auto() and calibration.correction == "difference"
            choices["background"] = "auto" if plain and choices["electrodes"] != "fitted" else "uniform"
            if named and self._reference is not None and choices["electrodes"] == "auto":
                choices["electrodes"] = "fixed"
        if not choices or replace(calibration, **choices) == calibration:
            return self._inverse
        settings = replace(settings, calibration=replace(calibration, **choices))
        return calibrated_model(self._inverse.model, self._reference, settings)

    def _solve(self, file: DataFile, image: PlannedImage, data: Diagnosis, progress: Progress) -> Result:
        path, options, run = image.folder / files.CHECKPOINT, self._options, run_of(file, image)
        inverse = self._as_begun(path) if options.resume else self._inverse
        steady = file.is_series and inverse.settings.prior.outlines
        earlier = on_root(self._body.comm, lambda: reading_before(file, image)) if steady else None

        def start(problem: FrameProblem) -> State | None:
            # Pixels that lead to outlines start afresh, since the state is lost when a run is interrupted.
            warm = run in self._earlier and (earlier is None or earlier.kind == "piecewise-constant")
            return warm_start(problem, self._earlier[run]) if warm else None

        def after_iteration(state: State) -> None:
            self._earlier = {run: state}
            progress(state)

        uncertainty = options.uncertainty
        if uncertainty is None:
            small = inverse.field.space.dofmap.index_map.size_global <= _MOST_NODES_FOR_UNCERTAINTY
            uncertainty = small and inverse.dense and not file.is_series
        return Checkpoints(image.folder, image.fingerprint, resume=options.resume).solve(
            inverse,
            data,
            uncertainty=uncertainty,
            progress=after_iteration,
            resume=start,
            clock=self._clock,
            earlier=earlier,
        )
