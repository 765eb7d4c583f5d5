"""Sciospec's .eit text files: one frame a file, with complex voltages at one or more frequencies."""

import logging
import re
import sys
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import named_protocol, pair_rows, touches_driven
from cem_fenicsx.io.data.clocks import settled_times, times_in_labels
from cem_fenicsx.io.data.recording import chosen_frequency
from cem_fenicsx.io.data.vendors.series import Series
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.text import decode, naming_file, read_bytes
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_log = logging.getLogger(__name__)

_DATE = re.compile(r"\d{1,4}[./-]\d{1,2}[./-]\d{1,4}\.?[ T]+\d{1,2}:\d\d")
# How many channels apart each measure mode takes its differences. Mode 1 is single-ended.
_STEPS = {1: 0, 2: 1, 3: 3, 4: 5}
_INTERNAL_BOUNDARY = 1
_CHANNELS_A_GROUP = 16
_REMEDY = "Copy or export the file again."


@dataclass(frozen=True)
class _Acquisition:
    """What the frames of a series have in common."""

    pairs: tuple[tuple[int, int], ...]
    amplitude: float
    measurement_pairs: tuple[tuple[int, int], ...] | None
    electrodes: int
    frequency: float
    frame_rate: float = field(compare=False)
    clock: str = field(compare=False)


def recognises(text: str) -> bool:
    """Whether the text begins with a count of header lines, and has a time on its third or fourth line."""
    head = [line for _, line in _lines(text[:4096])[:4]]
    return len(head) == 4 and bool(re.fullmatch(r"\d\d?", head[0])) and any(map(_DATE.match, head[2:]))


def read(text: str, setup: Setup) -> Series:
    """The frame of one file."""
    acquisition, values = _parse(text, setup)
    return _series(acquisition, values[None], setup)


def read_folder(folder: Path, setup: Setup) -> Series:
    """The frames of a folder's files, in the order of the numbers in their names."""
    paths = _frame_files(folder)
    parsed, problems = {}, {}
    for index, path in enumerate(paths):
        try:
            with naming_file(path):
                text = decode(read_bytes(path, MAX_DATA_FILE_BYTES))
                if text is None or not recognises(text):
                    raise InputError(f"this is not a Sciospec frame. {_REMEDY}")
                parsed[index] = _parse(text, setup)
        except InputError as error:
            problems[index], last = str(error), error
    if not parsed:
        raise InputError(f"no frame is usable. {problems[0]}") from last
    usual = Counter(acquisition for acquisition, _ in parsed.values()).most_common(1)[0][0]
    frames = np.full((len(paths), len(usual.pairs), usual.electrodes), np.nan, dtype=np.complex128)
    for index, (acquisition, values) in parsed.items():
        if acquisition == usual:
            frames[index] = values
        else:
            problems[index] = f"{paths[index]}: its injections differ from the other frames'. Read it on its own."
    clocks = times_in_labels([parsed[index][0].clock if index in parsed else "" for index in range(len(paths))])
    times, warnings = settled_times([clocks], setup.data)
    names = tuple(path.stem for path in paths)
    return replace(_series(usual, frames, setup), names=names, problems=problems, times=times, warnings=warnings)


def _frame_files(folder: Path) -> list[Path]:
    """The files that end like the first Sciospec frame, so that damaged frames are among them."""

    def natural(path: Path) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name.lower())]

    paths = sorted((path for path in folder.iterdir() if path.is_file() and path.name[0] != "."), key=natural)
    for path in paths:
        if recognises(decode(read_bytes(path, sys.maxsize, 4096)) or ""):
            return [other for other in paths if other.suffix.lower() == path.suffix.lower()]
    raise InputError("this folder holds no Sciospec frames. Name the data files themselves.")


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = (line.strip().strip(";,") for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(stripped, start=1) if line]


def _numbers(line: tuple[int, str]) -> list[float]:
    number, text = line
    try:
        return [float(word) for word in text.replace(",", ".").replace(";", " ").split()]
    except ValueError:
        raise InputError(f'line {number} should hold numbers, but has "{text[:40]}". {_REMEDY}') from None


def _parse(text: str, setup: Setup) -> tuple[_Acquisition, np.ndarray]:
    """The settings, and the (injections, electrodes) complex voltages in V at the chosen frequency."""
    lines = _lines(text)
    length = int(lines[0][1])
    header, body = lines[:length], lines[length:]
    after_time = 3 if _DATE.match(lines[2][1]) else 4
    settings = [_numbers(line) for line in header[after_time : after_time + 11] if ":" not in line[1]]
    if len(settings) < 5 or any(len(setting) != 1 for setting in settings) or not np.isfinite(settings).all():
        raise InputError(f"the Sciospec header is incomplete. {_REMEDY}")
    lowest, highest, logarithmic, sweep, amplitude = (setting[0] for setting in settings[:5])
    mode = int(settings[9][0]) if len(settings) > 9 else 1
    if mode not in _STEPS:
        raise InputError(f"measure mode {mode} is not read. Record in single-ended mode.")
    block = int(sweep) + 1
    if min(lowest, highest, amplitude) <= 0 or block < 2 or not body or len(body) % block:
        raise InputError(f"the lines do not fit the Sciospec header: the file may be cut short. {_REMEDY}")
    frequencies = (np.geomspace if logarithmic else np.linspace)(lowest, highest, block - 1)
    pairs = [_numbers(line) for line in body[::block]]
    chosen = frequencies.tolist().index(chosen_frequency(frequencies, setup.data.frequency))
    rows = [_numbers(line) for line in body[1 + chosen :: block]]
    if any(len(pair) != 2 for pair in pairs) or len(set(map(len, rows))) != 1 or len(rows[0]) % 2:
        raise InputError(f"the rows of voltages differ in length: the file may be cut short. {_REMEDY}")
    channels = _channels(header, setup)
    if max(channels) > len(rows[0]) // 2 or not np.isin(pairs, channels).all():
        raise InputError(f"its channels do not fit the setup's {len(channels)} electrodes. Check [electrodes] count.")
    electrodes = tuple((channels.index(int(a)) + 1, channels.index(int(b)) + 1) for a, b in pairs)
    values = np.array(rows).view(np.complex128)[:, np.array(channels) - 1]
    internal = len(settings) > 10 and settings[10][0] == _INTERNAL_BOUNDARY
    measured = _partners(channels, _STEPS[mode], internal=internal) if _STEPS[mode] else None
    rate, clock = settings[5][0] if len(settings) > 5 else 0.0, header[after_time - 1][1]
    return _Acquisition(electrodes, amplitude, measured, len(channels), frequencies[chosen], rate, clock), values


def _partners(channels: list[int], step: int, *, internal: bool) -> tuple[tuple[int, int], ...]:
    """Each electrode and the one `step` further on: round its group of channels if the boundary is internal."""
    groups = [(channel - 1) // _CHANNELS_A_GROUP if internal else 0 for channel in channels]
    rings = [[k + 1 for k, other in enumerate(groups) if other == group] for group in groups]
    return tuple((k, ring[(ring.index(k) + step) % len(ring)]) for k, ring in enumerate(rings, start=1))


def _channels(header: list[tuple[int, str]], setup: Setup) -> list[int]:
    """The channels in use, from 1. The short headers do not list them."""
    for _, line in header:
        name, _, listed = line.partition(":")
        if name.strip().lower() == "measurementchannels":
            channels = [int(word) for word in re.findall(r"[1-9]\d{0,5}", listed)]
            if len(channels) != setup.count_electrodes():
                raise InputError(
                    f"it has {len(channels)} measurement channels, but the setup has "
                    f"{setup.count_electrodes()} electrodes. Correct [electrodes] count."
                )
            return channels
    return list(range(1, setup.count_electrodes() + 1))


def _series(acquisition: _Acquisition, values: np.ndarray, setup: Setup) -> Series:
    count = acquisition.electrodes
    protocol = named_protocol(
        pair_rows(acquisition.pairs, count),
        count,
        measurements=pair_rows(pairs, count) if (pairs := acquisition.measurement_pairs) else "electrodes",
        amplitude=acquisition.amplitude,
    )
    if setup.data.complex_part is None:
        _log.warning('Using the real part of the Sciospec voltages. [data] complex_part = "real" confirms that.')
        values = values.real
    # The driven channels saturate.
    if not setup.protocol_table.include_driven:
        values[:, touches_driven(protocol)] = np.nan
    reading = f"Sciospec's {'differential' if pairs else 'single-ended'} voltages at {acquisition.frequency:.6g} Hz"
    rate = acquisition.frame_rate if acquisition.frame_rate > 0 else None
    return Series(reading, protocol, len(values), values.__getitem__, rate, calibrated=True)
