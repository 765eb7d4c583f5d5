"""The text files of Manchester's LCT tomograph: rows of a real voltage, an imaginary voltage and a current."""

import re

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.vendors.belt import belt_protocol, in_phase
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, cut_short
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.text import decode, read_bytes
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_MAKER = "Manchester LCT"


def recognises(file: BinaryFile) -> bool:
    """Whether the file starts with the line `#MEAS`, and names its electrodes."""
    text = decode(file.head[:1024]) or ""
    return bool(re.match(r"#MEAS\s", text)) and "#Electrodes" in text


def read(file: BinaryFile, setup: Setup) -> Series:
    """The voltages under the mean current. The single currents are too noisy to divide by."""
    text = decode(read_bytes(file.path, MAX_DATA_FILE_BYTES)) or ""
    stated = re.search(r"#Electrodes[, ]*(\d{1,2})\s", text)
    if not stated or int(stated[1]) < 4 or not re.search(r"(?i)#Strategy[, ]*adjacent", text):
        raise InputError(f"the header of this {_MAKER} file is damaged, or its strategy is not the adjacent one.")
    electrodes = int(stated[1])
    size = electrodes * (electrodes - 3)
    # A last line without its end may be cut within a number.
    lines = [line for line in text.split("\n")[:-1] if line.strip() and not line.startswith("#")]
    count, rest = divmod(len(lines), size)
    if not count:
        raise InputError(f"this {_MAKER} file has {rest} rows, but a frame has {size}. Copy it again.")
    table = np.array([_numbers(line) for line in lines[: count * size]])
    amperes = float(np.median(np.abs(table[:, 2])))
    if not 0 < amperes < np.inf:
        raise InputError(f"the third column of this {_MAKER} file holds no currents. Copy it again.")
    protocol = belt_protocol(electrodes, amperes=amperes * setup.units.factor("current"))
    voltages = (table[:, 0] + 1j * table[:, 1]).reshape(count, *protocol.shape)
    frames = in_phase(voltages, 1, setup) * setup.units.factor("voltage")
    # The instrument writes its last row twice.
    warnings = (cut_short(count),) if rest > 1 else ()
    return Series(_MAKER, protocol, count, frames.__getitem__, warnings=warnings, calibrated=True)


def _numbers(line: str) -> tuple[float, float, float]:
    try:
        real, imaginary, current = map(float, line.split())
    except ValueError:
        raise InputError(f"a row of this {_MAKER} file is not three numbers. Copy it again.") from None
    return real, imaginary, current
