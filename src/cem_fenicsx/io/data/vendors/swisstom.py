"""Swisstom's `.eit` files of version 3, and Sentec's of versions 4 and 5, which follow published layouts."""

import struct
from array import array
from dataclasses import replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.io.data.vendors import belt
from cem_fenicsx.io.data.vendors.belt import belt_protocol, common_phase, disc_values, in_phase
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, cut_short, spread_over, with_clock
from cem_fenicsx.io.setup import Setup

# One of the published conversions. They differ, so the unit counts as unknown.
_VOLTS_A_COUNT = 2.6e-9
_FRAME_MARK = b"siwSmots"
_BELT, _VALUES_AT = 32, 328


def recognises(file: BinaryFile) -> bool:
    """Whether the file starts with the version, which is big-endian only in version 3."""
    return file.head[:4] in (b"\0\0\0\3", b"\4\0\0\0", b"\5\0\0\0") and file.path.suffix.lower() != ".zri"


def read(file: BinaryFile, setup: Setup) -> Series:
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
    error = belt.typical_reciprocity_error(series.values(spread_over(series.count)), series.protocol)
    belt.require_reciprocity("Sentec", error)
    warnings = (belt.unchecked("Sentec's files", error), *[cut_short(len(offsets))] * (position != file.size))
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
