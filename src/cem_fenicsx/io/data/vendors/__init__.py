"""The files of commercial and laboratory instruments, one module a maker. Each brings its own protocol.

The complete frames of a truncated file are kept, and gaps in the timestamps are told. Dräger's and Sentec's files are
accepted only if most of their values obey reciprocity, which allows for a faulty electrode.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.vendors import draeger, goe, manchester, sheffield, swisstom
from cem_fenicsx.io.data.vendors.bare_arrays import from_variables, stated_frame_rate
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series
from cem_fenicsx.io.setup import Setup

__all__ = ["Series", "from_variables", "open_series", "stated_frame_rate"]

# The formats with a signature come before those that only their ending tells.
_MAKERS = (draeger, swisstom, manchester, goe, sheffield)


def open_series(path: Path, setup: Setup) -> Series | None:
    """Check a vendor's file and find its frames, without loading them. Any other file gives None."""
    if not os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, it never raises)
        return None
    file = BinaryFile(path)
    with np.errstate(all="ignore"):
        series = next((maker.read(file, setup) for maker in _MAKERS if maker.recognises(file)), None)
    if series is not None and setup.electrode_count not in (None, count := series.protocol.electrode_count):
        raise InputError(
            f"this {series.maker} recording has {count} electrodes, but {setup.source} has "
            f"{setup.electrode_count}. Use a setup with {count}."
        )
    return series and replace(series, maker=f"{series.maker} file")
