"""Frames as they come from a pipe, a growing file or a folder. Serial.

Each source yields None while it waits, so that its caller can look after a window or stop.
"""

import os
import re
import select
import stat
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.data.lines import Arrival, LineFrames
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.text import decode_line

STANDARD_INPUT = "-"
# In s: between two looks at the source, and how long a frame may wait before the newest takes its place.
_POLL, _LATE = 0.01, 1.0
# In s: a file is read once it has stayed as it is for so long, and is bad if it cannot be read after the second.
_SETTLED, _GIVEN_UP = 0.05, 2.0
# In bytes: the longest line, and the most that waits in memory.
_LONGEST, _MOST_WAITING = 2**22, 2**24
_BATCH = 64
# So many first frames may be the reference. They are never skipped, and the model is made while they wait.
STARTING = 5
# A file is followed line by line if one of so many first frames can be read so.
_TRIED = 5
_NO_DATA = re.compile(r"(?i)^[.~]|\.(tmp|part|partial|crdownload|lock|log|toml|setup|md|png|jpg)$|~$")

type Arrivals = Generator[Arrival | None]
type Announce = Callable[[str, tuple[str, ...]], None]


def check_source(source: Path) -> None:
    """Refuse a source that is not there, or cannot be read."""
    if str(source) != STANDARD_INPUT:
        require(os.path.exists(source), f"{source}: there is no such file, pipe or folder. Check the name.")  # noqa: PTH110
        require(os.access(source, os.R_OK), f"{source}: this cannot be read. Check its rights.")


def arrivals(source: Path, setup: Setup, wait: float, announce: Announce, ignored: Path | None) -> Arrivals:
    """The frames of a source, until a pipe is closed, or a file or a folder has gained nothing for `wait` s.

    `announce` is told how they are read, and what is doubtful in that. A folder's file `ignored` is no frame.
    """
    piped = str(source) == STANDARD_INPUT
    if not piped and source.is_dir():
        yield from _from_folder(source, setup, wait, announce, ignored)
    elif not piped and source.is_file() and not _has_lines(source, setup):
        yield from _from_whole_file(source, setup, wait, announce)
    else:
        # Opening a named pipe would otherwise block until it has a writer.
        descriptor = os.dup(0) if piped else os.open(source, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            yield from _from_lines(descriptor, setup, 0.0 if piped else wait, announce)
        finally:
            os.close(descriptor)


def _has_lines(path: Path, setup: Setup) -> bool:
    """Whether a file is a text whose frames can be read as its lines come. One that holds no frame yet may be."""
    with path.open("rb") as file:
        head = file.read(4096)
        if head.startswith((b"\x93NUMPY", b"PK", b"MATLAB")) or head.count(0) > len(head) / 10:
            return False
        file.seek(0)
        with closing(_from_lines(file.fileno(), setup, 0.0, lambda *_: None, whole_lines=True)) as frames:
            first = list(islice(filter(None, frames), _TRIED))
    if not first or any(arrival.values is not None for arrival in first):
        return True
    with suppress(InputError):
        open_stream(path, setup)
        return False
    return len(first) < _TRIED


def _from_lines(
    descriptor: int, setup: Setup, wait: float, announce: Announce, *, whole_lines: bool = False
) -> Arrivals:
    regular, reader = stat.S_ISREG(os.fstat(descriptor).st_mode), LineFrames(setup)
    waiting: deque[tuple[float, tuple[int, str]]] = deque()
    begun, held, skipped, ended, heard, told = b"", 0, 0, False, time.monotonic(), False
    count, pace, started, end = 0, _LATE, np.inf, b""
    while waiting or not ended:
        taken = 0
        # A file can wait, while a pipe is emptied to learn how far behind the images are.
        while not ended and (not waiting if regular or count <= STARTING else taken < _MOST_WAITING / 4):
            if not select.select([descriptor], [], [], 0 if waiting or taken else _POLL)[0]:
                break
            chunk, now = os.read(descriptor, 2**19), time.monotonic()
            if chunk:
                heard, taken = now, taken + len(chunk)
            elif regular and now - heard < wait:
                if os.fstat(descriptor).st_size < os.lseek(descriptor, 0, os.SEEK_CUR):
                    # The file has been begun anew.
                    begun, _ = b"", os.lseek(descriptor, 0, os.SEEK_SET)
                time.sleep(_POLL)
                break
            ended = not chunk
            # Some serial instruments end their lines with a carriage return alone.
            end = end or (b"\n" if b"\n" in chunk else b"\r" * bool(re.search(rb"[^\r]\r[^\r]", begun + chunk)))
            *lines, begun = (begun + chunk).split(end or b"\n")
            if len(begun) > _LONGEST or (ended and begun and not whole_lines):
                lines, begun, reader.unfinished = [*lines, begun[:_LONGEST]], b"", ended
            groups = [reader.group(decode_line(line)) for line in lines]
            for group in filter(None, [*groups, reader.rest() if ended and not whole_lines else None]):
                waiting.append((now, group))
                held += len(group[1])
        late = bool(waiting) and time.monotonic() - max(waiting[0][0], started) > _LATE
        if count > STARTING and not regular and (late or held > _MOST_WAITING):
            skipped, waiting = skipped + len(waiting) - 1, deque([waiting[-1]])
            held = len(waiting[0][1][1])
        if not waiting:
            yield None
            started = time.monotonic() if count <= STARTING else started
            continue
        # A batch is read faster than its lines one by one, and holds what can be imaged in a moment.
        size = int(np.clip(_LATE / 10 / pace, 1, _BATCH)) if count > STARTING else 1
        batch, began = [waiting.popleft()[1] for _ in range(min(len(waiting), size))], time.monotonic()
        held -= sum(len(text) for _, text in batch)
        for arrival in reader.read(batch):
            if reader.reading and not told:
                told = True
                announce(reader.reading, reader.warnings)
            yield arrival._replace(skipped=skipped)
            skipped, count = 0, count + (arrival.values is not None)
        pace = (time.monotonic() - began) / len(batch)
        started = time.monotonic() if count <= STARTING else started


def _frames_of(path: Path, setup: Setup, start: int, announce: Announce | None) -> Iterator[Arrival]:
    """A file's frames from the index `start` on. It raises at once if the file cannot be read."""
    series = open_stream(path, setup)
    if announce:
        announce(series.maker.partition(" of ")[2], series.warnings)
    timed = series.times is not None and not setup.data.frame_rate and series.count > 1

    def frames() -> Iterator[Arrival]:
        for first in range(start, series.count, _BATCH):
            indices = np.arange(first, min(first + _BATCH, series.count))
            for k, values in zip(indices, series.values(indices), strict=True):
                when = float(series.times[k]) if timed else series.frame_rate and k / series.frame_rate  # type: ignore[index]
                if np.isfinite(values).any():
                    yield Arrival(values, series.protocol, time=when)
                else:
                    yield Arrival(problem=f"{path.name}: {series.problems.get(int(k), 'it holds no usable value.')}")

    return frames()


def _from_whole_file(path: Path, setup: Setup, wait: float, announce: Announce) -> Arrivals:
    """The frames of a file in any other format, which is read again whenever it has grown."""
    count, size, heard, error = 0, -1, time.monotonic(), None
    while True:
        if size != (size := path.stat().st_size if path.exists() else 0):
            try:
                for arrival in _frames_of(path, setup, count, None if count else announce):
                    count += 1
                    yield arrival
            except InputError as raised:
                error = raised
            heard = time.monotonic()
        elif time.monotonic() - heard >= (wait if count else min(wait, _GIVEN_UP)):
            if error and not count:
                raise error
            return
        time.sleep(_POLL)
        yield None


def _from_folder(folder: Path, setup: Setup, wait: float, announce: Announce, ignored: Path | None) -> Arrivals:
    """The frames of a folder's files in the order of their names. Those that were there at the start are all read."""
    done = {ignored.name} if ignored and ignored.resolve().parent == folder.resolve() else set()
    waiting: deque[tuple[float, Path]] = deque()
    heard, skipped, count, told, listed, seen = np.inf, 0, 0, False, 0.0, (folder, 0, 0.0)
    while True:
        now = time.monotonic()
        if now >= listed:
            new = [entry.name for entry in os.scandir(folder) if entry.name not in done and entry.is_file()]
            done.update(new)
            new = sorted((name for name in new if not _NO_DATA.search(name)), key=_natural)
            waiting.extend((now if count > STARTING else np.inf, folder / name) for name in new)
            # A long listing is made less often.
            listed = now + 10 * (time.monotonic() - now)
        if not waiting:
            if now - (heard := min(heard, now)) >= wait:
                return
            time.sleep(_POLL)
            yield None
            continue
        if len(waiting) > 2 and now - waiting[0][0] > _LATE:
            # The very newest file may not be whole yet.
            skipped, waiting = skipped + len(waiting) - 2, deque([waiting[-2], waiting[-1]])
        path, heard = waiting[0][1], np.inf
        try:
            status = path.stat()
        except OSError:
            waiting.popleft()
            continue
        seen = seen if seen[:2] == (path, status.st_size) else (path, status.st_size, now)
        still = max(now - seen[2], time.time() - status.st_mtime)
        try:
            frames = _frames_of(path, setup, 0, None if told else announce) if still >= _SETTLED else None
            told = told or frames is not None
        except InputError as error:
            given_up = still >= (_GIVEN_UP if len(waiting) == 1 else _LATE / 4)
            frames = iter([Arrival(problem=str(error))]) if given_up else None
        if frames is None:
            time.sleep(_POLL)
            yield None
            continue
        waiting.popleft()
        for arrival in frames:
            yield arrival._replace(time=None, skipped=skipped)
            skipped, count = 0, count + 1


def _natural(name: str) -> list[tuple[str, int]]:
    """A key by which frame_9 comes before frame_10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]
