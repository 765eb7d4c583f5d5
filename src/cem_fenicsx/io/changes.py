"""The files of a recording's changes. Serial.

In `changes.npz`, `change` is float32, and `period_tidal`, `period_delay` and `period_end_expiration` have one image for
each period. In `waveforms.csv`, `body` is the mean of Δσ/σ. The columns `left`, `right`, `front` and `back` are the
parts of it that come from the lungs in each half, without the heartbeat, whose part is `heart`. The tables and
`tidal.vtu` are written only if there are breaths.
"""

import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.results import FORMAT_VERSION, SUMMARY
from cem_fenicsx.io.text import csv_line, with_mark

CHANGES, TIDAL, PICTURE, PAGE = "changes.npz", "tidal.vtu", "report.png", "report.html"
BREATHS, PERIODS, WAVEFORMS = "breaths.csv", "periods.csv", "waveforms.csv"
FILES = (SUMMARY, CHANGES, TIDAL, PICTURE, PAGE, BREATHS, PERIODS, WAVEFORMS)


def csv_of(columns: Mapping[str, Sequence[object] | np.ndarray]) -> str:
    """The text of a table with these columns."""
    return with_mark("".join(csv_line(row, digits=8) for row in (columns, *zip(*columns.values(), strict=True))))


def write_changes(
    folder: Path, shape: tuple[int, ...], blocks: Iterable[np.ndarray], others: Mapping[str, ArrayLike]
) -> None:
    """Write the float32 array `change` of this shape from its blocks of frames, without ever holding all of it."""
    with atomic_path(folder / CHANGES) as path, zipfile.ZipFile(path, "w") as archive:
        for name, values in {"format_version": FORMAT_VERSION, **others}.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, np.asarray(values))
        with archive.open("change.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": shape})
            for block in blocks:
                member.write(np.ascontiguousarray(block, "<f4").data.cast("B"))
