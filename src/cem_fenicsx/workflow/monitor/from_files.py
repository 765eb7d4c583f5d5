"""Changes over time from recordings and a setup into folders of results."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.imaging.changes.sensitivity import Sensitivity
from cem_fenicsx.io import changes as files
from cem_fenicsx.io.data import Recording
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.io.data.vendors import Series
from cem_fenicsx.io.results import FILES as IMAGE_FILES
from cem_fenicsx.io.results import check_free, make_folder
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.parallel import Array, on_root
from cem_fenicsx.workflow.monitor.follow import follow, sample_of
from cem_fenicsx.workflow.reconstruct.plan import FAILED, folder_names

logger = logging.getLogger(__name__)

__all__ = ["FAILED", "monitor_files"]


def monitor_files(
    paths: Sequence[Path],
    setup: Setup,
    reference: Path | None,
    out: Path,
    *,
    overwrite: bool,
    announce: Callable[[str], None],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> list[str]:
    """Image each recording into its folder under `out`, and return the statuses. Collective.

    The ranks share the model. Rank 0 alone reads and images the frames, which costs less than sending them.
    """
    paths = list({path.resolve(): path for path in paths}.values())
    folders = [out / name for name in folder_names(paths)]
    opened: list[tuple[Series, Array | None]] = []

    def open_all() -> list[Protocol]:
        resting = None
        if reference is not None:
            series = open_stream(reference, setup)
            resting = Recording(series.protocol, sample_of(series), str(reference))
        for path, folder in zip(paths, folders, strict=True):
            series = open_stream(path, setup)
            require(resting or series.count > 1, f"{path}: one frame shows no change. Pass --reference, or a series.")
            opened.append((series, None if resting is None else resting.aligned_to(series.protocol)))
            _check_folder(folder, overwrite)
        return [series.protocol for series, _ in opened]

    protocols = on_root(comm, open_all)
    body = setup.build_body(comm)
    on_root(comm, lambda: make_folder(out))

    def write(index: int, sensitivity: Sensitivity) -> str:
        path, folder, (series, resting) = paths[index], folders[index], opened[index]
        announce(f"{path}: {series.maker}")
        with naming(path):
            changes = follow(sensitivity, series, resting)
        changes.summary.update(source=str(path), reference=reference and str(reference), setup=setup.as_dict())
        for warning in changes.warnings:
            logger.warning("%s: %s", path, warning)
        changes.save(folder, overwrite=True)
        rate = changes.breaths_per_minute
        breaths = f"{changes.summary['breaths'] or 'no'} breath{'s' * (changes.summary['breaths'] != 1)}"
        announce(f"{folder / files.PAGE}: {changes.status}; {breaths}" + (f" at {rate:.1f} a minute" if rate else ""))
        return changes.status

    statuses, sensitivity = [], None
    for index, protocol in enumerate(protocols):
        if sensitivity is None or not _alike(sensitivity.protocol, protocol):
            with naming(setup.source):
                sensitivity = Sensitivity.of(
                    body, protocol, setup.contact_impedance, setup.degree, setup.body.conductivity or 1.0
                )
        try:
            statuses.append(on_root(comm, partial(write, index, sensitivity)))
        except InputError as error:
            if len(paths) == 1:
                raise
            statuses.append(f"{FAILED}{error}")
            announce(f"{folders[index]}: {statuses[-1]}")
    return statuses


def _check_folder(folder: Path, overwrite: bool) -> None:
    require(
        folder.is_dir() or not folder.exists(),
        f"{folder}: a file has this folder's name. Move it, or use another --out.",
    )
    images = tuple(name for name in IMAGE_FILES if name not in files.FILES)
    check_free(folder, "It is a result of `reconstruct`, so pass another --out.", images)
    if not overwrite:
        check_free(folder, "Pass --overwrite to replace it, or another --out.", files.FILES)


def _alike(one: Protocol, other: Protocol) -> bool:
    same_rows = np.array_equal(one.patterns, other.patterns) and np.array_equal(one.measurements, other.measurements)
    return one.drive == other.drive and same_rows
