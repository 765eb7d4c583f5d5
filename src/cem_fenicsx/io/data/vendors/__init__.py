"""The files of commercial and laboratory instruments. Each brings its own protocol.

The complete frames of a truncated file are kept, and gaps in the timestamps are told. Dräger's and Sentec's files are
accepted only if most of their values obey reciprocity, which allows for a faulty electrode.
"""

import os
from dataclasses import replace
from pathlib import Path

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.vendors import clinical, research
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series
from cem_fenicsx.io.setup import Setup

__all__ = ["Series", "open_series"]

# The formats with a signature come before those that only their ending tells.
_READERS = {
    clinical.is_draeger: clinical.read_draeger,
    clinical.is_swisstom: clinical.read_swisstom,
    research.is_manchester: research.read_manchester,
    research.is_goe: research.read_goe,
    research.is_sheffield: research.read_sheffield,
}


def open_series(path: Path, setup: Setup) -> Series | None:
    """Check a vendor's file and find its frames, without loading them. Any other file gives None."""
    if not os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, it never raises)
        return None
    file = BinaryFile(path)
    series = next((read(file, setup) for recognises, read in _READERS.items() if recognises(file)), None)
    if series is not None and setup.electrode_count not in (None, count := series.protocol.electrode_count):
        raise InputError(
            f"this {series.maker} recording has {count} electrodes, but {setup.source} has "
            f"{setup.electrode_count}. Use a setup with {count}."
        )
    return series and replace(series, maker=f"{series.maker} file")
