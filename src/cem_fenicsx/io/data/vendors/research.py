"""The files of research instruments: the Goe-MF II's `.get`, the Sheffield Mk 1's `.RAW`, and Manchester's LCT text."""

import re
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.vendors.belt import belt_protocol, in_phase, require_numbers
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, cut_short, spread_over
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.text import decode, read_bytes
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_GOE = "Goe-MF II"
GOE_FRAME_BYTES, _GOE_VALUES = 1024, 208
_USUAL_RATE = 13.0


def is_goe(file: BinaryFile) -> bool:
    """The format has no signature, so its ending tells."""
    return file.is_bare(".get")


def read_goe(file: BinaryFile, setup: Setup) -> Series:
    """Whole frames, or half frames in which only the first of two reciprocal values is measured."""
    offsets, warnings = file.whole_frames(0, GOE_FRAME_BYTES, _GOE)
    require_numbers(file.rows(offsets[spread_over(len(offsets))], "<f4", _GOE_VALUES), _GOE)
    rate = _stated_rate(file.path)
    if rate is None and setup.data.frame_rate is None:
        warnings += (
            f"No .prl file states the frame rate, so the usual {_USUAL_RATE:g} a second is assumed. "
            "Set [data] frame_rate.",
        )
    return Series(
        _GOE,
        belt_protocol(16, order="rotating"),
        len(offsets),
        lambda indices: magnitudes(file, offsets[indices]) * setup.units.factor("voltage"),
        frame_rate=rate or _USUAL_RATE,
        warnings=warnings,
    )


def magnitudes(file: BinaryFile, offsets: np.ndarray) -> Array:
    """The (k, 16, 13) values of the frames at some offsets. A zero was not measured."""
    values = file.rows(offsets, "<f4", _GOE_VALUES).astype(np.float64).reshape(-1, 16, 13)
    return np.where(values == 0, np.nan, values)


def _stated_rate(path: Path) -> float | None:
    for beside in (path.with_suffix(".prl"), path.with_suffix(".PRL")):
        if beside.is_file():
            found = re.search(rb"(?i)frame ?rate\s*=\s*(\d{1,4}(?:[.,]\d{1,9})?)(?!\d)", BinaryFile(beside).head)
            return (float(found[1].replace(b",", b".")) or None) if found else None
    return None


_SHEFFIELD = "Sheffield Mk 1"
_SHEFFIELD_VALUES = 104
# The factors that undo the gains of the 13 pairs of a drive, which lie 2 … 8 … 2 steps from it.
_FACTORS = np.array([849, 213, 87, 45, 28, 21, 19, 21, 28, 45, 87, 213, 849])
_STORED = np.arange(16)[:, None] + np.arange(2, 15) < 16


def is_sheffield(file: BinaryFile) -> bool:
    """The format has no signature, so its ending tells."""
    return file.is_bare(".raw")


def read_sheffield(file: BinaryFile, setup: Setup) -> Series:
    """The frames without the gains. The reciprocal half is missing."""
    offsets, warnings = file.whole_frames(0, 4 * _SHEFFIELD_VALUES, _SHEFFIELD)
    require_numbers(file.rows(offsets[spread_over(len(offsets))], "<f4", _SHEFFIELD_VALUES), _SHEFFIELD)
    if setup.data.frame_rate is None:
        warnings += ("The file does not state its frame rate, so one a second is assumed. Set [data] frame_rate.",)

    def values(indices: np.ndarray) -> Array:
        frames = np.full((len(indices), 16, 13), np.nan)
        frames[:, _STORED] = file.rows(offsets[indices], "<f4", _SHEFFIELD_VALUES)
        return frames * _FACTORS * setup.units.factor("voltage")

    return Series(
        _SHEFFIELD, belt_protocol(16, order="rotating"), len(offsets), values, frame_rate=1.0, warnings=warnings
    )


_MANCHESTER = "Manchester LCT"


def is_manchester(file: BinaryFile) -> bool:
    """Whether the file starts with the line `#MEAS`, and names its electrodes."""
    text = decode(file.head[:1024]) or ""
    return bool(re.match(r"#MEAS\s", text)) and "#Electrodes" in text


def read_manchester(file: BinaryFile, setup: Setup) -> Series:
    """Rows of a real voltage, an imaginary voltage and a current. The currents are too noisy to divide by singly."""
    text = decode(read_bytes(file.path, MAX_DATA_FILE_BYTES)) or ""
    stated = re.search(r"#Electrodes[, ]*(\d{1,2})\s", text)
    if not stated or int(stated[1]) < 4 or not re.search(r"(?i)#Strategy[, ]*adjacent", text):
        raise InputError(f"the header of this {_MANCHESTER} file is damaged, or its strategy is not the adjacent one.")
    electrodes = int(stated[1])
    size = electrodes * (electrodes - 3)
    # A last line without its end may be cut within a number.
    lines = [line for line in text.split("\n")[:-1] if line.strip() and not line.startswith("#")]
    count, rest = divmod(len(lines), size)
    if not count:
        raise InputError(f"this {_MANCHESTER} file has {rest} rows, but a frame has {size}. Copy it again.")
    table = np.array([_numbers(line) for line in lines[: count * size]])
    amperes = float(np.median(np.abs(table[:, 2])))
    if not 0 < amperes < np.inf:
        raise InputError(f"the third column of this {_MANCHESTER} file holds no currents. Copy it again.")
    protocol = belt_protocol(electrodes, amperes=amperes * setup.units.factor("current"))
    voltages = (table[:, 0] + 1j * table[:, 1]).reshape(count, *protocol.shape)
    frames = in_phase(voltages, 1, setup) * setup.units.factor("voltage")
    # The instrument writes its last row twice.
    warnings = (cut_short(count),) if rest > 1 else ()
    return Series(_MANCHESTER, protocol, count, frames.__getitem__, warnings=warnings, calibrated=True)


def _numbers(line: str) -> tuple[float, float, float]:
    try:
        real, imaginary, current = map(float, line.split())
    except ValueError:
        raise InputError(f"a row of this {_MANCHESTER} file is not three numbers. Copy it again.") from None
    return real, imaginary, current
