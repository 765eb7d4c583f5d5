"""Dräger's `.eit` files of version 51 and its older `.get` files, from published layouts.

The header holds the patient's name. Only the frame rate and the current are taken from it, and no message quotes it.
"""

import re
import struct

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.vendors import goe
from cem_fenicsx.io.data.vendors.belt import belt_protocol, unchecked
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, spread_over
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.parallel import Array

_MAKER = "Dräger"
_SIGNATURE = b"---Draeger EIT-Software"
_VERSION, _FRAME_BYTES = 51, 5495
# The published rule for the values, from two blocks of the numbers after a frame's time.
_BLOCKS = ((slice(1, 209), 0.00098242), (slice(323, 531), -0.00019607))
_REMEDY = "Export the voltages with Dräger's software."


def recognises(file: BinaryFile) -> bool:
    """Whether Dräger's signature stands at the start."""
    return _SIGNATURE in file.head[:256]


def read(file: BinaryFile, setup: Setup) -> Series:
    """The frames, if the sizes add up and the values obey reciprocity."""
    old = file.head.lstrip().startswith(_SIGNATURE)
    start, length = (_end_of_text(file), goe.FRAME_BYTES) if old else (_end_of_header(file), _FRAME_BYTES)
    if not 0 < start < file.size or (file.size - start) % length:
        raise InputError(
            f"the size of this {_MAKER} file is not that of its header and whole frames of {length} bytes, "
            f"so it is cut short or of another layout. {_REMEDY}"
        )
    offsets, header = np.arange(start, file.size, length), file.head[:start]

    def values(indices: np.ndarray) -> Array:
        if old:
            return goe.magnitudes(file, offsets[indices])
        numbers = file.rows(offsets[indices], "<f8", 531)
        return np.sum([factor * numbers[:, block] for block, factor in _BLOCKS], axis=0).reshape(-1, 16, 13)

    protocol = belt_protocol(16, order="rotating", amperes=1e-6 * (_stated(header, rb"Amplitude \[uA\]") or 5000))
    warning = unchecked(_MAKER, values(spread_over(len(offsets))), protocol)
    rate = _stated(header, rb"Framerate \[Hz\]")
    return Series(_MAKER, protocol, len(offsets), values, frame_rate=rate, warnings=(warning,))


def _end_of_header(file: BinaryFile) -> int:
    version, length = struct.unpack_from("<2i", file.head)
    if version != _VERSION:
        raise InputError(f"this {_MAKER} file is not of version {_VERSION}, the one whose layout is known. {_REMEDY}")
    return length + 8


def _end_of_text(file: BinaryFile) -> int:
    """Where two empty lines end the text, with whole frames after them; or 0."""
    ends = (found.start() + len(found[1]) for found in re.finditer(rb"(?=(\n\r?\n\r?\n))", file.head))
    return next((end for end in ends if (file.size - end) % goe.FRAME_BYTES == 0), 0)


def _stated(header: bytes, name: bytes) -> float | None:
    found = re.search(name + rb"\s*:\s*(\d{1,6}(?:[.,]\d{1,9})?)(?!\d)", header)
    return (float(found[1].replace(b",", b".")) or None) if found else None
