"""An array of numbers from a file, before its rows and columns have a meaning."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.setup.tables.data import UNITS, DataTable, UnitsTable

_UNIT = re.compile(r"(?:[(\[/_]|\bin )\s*([mnuµμ]?[AV])\s*[)\]]?$")
_INDEX_HEADING = re.compile(r"(?i)(time\w*|t|frame|index|idx|pattern|injection|measurement|no|nr|#|)(\W.*)?")


@dataclass(frozen=True, eq=False)
class Table:
    """Real or complex values of two or more dimensions.

    Attributes:
        values: NaN stands for an empty cell.
        headings: The text above each column, if there is any.
        faults: Why a row is damaged, by its index. That spoils only its frame if each row is one.
        alternatives: The same table with empty rows or columns kept, as values that are missing.
    """

    values: np.ndarray
    headings: tuple[str, ...] = ()
    faults: dict[int, str] = field(default_factory=dict)
    alternatives: tuple["Table", ...] = ()

    def map(self, change: Callable[["Table"], "Table"]) -> "Table":
        """The table and its alternatives, each changed."""
        return replace(change(self), alternatives=tuple(map(change, self.alternatives)))

    def without(self, *, rows: int = 0, columns: int = 0) -> "Table":
        """The table without its first rows and columns, and without alternatives."""
        faults = {row - rows: fault for row, fault in self.faults.items() if row >= rows}
        return Table(self.values[rows:, columns:], self.headings[columns:], faults)

    def readings(self) -> Iterator["Table"]:
        """The ways to take the table, likeliest first: without a first row and columns that only count."""
        if self.values.ndim != 2 or self.values.size == 0:
            yield self
            return
        for rows, columns in product((1, 0), (2, 1, 0)):
            body = self.values[rows:]
            if rows and not (len(body) and counts_up(self.values[0, columns:])):
                continue
            if columns < body.shape[1] and all(self._is_index(body, k) for k in range(columns)):
                yield self.without(rows=rows, columns=columns)
        for alternative in self.alternatives:
            yield from alternative.readings()

    def _is_index(self, body: np.ndarray, column: int) -> bool:
        if counts_up(body[:, column]):
            return True
        return bool(self.headings and _INDEX_HEADING.fullmatch(self.headings[column]))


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
    """The part of complex values that the setup chooses."""
    if not np.iscomplexobj(values):
        return values
    if options.complex_part is None and np.nan_to_num(values.imag).any():
        raise InputError(
            'the values are complex, and the model is real. Set [data] complex_part = "real", '
            '"imaginary", "magnitude" or "signed-magnitude".'
        )
    parts = {"imaginary": np.imag, "magnitude": np.abs, "signed-magnitude": lambda z: np.copysign(np.abs(z), z.real)}
    return np.where(np.isnan(values), np.nan, parts.get(options.complex_part or "real", np.real)(values))  # type: ignore[operator]


def unit_of(headings: tuple[str, ...], quantity: str, units: UnitsTable) -> float:
    """The size in SI of the unit that the columns' headings, as in `U (mV)`, or the setup give a quantity."""
    stated = {match[1] for heading in headings if (match := _UNIT.search(heading))} & set(UNITS[quantity])
    if len(stated) > 1:
        raise InputError(f"the columns are in {' and '.join(sorted(stated))}. Give all of them one unit.")
    for unit in stated:
        size = UNITS[quantity][unit]
        if units.factor(quantity, size) != size:
            raise InputError(
                f"a heading gives the unit {unit}, but the setup gives {getattr(units, quantity)}. "
                f'Set [units] {quantity} = "{unit}", or correct the heading.'
            )
        return size
    return units.factor(quantity)
