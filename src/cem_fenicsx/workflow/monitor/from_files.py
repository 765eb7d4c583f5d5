"""Changes over time from recordings and a setup into folders of results."""

import json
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
from cem_fenicsx.io.fingerprints import content_digest, digest, files_suffix
from cem_fenicsx.io.results import FILES as IMAGE_FILES
from cem_fenicsx.io.results import check_free
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.parallel import Array, on_root
from cem_fenicsx.workflow.monitor.follow import baseline_of, follow, sample_of
from cem_fenicsx.workflow.output import Output, folders_of, outcome, spares_the_others, writing

logger = logging.getLogger(__name__)


def monitor_files(
    paths: Sequence[Path],
    setup: Setup,
    reference: Path | None,
    out: Path,
    *,
    overwrite: bool,
    resume: bool = False,
    announce: Callable[[str], None],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[Path, str]:
    """Image each recording into its folder under `out`, and return each folder's status. Collective.

    The ranks share the model. Rank 0 alone reads and images the frames, which costs less than sending them.
    A file that fails gets a status that starts with "failed", and the others go on; if all fail, the first error is
    raised.
    """
    sources = on_root(comm, lambda: folders_of(paths, out))
    opened: dict[Path, tuple[Series, Array | None]] = {}

    def open_all() -> tuple[list[tuple[Output, Protocol]], dict[Path, Exception]]:
        resting = None
        if reference is not None:
            series = open_stream(reference, setup)
            resting = Recording(series.protocol, sample_of(series), str(reference))
        readable, unreadable = [], dict[Path, Exception]()
        for folder, path in sources.items():
            try:
                opened[folder] = series, rest = _open(path, setup, resting)
                readable.append((_output(folder, path, setup, series.protocol, rest), series.protocol))
            except InputError as error:
                unreadable[folder] = error
        return readable, unreadable

    def baseline(folder: Path) -> Array:
        return on_root(comm, lambda: baseline_of(*opened[folder]))

    def write(output: Output, sensitivity: Sensitivity) -> str:
        folder, path, (series, resting) = output.folder, sources[output.folder], opened.pop(output.folder)
        announce(f"{path}: {series.maker}")
        with naming(path):
            changes = follow(sensitivity, series, resting)
        changes.summary.update(source=str(path), reference=reference and str(reference), setup=setup.as_dict())
        changes.summary.update(fingerprint=output.images[folder])
        for warning in changes.warnings:
            logger.warning("%s: %s", path, warning)
        changes.save(folder, overwrite=True)
        output.end()
        rate = changes.breaths_per_minute
        breaths = f"{changes.summary['breaths'] or 'no'} breath{'s' * (changes.summary['breaths'] != 1)}"
        announce(f"{folder / files.PAGE}: {changes.status}; {breaths}" + (f" at {rate:.1f} a minute" if rate else ""))
        return changes.status

    work, failures = on_root(comm, open_all)
    if not work:
        return outcome(sources, {}, failures)
    outputs = [output for output, _ in work]
    on_root(comm, lambda: _refuse_images(outputs))
    with writing(outputs, comm, resume=resume, overwrite=overwrite) as statuses:
        for error in failures.values():
            logger.warning("%s", error)
        body, sensitivity = setup.build_body(comm), None
        for output in outputs:
            on_root(comm, partial(output.begin, statuses, overwrite=overwrite))
        for output, protocol in work:
            if output.folder in statuses:
                on_root(comm, output.end)
                announce(f"{output.folder / files.PAGE}: {statuses[output.folder]}")
                continue
            try:
                if sensitivity is None or sensitivity.fitted or not _alike(sensitivity.protocol, protocol):
                    with naming(setup.source):
                        sensitivity = Sensitivity.of(
                            body,
                            protocol,
                            setup.contact_impedance,
                            setup.degree,
                            setup.body.conductivity or 1.0,
                            baseline=partial(baseline, output.folder),
                        )
                statuses[output.folder] = on_root(comm, partial(write, output, sensitivity))
            except Exception as error:
                if not spares_the_others(error, comm):
                    raise
                failures[output.folder] = error
    return outcome(sources, statuses, failures)


def _open(path: Path, setup: Setup, resting: Recording | None) -> tuple[Series, Array | None]:
    """A file's frames, and the reference's on their protocol."""
    series = open_stream(path, setup)
    require(resting or series.count > 1, f"{path}: one frame shows no change. Pass --reference, or a series.")
    return series, None if resting is None else resting.aligned_to(series.protocol)


def _output(folder: Path, path: Path, setup: Setup, protocol: Protocol, resting: Array | None) -> Output:
    # A long recording is never held whole, so its file is hashed in place of its frames.
    content = content_digest(sorted(path.iterdir()) if path.is_dir() else [path])
    settings = json.dumps(setup.as_dict() | {"source": "monitor"}, sort_keys=True)
    fingerprint = digest(settings, protocol.patterns, protocol.measurements, resting, content) + files_suffix(setup)
    return Output(folder, {folder: fingerprint}, source=path, names=files.FILES)


def _refuse_images(outputs: Sequence[Output]) -> None:
    images = tuple(name for name in IMAGE_FILES if name not in files.FILES)
    for output in outputs:
        check_free(output.folder, "It is a result of `reconstruct`, so pass another --out.", images)


def _alike(one: Protocol, other: Protocol) -> bool:
    same_rows = np.array_equal(one.patterns, other.patterns) and np.array_equal(one.measurements, other.measurements)
    return one.drive == other.drive and same_rows
