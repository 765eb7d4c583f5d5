"""Makes the planned images on one communicator, and writes each into its folder, with checkpoints on the way."""

import logging
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import naming
from cem_fenicsx.geometry.arrays import input_indices
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.linear import LinearDifference
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.io import results as files
from cem_fenicsx.io.checkpoint import Checkpoint
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import Array, on_root
from cem_fenicsx.workflow.check import examine, with_model_signs
from cem_fenicsx.workflow.reconstruct.one_frame import Progress, result_of, solve_frame
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import model_of
from cem_fenicsx.workflow.summary import Clock

logger = logging.getLogger(__name__)

# The uncertainty takes one sparse solve a node, which on larger meshes outlasts the reconstruction.
_MOST_NODES_FOR_UNCERTAINTY = 6000


class FolderWriter:
    """Writes one image after another, and keeps the model and the calibration for as long as files share them."""

    def __init__(self, setup: Setup, settings: Settings, body: Body, options: Options, clock: Clock) -> None:
        self._setup, self._settings, self._body, self._options, self._clock = (setup, settings, body, options, clock)
        self._key = ""
        self._linear: LinearDifference | None = None

    def prepare(self, file: DataFile, reference_path: Path | None) -> None:
        """Build the model for a file, calibrate on its reference, and warn if that does not fit the setup."""
        if file.key == self._key:
            return
        with self._clock.stage("model"):
            model = model_of(self._setup, self._body, file.protocol)
        with self._clock.stage("calibration"):
            reference = file.reference
            if reference is not None:
                reference = with_model_signs(reference, model, self._setup)
            self._inverse = InverseModel(model, reference, self._settings)
            if reference is not None and reference_path is not None:
                self._warn(reference, reference_path, objects=False)
                with naming(reference_path):
                    _ = self._inverse.reference_fit
            if self._options.linear and reference is not None:
                prior = self._settings.prior if isinstance(self._settings.prior, RandomField) else None
                self._linear = LinearDifference(model, reference, prior=prior, noise=self._settings.noise)
        self._key = file.key

    def _warn(self, frames: Array, path: Path, *, objects: bool) -> None:
        model = self._inverse.model
        values = Frame.of(frames, model.protocol, "data").values
        for finding in examine(model, values, path, self._setup, objects=objects).findings:
            logger.warning("%s does not fit the setup. %s", path, finding)

    def write(self, file: DataFile, image: PlannedImage, progress: Progress) -> str:
        """Make and save one image, and return its status. Collective."""
        comm, options = self._body.comm, self._options
        frames = with_model_signs(image.frames, self._inverse.model, self._setup)
        on_root(comm, lambda: files.make_folder(image.folder))
        if image is file.images[0]:
            with self._clock.stage("calibration"):
                self._warn(frames, file.path, objects=True)
        if self._linear is not None:
            with self._clock.stage("solver"):
                estimate = self._linear.estimate(frames)
            result = result_of(self._linear.inverse, estimate, self._clock)
        else:
            with naming(file.path):
                result = self._solve(file, image, frames, progress)
        result.summary.update(source=str(file.path), setup=self._setup.as_dict(), fingerprint=image.fingerprint)
        result.save(
            image.folder, segment=options.segment, pictures=options.pictures and not file.is_series, overwrite=True
        )
        on_root(comm, lambda: (image.folder / files.CHECKPOINT).unlink(missing_ok=True))
        self._clock = Clock()
        return result.status

    def _solve(self, file: DataFile, image: PlannedImage, frames: Array, progress: Progress) -> Result:
        inverse, options = self._inverse, self._options
        checkpoints: list[Checkpoint] = []

        def resume(problem: FrameProblem) -> State | None:
            nodes, start = input_indices(inverse.field.space), problem.start
            labels = np.concatenate([nodes, -1 - np.arange(start.local_size - len(nodes))])
            duals = [penalty.labels for penalty in problem.stages[0].penalties]
            checkpoints.append(
                Checkpoint(image.folder / files.CHECKPOINT, self._body.comm, image.fingerprint, labels, duals)
            )
            return checkpoints[0].load(start) if options.resume else None

        def after_iteration(state: State) -> None:
            checkpoints[0].save(state)
            progress(state)

        uncertainty = options.uncertainty
        if uncertainty is None:
            small = inverse.field.space.dofmap.index_map.size_global <= _MOST_NODES_FOR_UNCERTAINTY
            uncertainty = small and inverse.dense and not file.is_series
        return solve_frame(
            inverse, frames, uncertainty=uncertainty, progress=after_iteration, resume=resume, clock=self._clock
        )
