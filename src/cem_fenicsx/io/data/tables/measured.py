"""A table once its roles have been applied: the values in SI units, and what its other rows and columns say of them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.clocks import settled_times, times_in_labels, times_in_numbers
from cem_fenicsx.io.data.headings import (
    COUNTERS,
    MEASURED,
    PARTS,
    Meaning,
    Notes,
    factor_in,
    meaning_of,
    resembles_unit,
    units_in_notes,
)
from cem_fenicsx.io.data.recording import chosen_frequency
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.quantities import Names, Quantities, Values, combine, measured_quantity, row_factors
from cem_fenicsx.io.data.tables.roles import Roles, column_entry, columns_line, gives_unit
from cem_fenicsx.io.data.units import unit_named
from cem_fenicsx.io.setup import Setup

_WORDS = {"real": "real part", "imaginary": "imaginary part", "ignore": "not used", "summary": "not used"}


@dataclass(frozen=True, eq=False)
class Measured:
    """The values of a table, which lie `at` its `rows` and `columns`. Either may include empty ones."""

    table: Table
    roles: Roles
    setup: Setup
    at: Values
    rows: np.ndarray
    columns: np.ndarray
    quantities: Quantities
    drive: str
    warnings: tuple[str, ...]

    def side(self, *roles: str) -> list[int]:
        """The columns that have one of those roles and hold numbers."""
        filled = self.table.used[1]
        return [k for k, meaning in enumerate(self.roles.columns) if meaning.role in roles and filled[k]]

    def numbers(self, column: int, rows: np.ndarray) -> Array:
        """A side column's numbers in those rows. A cell without one has that of the cell above it."""
        numbers = self.table.real(rows, column)
        known = np.isfinite(numbers)
        return numbers[np.maximum.accumulate(np.where(known, np.arange(len(rows)), np.argmax(known)))]

    def groupings(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The ways in which those rows fall into blocks, surest first, each as the number of every row's block."""
        return (np.unique(blocks, return_inverse=True)[1] for blocks in self._groupings(rows))

    def _groupings(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        yield from (_in_order_of_use(self.numbers(k, rows)) for k in self.side("frame"))
        for starts in (list(self.table.markers), np.flatnonzero(~self.table.used[0])):
            yield np.searchsorted(np.sort(starts), rows, side="right")
        if any(self.table.labels):
            labels = np.array(self.table.labels)[rows]
            yield from (_in_order_of_use(labels), np.cumsum(labels != ""), np.cumsum(labels == labels[0]))
        if rows[0] in (markers := self.table.markers):
            # Where each pattern has a marker, that of the first begins a frame.
            yield np.cumsum([markers.get(row) == markers[rows[0]] for row in rows.tolist()])
        for k in self.side("time", *COUNTERS):
            steps = np.diff(numbers := self.numbers(k, rows), prepend=numbers[0])
            yield from (np.cumsum(steps < 0), np.cumsum(steps != 0))

    def times(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Array | None, tuple[str, ...]]:
        """The times in s of the frames that begin at those cells, if the file has times that advance, and a warning."""
        table, meanings, options = self.table, self.roles.columns, []
        if len(np.unique(rows)) == len(rows):
            options += [
                times_in_numbers(table.real(rows, k), meanings[k], table.column_name(k)) for k in self.side("time")
            ]
            headed = table.texts_headed("time")
            labelled = [times_in_labels([table.labels[row] for row in rows], headed)] if any(table.labels) else []
            options += labelled
            # Where each line has a stamp, that of a marker belongs to the end of the frame before.
            if table.markers and not (labelled and (np.diff(labelled[0].seconds) > 0).all()):
                options.append(times_in_labels([table.markers.get(row, "") for row in rows.tolist()]))
        if len(np.unique(columns)) == len(columns):
            clocks = [(row, each) for row, each in self.roles.rows.items() if each.role == "time"]
            options += [times_in_numbers(table.real(row, columns), each, table.row_name(row)) for row, each in clocks]
            options += [times_in_labels([table.headings[k] for k in columns])] if table.headings else []
        return settled_times(options, self.setup.data)

    def account(self) -> str:
        """The unit of the values, and the role of whatever else the table holds."""
        table, filled = self.table, self.table.used[1]
        columns = {k: each for k, each in enumerate(self.roles.columns) if filled[k] or k in table.texts}
        said = [f"in {self.quantities.units}"]
        for meanings, name in ((columns, table.column_name), (self.roles.rows, table.row_name)):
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


def measure(table: Table, roles: Roles, setup: Setup, drive: str) -> Measured:
    """Apply the roles: choose the frequency, join the parts of complex values, and convert the units."""
    filled = table.used[1]
    columns = {k: each for k, each in enumerate(roles.columns) if filled[k] or each.role in (None, *MEASURED)}
    margins = [k for k, each in columns.items() if not filled[k] and each.role is None]
    columns = {k: each._replace(role=each.role or "value") for k, each in columns.items() if k not in margins}
    rows = _at_frequency(table, roles, setup.data.frequency)
    notes = units_in_notes((*table.notes, *(text for row, text in table.markers.items() if row)))
    if roles.rows:
        places = [k for k, each in columns.items() if each.role in MEASURED]
        if len({columns[k].role for k in places} & set(PARTS)) > 1:
            raise InputError("both the rows and the columns are named as parts of complex values. Keep one of them.")
        elsewhere = {unit for k in places if (unit := columns[k].unit)} or notes.sure
        meanings = {row: roles.rows[row] for row in rows.tolist() if row in roles.rows}
        names = Names(table.row_name, lambda _: "Correct its label, or remove it.")
        quantities = combine(table.values.T, np.array(places), meanings, elsewhere, names, setup, drive)
        rows, factors = np.array(quantities.places), None
    else:
        factors, unit = row_factors(table, rows, columns, setup, measured_quantity(drive))
        line = partial(columns_line, table, roles.columns)
        names = Names(table.column_name, lambda changes: f"State the roles, as in {line(changes)}.")
        quantities = combine(table.values, rows, columns, {unit} if unit else notes.sure, names, setup, drive)
        places = quantities.places

    def at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = quantities.at(columns, rows) if roles.rows else quantities.at(rows, columns)
        return values if factors is None else values * factors[rows]

    paired = np.iscomplexobj(at(rows[:1], np.array(places[:1]))) and not np.iscomplexobj(table.values)
    kept = np.array(sorted(places + ([] if paired else margins)))
    warnings = _doubts_about_values(table, roles, notes, quantities, setup, measured_quantity(drive))
    return Measured(table, roles, setup, at, rows, kept, quantities, drive, warnings)


def _at_frequency(table: Table, roles: Roles, wanted: float | None) -> np.ndarray:
    """The rows that were measured at the frequency that the setup names, if a column holds several."""
    for k, meaning in enumerate(roles.columns):
        if meaning.role == "frequency":
            hertz = table.real(roles.body, k) * (meaning.unit.size if meaning.unit else 1.0)
            if len(known := np.unique(hertz[np.isfinite(hertz)])):
                chosen_frequency(known, wanted, f"{table.column_name(k)} says that it")
            if len(known) and wanted:
                return roles.body[~(np.abs(hertz - wanted) > 0.01 * wanted)]
    return roles.body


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


_EXAMPLES = {"voltage": "mV", "current": "mA", "resistance": "kOhm", "phase": "deg", "frequency": "kHz"}


def _doubts_about_values(
    table: Table, roles: Roles, notes: Notes, quantities: Quantities, setup: Setup, quantity: str
) -> tuple[str, ...]:
    """Warnings on what headings and notes say of the values' unit or sign, and is not understood.

    A garbled unit or a factor in a heading, as in `U (?V)` or `U x1000`, is refused. Unknown words in a unit's place,
    as in `U (ticks)`, get a warning, and so does a part that may have a minus, as in `Phase lag`.
    """
    used = {k: each for k, each in enumerate(roles.columns) if table.used[1][k]}
    used = {k: each for k, each in used.items() if each.role in (None, *MEASURED, "frequency")}
    kinds = {k: each.role if each.role in _EXAMPLES else each.quantity or quantity for k, each in used.items()}
    sized = [k for k in used if kinds[k] in (quantity, "resistance")]
    has_unit = any(used[k].unit for k in sized)

    def remedy(columns: list[int]) -> str:
        entries = {k: f"{column_entry(used[k])} ({_EXAMPLES[kinds[k] or quantity]})" for k in columns}
        return f"State the unit, as in {columns_line(table, roles.columns, entries)}."

    # Every setup may say that it is in V, so only another unit shows that the user has looked at the file.
    settled = gives_unit(setup.data.columns) or (setup.units.factor(quantity) != 1 and not has_unit)
    unknown = {k: each.unknown for k, each in used.items() if each.unknown and not (settled and k in sized)}
    factors = {k: factor_in(table.headings[k]) for k in sized if table.headings and not settled}
    # What differs from one column to the next is its name.
    shared = Counter(factors.values()) + Counter(unknown.values())
    for k in sized:
        scaled = factors.get(k) and (2 * shared[factors[k]] > len(sized) or len(sized) < 8 or used[k].unit)
        if scaled or resembles_unit(unknown.get(k, "")):
            raise InputError(f"the unit in {table.column_name(k)} is not understood. {remedy(sized)}")
    odd = [k for k in unknown if k not in sized or has_unit or 2 * shared[unknown[k]] > len(sized)]
    read = f"is not understood, so the values are read in {quantities.units}."
    warnings = [
        f'"{unknown[k][:40]}" in {table.column_name(k)} '
        + (f"{read} {remedy(sized)}" if k in sized else f"is not understood. {remedy([k])}")
        for k in odd[:1]
    ]
    labels = [*(f"unit: {text}" for text in table.texts_headed("unit")), *table.labels[:400]]
    labels = [label for label in labels if not any(map(unit_named, label.split())) and re.search(r"[^\W\d_]", label)]
    for note in (notes.unknown + units_in_notes(labels).unknown)[: not settled]:
        if meaning_of(note).role == "value" and factor_in(note):
            raise InputError(f'the unit in "{note[:60]}" is not understood. {remedy(sized)}')
        warnings.append(f'"{note[:60]}" {read} {remedy(sized)}')
    if unsigned := [k for k, each in used.items() if not each.sign]:
        line = columns_line(table, roles.columns, {k: f"+{used[k].role}" for k in unsigned})
        warnings.append(
            f"{table.column_name(unsigned[0])} is not fully understood, and may hold a minus. It is read without one. "
            f'Confirm that with {line}, or write "-{used[unsigned[0]].role}" there.'
        )
    return *warnings, *(
        f'"{note[:60]}" is taken as a setting, so the values are read in {quantities.units}. '
        f'State their unit, as in [units] {unit.quantity} = "{unit.symbol}".'
        for unit, note in notes.doubtful.items()
        if quantities.assumed and unit.quantity == quantity and unit.size != 1
    )
