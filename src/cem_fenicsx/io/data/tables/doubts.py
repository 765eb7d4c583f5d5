"""What headings and notes say of the values' unit or sign that is not understood, with the line that settles it.

A garbled unit or a factor in a heading, as in `U (?V)` or `U x1000`, is refused. Unknown words in a unit's place, as in
`U (ticks)`, get a warning, and so does a part that may have a minus, as in `Phase lag`. A heading of one word in Latin
letters is a name, and so is a word that differs from column to column.
"""

import re
from collections import Counter

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import MEASURED, meaning_of, resembles_unit
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables import stated
from cem_fenicsx.io.data.tables.quantities import Quantities
from cem_fenicsx.io.data.tables.roles import Roles
from cem_fenicsx.io.data.titles import Notes, factor_in, units_in_notes
from cem_fenicsx.io.data.units import unit_named
from cem_fenicsx.io.setup import Setup

_EXAMPLES = {"voltage": "mV", "current": "mA", "resistance": "kOhm", "phase": "deg", "frequency": "kHz"}


def about_values(
    table: Table, roles: Roles, notes: Notes, quantities: Quantities, setup: Setup, quantity: str
) -> tuple[str, ...]:
    """Warnings on all such words. Those that surely scale the values are refused."""
    used = {k: each for k, each in enumerate(roles.columns) if table.used[1][k]}
    used = {k: each for k, each in used.items() if each.role in (None, *MEASURED, "frequency")}
    kinds = {k: each.role if each.role in _EXAMPLES else each.quantity or quantity for k, each in used.items()}
    sized = [k for k in used if kinds[k] in (quantity, "resistance")]
    has_unit = any(used[k].unit for k in sized)

    def remedy(columns: list[int]) -> str:
        entries = {k: f"{stated.entry(used[k])} ({_EXAMPLES[kinds[k] or quantity]})" for k in columns}
        return f"State the unit, as in {stated.line(table, roles.columns, entries)}."

    # Every setup may say that it is in V, so only another unit shows that the user has looked at the file.
    settled = stated.gives_unit(setup.data.columns) or (setup.units.factor(quantity) != 1 and not has_unit)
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
        line = stated.line(table, roles.columns, {k: f"+{used[k].role}" for k in unsigned})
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
