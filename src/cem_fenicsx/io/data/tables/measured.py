"""A table once its roles have been applied: the values in SI units, and what its other rows and columns say of them."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.clocks import advancing, times_in_labels, times_in_numbers
from cem_fenicsx.io.data.headings import COUNTERS, MEASURED, PARTS, Meaning
from cem_fenicsx.io.data.recording import SweepError
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables import stated
from cem_fenicsx.io.data.tables.quantities import Quantities, combine, measured_quantity
from cem_fenicsx.io.data.tables.roles import Roles, label_meanings
from cem_fenicsx.io.data.titles import units_in_notes
from cem_fenicsx.io.data.units import ELECTRICAL, Unit
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.parallel import Array

_WORDS = {"real": "real part", "imaginary": "imaginary part", "ignore": "not used", "summary": "not used"}


@dataclass(frozen=True, eq=False)
class Measured:
    """The values of a table, at the `rows` and `columns` of an array of its shape. Either may include empty ones."""

    table: Table
    roles: Roles
    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    quantities: Quantities
    drive: str
    warnings: tuple[str, ...]

    def side(self, *roles: str) -> list[int]:
        """The columns that have one of those roles and hold numbers."""
        filled = self.table.used()[1]
        return [k for k, meaning in enumerate(self.roles.columns) if meaning.role in roles and filled[k]]

    def numbers(self, column: int, rows: np.ndarray) -> Array:
        """A side column's numbers in those rows. A cell without one has that of the cell above it."""
        numbers = self.table.values[rows, column].real
        known = np.isfinite(numbers)
        return numbers[np.maximum.accumulate(np.where(known, np.arange(len(rows)), np.argmax(known)))]

    def groupings(self, rows: np.ndarray) -> list[np.ndarray]:
        """The ways in which those rows fall into blocks, surest first, each as the number of every row's block."""
        found = [_in_order_of_use(self.numbers(k, rows)) for k in self.side("frame")]
        empty = np.flatnonzero(~self.table.used()[0])
        for starts in (list(self.table.markers), empty):
            found.append(np.searchsorted(np.sort(starts), rows, side="right"))
        if any(self.table.labels):
            labels = np.array(self.table.labels)[rows]
            found += [_in_order_of_use(labels), np.cumsum(labels != ""), np.cumsum(labels == labels[0])]
        if rows[0] in (markers := self.table.markers):
            # Where each pattern has a marker, that of the first begins a frame.
            found.append(np.cumsum([markers.get(row) == markers[rows[0]] for row in rows.tolist()]))
        for k in self.side("time", *COUNTERS):
            steps = np.diff(numbers := self.numbers(k, rows), prepend=numbers[0])
            found += [np.cumsum(steps < 0), np.cumsum(steps != 0)]
        return [np.unique(blocks, return_inverse=True)[1] for blocks in found]

    def times(self, rows: np.ndarray, columns: np.ndarray) -> Array | None:
        """The times in s of the frames that begin at those cells, if the file has times that advance."""
        table, options = self.table, []
        if len(set(rows.tolist())) == len(rows):
            options += [
                times_in_numbers(table.values[rows, k].real, self.roles.columns[k].unit) for k in self.side("time")
            ]
            options.append(times_in_labels([table.labels[row] for row in rows]) if table.labels else None)
            options.append(times_in_labels([table.markers.get(row, "") for row in rows.tolist()]))
        if len(set(columns.tolist())) == len(columns):
            clocks = [(row, each.unit) for row, each in self.roles.rows.items() if each.role == "time"]
            options += [times_in_numbers(table.values[row, columns].real, unit) for row, unit in clocks]
            options.append(times_in_labels([table.headings[k] for k in columns]) if table.headings else None)
        found = (advancing(times) for times in options if times is not None)
        return next((times for times in found if times is not None), None)

    def account(self) -> str:
        """The unit of the values, and the role of whatever else the table holds."""
        table, filled = self.table, self.table.used()[1]
        columns = {k: each for k, each in enumerate(self.roles.columns) if filled[k] or k in table.texts}
        said = [f"in {self.quantities.units}"]
        for meanings, name in ((columns, table.column_name), (self.roles.rows, lambda k: _row_name(table, k))):
            words = {
                k: f'text such as "{table.texts[k][:30]}"'
                if meanings is columns and k in table.texts
                else _word(meanings[k], self.drive)
                for k in meanings
            }
            for word in dict.fromkeys(words.values()):
                if word != "value":
                    first, *more = (k for k in words if words[k] == word)
                    said.append(f"{name(first)}{f' and {len(more)} more' if more else ''}: {word}")
        label = next((table.labels[row] for row in self.rows if table.labels and table.labels[row]), "")
        said += [f'labels such as "{label[:30]}"'] * bool(label and not table.texts and not self.roles.rows)
        if markers := [row for row in table.markers if row in table.breaks]:
            said.append(f'{len(markers)} marker{"s" * (len(markers) > 1)} such as "{table.markers[markers[0]][:30]}"')
        return "; ".join(said)


class _Names:
    def __init__(self, table: Table, roles: Roles, *, rows: bool = False) -> None:
        self._table, self._roles, self._rows = table, roles, rows

    def name(self, index: int) -> str:
        return _row_name(self._table, index) if self._rows else self._table.column_name(index)

    def remedy(self, changes: dict[int, str]) -> str:
        if self._rows:
            return "Correct its label, or remove it."
        return f"State the roles, as in {stated.line(self._table, self._roles.columns, changes)}."


def measure(table: Table, roles: Roles, setup: Setup, drive: str) -> Measured:
    """Apply the roles: choose the frequency, join the parts of complex values, and convert the units."""
    filled = table.used()[1]
    columns = {k: each for k, each in enumerate(roles.columns) if filled[k] or each.role in (None, *MEASURED)}
    margins = [k for k, each in columns.items() if not filled[k] and each.role is None]
    columns = {k: each._replace(role=each.role or "value") for k, each in columns.items() if k not in margins}
    rows = _at_frequency(table, roles, setup.data.frequency)
    elsewhere, doubtful = units_in_notes((*table.notes[:400], *list(table.markers.values())[1:3]))
    values = np.full(table.values.shape, np.nan)
    if roles.rows:
        places = [k for k, each in columns.items() if each.role in MEASURED]
        if len({columns[k].role for k in places} & set(PARTS)) > 1:
            raise InputError("both the rows and the columns are named as parts of complex values. Keep one of them.")
        elsewhere = {unit for k in places if (unit := columns[k].unit)} or elsewhere
        meanings = {row: roles.rows[row] for row in rows.tolist() if row in roles.rows}
        names = _Names(table, roles, rows=True)
        quantities = combine(table.values[:, places].T, meanings, elsewhere, names, setup, drive)
        rows = np.array(quantities.places)
        values = values.astype(quantities.values.dtype)
        values[np.ix_(rows, places)] = quantities.values.T
    else:
        factors, unit = _row_units(table, rows, columns)
        names = _Names(table, roles)
        quantities = combine(table.values[rows], columns, {unit} if unit else elsewhere, names, setup, drive)
        places = quantities.places
        values = values.astype(quantities.values.dtype)
        values[np.ix_(rows, places)] = quantities.values * factors
    paired = np.iscomplexobj(values) and not np.iscomplexobj(table.values)
    kept = np.array(sorted(places + ([] if paired else margins)))
    warnings = tuple(
        f'"{note[:60]}" is taken as a setting, so the values are read in {quantities.units}. '
        f'State their unit, as in [units] {unit.quantity} = "{unit.symbol}".'
        for unit, note in doubtful.items()
        if quantities.assumed and unit.quantity == measured_quantity(drive) and unit.size != 1
    )
    return Measured(table, roles, values, rows, kept, replace(quantities, values=np.empty(0)), drive, warnings)


def _row_units(table: Table, rows: np.ndarray, columns: dict[int, Meaning]) -> tuple[Array | float, Unit | None]:
    """The commonest unit in the rows' labels, and each row's factor to it, unless the headings have units."""
    labels = label_meanings(table, rows)
    if labels and all(each.role == "phase" for each in labels if each.stem or each.unit) and labels[0].stem == "phase":
        raise InputError(f"{_row_name(table, rows[0])} holds phases, and no row their sizes. Export those too.")
    units = [each.unit if each.unit and each.unit.quantity in ELECTRICAL else None for each in labels]
    counts = Counter(filter(None, units))
    if (
        not counts
        or 2 * counts.total() < len(rows)
        or any(each.unit for each in columns.values() if each.role in MEASURED)
    ):
        return 1.0, None
    common = counts.most_common(1)[0][0]
    if any(unit.quantity != common.quantity for unit in counts):
        raise InputError(f"the rows are in {' and '.join(unit.symbol for unit in counts)}. Keep one kind of row.")
    return np.array([[(unit or common).size / common.size] for unit in units]), common


def _at_frequency(table: Table, roles: Roles, wanted: float | None) -> np.ndarray:
    """The rows that were measured at the frequency that the setup names, if a column holds several."""
    for k, meaning in enumerate(roles.columns):
        if meaning.role != "frequency":
            continue
        hertz = table.values[roles.body, k].real * (meaning.unit.size if meaning.unit else 1.0)
        known = np.unique(hertz[np.isfinite(hertz)])
        if not len(known) or (wanted is None and np.ptp(known) <= 0.01 * abs(known[0])):
            continue
        if wanted is None or not (np.abs(known - wanted) <= 0.01 * wanted).any():
            raise SweepError(
                f"{table.column_name(k)} says that it was measured at {', '.join(f'{f:g}' for f in known[:20])} Hz. "
                f"Choose one: [data] frequency = {known[np.argmin(np.abs(known - (wanted or 0)))]:g}.",
                known.tolist(),
            )
        return roles.body[~(np.abs(hertz - wanted) > 0.01 * wanted)]
    return roles.body


def _row_name(table: Table, row: int) -> str:
    label = table.labels[row] or next((table.markers[k] for k in range(row, -1, -1) if k in table.markers), "")
    return f'{table.place(row)} "{label[:40]}"'


def _word(meaning: Meaning, drive: str) -> str:
    if meaning.role in (None, "value"):
        return drive if meaning.quantity == drive and meaning.role else "value"
    word = "electrodes" if len(meaning.role) == 1 else _WORDS.get(meaning.role, meaning.role)
    if meaning.role in ("time", "phase"):
        return f"{word} in {meaning.unit.symbol}" if meaning.unit else word
    return word


def _in_order_of_use(names: np.ndarray) -> np.ndarray:
    _, first, which = np.unique(names, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[which]
