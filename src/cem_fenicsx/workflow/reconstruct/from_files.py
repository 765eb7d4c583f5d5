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
from cem_fenicsx.io import results as files
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import collective_errors, on_root, single_threaded_blas
from cem_fenicsx.viz.offscreen import check_offscreen
from cem_fenicsx.workflow.reconstruct.folders import FolderWriter
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage, plan
from cem_fenicsx.workflow.reconstruct.series import write_series
from cem_fenicsx.workflow.settings import settings_of
from cem_fenicsx.workflow.summary import Clock

logger = logging.getLogger(__name__)

# Up to this many dofs a rank does better with frames of its own than with a share of the mesh.
_SMALL_MODEL = 100_000
_REMEDY = "Pass --resume to go on with it, --overwrite to replace it, or another --out."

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
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[Path, str]:
    """Reconstruct each file into its folder under `out`, and return each folder's status. Collective.

    `progress` gets an image, its place among this rank's images, their number, and the solver's state.
    """
    require(reference or not options.linear, "--linear images a change, and so needs --reference.")
    with clock.stage("input"):
        settings = on_root(comm, lambda: settings_of(setup))
        data_files = on_root(comm, lambda: plan(paths, setup, reference, out, linear=options.linear))
        statuses = on_root(comm, lambda: _finished(data_files, options))
    with clock.stage("mesh"):
        body = setup.build_body(comm)
    flat = (body.conductivity_mesh or body.mesh).topology.dim == 2
    require(
        flat or not options.segment, f"{setup.source}: the image is 3D, and --segment needs a 2D one. Leave it out."
    )
    if options.pictures:
        on_root(comm, check_offscreen)
    on_root(comm, lambda: files.make_folder(out))

    work = [(file, image) for file in data_files for image in file.images if image.folder not in statuses]
    shared = 1 < comm.size <= len(work) and potential_dofs(body, setup.degree) <= _SMALL_MODEL
    if shared:
        body, work = replicate_body(body), work[comm.rank :: comm.size]
    writer = FolderWriter(setup, settings, body, options, clock)
    apart = comm if shared else MPI.COMM_SELF
    with single_threaded_blas(), _warnings_to_root(apart), collective_errors(apart):
        for place, (file, image) in enumerate(work):
            writer.prepare(file, reference)
            try:
                statuses[image.folder] = writer.write(file, image, partial(progress, image, place, len(work)))
            except (InputError, SolverError) as error:
                if not file.is_series:
                    raise
                statuses[image.folder] = f"failed: {error}"
    for others in comm.allgather(statuses):
        statuses |= others
    for file in data_files:
        for name, why in file.skipped.items():
            logger.warning("%s: frame %s is left out: %s", file.path, name, why)
        if file.is_series:
            statuses[file.folder] = on_root(comm, partial(write_series, file, statuses, pictures=options.pictures))
    return {file.folder: statuses[file.folder] for file in data_files}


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


def _finished(data_files: Sequence[DataFile], options: Options) -> dict[Path, str]:
    """The status of each image that a resumed run has done already. Otherwise results in the way are refused."""
    statuses = {}
    for file in data_files:
        for folder in {file.folder, *(image.folder for image in file.images)}:
            require(
                folder.is_dir() or not folder.exists(),
                f"{folder}: a file has this folder's name. Move it, or use another --out.",
            )
            if not (options.resume or options.overwrite):
                files.check_free(folder, _REMEDY, (*files.FILES, files.CHECKPOINT))
        for image in file.images:
            if (
                options.resume
                and (image.folder / files.SUMMARY).exists()
                and not (image.folder / files.CHECKPOINT).exists()
            ):
                summary = files.read_summary(image.folder)
                require(
                    summary.get("fingerprint") == image.fingerprint,
                    f"{image.folder}: this is of other data or settings. Pass --overwrite, or another --out.",
                )
                require(
                    not options.segment or (image.folder / files.SEGMENTATION).exists(),
                    f"{image.folder}: this was finished without --segment. Pass --overwrite, or another --out.",
                )
                statuses[image.folder] = summary["status"]
    return statuses
