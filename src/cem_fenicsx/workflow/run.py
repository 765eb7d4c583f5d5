"""A whole run: from data files and a setup to folders of results."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path

from mpi4py import MPI

from cem_fenicsx.errors import InputError, SolverError, require
from cem_fenicsx.forward.memory import potential_dofs
from cem_fenicsx.geometry.arrays import replicate_body
from cem_fenicsx.io import results as files
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import collective_errors, on_root, single_threaded_blas
from cem_fenicsx.viz.offscreen import check_offscreen
from cem_fenicsx.workflow.jobs import Job, Source, plan
from cem_fenicsx.workflow.reconstructor import Clock
from cem_fenicsx.workflow.runner import Options, Runner
from cem_fenicsx.workflow.series import write_series
from cem_fenicsx.workflow.settings import method_of

logger = logging.getLogger(__name__)

# Up to this many dofs a rank does better with frames of its own than with a share of the mesh.
_SMALL_MODEL = 100_000
_REMEDY = "Pass --resume to go on with it, --overwrite to replace it, or another --out."

type Progress = Callable[[Job, int, int, State], None]


def reconstruct_files(
    paths: Sequence[Path],
    setup: Setup,
    reference: Path | None,
    out: Path,
    options: Options,
    *,
    progress: Progress,
    clock: Clock,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[Path, str]:
    """Reconstruct each file into its folder under `out`, and return each folder's status. Collective.

    `progress` gets a job, its place among this rank's jobs, their number, and the solver's state.
    """
    require(reference or not options.linear, "--linear images a change, and so needs --reference.")
    with clock.stage("input"):
        method = on_root(comm, lambda: method_of(setup))
        sources = on_root(comm, lambda: plan(paths, setup, reference, out, linear=options.linear))
        statuses = on_root(comm, lambda: _finished(sources, options))
    with clock.stage("mesh"):
        body = setup.build_body(comm)
    flat = (body.conductivity_mesh or body.mesh).topology.dim == 2
    require(
        flat or not options.segment, f"{setup.source}: the image is 3D, and --segment needs a 2D one. Leave it out."
    )
    if options.pictures:
        on_root(comm, check_offscreen)
    on_root(comm, lambda: files.make_folder(out))

    work = [(source, job) for source in sources for job in source.jobs if job.folder not in statuses]
    shared = 1 < comm.size <= len(work) and potential_dofs(body, setup.degree) <= _SMALL_MODEL
    if shared:
        body, work = replicate_body(body), work[comm.rank :: comm.size]
    runner = Runner(setup, method, body, options, clock)
    apart = comm if shared else MPI.COMM_SELF
    with single_threaded_blas(), _warnings_to_root(apart), collective_errors(apart):
        for place, (source, job) in enumerate(work):
            runner.prepare(source, reference)
            try:
                statuses[job.folder] = runner.run(source, job, partial(progress, job, place, len(work)))
            except (InputError, SolverError) as error:
                if not source.is_series:
                    raise
                statuses[job.folder] = f"failed: {error}"
    for others in comm.allgather(statuses):
        statuses |= others
    for source in sources:
        for name, why in source.skipped.items():
            logger.warning("%s: frame %s is left out: %s", source.path, name, why)
        if source.is_series:
            statuses[source.folder] = on_root(comm, partial(write_series, source, statuses, pictures=options.pictures))
    return {source.folder: statuses[source.folder] for source in sources}


@contextmanager
def _warnings_to_root(comm: MPI.Intracomm) -> Iterator[None]:
    """Log on rank 0 what the other ranks warn of while they work apart."""
    kept, package = BufferingHandler(capacity=sys.maxsize), logging.getLogger("cem_fenicsx")
    kept.setLevel(logging.WARNING)
    package.addHandler(kept)
    try:
        yield
    finally:
        package.removeHandler(kept)
    for messages in (comm.gather([record.getMessage() for record in kept.buffer]) or [])[1:]:
        for message in messages:
            logger.warning("%s", message)


def _finished(sources: Sequence[Source], options: Options) -> dict[Path, str]:
    """The status of each job that a resumed run has done already. Otherwise results in the way are refused."""
    statuses = {}
    for source in sources:
        for folder in {source.folder, *(job.folder for job in source.jobs)}:
            require(
                folder.is_dir() or not folder.exists(),
                f"{folder}: a file has this folder's name. Move it, or use another --out.",
            )
            if not (options.resume or options.overwrite):
                files.check_free(folder, _REMEDY, (*files.FILES, files.CHECKPOINT))
        for job in source.jobs:
            if (
                options.resume
                and (job.folder / files.SUMMARY).exists()
                and not (job.folder / files.CHECKPOINT).exists()
            ):
                summary = files.read_summary(job.folder)
                require(
                    summary.get("fingerprint") == job.fingerprint,
                    f"{job.folder}: this is of other data or settings. Pass --overwrite, or another --out.",
                )
                require(
                    not options.segment or (job.folder / files.SEGMENTATION).exists(),
                    f"{job.folder}: this was finished without --segment. Pass --overwrite, or another --out.",
                )
                statuses[job.folder] = summary["status"]
    return statuses
