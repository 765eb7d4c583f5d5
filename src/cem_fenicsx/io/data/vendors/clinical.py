"""The files of bedside monitors: Dräger's `.eit` and older `.get`, and the `.eit` of Swisstom and Sentec.

Real files confirm Dräger's version 51 and Swisstom's version 3. The others follow published layouts. Dräger's header
holds the patient's name, so only the frame rate and the current are taken from it, and no message quotes it.
"""

import re
import struct
from array import array
from dataclasses import replace
from functools import partial

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.io.data.vendors import research
from cem_fenicsx.io.data.vendors.belt import (
    MOST_RECIPROCITY_ERROR,
    belt_protocol,
    common_phase,
    disc_values,
    in_phase,
    require_reciprocity,
    typical_reciprocity_error,
    unchecked,
)
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, cut_short, spread_over, with_clock
from cem_fenicsx.io.setup import Setup

_DRAEGER = "Dräger"
_SIGNATURE = b"---Draeger EIT-Software"
# The bytes of a frame in each version. The published descriptions disagree on version 32.
_FRAME_BYTES = {31: (4112,), 32: (5200, 3200), 51: (5495,)}
_CONFIRMED = 51
# The published rule for the values, from two blocks of the numbers after a frame's time. In the real file, the second
# adds 2 to 5 % to the first, so frames that are too short for it lose little.
_BLOCKS = ((slice(1, 209), 0.00098242), (slice(323, 531), -0.00019607))
_REMEDY = "Export the voltages with Dräger's software."


def is_draeger(file: BinaryFile) -> bool:
    """Whether Dräger's signature stands at the start."""
    return _SIGNATURE in file.head[:256]


def read_draeger(file: BinaryFile, setup: Setup) -> Series:
    """The whole frames, if their values obey reciprocity."""
    version, start = (None, _end_of_text(file)) if file.head.lstrip().startswith(_SIGNATURE) else _header(file)
    if not 0 < start < file.size:
        raise InputError(f"the header of this {_DRAEGER} file is cut short or damaged. Copy it again.")
    header = file.head[:start]
    protocol = belt_protocol(16, order="rotating", amperes=1e-6 * (_stated(header, rb"Amplitude \[uA\]") or 5000))

    def values(offsets: np.ndarray, length: int, indices: np.ndarray) -> Array:
        if version is None:
            return research.magnitudes(file, offsets[indices])
        blocks = [(block, factor) for block, factor in _BLOCKS if 8 * block.stop <= length]
        numbers = file.rows(offsets[indices], "<f8", blocks[-1][0].stop)
        return np.sum([factor * numbers[:, block] for block, factor in blocks], axis=0).reshape(-1, 16, 13)

    def misfit(length: int) -> tuple[bool, bool, float]:
        offsets = np.arange(start, file.size - length + 1, length)
        frames = values(offsets, length, spread_over(len(offsets)))
        error = typical_reciprocity_error(frames, protocol) if len(offsets) else np.inf
        return not error < MOST_RECIPROCITY_ERROR, bool((file.size - start) % length), error

    length = min(_FRAME_BYTES[version] if version else (research.GOE_FRAME_BYTES,), key=misfit)
    offsets, warnings = file.whole_frames(start, length, _DRAEGER)
    require_reciprocity(_DRAEGER, error := misfit(length)[2])
    rate = _stated(header, rb"Framerate \[Hz\]")
    series = Series(_DRAEGER, protocol, len(offsets), partial(values, offsets, length), rate, warnings=warnings)
    if version != _CONFIRMED:
        files = f"{_DRAEGER}'s " + (f"version {version}" if version else ".get files")
        return replace(series, warnings=(unchecked(files, error), *warnings))
    # A frame opens with the time of day, in days.
    series = with_clock(series, np.diff(file.rows(offsets, "<f8", 1)[:, 0]) % 1 * 86400, rate)
    if rate and series.frame_rate and abs(series.frame_rate / rate - 1) > 0.02 and not setup.data.frame_rate:
        warning = (
            f"The header states a rate of {rate:g} frames a second, but the time stamps show {series.frame_rate:.3g}. "
            f"They are used. To use the header's, set [data] frame_rate = {rate:g}."
        )
        return replace(series, warnings=(*series.warnings, warning))
    return series


def _header(file: BinaryFile) -> tuple[int, int]:
    """The version, and where the frames start."""
    version, length = struct.unpack_from("<2i", file.head)
    if version not in _FRAME_BYTES:
        raise InputError(f"this {_DRAEGER} file is of none of the versions 31, 32 and 51, which are known. {_REMEDY}")
    return version, length + 8


def _end_of_text(file: BinaryFile) -> int:
    """Where two empty lines end the text, if possible with whole frames after them; or 0."""
    ends = (found.start() + len(found[1]) for found in re.finditer(rb"(?=(\n\r?\n\r?\n))", file.head))
    return min(ends, key=lambda end: (file.size - end) % research.GOE_FRAME_BYTES > 0, default=0)


def _stated(header: bytes, name: bytes) -> float | None:
    found = re.search(name + rb"\s*:\s*(\d{1,6}(?:[.,]\d{1,9})?)(?!\d)", header)
    return (float(found[1].replace(b",", b".")) or None) if found else None


# One of the published conversions. They differ, so the unit counts as unknown.
_VOLTS_A_COUNT = 2.6e-9
_FRAME_MARK = b"siwSmots"
_BELT, _VALUES_AT = 32, 328


def is_swisstom(file: BinaryFile) -> bool:
    """Whether the file starts with the version, which is big-endian only in version 3."""
    return file.head[:4] in (b"\0\0\0\3", b"\4\0\0\0", b"\5\0\0\0") and file.path.suffix.lower() != ".zri"


def read_swisstom(file: BinaryFile, setup: Setup) -> Series:
    """The values along their common phase. Those at driven electrodes need `[protocol] include_driven`."""
    return _version_3(file, setup) if file.head[0] == 0 else _sentec(file, setup)


def _version_3(file: BinaryFile, setup: Setup) -> Series:
    header = file.head.ljust(2048, b"\0")
    rate, milliamperes, _, _, skip, electrodes = struct.unpack_from(">4f2i", header, 2024)
    if not (8 <= electrodes <= 64 and 0 <= skip < electrodes - 1):
        raise InputError("the header of this Swisstom file is cut short or damaged. Copy it again.")
    size, position = 8 * electrodes**2, 2136 + 4 * electrodes
    offsets, clock = array("q"), array("q")
    with file.path.open("rb", buffering=0) as stream:
        while position + 72 <= file.size:
            stream.seek(position + 8)
            opening = stream.read(64).ljust(64, b"\0")
            (length,), (microseconds, _, _, *blocks) = (
                struct.unpack_from(">i", opening),
                struct.unpack_from("<10I", opening, 20),
            )
            whole = 60 + sum(blocks) <= length <= file.size - position - 12
            if opening[4:12] != _FRAME_MARK or blocks[6] != size or not whole:
                break
            offsets.append(position + 72 + sum(blocks[:6]))
            clock.append(microseconds)
            position += 12 + length
    if not offsets:
        raise InputError("this Swisstom file holds no whole frame. Copy it again.")
    series = _series("Swisstom", file, np.array(offsets), electrodes, skip, milliamperes, setup)
    stated = struct.unpack_from(">i", header, 20)[0]
    warnings = (cut_short(len(offsets)),) if position < file.size or stated > len(offsets) else ()
    # The clock of 32 bits starts again every 72 minutes.
    return with_clock(replace(series, warnings=warnings), np.diff(clock) % 2**32 * 1e-6, rate)


def _sentec(file: BinaryFile, setup: Setup) -> Series:
    header = file.head.ljust(2450, b"\0")
    version, position = struct.unpack_from("<2i", header)
    rate, milliamperes, _, _, skip = struct.unpack_from("<4fh", header, 2428)
    described = version == 4 and position >= 2450 and 0 <= skip < _BELT - 1
    offsets, stamps, clock = array("q"), array("q"), array("q")
    with file.path.open("rb", buffering=0) as stream:
        while 8 <= position <= file.size - 16:
            stream.seek(position)
            # A record of data, which is of kind 0, opens as a frame of version 3 does, with the device's clock.
            milliseconds, kind, length, microseconds = struct.unpack("<q2i16xI", stream.read(36).ljust(36, b"\0"))
            if not (0 if kind else _VALUES_AT + 8 * _BELT**2) <= length <= file.size - position - 16:
                break
            if kind == 0:
                offsets.append(position + 16 + _VALUES_AT)
                stamps.append(milliseconds)
                clock.append(microseconds)
            position += 16 + length
    if not offsets:
        raise InputError(
            "this Sentec file holds no whole frame, so it is cut short or of another layout. "
            "Export the voltages with Sentec's software."
        )
    places = np.array(offsets)
    if not described:
        rate, milliamperes, skip = 0.0, 0.0, _likeliest_skip(_counts(file, places[spread_over(len(places))], _BELT))
    series = _series("Sentec", file, places, _BELT, skip, milliamperes, setup)
    error = typical_reciprocity_error(series.values(spread_over(series.count)), series.protocol)
    require_reciprocity("Sentec", error)
    warnings = (unchecked("Sentec's files", error), *[cut_short(len(offsets))] * (position != file.size))
    # The computer stamps the records as they arrive, in bursts. That only serves to confirm the device's clock.
    arrivals, steps = np.diff(stamps) * 1e-3, np.diff(clock) % 2**32 * 1e-6
    confirmed = steps.all() and abs(steps.sum() - arrivals.sum()) < 1 + 0.1 * arrivals.sum()
    return with_clock(replace(series, warnings=warnings), steps if confirmed else arrivals, rate)


def _counts(file: BinaryFile, offsets: np.ndarray, electrodes: int) -> np.ndarray:
    parts = file.rows(offsets, "<i4", 2 * electrodes**2).astype(np.float64)
    return parts.view(np.complex128).reshape(-1, electrodes, electrodes)


def _likeliest_skip(counts: np.ndarray) -> int:
    """The skip under which a uniform disc gives the values that are most like these."""
    usual = counts.mean(axis=0)

    def likeness(skip: int) -> float:
        expected = disc_values(belt_protocol(_BELT, skip=skip, include_driven=True))
        used = np.isfinite(expected)
        return float(abs(np.corrcoef(usual[used], expected[used])[0, 1]))

    return max(range(_BELT // 2), key=likeness)


def _series(
    maker: str, file: BinaryFile, offsets: np.ndarray, electrodes: int, skip: int, milliamperes: float, setup: Setup
) -> Series:
    amperes = 1e-3 * (milliamperes if 1e-3 < milliamperes < 100 else 5.0)
    protocol = belt_protocol(electrodes, skip=skip, include_driven=True, amperes=amperes)
    turn = common_phase(_counts(file, offsets[spread_over(len(offsets))], electrodes), protocol)
    factors = np.where(touches_driven(protocol) & (not setup.protocol_table.include_driven), np.nan, _VOLTS_A_COUNT)

    def values(indices: np.ndarray) -> Array:
        return in_phase(_counts(file, offsets[indices], electrodes), turn, setup) * factors

    return Series(maker, protocol, len(offsets), values)
