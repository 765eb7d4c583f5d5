"""Carries out the jobs of a run on one communicator, with checkpoints."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arrays import gather_electrodes, input_indices
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.inverse.frames import Frame
from cem_fenicsx.inverse.linear import LinearDifference
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.inverse.reconstruction import Inversion, Method, Task
from cem_fenicsx.io import results as files
from cem_fenicsx.io.checkpoint import Checkpoint
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import Array, on_root
from cem_fenicsx.workflow.check import examine, with_model_signs
from cem_fenicsx.workflow.jobs import Job, Source
from cem_fenicsx.workflow.reconstructor import Clock, description, solve_frame
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import model_of

logger = logging.getLogger(__name__)

# The uncertainty takes one sparse solve a node, which on larger meshes outlasts the reconstruction.
_MOST_NODES_FOR_UNCERTAINTY = 6000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The flags of `cem-fenicsx reconstruct`. `uncertainty` is chosen by the mesh's size unless given."""

    segment: bool = False
    linear: bool = False
    uncertainty: bool | None = None
    pictures: bool = True
    resume: bool = False
    overwrite: bool = False


class Runner:
    """Keeps the model and the calibration of the last source, which the next one usually shares."""

    def __init__(self, setup: Setup, method: Method, body: Body, options: Options, clock: Clock) -> None:
        self._setup, self._method, self._body, self._options, self._clock = (setup, method, body, options, clock)
        self._key = ""
        self._linear: LinearDifference | None = None

    def prepare(self, source: Source, reference_path: Path | None) -> None:
        """Build the model for a source, calibrate on its reference, and warn if that does not fit the setup."""
        if source.key == self._key:
            return
        with self._clock.stage("model"):
            model = model_of(self._setup, self._body, source.protocol)
        with self._clock.stage("calibration"):
            reference = source.reference
            if reference is not None:
                reference = with_model_signs(reference, model, self._setup)
            self._inversion = Inversion(model, reference, self._method)
            if reference is not None and reference_path is not None:
                self._warn(reference, reference_path, objects=False)
                self._naming(reference_path, lambda: self._inversion.reference_fit)
            if self._options.linear and reference is not None:
                prior = self._method.prior if isinstance(self._method.prior, RandomField) else None
                self._linear = LinearDifference(model, reference, prior=prior, noise=self._method.noise)
        self._key = source.key

    def _warn(self, frames: Array, path: Path, *, objects: bool) -> None:
        model = self._inversion.model
        values = Frame.of(frames, model.protocol, "data").values
        for finding in examine(model, values, path, self._setup, objects=objects).findings:
            logger.warning("%s does not fit the setup. %s", path, finding)

    @staticmethod
    def _naming[T](path: Path, work: Callable[[], T]) -> T:
        try:
            return work()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def run(self, source: Source, job: Job, progress: Callable[[State], None]) -> str:
        """Make and save one image, and return its status. Collective."""
        comm, options = self._body.comm, self._options
        frames = with_model_signs(job.frames, self._inversion.model, self._setup)
        on_root(comm, lambda: files.make_folder(job.folder))
        if job is source.jobs[0]:
            with self._clock.stage("calibration"):
                self._warn(frames, source.path, objects=True)
        if self._linear is not None:
            result = self._linear_result(self._linear, frames)
        else:
            result = self._naming(source.path, lambda: self._solve(source, job, frames, progress))
        result.summary.update(source=str(source.path), setup=self._setup.as_dict(), fingerprint=job.fingerprint)
        result.save(
            job.folder, segment=options.segment, pictures=options.pictures and not source.is_series, overwrite=True
        )
        on_root(comm, lambda: (job.folder / files.CHECKPOINT).unlink(missing_ok=True))
        self._clock = Clock()
        return result.status

    def _solve(self, source: Source, job: Job, frames: Array, progress: Callable[[State], None]) -> Result:
        inversion, options = self._inversion, self._options
        checkpoints: list[Checkpoint] = []

        def resume(task: Task) -> State | None:
            nodes, start = input_indices(inversion.field.space), task.posed.start
            labels = np.concatenate([nodes, -1 - np.arange(start.local_size - len(nodes))])
            duals = [penalty.labels for penalty in task.posed.problems[0].penalties]
            checkpoints.append(
                Checkpoint(job.folder / files.CHECKPOINT, self._body.comm, job.fingerprint, labels, duals)
            )
            return checkpoints[0].load(start) if options.resume else None

        def after_iteration(state: State) -> None:
            checkpoints[0].save(state)
            progress(state)

        uncertainty = options.uncertainty
        if uncertainty is None:
            small = inversion.field.space.dofmap.index_map.size_global <= _MOST_NODES_FOR_UNCERTAINTY
            uncertainty = small and inversion.dense and not source.is_series
        return solve_frame(
            inversion, frames, uncertainty=uncertainty, progress=after_iteration, resume=resume, clock=self._clock
        )

    def _linear_result(self, linear: LinearDifference, frames: Array) -> Result:
        inversion = linear.inversion
        with self._clock.stage("solver"):
            values = Frame.of(frames, inversion.model.protocol, "data").values
            conductivity = inversion.field.function(linear(values), "conductivity")
        summary: dict[str, Any] = {
            "status": "converged",
            "objective": [],
            "background": linear.background,
            "linear": True,
        }
        summary |= description(inversion) | {"seconds": self._clock.seconds()}
        return Result(conductivity, summary, values, np.full_like(values, np.nan), None, gather_electrodes(self._body))
