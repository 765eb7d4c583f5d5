"""A sweep from data files and a setup into a folder of results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_fenicsx.errors import naming
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.io import folders
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State, Status
from cem_fenicsx.parallel import on_root
from cem_fenicsx.viz.offscreen import check_offscreen
from cem_fenicsx.viz.spectra import plot_spectra
from cem_fenicsx.workflow.reconstruct.one_frame import solve_frame
from cem_fenicsx.workflow.reconstruct.plan import digest
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import model_of, settings_of
from cem_fenicsx.workflow.sweep.plan import Request, Step, plan
from cem_fenicsx.workflow.sweep.spectra import spectra
from cem_fenicsx.workflow.verdict import UNTRUSTED, Admitted, Finding, Judge


def sweep_files(
    request: Request, setup: Setup, *, announce: Callable[[str], None], comm: MPI.Intracomm = MPI.COMM_WORLD
) -> list[str]:
    """Image each frequency into a folder of its own, write the spectra beside those, and return the statuses.

    Collective. `announce` gets a line for each file that is read or written.
    """
    folder, steps = request.folder, on_root(comm, lambda: plan(request, setup))
    on_root(comm, partial(_check, request, steps))
    for line in dict.fromkeys(f"{step.recording.source}: {step.recording.reading}" for step in steps):
        announce(line)
    results: list[Result] = []
    for step, result in zip(steps, _images(steps, request, setup, comm), strict=True):
        if not results:
            on_root(comm, partial(_take_over, folder, steps))
        result.summary.update(frequency=step.frequency, source=step.recording.source, setup=setup.as_dict())
        result.save(folder / step.name, pictures=request.pictures, overwrite=True)
        announce(f"{folder / step.name}: {result.status}")
        results.append(result)
    summary = _summary(steps, results, request.reference_frequency)
    on_root(comm, partial(_write, folder, summary, pictures=request.pictures))
    announce(f"{folder / (files.SPECTRUM_PICTURE if request.pictures else files.SUMMARY)}: {summary['status']}")
    return [result.status for result in results]


def _check(request: Request, steps: Sequence[Step]) -> None:
    if not request.overwrite:
        for folder in (request.folder, *(request.folder / step.name for step in steps)):
            files.check_free(folder, "Pass --overwrite, or another --out.")
    if request.pictures:
        check_offscreen()
    files.make_folder(request.out)


def _take_over(folder: Path, steps: Sequence[Step]) -> None:
    files.make_folder(folder)
    folders.clear(folder)
    folders.mark_unfinished(folder, "sweep", [step.name for step in steps])


def _images(steps: Sequence[Step], request: Request, setup: Setup, comm: MPI.Intracomm) -> Iterator[Result]:
    """The result of one step after another. Steps share the model and the calibration for as long as they can."""
    settings, body = on_root(comm, lambda: settings_of(setup)), setup.build_body(comm)
    keys, states = ("", ""), list[State]()

    def remember(state: State) -> None:
        states[:] = [state]

    for step in steps:
        protocol, source = step.recording.protocol, Path(step.recording.source)
        before, keys = keys, (digest(protocol.drive, protocol.patterns, protocol.measurements), digest(step.reference))
        if keys[0] != before[0]:
            model = model_of(setup, body, protocol)
        if keys != before:
            judge, rest = Judge(model, settings.noise, setup), None
            with naming(step.reference_source):
                if step.reference is not None:
                    rest = judge.admit_reference(step.reference, step.reference_source).frames
                inverse = InverseModel(model, rest, settings)
                _ = inverse.reference_fit
        with naming(f"{source} at {step.frequency:g} Hz"):
            data: Admitted = judge.admit(step.recording.frames, source)
            # Another frequency is meant to hold the objects too.
            findings = (
                f for f in data.findings if not (request.reference_frequency and f is judge.object_in_reference)
            )
            data = replace(data, findings=(*map(Finding, step.recording.warnings), *findings)).log()
            yield solve_frame(inverse, data, uncertainty=False, progress=remember, resume=partial(_after, states))


def _after(states: Sequence[State], problem: FrameProblem) -> State | None:
    """The image of the neighbouring frequency as the start, if it fits better than the homogeneous body does.

    The side unknowns start afresh, since the background and the contacts change with the frequency. All stages run.
    """
    if not states or states[0].status is not Status.CONVERGED or problem.parametrisation.kind == "linear":
        return None
    first, x = problem.stages[0], problem.start.copy()
    count = problem.misfit.model.conductivity_space.dofmap.index_map.size_local
    x.array[:count] = states[0].x.array_r[:count]
    first.bounds.prox(x.array)
    return State(x) if first.objective(problem.start) > first.objective(x) else None


def _summary(steps: Sequence[Step], results: Sequence[Result], reference: float | None) -> dict[str, Any]:
    """Images that are not to be trusted stay out of the spectra, unless all are so."""
    named = dict(zip(steps, results, strict=True))
    kept = {step: result for step, result in named.items() if not result.status.startswith(UNTRUSTED)} or named
    doubts = (f"{result.status} (at {step.frequency:g} Hz)" for step, result in named.items() if not result.converged)
    return {
        "status": next(doubts, "converged"),
        "warnings": list(dict.fromkeys(warning for result in results for warning in result.warnings)),
        "frames": {step.name: result.status for step, result in named.items()},
        "frequencies": [step.frequency for step in kept],
        "reference_frequency": reference,
        "conductivity_unit": results[0].summary["conductivity_unit"],
        "background": {
            "conductivity": [result.background for result in kept.values()],
            "susceptivity": [result.summary.get("background_susceptivity") for result in kept.values()],
        },
        "objects": spectra(list(kept.values())),
    }


def _write(folder: Path, summary: dict[str, Any], *, pictures: bool) -> None:
    if pictures:
        with atomic_path(folder / files.SPECTRUM_PICTURE) as path:
            plot_spectra(summary, path, folder.absolute().name)
    files.write_summary(folder, summary)
    (folder / folders.UNFINISHED).unlink(missing_ok=True)
