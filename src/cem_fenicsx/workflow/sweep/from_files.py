"""A sweep from data files and a setup into a folder of results."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_fenicsx.io import results as files
from cem_fenicsx.io.folders import digest, files_suffix
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.renderer import check_drawing
from cem_fenicsx.workflow.output import Output, writing
from cem_fenicsx.workflow.reconstruct.checkpoints import Checkpoints
from cem_fenicsx.workflow.result import Result, load_result
from cem_fenicsx.workflow.settings import TABLES, model_of, settings_of, unused_settings
from cem_fenicsx.workflow.sweep.plan import PlannedFrequency, Request, plan
from cem_fenicsx.workflow.sweep.result import sweep_of, write_spectra
from cem_fenicsx.workflow.sweep.solver import SweepSolver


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
        solver = SweepSolver(settings, setup, differential=request.reference_frequency is not None)
        results: dict[float, Result] = {}

        def solve(folder: Path, first: bool, *arguments: Any, **options: Any) -> Result:
            # Data or a reference that are refused have not cost an earlier result.
            if first:
                on_root(comm, lambda: output.begin(finished, overwrite=request.overwrite))
            on_root(comm, lambda: files.make_folder(folder))
            return Checkpoints(folder, output.images[folder], resume=request.resume).solve(*arguments, **options)

        for step, (folder, fingerprint) in zip(steps, output.images.items(), strict=True):
            if folder in finished:
                result = load_result(folder, comm=comm)
            else:
                # Steps share the model and the calibration for as long as they can.
                before, keys, recording = keys, _keys(step), step.recording
                if keys[0] != before[0]:
                    model = model_of(setup, body, recording.protocol)
                if keys != before:
                    solver.calibrate(
                        model, step.reference, step.reference_source, (recording.errors, recording.phase_errors)
                    )
                source = Path(recording.source)
                result = solver.image(
                    step.frequency,
                    recording.frames,
                    source,
                    [*recording.warnings, *unused_settings(setup, "`sweep`", TABLES)],
                    partial(solve, folder, not any(before)),
                )
                result.summary.update(source=recording.source, setup=setup.as_dict(), fingerprint=fingerprint)
                result.save(folder, pictures=request.pictures, overwrite=True)
                on_root(comm, partial((folder / files.CHECKPOINT).unlink, missing_ok=True))
            announce(f"{folder}: {result.status}")
            results[step.frequency] = result
        summary = sweep_of(results, request.reference_frequency).summary
        on_root(comm, partial(write_spectra, output, summary, pictures=request.pictures))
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
    settings = json.dumps(setup.as_dict() | {"source": request.reference_frequency}, sort_keys=True)
    images = {folder / step.name: digest(settings, *_keys(step), step.recording.frames) + suffix for step in steps}
    return Output(folder, images, tuple(step.name for step in steps))
