"""`[data] columns`: the roles that a setup states, and the line that a refusal suggests.

The roles of the values repeat to fill the table, as in `["counter", "real", "imaginary", "ignore"]`. A group that ends
with `"..."` repeats with its other roles.
"""

import json
import re
from collections.abc import Sequence

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import MEASURED, Meaning
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.units import ELECTRICAL, Unit, unit_named
from cem_fenicsx.io.setup.tables.data import column_role

_QUANTITIES = {"phase": ("angle",), "time": ("time",), "frequency": ("frequency",), "current": ("current",)}
_LONGEST_LINE = 24


def meanings(table: Table, found: list[Meaning], entries: Sequence[str], *, first: int) -> list[Meaning]:
    """The meaning of each column from the `first` on. The units of the `found` meanings hold where none is stated."""
    filled = table.used[1]
    shown = [k for k in range(first, len(found)) if filled[k] or k in table.texts or any(table.headings[k : k + 1])]
    spanned = list(range(shown[0], shown[-1] + 1))
    numeric = [k for k in spanned if k not in table.texts and (filled[k] or found[k].role != "ignore")]
    for columns in (spanned, numeric):
        roles = expanded(entries, len(columns))
        if roles and not any(_is_value(role) and k not in numeric for k, role in zip(columns, roles, strict=True)):
            result = [Meaning("ignore") if k < first or filled[k] else Meaning() for k in range(len(found))]
            for k, role in zip(columns, roles, strict=True):
                result[k] = _meaning(role, found[k])
            return [Meaning("ignore") if k in table.texts else each for k, each in enumerate(result)]
    texts = f", of which {table.column_name(min(table.texts))} holds text" if table.texts else ""
    raise InputError(
        f"[data] columns = {json.dumps(entries[:_LONGEST_LINE], ensure_ascii=False)} does not fit the table's "
        f"{len(spanned)} columns{texts}. Give each a role; those of the values repeat to fill the table."
    )


def expanded(entries: Sequence[str], count: int) -> list[str] | None:
    """A role for each of `count` columns. The roles from the first of the values to the last, or to "...", repeat."""
    roles = [entry for entry in entries if entry != "..."]
    values = [k for k, entry in enumerate(roles) if _is_value(entry)]
    if not values or count == len(roles):
        return roles if count == len(roles) else None
    start, end = values[0], entries.index("...") if "..." in entries else values[-1] + 1
    repeats, left = divmod(count - len(roles), max(end - start, 1))
    return None if repeats < 0 or left or end <= start else roles[:end] + repeats * roles[start:end] + roles[end:]


def line(table: Table, columns: Sequence[Meaning], changes: dict[int, str] | None = None) -> str:
    """The shortest setup line that states the columns' roles, with some of them changed."""
    filled = table.used[1]
    shown = [k for k in range(len(columns)) if filled[k] or k in table.texts or any(table.headings[k : k + 1])]
    roles = [(changes or {}).get(k) or entry(columns[k]) for k in range(shown[0], shown[-1] + 1)]
    values = [k for k, role in enumerate(roles) if _is_value(role)] or [0]
    for period in (1, 2):
        short = roles[: values[0] + period] + roles[values[-1] + 1 :]
        if len(roles) > 4 and expanded(short, len(roles)) == roles:
            roles = short
    if len(roles) > _LONGEST_LINE:
        return '[data] columns, with a role such as "value" or "ignore" for each column'
    return f"[data] columns = {json.dumps(roles)}"


def gives_unit(entries: Sequence[str] | None) -> bool:
    """Whether the entries state the unit of the values."""
    return any(_is_value(each) and column_role(each)[1] for each in entries or ())


def _is_value(entry: str) -> bool:
    return column_role(entry)[0] in (*MEASURED, "resistance", "voltage")


def entry(meaning: Meaning) -> str:
    """The entry for a column of that meaning."""
    if meaning.role == "value" and meaning.quantity in ("current", "resistance"):
        return meaning.quantity
    role = {None: "value", "summary": "ignore"}.get(meaning.role, meaning.role) or ""
    return role.upper() if len(role) == 1 else role


def _meaning(entry: str, found: Meaning) -> Meaning:
    role, symbol = column_role(entry)
    factor, name = re.findall(r"(?s)^(\d*\.?\d+(?:[eE][-+]?\d+)?)? *(.*)", symbol)[0]
    allowed = _QUANTITIES.get(role, ("resistance",) if role == "resistance" else ELECTRICAL)
    unit = unit_named(name) if symbol else found.unit
    if unit and factor:
        unit = Unit(symbol, unit.quantity, float(factor) * unit.size) if float(factor) else None
    if unit is None or unit.quantity not in allowed:
        if symbol:
            raise InputError(f'in [data] columns, "{symbol}" is no unit of a column of that role ("{entry}").')
        unit = None
    quantity = role if role in ELECTRICAL else unit.quantity if unit and unit.quantity in ELECTRICAL else None
    sign = {"-": -1, "+": 1}.get(entry.strip()[0], found.sign)
    role = "value" if role in ELECTRICAL else "ignore" if role == "label" else role
    return Meaning(role, quantity, unit, sign=sign, unknown="" if symbol else found.unknown)
