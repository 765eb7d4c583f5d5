"""From a stream of frames and a setup to figures as the frames arrive, and to a folder of results. Serial."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from threading import Event
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.instrument.faults import distance
from cem_fenicsx.instrument.frames import median_frame
from cem_fenicsx.inverse.verdict import FAILED
from cem_fenicsx.io.data import Recording
from cem_fenicsx.io.data.lines import Arrival
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.io.setup import Setup, for_reference
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.viz.curves import Window
from cem_fenicsx.workflow.figures import figures_for
from cem_fenicsx.workflow.live import record
from cem_fenicsx.workflow.live.sources import STANDARD_INPUT, STARTING, arrivals, check_source
from cem_fenicsx.workflow.live.tracker import Tracker
from cem_fenicsx.workflow.monitor.follow import sample_of
from cem_fenicsx.workflow.output import Output, folders_of, writing
from cem_fenicsx.workflow.setups import experiment_of, model_of, settings_of

logger = logging.getLogger(__name__)

# The first frame waits so many seconds for others to share the reference with.
_GATHERING = 0.5
# Frames of a body at rest differ by less than this share of each value.
_AT_REST = 0.01
# A stream that begins with so many bad frames is not in a form that can be read.
_HOPELESS = 50


@dataclass(frozen=True)
class Stream:
    """The arguments of `cem-fenicsx live`."""

    source: Path
    reference: Path | None
    out: Path
    wait: float
    show: bool
    overwrite: bool


def follow(
    stream: Stream,
    setup: Setup,
    *,
    emit: Callable[[dict[str, Any]], None],
    announce: Callable[[str], None],
    stop: Event,
) -> str:
    """Image a stream until it ends or `stop` is set, and return the status of its result.

    `emit` gets each frame's figures at once, and `announce` lines on how the run goes.
    """
    source, piped = stream.source, str(stream.source) == STANDARD_INPUT
    name = "standard input" if piped else str(source)
    require(stream.wait >= 0, f"--wait must be 0 or more seconds, not {stream.wait}.")
    check_source(source)
    settings, resting, doubts = settings_of(setup), None, list[str]()

    def tell(reading: str, warnings: tuple[str, ...], name: str = name) -> None:
        announce(f"{name}: frames of {reading}")
        for warning in warnings:
            doubts.append(f"{name}: {warning}")
            logger.warning("%s", doubts[-1])

    if stream.reference is not None:
        series = open_stream(stream.reference, for_reference(setup))
        tell(series.maker.partition(" of ")[2], series.warnings, str(stream.reference))
        resting = Recording(series.protocol, sample_of(series), str(stream.reference))
    folder = stream.out / "live" if piped else next(iter(folders_of([source], stream.out)))
    require(piped or folder.resolve() != source.resolve(), f"{folder}: this is the source itself. Pass another --out.")
    output = Output(folder, {folder: "live"}, names=record.FILES, remedy="Pass --overwrite, or another --out.")
    with ExitStack() as stack:
        stack.enter_context(writing([output], MPI.COMM_SELF, resume=False, overwrite=stream.overwrite))
        stack.enter_context(single_threaded_blas())
        window = stack.enter_context(closing(Window(f"cem-fenicsx live: {folder.name}"))) if stream.show else None
        body = setup.build_body(MPI.COMM_SELF)
        figures_for(gather_mesh(body.conductivity_mesh or body.mesh), body, setup)  # type: ignore[arg-type]
        coming = stack.enter_context(closing(arrivals(source, setup, stream.wait, tell, stream.reference)))
        frames = _until(coming, stop, window)
        first = [] if resting else _first_frames(frames, name, STARTING)
        resting = resting or _reference_among(first)
        model = model_of(setup, body, resting.protocol)
        experiment = experiment_of(setup, settings, model, resting.frames, stream.reference)
        with naming(stream.reference):
            tracker = Tracker._of(experiment, setup)
        announce(f"waiting for frames from {name}; Ctrl-C ends the run")
        # An earlier result is given up only once there is a frame to put in its place.
        first = first or _first_frames(frames, name, 1)
        if stream.reference is not None:
            _on_protocol(first[-1], resting.protocol, name)
        output.begin((), overwrite=stream.overwrite)
        kept = stack.enter_context(closing(record.Record(folder, setup, model, tracker, window)))
        for arrival in chain(first, frames):
            if arrival is not None:
                emit(_take(arrival, tracker, resting.protocol, kept, announce))
            kept.show()
        described = {"source": name, "reference": stream.reference and str(stream.reference), "setup": setup.as_dict()}
        status = kept.finish(resting, described, doubts)
        output.end()
    announce(f"{folder}: {status}; {kept.account()}")
    return status


def _until(coming: Iterator[Arrival | None], stop: Event, window: Window | None) -> Iterator[Arrival | None]:
    for arrival in coming:
        yield arrival
        if window and arrival is None:
            window.due()
        if stop.is_set() or (window and window.closed):
            return


def _first_frames(frames: Iterator[Arrival | None], name: str, wanted: int) -> list[Arrival]:
    """The frames up to the `wanted` number of readable ones, or those that come soon after the first such."""
    first, found, deadline = list[Arrival](), 0, np.inf
    for arrival in frames:
        if arrival is not None:
            first.append(arrival)
            if arrival.values is not None:
                found, deadline = found + 1, min(deadline, time.monotonic() + _GATHERING)
        if found == wanted or (arrival is None and time.monotonic() > deadline) or len(first) - found == _HOPELESS:
            break
    require(first, f"{name}: no frame has come. Check the source, and --wait.")
    require(found, f"{name}: no frame can be read. {first[0].problem} A stream needs a frame or a pattern a line.")
    return first


def _reference_among(first: list[Arrival]) -> Recording:
    """The earliest frame that does not stand apart, with those that show the same scene."""
    sound = [arrival for arrival in first if arrival.protocol is not None]
    protocol: Any = sound[0].protocol
    frames = np.array([_on_protocol(arrival, protocol, "A frame") for arrival in sound])
    apart = distance(frames, median_frame(frames))
    earliest = frames[np.argmax(apart <= 3 * np.median(apart) + _AT_REST)]
    apart = distance(frames, earliest)
    return Recording(protocol, frames[apart <= min(_AT_REST, 1.5 * np.min(apart[apart > 0], initial=1))], "The stream")


def _on_protocol(arrival: Arrival, protocol: Protocol, name: str) -> Array:
    own, values = arrival.protocol, arrival.values
    assert own is not None and values is not None
    if np.array_equal(own.patterns, protocol.patterns) and np.array_equal(own.measurements, protocol.measurements):
        return values
    return Recording(own, values[None], name).aligned_to(protocol)[0]


def _take(
    arrival: Arrival, tracker: Tracker, protocol: Protocol, kept: record.Record, announce: Callable[[str], None]
) -> dict[str, Any]:
    """Image and record one frame, and return its figures."""
    values, image, status = None, None, FAILED + arrival.problem
    if not arrival.problem:
        try:
            image = tracker(values := _on_protocol(arrival, protocol, "A file"))
            status = tracker.status
        except InputError as error:
            status = FAILED + str(error)
    row = kept.add(arrival, status, values, None if status.startswith(FAILED) else image)
    if arrival.skipped:
        announce(f"skipped {arrival.skipped} frames before frame {row['frame']}, since they came too fast")
    if status.startswith(FAILED):
        announce(f"warning: frame {row['frame']} is passed over. {status.removeprefix(FAILED)}")
    return row
