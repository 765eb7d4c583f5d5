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
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.io import results as files
from cem_fenicsx.io.checkpoint import stored_choices
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import on_root
from cem_fenicsx.workflow.output import FAILED
from cem_fenicsx.workflow.reconstruct.checkpoints import Checkpoints
from cem_fenicsx.workflow.reconstruct.one_frame import Progress, result_of
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage
from cem_fenicsx.workflow.reconstruct.warm_start import run_of, warm_start
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import model_of
from cem_fenicsx.workflow.summary import Clock
from cem_fenicsx.workflow.verdict import Admitted, Finding, Judge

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
        self._key = ""
        with self._clock.stage("model"):
            model = model_of(self._setup, self._body, file.protocol)
        with self._clock.stage("calibration"):
            self._judge, reference = Judge(model, self._settings.noise, self._setup), None
            with naming(reference_path):
                if file.reference is not None:
                    reference = self._judge.admit_reference(file.reference, reference_path).log().frames
            self._inverse, self._reference = InverseModel(model, reference, self._settings), reference
            with naming(reference_path):
                _ = self._inverse.reference_fit
            if self._options.linear and reference is not None:
                prior = self._settings.prior if isinstance(self._settings.prior, RandomField) else None
                self._linear = LinearDifference(model, reference, prior=prior, noise=self._settings.noise)
        self._key = file.key

    def _spoilt(self, file: DataFile) -> dict[Path, str]:
        """Why some frames of a series are left out, by their folders."""
        if file.folder not in self._left_out:
            found = self._judge.spoilt(np.concatenate([image.frames for image in file.images]))
            self._left_out = {file.folder: {file.images[k].folder: why for k, why in found.items()}}
        return self._left_out[file.folder]

    def write(self, file: DataFile, image: PlannedImage, progress: Progress) -> str:
        """Examine, make and save one image, and return its status. Collective."""
        comm, options = self._body.comm, self._options
        with self._clock.stage("calibration"):
            if file.is_series and (why := self._spoilt(file).get(image.folder)):
                return FAILED + why
            data = self._judge.admit(image.frames, file.path).log()
            data = replace(data, findings=(*map(Finding, file.warnings), *data.findings))
        on_root(comm, lambda: files.make_folder(image.folder))
        if self._linear is not None:
            with self._clock.stage("solver"):
                estimate = self._linear.estimate(data.frames)
            result = result_of(self._linear.inverse, data, estimate, self._clock)
        else:
            with naming(file.path):
                result = self._solve(file, image, data, progress)
        result.summary.update(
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
        settings = self._settings
        if choices and choices["electrodes"] != settings.calibration.electrodes:
            settings = replace(settings, calibration=replace(settings.calibration, electrodes=choices["electrodes"]))
        if settings is self._settings:
            return self._inverse
        return InverseModel(self._inverse.model, self._reference, settings)

    def _solve(self, file: DataFile, image: PlannedImage, data: Admitted, progress: Progress) -> Result:
        path, options, run = image.folder / files.CHECKPOINT, self._options, run_of(file, image)
        inverse = self._as_begun(path) if options.resume else self._inverse

        def start(problem: FrameProblem) -> State | None:
            return warm_start(problem, self._earlier[run]) if run in self._earlier else None

        def after_iteration(state: State) -> None:
            self._earlier = {run: state}
            progress(state)

        uncertainty = options.uncertainty
        if uncertainty is None:
            small = inverse.field.space.dofmap.index_map.size_global <= _MOST_NODES_FOR_UNCERTAINTY
            uncertainty = small and inverse.dense and not file.is_series
        return Checkpoints(image.folder, image.fingerprint, resume=options.resume).solve(
            inverse, data, uncertainty=uncertainty, progress=after_iteration, resume=start, clock=self._clock
        )
