"""A sweep from data files and a setup into a folder of results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.nonlinear import Progress
from cem_fenicsx.io import results as files
from cem_fenicsx.io.folders import digest, files_suffix
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.renderer import check_drawing
from cem_fenicsx.workflow.output import Output, writing
from cem_fenicsx.workflow.reconstruct.from_arrays import Reconstructor
from cem_fenicsx.workflow.reconstruct.starts import solve_with_checkpoints
from cem_fenicsx.workflow.result import Result, load_result
from cem_fenicsx.workflow.setups import experiment_of, model_of, settings_of, source_of
from cem_fenicsx.workflow.sweep.from_arrays import SweepImages
from cem_fenicsx.workflow.sweep.plan import PlannedFrequency, Request, plan
from cem_fenicsx.workflow.sweep.result import sweep_of, write_spectra


def sweep_files(
    request: Request, setup: Setup, *, announce: Callable[[str], None], comm: MPI.Intracomm = MPI.COMM_WORLD
) -> list[str]:
    """Image each frequency into a folder of its own, write the spectra beside those, and return the statuses.

    Collective. `announce` gets a line for each file that is read or written.
    """
    settings, steps = on_root(comm, lambda: (settings_of(setup), plan(request, setup)))
    output = on_root(comm, lambda: _output(request, setup, steps))
    with writing([output], comm, resume=request.resume, overwrite=request.overwrite) as finished:
        if request.pictures:
            on_root(comm, check_drawing)
        for line in dict.fromkeys(f"{step.recording.source}: {step.recording.reading}" for step in steps):
            announce(line)
        body, keys = setup.build_body(comm), ("", "")
        images, results = SweepImages(), dict[float, Result]()

        def solve(
            folder: Path, first: bool, problem: FrameProblem, start: State | None, progress: Progress
        ) -> Estimate:
            # Data or a reference that are refused have not cost an earlier result.
            if first:
                on_root(comm, lambda: output.begin(finished, overwrite=request.overwrite))
            on_root(comm, lambda: files.make_folder(folder))
            return solve_with_checkpoints(
                problem, start, progress, folder, output.images[folder], resume=request.resume
            )

        for step, (folder, fingerprint) in zip(steps, output.images.items(), strict=True):
            if folder in finished:
                result = load_result(folder, comm=comm)
            else:
                # Steps share the model and the calibration for as long as they can.
                before, keys, recording = keys, _keys(step), step.recording
                if keys[0] != before[0]:
                    model = model_of(setup, body, recording.protocol)
                if keys != before:
                    own = replace(settings, noise=settings.noise.with_floors(recording.errors, recording.phase_errors))
                    reference, differential = (step.reference, step.reference_source), bool(request.reference_frequency)
                    experiment = experiment_of(setup, own, model, *reference, differential=differential)
                    reconstructor = Reconstructor._of(experiment, setup)
                source = source_of(Path(recording.source), setup, recording.warnings)
                pixels = partial(solve, folder, not any(before))
                result = images.image(reconstructor, step.frequency, recording.frames, source, pixels)
                result.summary.update(source=recording.source, setup=setup.as_dict(), fingerprint=fingerprint)
                result.save(folder, pictures=request.pictures, overwrite=True)
                on_root(comm, partial((folder / files.CHECKPOINT).unlink, missing_ok=True))
            announce(f"{folder}: {result.status}")
            results[step.frequency] = result
        summary = sweep_of(results, request.reference_frequency).summary
        on_root(comm, partial(write_spectra, output.folder, summary, pictures=request.pictures))
        on_root(comm, output.end)
    announce(f"{output.folder / (files.SPECTRUM_PICTURE if request.pictures else files.SUMMARY)}: {summary['status']}")
    return [result.status for result in results.values()]


def _keys(step: PlannedFrequency) -> tuple[str, str]:
    """Hashes of a step's protocol and of its reference and its errors."""
    protocol, errors = step.recording.protocol, (step.recording.errors, step.recording.phase_errors)
    return digest(protocol.drive, protocol.patterns, protocol.measurements), digest(
        step.reference, *(e for e in errors if e is not None)
    )


def _output(request: Request, setup: Setup, steps: Sequence[PlannedFrequency]) -> Output:
    folder, suffix = request.folder, files_suffix(setup)
    settings = setup._fingerprint(request.reference_frequency)
    images = {folder / step.name: digest(settings, *_keys(step), step.recording.frames) + suffix for step in steps}
    return Output(folder, images, tuple(step.name for step in steps))
