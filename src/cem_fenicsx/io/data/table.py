"""An array of numbers from a file with all that stands around them, before its rows and columns have a role."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import meaning_of
from cem_fenicsx.io.setup.tables import DataTable

_PARTS: dict[str, Any] = {"both": np.asarray, "real": np.real, "imaginary": np.imag, "magnitude": np.abs}
_PARTS["signed-magnitude"] = lambda z: np.copysign(np.abs(z), z.real)


@dataclass(frozen=True, eq=False)
class Table:
    """Real or complex values of two or more dimensions. Rows and columns are indexed as in `values`.

    Attributes:
        values: Of any numeric type, and perhaps still on the disk. NaN stands for a cell without a number.
        filled: Which cells hold a number, or a word for a missing one. None stands for all.
        headings: The text above each column, with its unit, if there is any.
        labels: The text before and among each row's numbers, if there is any.
        lines: Each row's number in the file, where it is called a `noun`.
        texts: An example from each column that holds text and no values.
        faults: Why a row is damaged. That spoils the frames that it is part of.
        markers: The line of text that stands just above a row.
        breaks: The rows whose marker must lie between frames or patterns, as a comment need not.
        notes: The titles and comments.
        skipped: The lines that are neither rows of the table nor comments, by their numbers.
        warnings: Sentences on what was doubtful in the text.
        unended: Whether the text stops without a line break.
    """

    values: np.ndarray
    filled: np.ndarray | None = None
    headings: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    lines: np.ndarray | None = None
    noun: str = "row"
    texts: dict[int, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    markers: dict[int, str] = field(default_factory=dict)
    breaks: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    skipped: dict[int, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    unended: bool = False

    @cached_property
    def used(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows, and which columns, are not empty."""
        if self.filled is None:
            return np.ones(self.values.shape[0], dtype=bool), np.ones(self.values.shape[1], dtype=bool)
        rows = self.filled.any(axis=1)
        rows[list(self.faults)] = True
        return rows, self.filled.any(axis=0)

    def real(self, rows: Any, columns: Any = slice(None)) -> Array:
        """The real parts of some cells, as float64."""
        return self.values[rows, columns].real.astype(float, copy=False)

    def place(self, row: int) -> str:
        """A row's name in messages."""
        return f"{self.noun} {row + 1 if self.lines is None else self.lines[row]}"

    def row_name(self, row: int) -> str:
        """The same with its label, or the marker above it."""
        label = self.labels[row] or next((self.markers[k] for k in range(row, -1, -1) if k in self.markers), "")
        return f'{self.place(row)} "{label[:40]}"'

    def column_name(self, column: int) -> str:
        """A column's name in messages."""
        heading = self.headings[column] if self.headings else ""
        return f'column {column + 1} "{heading[:40]}"' if heading else f"column {column + 1}"

    def texts_headed(self, word: str) -> list[str]:
        """An example from each column of text whose heading has that role, or is that word."""
        meanings = {k: meaning_of(self.headings[k]) for k in self.texts if self.headings}
        return [self.texts[k] for k, each in meanings.items() if word in (each.role, each.stem.removesuffix("s"))]

    def numbers(self) -> "Table":
        """The table without its empty rows and margins and its columns of text."""
        if self.filled is None:
            return self
        rows, used = map(np.flatnonzero, self.used)
        columns = [k for k in range(used[0], used[-1] + 1) if k not in self.texts]
        headings = tuple(self.headings[k] for k in columns) if self.headings else ()
        return Table(self.values[np.ix_(rows, columns)], headings=headings)


def counts_up(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 1 and values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def numeric(values: np.ndarray, name: str = "the array") -> np.ndarray:
    """An array of numbers with at least two dimensions."""
    if values.dtype.kind not in "iufc" or values.size == 0:
        raise InputError(f"{name} holds no plain numbers. Save it as a numeric array.")
    return values.reshape(-1, 1) if values.ndim < 2 else values


def real_values(values: np.ndarray, options: DataTable) -> np.ndarray:
    """The part of complex values that the setup chooses. If it chooses none, or both, they stay complex."""
    if not np.iscomplexobj(values):
        return values
    part = options.complex_part or ("magnitude" if options.magnitudes else "both")
    return np.where(np.isnan(values), np.nan, _PARTS[part](values))
