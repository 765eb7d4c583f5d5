"""Dräger's `.eit` files and its older `.get` files. Only version 51 of the former is confirmed by a real file.

The header holds the patient's name. Only the frame rate and the current are taken from it, and no message quotes it.
"""

import re
import struct
from dataclasses import replace
from functools import partial

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.vendors import goe
from cem_fenicsx.io.data.vendors.belt import (
    MOST_RECIPROCITY_ERROR,
    belt_protocol,
    require_reciprocity,
    typical_reciprocity_error,
    unchecked,
)
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, spread_over, with_clock
from cem_fenicsx.io.setup import Setup

_MAKER = "Dräger"
_SIGNATURE = b"---Draeger EIT-Software"
# The bytes of a frame in each version. The published descriptions disagree on version 32.
_FRAME_BYTES = {31: (4112,), 32: (5200, 3200), 51: (5495,)}
_CONFIRMED = 51
# The published rule for the values, from two blocks of the numbers after a frame's time. In the real file, the second
# adds 2 to 5 % to the first, so frames that are too short for it lose little.
_BLOCKS = ((slice(1, 209), 0.00098242), (slice(323, 531), -0.00019607))
_REMEDY = "Export the voltages with Dräger's software."


def recognises(file: BinaryFile) -> bool:
    """Whether Dräger's signature stands at the start."""
    return _SIGNATURE in file.head[:256]


def read(file: BinaryFile, setup: Setup) -> Series:
    """The whole frames, if their values obey reciprocity."""
    version, start = (None, _end_of_text(file)) if file.head.lstrip().startswith(_SIGNATURE) else _header(file)
    if not 0 < start < file.size:
        raise InputError(f"the header of this {_MAKER} file is cut short or damaged. Copy it again.")
    header = file.head[:start]
    protocol = belt_protocol(16, order="rotating", amperes=1e-6 * (_stated(header, rb"Amplitude \[uA\]") or 5000))

    def values(offsets: np.ndarray, length: int, indices: np.ndarray) -> Array:
        if version is None:
            return goe.magnitudes(file, offsets[indices])
        blocks = [(block, factor) for block, factor in _BLOCKS if 8 * block.stop <= length]
        numbers = file.rows(offsets[indices], "<f8", blocks[-1][0].stop)
        return np.sum([factor * numbers[:, block] for block, factor in blocks], axis=0).reshape(-1, 16, 13)

    def misfit(length: int) -> tuple[bool, bool, float]:
        offsets = np.arange(start, file.size - length + 1, length)
        frames = values(offsets, length, spread_over(len(offsets)))
        error = typical_reciprocity_error(frames, protocol) if len(offsets) else np.inf
        return not error < MOST_RECIPROCITY_ERROR, bool((file.size - start) % length), error

    length = min(_FRAME_BYTES[version] if version else (goe.FRAME_BYTES,), key=misfit)
    offsets, warnings = file.whole_frames(start, length, _MAKER)
    require_reciprocity(_MAKER, error := misfit(length)[2])
    rate = _stated(header, rb"Framerate \[Hz\]")
    series = Series(_MAKER, protocol, len(offsets), partial(values, offsets, length), rate, warnings=warnings)
    if version != _CONFIRMED:
        files = f"{_MAKER}'s " + (f"version {version}" if version else ".get files")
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
        raise InputError(f"this {_MAKER} file is of none of the versions 31, 32 and 51, which are known. {_REMEDY}")
    return version, length + 8


def _end_of_text(file: BinaryFile) -> int:
    """Where two empty lines end the text, if possible with whole frames after them; or 0."""
    ends = (found.start() + len(found[1]) for found in re.finditer(rb"(?=(\n\r?\n\r?\n))", file.head))
    return min(ends, key=lambda end: (file.size - end) % goe.FRAME_BYTES > 0, default=0)


def _stated(header: bytes, name: bytes) -> float | None:
    found = re.search(name + rb"\s*:\s*(\d{1,6}(?:[.,]\d{1,9})?)(?!\d)", header)
    return (float(found[1].replace(b",", b".")) or None) if found else None
