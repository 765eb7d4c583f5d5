"""An array of numbers from a file with all that stands around them, before its rows and columns have a role."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import COUNTERS, meaning_of
from cem_fenicsx.io.setup.tables.data import DataTable


@dataclass(frozen=True, eq=False)
class Table:
    """Real or complex values of two or more dimensions. Rows and columns are indexed as in `values`.

    Attributes:
        values: NaN stands for a cell without a number.
        filled: Which cells hold a number, or a word for a missing one. None stands for all.
        headings: The text above each column, with its unit, if there is any.
        labels: The text before and among each row's numbers, if there is any.
        places: Each row's name in messages, such as "line 7".
        texts: An example from each column that holds text and no values.
        faults: Why a row is damaged. That spoils the frames that it is part of.
        markers: The line of text that stands just above a row.
        breaks: The rows whose marker must lie between frames or patterns, as a comment need not.
        notes: The titles and comments.
        warnings: Sentences on what was doubtful in the text.
        unended: Whether the text stops without a line break.
    """

    values: np.ndarray
    filled: np.ndarray | None = None
    headings: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    places: tuple[str, ...] = ()
    texts: dict[int, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    markers: dict[int, str] = field(default_factory=dict)
    breaks: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unended: bool = False

    def used(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows, and which columns, are not empty."""
        if self.filled is None:
            return np.ones(self.values.shape[0], dtype=bool), np.ones(self.values.shape[1], dtype=bool)
        rows = self.filled.any(axis=1)
        rows[list(self.faults)] = True
        return rows, self.filled.any(axis=0)

    def place(self, row: int) -> str:
        """A row's name in messages."""
        return self.places[row] if self.places else f"row {row + 1}"

    def column_name(self, column: int) -> str:
        """A column's name in messages."""
        heading = self.headings[column] if self.headings else ""
        return f'column {column + 1} "{heading[:40]}"' if heading else f"column {column + 1}"

    def numbers(self) -> "Table":
        """The table without its empty rows and margins and its columns of text."""
        if self.filled is None:
            return self
        rows, used = map(np.flatnonzero, self.used())
        columns = [k for k in range(used[0], used[-1] + 1) if k not in self.texts]
        headings = tuple(self.headings[k] for k in columns) if self.headings else ()
        return Table(self.values[np.ix_(rows, columns)], headings=headings)

    def readings(self) -> Iterator["Table"]:
        """The ways to take a table of settings, likeliest first: without a first row and columns that only count."""
        if self.values.ndim != 2:
            yield self
            return
        indices = [meaning_of(heading).role in COUNTERS for heading in self.headings[:2]] + [False] * 2
        for rows, columns in product((1, 0), (2, 1, 0)):
            body = self.values[rows:]
            if columns >= body.shape[1] or (rows and not (len(body) and counts_up(self.values[0, columns:]))):
                continue
            if all(indices[k] or counts_up(body[:, k]) for k in range(columns)):
                yield Table(body[:, columns:], headings=self.headings[columns:])


def counts_up(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 1 and values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def numeric(values: np.ndarray, name: str = "the array") -> np.ndarray:
    """An array as float64 or complex128, with at least two dimensions."""
    if values.dtype.kind not in "iufc" or values.size == 0:
        raise InputError(f"{name} holds no plain numbers. Save it as a numeric array.")
    with np.errstate(all="ignore"):
        values = values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)
    return values.reshape(-1, 1) if values.ndim < 2 else values


def real_values(values: np.ndarray, options: DataTable) -> np.ndarray:
    """The part of complex values that the setup chooses. If it chooses none, or both, they stay complex."""
    if not np.iscomplexobj(values):
        return values
    part = options.complex_part or ("magnitude" if options.magnitudes else None)
    if part == "both" or (part is None and np.nan_to_num(values.imag).any()):
        return np.where(np.isnan(values), np.nan, values)
    parts = {"imaginary": np.imag, "magnitude": np.abs, "signed-magnitude": lambda z: np.copysign(np.abs(z), z.real)}
    return np.where(np.isnan(values), np.nan, parts.get(part or "real", np.real)(values))  # type: ignore[operator]
