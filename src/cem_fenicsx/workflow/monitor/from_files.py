"""Changes over time from recordings and a setup into folders of results."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.linear import ChangeImaging
from cem_fenicsx.io import changes as files
from cem_fenicsx.io.data import Recording
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.io.data.vendors import Series
from cem_fenicsx.io.folders import content_digest, digest, files_suffix
from cem_fenicsx.io.periods import PeriodTable, read_periods
from cem_fenicsx.io.results import FILES as IMAGE_FILES
from cem_fenicsx.io.results import check_free
from cem_fenicsx.io.setup import Setup, for_reference
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.workflow.monitor.follow import check_periods, compared, follow, sample_of
from cem_fenicsx.workflow.monitor.result import PERIOD_RESULTS, Changes
from cem_fenicsx.workflow.output import Output, folders_of, outcome, sparing, writing
from cem_fenicsx.workflow.setups import acquisition_of, model_of, source_of, unused_settings

logger = logging.getLogger(__name__)

_COMPARISON = "comparison"


@dataclass(frozen=True, eq=False)
class _Job:
    """The recordings of one folder by their names, with the reference's (n, P, M) frames on their protocol."""

    recordings: dict[str, Series]
    resting: Array | None
    periods: PeriodTable | None

    @property
    def first(self) -> Series:
        return next(iter(self.recordings.values()))


def monitor_files(
    paths: Sequence[Path],
    setup: Setup,
    reference: Path | None,
    out: Path,
    *,
    periods: Path | None = None,
    compare: bool = False,
    overwrite: bool,
    resume: bool = False,
    announce: Callable[[str], None],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dict[Path, str]:
    """Image each recording into its folder under `out`, or compare all in one, and return each status. Collective.

    The ranks share the model. Rank 0 alone reads and images the frames, which costs less than sending them.
    A file that fails gets a status that starts with "failed", and the others go on; if all fail, the first error is
    raised.
    """
    named = on_root(comm, lambda: folders_of(paths, out))
    require(not compare or len(named) > 1, "--compare needs two or more different recordings.")
    sources = {folder: {folder.name: path} for folder, path in named.items()}
    if compare:
        sources = {out / _COMPARISON: {folder.name: path for folder, path in named.items()}}
    jobs: dict[Path, _Job] = {}

    def open_all() -> tuple[list[tuple[Output, Protocol]], dict[Path, Exception]]:
        resting, table = None, None if periods is None else _read_periods(periods, sources, compare)
        if reference is not None:
            series = open_stream(reference, for_reference(setup))
            resting = Recording(series.protocol, sample_of(series), str(reference))
        readable, unreadable = [], dict[Path, Exception]()
        for folder, source in sources.items():
            try:
                jobs[folder] = job = _open(source, setup, resting, table)
                readable.append((_output(folder, list(source.values()), setup, job), job.first.protocol))
            except InputError as error:
                unreadable[folder] = error
        return readable, unreadable

    def write(output: Output, imaging: ChangeImaging) -> str:
        folder, job, source = output.folder, jobs.pop(output.folder), output.source or _COMPARISON
        for name, path in sources[folder].items():
            announce(f"{path}: {job.recordings[name].maker}")
        baseline = source_of(reference or next(iter(sources[folder].values())), setup)
        with naming(source):
            if compare:
                changes = compared(imaging, job.recordings, job.resting, job.periods, baseline)
            else:
                changes = follow(imaging, job.first, job.resting, job.periods, baseline)
        changes.warnings.extend(unused_settings(setup, "`monitor`"))
        changes.summary.update(source=str(source), reference=reference and str(reference), setup=setup.as_dict())
        changes.summary.update(fingerprint=output.images[folder])
        for entry in changes.summary.get("recordings", ()):
            entry["source"] = str(sources[folder][entry["name"]])
        for warning in changes.warnings:
            logger.warning("%s: %s", source, warning)
        changes.save(folder, overwrite=True)
        output.end()
        announce(f"{folder / files.PAGE}: {changes.status}; {_breaths_in_words(changes, compare)}")
        return changes.status

    work, failures = on_root(comm, open_all)
    if not work:
        return outcome(sources, {}, failures)
    outputs = [output for output, _ in work]
    on_root(comm, lambda: _refuse_images(outputs))
    with writing(outputs, comm, resume=resume, overwrite=overwrite) as statuses:
        for error in failures.values():
            logger.warning("%s", error)
        body, imaging = setup.build_body(comm), None
        for output in outputs:
            on_root(comm, partial(output.begin, statuses, overwrite=overwrite))
        for output, protocol in work:
            if output.folder in statuses:
                on_root(comm, output.end)
                announce(f"{output.folder / files.PAGE}: {statuses[output.folder]}")
                continue
            with sparing(output.folder, failures, comm):
                if imaging is None or not _alike(imaging.protocol, protocol):
                    imaging = imaging_of(setup, body, protocol)
                statuses[output.folder] = on_root(comm, partial(write, output, imaging))
    return outcome(sources, statuses, failures)


def imaging_of(setup: Setup, body: Body, protocol: Protocol) -> ChangeImaging:
    """The linear model of a setup's body under a protocol. Collective."""
    model = model_of(setup, replace(body, conductivity_mesh=None), protocol)
    return ChangeImaging(model, body, setup.body.conductivity or 1.0, acquisition_of(setup, model))


def _read_periods(path: Path, sources: Mapping[Path, Mapping[str, Path]], compare: bool) -> PeriodTable:
    table = read_periods(path, timed=not compare, results=PERIOD_RESULTS)
    for folder, source in sources.items():
        require(
            path.resolve() not in [(folder / name).resolve() for name in files.FILES],
            f"{path}: the result would replace this file. Copy it to another folder, and pass the copy.",
        )
        require(
            not compare or len(table.spans) == len(source),
            f"{path}: it has {len(table.spans)} periods for {len(source)} recordings. Give one row for each, in order.",
        )
    return table


def _open(paths: Mapping[str, Path], setup: Setup, resting: Recording | None, periods: PeriodTable | None) -> _Job:
    """Open one file, or those of a comparison, and check that they fit each other and the periods."""
    recordings = {name: open_stream(path, setup) for name, path in paths.items()}
    leader, first = next(iter(recordings.items()))
    for k, (name, series) in enumerate(recordings.items()):
        with naming(paths[name]):
            require(resting or series.count > 1, "one frame shows no change. Pass --reference, or a series.")
            require(
                _alike(series.protocol, first.protocol),
                f"its protocol is not that of {paths[leader]}, so the two cannot be compared.",
            )
            require(series.frame_rate or len(paths) == 1, "a comparison needs the frame rate. Set [data] frame_rate.")
            if periods:
                check_periods(series, periods.spans if len(paths) == 1 else periods.spans[k : k + 1])
    return _Job(recordings, None if resting is None else resting.aligned_to(first.protocol), periods)


def _output(folder: Path, paths: Sequence[Path], setup: Setup, job: _Job) -> Output:
    # A long recording is never held whole, so its file is hashed in place of its frames.
    contents = [content_digest(sorted(path.iterdir()) if path.is_dir() else [path]) for path in paths]
    settings, protocol = setup._fingerprint("monitor"), job.first.protocol
    spans = map(repr, job.periods.spans if job.periods else ())
    fingerprint = digest(settings, protocol.patterns, protocol.measurements, job.resting, *contents, *spans)
    source = paths[0] if len(paths) == 1 else None
    return Output(folder, {folder: fingerprint + files_suffix(setup)}, source=source, names=files.FILES)


def _breaths_in_words(changes: Changes, compare: bool) -> str:
    count, periods, rate = changes.summary["breaths"], len(changes.summary["periods"]), changes.breaths_per_minute
    words = f"{count or 'no'} breath{'s' * (count != 1)}" + (f" at {rate:.1f} a minute" if rate and not compare else "")
    return words + f" in {periods} periods" * (periods > 1)


def _refuse_images(outputs: Sequence[Output]) -> None:
    images = tuple(name for name in IMAGE_FILES if name not in files.FILES)
    for output in outputs:
        check_free(output.folder, "It is a result of `reconstruct`, so pass another --out.", images)


def _alike(one: Protocol, other: Protocol) -> bool:
    same_rows = np.array_equal(one.patterns, other.patterns) and np.array_equal(one.measurements, other.measurements)
    return one.drive == other.drive and same_rows
