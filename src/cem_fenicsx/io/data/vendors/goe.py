"""The `.get` files of the Goe-MF II, with the frame rate from the `.prl` file beside them."""

import re
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.io.data.vendors.belt import belt_protocol, require_numbers
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, spread_over
from cem_fenicsx.io.setup import Setup

_MAKER = "Goe-MF II"
FRAME_BYTES, _VALUES = 1024, 208
_USUAL_RATE = 13.0


def recognises(file: BinaryFile) -> bool:
    """The format has no signature, so its ending tells."""
    return file.is_bare(".get")


def read(file: BinaryFile, setup: Setup) -> Series:
    """Whole frames, or half frames in which only the first of two reciprocal values is measured."""
    offsets, warnings = file.whole_frames(0, FRAME_BYTES, _MAKER)
    require_numbers(file.rows(offsets[spread_over(len(offsets))], "<f4", _VALUES), _MAKER)
    rate = _stated_rate(file.path)
    if rate is None and setup.data.frame_rate is None:
        warnings += (
            f"No .prl file states the frame rate, so the usual {_USUAL_RATE:g} a second is assumed. "
            "Set [data] frame_rate.",
        )
    return Series(
        _MAKER,
        belt_protocol(16, order="rotating"),
        len(offsets),
        lambda indices: magnitudes(file, offsets[indices]) * setup.units.factor("voltage"),
        frame_rate=rate or _USUAL_RATE,
        warnings=warnings,
    )


def magnitudes(file: BinaryFile, offsets: np.ndarray) -> Array:
    """The (k, 16, 13) values of the frames at some offsets. A zero was not measured."""
    values = file.rows(offsets, "<f4", _VALUES).astype(np.float64).reshape(-1, 16, 13)
    return np.where(values == 0, np.nan, values)


def _stated_rate(path: Path) -> float | None:
    for beside in (path.with_suffix(".prl"), path.with_suffix(".PRL")):
        if beside.is_file():
            found = re.search(rb"(?i)frame ?rate\s*=\s*(\d{1,4}(?:[.,]\d{1,9})?)(?!\d)", BinaryFile(beside).head)
            return (float(found[1].replace(b",", b".")) or None) if found else None
    return None
