"""Units that change from row to row: in the rows' labels, or in the lines of text among them."""

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import Meaning, meaning_of
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.titles import units_in_notes
from cem_fenicsx.io.data.units import ELECTRICAL, Unit, unit_named
from cem_fenicsx.io.setup import Setup


def row_factors(
    table: Table, rows: np.ndarray, columns: dict[int, Meaning], setup: Setup, quantity: str
) -> tuple[Array | None, Unit | None]:
    """Each row's factor to the table's unit, and that unit. A row's unit holds until the next one."""
    kinds = (quantity, "resistance")
    headed = next((each.unit for each in columns.values() if each.unit and each.unit.quantity in kinds), None)
    units = _in_labels(table, rows[table.used[0][rows]].tolist()) if any(table.labels) else {}
    units = units or _in_markers(table, headed, quantity)
    distinct = set(units.values())
    base = headed or next(iter(units.values()), None)
    if not base or base.quantity not in kinds or {unit.quantity for unit in distinct} != {base.quantity}:
        if len(distinct) > 1:
            raise InputError(f"the rows are in {' and '.join(sorted(u.symbol for u in distinct))}. Keep one unit.")
        return None, None
    if setup.data.columns and headed and len(distinct) == 1:
        return None, None
    sizes = np.array([unit.size for unit in (base, *units.values())])
    return sizes[np.searchsorted(list(units), np.arange(len(table.values)), "right")] / base.size, base


def _in_markers(table: Table, headed: Unit | None, quantity: str) -> dict[int, Unit]:
    """The units in lines such as the headings again, if they differ. A line that ends in a digit counts frames."""
    sure = {text: units_in_notes([text]).sure for text in set(table.markers.values()) if not text[-1:].isdecimal()}
    sure |= {table.markers[0]: {headed}} if headed and 0 in table.markers else {}
    units = {k: unit for k, text in table.markers.items() for unit in sure.get(text, ()) if unit.quantity == quantity}
    return units if len(set(units.values())) > 1 else {}


def _in_labels(table: Table, rows: list[int]) -> dict[int, Unit]:
    """The electrical unit in the label of each of those rows, if most labels have one."""
    rows = [row for row in rows if row not in table.faults]
    labels = {row: table.labels[row] for row in rows if table.labels[row]}
    meanings = {label: meaning_of(label) for label in labels.values()}
    if {each.stem for each in meanings.values()} == {"phase"}:
        raise InputError(f"{table.row_name(rows[0])} holds phases, and no row their sizes. Export those too.")
    # "V" or "A" alone is a name, unless the column is one of units.
    if not (table.texts_headed("unit") or any(each.unit and each.quantity for each in meanings.values())):
        return {}
    spelt = ((label, unit) for label, each in meanings.items() for unit in (*map(unit_named, label.split()), each.unit))
    units = {label: unit for label, unit in spelt if unit and unit.quantity in ELECTRICAL}
    without = [row for row in rows if labels.get(row) not in units and (row in labels or row == rows[0])]
    remarks = 2 * len(labels) < len(rows) and not all(map(unit_named, units))
    if not units or remarks or 2 * len(set(without) & set(labels)) > len(labels):
        return {}
    for row in (row for row in without if np.isfinite(table.real(row)).any()):
        raise InputError(f"{table.row_name(row)} has no unit like that of the other rows. Correct it.")
    return {row: units[label] for row, label in labels.items() if label in units}
