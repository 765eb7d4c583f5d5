"""Reconstruction from data files and a setup into folders of results, shared out among the ranks."""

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
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.clock import Clock
from cem_fenicsx.runtime.parallel import collective_errors, on_root, single_threaded_blas
from cem_fenicsx.viz.renderer import check_drawing
from cem_fenicsx.workflow.figures import probe_names
from cem_fenicsx.workflow.output import failed, outcome, sparing, writing
from cem_fenicsx.workflow.reconstruct.folders import FolderWriter
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage, plan
from cem_fenicsx.workflow.reconstruct.series import write_series
from cem_fenicsx.workflow.reconstruct.starts import own_share
from cem_fenicsx.workflow.setups import settings_of

logger = logging.getLogger(__name__)

# Up to this many dofs a rank does better with frames of its own than with a share of the mesh.
_SMALL_MODEL = 100_000

type Progress = Callable[[PlannedImage, int, int, State], None]


def reconstruct_files(
    paths: Sequence[Path],
    setup: Setup,
    reference: Path | None,
    out: Path,
    options: Options,
    *,
    progress: Progress,
    clock: Clock,
    announce: Callable[[str], None] = logger.info,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[Path, str]:
    """Reconstruct each file into its folder under `out`, and return each folder's status. Collective.

    `progress` gets an image, its place among this rank's images, their number, and the solver's state, and
    `announce` a line on how each file was read. A file that fails gets a status that starts with "failed", and the
    others go on; if all fail, the first error is raised.
    """
    require(reference or not options.linear, "--linear images a change, and so needs --reference.")
    if options.linear and options.uncertainty:
        logger.warning("--uncertainty has no effect with --linear, which gives no standard deviation.")
    with clock.stage("input"):
        settings = on_root(comm, lambda: settings_of(setup))
        planned = on_root(comm, lambda: plan(paths, setup, reference, out, linear=options.linear))
        failures: dict[Path, Exception] = {k: error for k, error in planned.items() if isinstance(error, InputError)}
        data_files = [file for file in planned.values() if isinstance(file, DataFile)]
        if not data_files:
            return outcome(planned, {}, failures)
    outputs = [file.output for file in data_files]
    with writing(
        outputs, comm, resume=options.resume, overwrite=options.overwrite, segment=options.segment
    ) as statuses:
        for line in dict.fromkeys(line for file in data_files for line in file.readings):
            announce(line)
        for warning in (*failures.values(), *dict.fromkeys(line for file in data_files for line in file.warnings)):
            logger.warning("%s", warning)
        with clock.stage("mesh"):
            body = setup.build_body(comm)
        if options.pictures:
            on_root(comm, check_drawing)

        work = [(file, image) for file in data_files for image in file.images if image.folder not in statuses]
        shared = 1 < comm.size <= len(work) and potential_dofs(body, setup.degree) <= _SMALL_MODEL
        if shared:
            body, work = (
                replicate_body(body),
                own_share(work, comm, linear=options.linear, outlines=settings.prior.outlines),
            )
        writer = FolderWriter(setup, settings, body, options, clock)
        apart = comm if shared else MPI.COMM_SELF
        # A reference that cannot be calibrated on is refused before any earlier result is given up.
        with single_threaded_blas(), collective_errors(apart):
            if work:
                writer.prepare(work[0][0], reference)
        for output in outputs:
            on_root(comm, partial(output.begin, statuses, overwrite=options.overwrite))
        with single_threaded_blas(), _warnings_to_root(apart), collective_errors(apart):
            for place, (file, image) in enumerate(work):
                own: dict[Path, Exception] = {}
                with sparing(file.folder, own, body.comm):
                    writer.prepare(file, reference)
                    statuses[image.folder] = writer.write(file, image, partial(progress, image, place, len(work)))
                for error in own.values():
                    statuses[image.folder] = failed(error)
                    # A series goes on without a frame that is bad.
                    failures |= {} if file.is_series and isinstance(error, InputError | SolverError) else own
        for other_statuses, other_failures in comm.allgather((statuses, failures)) if shared else ():
            statuses, failures = statuses | other_statuses, failures | other_failures
        for file in (file for file in data_files if file.folder not in failures):
            try:
                if file.is_series:
                    statuses[file.folder] = on_root(
                        comm, partial(write_series, file, statuses, probe_names(setup), pictures=options.pictures)
                    )
                on_root(comm, file.output.end)
            except Exception as error:
                failures[file.folder] = error
    return outcome(planned, statuses, failures)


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
