"""The files that grow with a series, and are whole after every frame. Serial."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.io.setup.probes import COLUMNS
from cem_fenicsx.io.text import csv_line, with_mark


class SeriesTable:
    """Writes `series.csv`, with a column for each of some `probes`, a row at a time."""

    def __init__(self, path: Path, probes: Sequence[str]) -> None:
        self._columns = [*COLUMNS, *probes]
        self._file = path.open("w", encoding="utf-8", errors="replace", newline="")
        self._file.write(with_mark(csv_line(self._columns)))
        self._file.flush()

    def add(self, row: Mapping[str, Any]) -> None:
        """Append a row, whose missing figures stay empty."""
        self._file.write(csv_line(map(row.get, self._columns)))
        self._file.flush()

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def read_curves(path: Path, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of numbers in such a table, with the probes under their `names`, and NaN for what is empty."""
    columns = [*COLUMNS, *names]
    kept = [k for k, name in enumerate(columns) if name != "status"]
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        next(rows)
        values = np.fromiter((float(row[k] or "nan") for row in rows for k in kept), float)
    return dict(zip((columns[k] for k in kept), values.reshape(-1, len(kept)).T, strict=True))


class GrowingArray:
    """A `.npy` file that gains one entry of a `shape` after another, and reads them back without holding them."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: type) -> None:
        self._file, self._shape, self._dtype, self._count = path.open("w+b", buffering=0), shape, np.dtype(dtype), 0
        self._bytes = self._dtype.itemsize * int(np.prod(shape))
        self._start = self._write_header()

    def _write_header(self) -> int:
        # NumPy leaves room in a header for the first axis to grow.
        header, entries = io.BytesIO(), {"descr": self._dtype.str, "fortran_order": False}
        np.lib.format.write_array_header_1_0(header, entries | {"shape": (self._count, *self._shape)})
        return os.pwrite(self._file.fileno(), header.getvalue(), 0)

    def append(self, values: np.ndarray | float) -> None:
        """Add an entry."""
        content, place = np.full(self._shape, values, self._dtype).tobytes(), self._start + self._count * self._bytes
        while content:
            written = os.pwrite(self._file.fileno(), content, place)
            content, place = content[written:], place + written
        self._count += 1
        self._write_header()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        parts = (os.pread(self._file.fileno(), self._bytes, self._start + self._bytes * int(k)) for k in indices)
        return np.frombuffer(b"".join(parts), self._dtype).reshape(-1, *self._shape).astype(float)

    def close(self) -> None:
        """Close the file."""
        self._file.close()
