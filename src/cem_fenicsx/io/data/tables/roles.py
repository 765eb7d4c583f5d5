"""The role of each column and row of a table, from `[data] columns`, its heading and its content.

In `[data] columns`, the roles of the values repeat to fill the table, as in `["counter", "real", "imaginary"]`. A group
that ends with `"..."` repeats with its other roles.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import COUNTERS, MEASURED, PARTS, Meaning, meanings_of
from cem_fenicsx.io.data.table import Table, counts_up
from cem_fenicsx.io.data.tables import layout
from cem_fenicsx.io.data.units import ELECTRICAL, Unit, unit_named
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.tables import column_role

# Fewer whole numbers than this may count up by chance.
_LEAST_CERTAIN = 6
# The first rows that hold so many cells show what the columns are.
_SAMPLED_CELLS = 2**19
_IGNORED = Meaning("ignore")


@dataclass(frozen=True, eq=False)
class Roles:
    """What each row and column of a table is. A role of None marks values under a heading that is not known.

    Attributes:
        columns: One meaning a column.
        rows: The meaning of the rows whose labels or markers give them one.
        body: The indices of the rows below any that are skipped or that only number the columns.
        doubtful_row: Whether the first of those may only number the columns.
        doubtful_columns: The first columns of values, if they may only number the rows.
    """

    columns: list[Meaning]
    rows: dict[int, Meaning]
    body: np.ndarray
    doubtful_row: bool = False
    doubtful_columns: tuple[int, ...] = ()


def assign(table: Table, setup: Setup) -> Roles:
    """The roles in a table of two dimensions."""
    used_rows, used_columns = table.used
    numeric = np.flatnonzero(used_columns)
    skipped = numeric[: setup.data.skip_columns]
    body = np.arange(len(used_rows))
    if setup.data.skip_rows:
        body = body[np.flatnonzero(used_rows)[: setup.data.skip_rows][-1] + 1 :]
    rows, numeric = body[used_rows[body]], numeric[len(skipped) :]
    if not len(rows) or not len(numeric):
        raise InputError("no values are left. Lower [data] skip_rows or skip_columns.")
    headings = table.headings or ("",) * len(used_columns)
    columns = meanings_of(headings)
    numbering = _numbers_columns(table.real(rows[:64, None], numeric))
    if numbering == "surely":
        body, rows = body[body > rows[0]], rows[1:]
    if not setup.data.columns:
        _refuse_text_for_values(table, columns)
    for k in (*table.texts, *(range(skipped[-1] + 1) if len(skipped) else ())):
        columns[k] = _IGNORED
    labelled = _row_meanings(table, rows)
    first = rows[: max(_SAMPLED_CELLS // len(columns), 16)].tolist()
    content = table.real(
        [k for k in first if k not in table.faults and labelled.get(k, Meaning()).role in (None, *MEASURED)]
    )
    doubtful: tuple[int, ...] = ()
    if setup.data.columns:
        columns = _stated_meanings(table, columns, setup.data.columns, first=skipped[-1] + 1 if len(skipped) else 0)
    else:
        doubtful = _consult_content(columns, content, numeric.tolist(), setup)
        _refuse_false_clocks(table, columns, content)
    layout.mark_electrodes(columns, headings, content, numeric.tolist(), setup)
    return Roles(columns, labelled, body, numbering == "perhaps", doubtful)


def counts(values: Array) -> bool:
    """Whether the values are whole numbers that go up by one or stay, and at most start again at the lowest."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or (values % 1).any() or values.min() < 0:
        return False
    steps = np.diff(values)
    orderly = (steps == 0) | (steps == 1) | ((values[1:] == values.min()) & (values[:-1] == values.max()))
    return bool(orderly.all() and (steps == 1).any())


def _whole(values: Array) -> bool:
    return not np.nan_to_num(values % 1).any()


def _numbers_columns(values: np.ndarray) -> str | None:
    """Whether the first row "surely" or "perhaps" holds 0, 1, 2, … as headings, after up to two other cells."""
    if len(values) < 2:
        return None
    first = values[0]
    if len(first) == 2 and np.isnan(first[0]) and first[1] == 0 and counts_up(values[1:, 0]):
        # This is how pandas heads a single column.
        return "surely"
    for corner in (0, 1, 2):
        if counts_up(first[corner:]) and all(counts(column.real) for column in values[1:, :corner].T):
            rest = values[1:, corner:].real
            certain = (len(first) - corner >= _LEAST_CERTAIN and not counts(rest[0])) or not _whole(rest)
            return "surely" if certain and len(first) - corner > 2 else "perhaps"
    return None


def _consult_content(columns: list[Meaning], content: Array, numeric: list[int], setup: Setup) -> tuple[int, ...]:
    """Correct the columns' meanings in place. Return the first columns of values that may yet be counters."""
    for k in numeric:
        if columns[k].role in COUNTERS and not _may_be_counter(content[:, k], len(numeric)):
            columns[k] = columns[k]._replace(role=None)
    open_ = [k for k in numeric if columns[k].role in (None, "value")]
    doubtful: list[int] = []
    for k in dict.fromkeys(open_[:3] + open_[-1:]):
        others = [other for other in numeric if other != k and columns[other].role in (None, *MEASURED)]
        if not others or (_family(columns[k], [columns[other] for other in others]) and k != open_[-1] > 2):
            continue
        column, rest = content[:, k], content[:64, others]
        named = columns[k].unit is not None or (columns[k].role == "value" and columns[k].letter != "i")
        long = len(column) >= _LEAST_CERTAIN and not all(counts(content[:, other]) for other in others)
        among_decimals = (k < others[0] or len(column) > 2) and not _whole(rest)
        if counts(column) and (long or among_decimals):
            if not named or len(np.unique(column)) > 2:
                columns[k] = Meaning("counter")
        elif k < others[0] and not named and _ticks(column, rest):
            # Whole numbers may count seconds, milliseconds or anything else.
            columns[k] = Meaning("time" if column[0] > 1e9 or not _whole(column) else "ignore", unknown=columns[k].stem)
        elif k == open_[len(doubtful)] and len(doubtful) < 2 and counts_up(column):
            doubtful.append(k)
    _settle_names(columns, numeric, "voltage" if setup.protocol_table.drive == "current" else "current")
    return tuple(doubtful)


def _refuse_text_for_values(table: Table, columns: list[Meaning]) -> None:
    for k, text in table.texts.items():
        # "Injection current" may head labels such as "E1-E2".
        if (columns[k].role in PARTS or columns[k].quantity) and re.match(r"\W*\d+[.,]\d", text):
            raise InputError(
                f'{table.column_name(k)} holds "{text[:40]}", which is not a number. Write plain numbers there, '
                'or give it the role "ignore" in [data] columns.'
            )


def _refuse_false_clocks(table: Table, columns: list[Meaning], content: Array) -> None:
    for k in (k for k, meaning in enumerate(columns) if meaning.role == "time" and len(content) > 8):
        if np.mean(np.diff(content[:, k]) < 0) > 0.3 and not _whole(content[:, k]):
            raise InputError(
                f"{table.column_name(k)} is headed as a time, but its numbers go up and down. If they are values, "
                f'set {columns_line(table, columns, {k: "value"})}; if not, give it the role "ignore".'
            )


def _family(meaning: Meaning, others: Sequence[Meaning]) -> bool:
    return bool(meaning.stem) and any(other.stem == meaning.stem for other in others)


def _may_be_counter(values: Array, width: int) -> bool:
    known = values[np.isfinite(values)]
    # A converter's counts are whole numbers too, but they fill the table's only column.
    rising = len(known) > 2 and (np.diff(known) > 0).all()
    return counts(known) or bool(width > 1 and (_whole(known) or rising) and (known >= 0).all())


def _ticks(column: Array, rest: Array) -> bool:
    """Whether a column without a heading rises as a clock does, and as the values beside it do not."""
    steps = np.diff(column)
    if len(column) < 2 or column[0] < 0 or not (steps > 0).all():
        return False
    rising = (np.diff(rest, axis=0) > 0).all(axis=0).mean()
    steady = len(steps) > 1 and np.ptp(steps) < 0.1 * steps.mean() and (column[0] < steps.sum() or len(steps) > 4)
    return bool((steady and rising < 0.3) or column[-1] > 30 * np.abs(np.nan_to_num(rest)).max())


def _settle_names(columns: list[Meaning], numeric: list[int], measured: str) -> None:
    """Let a mean, or a column with a name of one letter, be the values if there are no others."""

    def present() -> bool:
        return any(
            columns[k].role in (None, *MEASURED) and columns[k].quantity in (None, measured, "resistance")
            for k in numeric
        )

    for fallback in (
        lambda each: each.role == "summary",
        lambda each: (each.role == "value" or each.letter) and not each.unit,
    ):
        if not present():
            for k in filter(lambda k: fallback(columns[k]), numeric):
                quantity = columns[k].quantity if columns[k].role == "summary" else None
                columns[k] = columns[k]._replace(role="value", quantity=quantity)


def _row_meanings(table: Table, rows: np.ndarray) -> dict[int, Meaning]:
    """The rows' meanings, if their labels or the markers above them tell different kinds of row apart."""
    if not any(table.labels) and not table.markers:
        return {}
    marker, markers = "", []
    for row in range(len(table.labels)):
        markers.append(marker := table.markers.get(row, marker))
    for texts, own in ((table.labels, True), (markers, False)):
        distinct = list(dict.fromkeys(texts[row] for row in rows))
        if len(distinct) < 2:
            continue
        meanings = dict(zip(distinct, meanings_of(distinct), strict=True))
        present = Counter(meaning.role for meaning in meanings.values())
        paired = [part for pair in (PARTS[:2], PARTS[2:]) if all(present[part] for part in pair) for part in pair]
        found = {
            text: _as_row(meaning, paired, plain=own and not re.search(r"\d", text))
            for text, meaning in meanings.items()
        }
        kinds = {(meaning.role or "value", meaning.quantity == "current") for meaning in found.values()}
        if len(kinds) > 1 and any(role in MEASURED for role, _ in kinds):
            return {row: _checked(found[texts[row]], table.real(row)) for row in rows}
    return {}


def _as_row(meaning: Meaning, paired: list[str], *, plain: bool) -> Meaning:
    """Labels are freer than headings, so only a short one, or one of a pair of parts, gives a role."""
    if meaning.role in paired:
        return meaning
    short = plain and not (meaning.letter and not meaning.unit) and len(meaning.stem.split()) <= 2
    return (
        meaning
        if short and meaning.role not in ("ignore", "real", "magnitude")
        else Meaning("value", unit=meaning.unit if meaning.quantity == "voltage" else None)
    )


def _checked(meaning: Meaning, values: Array) -> Meaning:
    if meaning.role is None or (meaning.role in COUNTERS and not counts(values)):
        return meaning._replace(role="value")
    return meaning


_QUANTITIES = {"phase": ("angle",), "time": ("time",), "frequency": ("frequency",), "current": ("current",)}
_LONGEST_LINE = 24


def _stated_meanings(table: Table, found: list[Meaning], entries: Sequence[str], *, first: int) -> list[Meaning]:
    """The meaning of each column from the `first` on. The units of the `found` meanings hold where none is stated."""
    filled = table.used[1]
    shown = [k for k in range(first, len(found)) if filled[k] or k in table.texts or any(table.headings[k : k + 1])]
    spanned = list(range(shown[0], shown[-1] + 1))
    numeric = [k for k in spanned if k not in table.texts and (filled[k] or found[k].role != "ignore")]
    for columns in (spanned, numeric):
        roles = _expanded(entries, len(columns))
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


def _expanded(entries: Sequence[str], count: int) -> list[str] | None:
    """A role for each of `count` columns. The roles from the first of the values to the last, or to "...", repeat."""
    roles = [entry for entry in entries if entry != "..."]
    values = [k for k, entry in enumerate(roles) if _is_value(entry)]
    if not values or count == len(roles):
        return roles if count == len(roles) else None
    start, end = values[0], entries.index("...") if "..." in entries else values[-1] + 1
    repeats, left = divmod(count - len(roles), max(end - start, 1))
    return None if repeats < 0 or left or end <= start else roles[:end] + repeats * roles[start:end] + roles[end:]


def columns_line(table: Table, columns: Sequence[Meaning], changes: dict[int, str] | None = None) -> str:
    """The shortest setup line that states the columns' roles, with some of them changed."""
    filled = table.used[1]
    shown = [k for k in range(len(columns)) if filled[k] or k in table.texts or any(table.headings[k : k + 1])]
    roles = [(changes or {}).get(k) or column_entry(columns[k]) for k in range(shown[0], shown[-1] + 1)]
    values = [k for k, role in enumerate(roles) if _is_value(role)] or [0]
    for period in (1, 2):
        short = roles[: values[0] + period] + roles[values[-1] + 1 :]
        if len(roles) > 4 and _expanded(short, len(roles)) == roles:
            roles = short
    if len(roles) > _LONGEST_LINE:
        return '[data] columns, with a role such as "value" or "ignore" for each column'
    return f"[data] columns = {json.dumps(roles)}"


def gives_unit(entries: Sequence[str] | None) -> bool:
    """Whether the entries state the unit of the values."""
    return any(_is_value(each) and column_role(each)[1] for each in entries or ())


def _is_value(entry: str) -> bool:
    return column_role(entry)[0] in (*MEASURED, "resistance", "voltage")


def column_entry(meaning: Meaning) -> str:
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
