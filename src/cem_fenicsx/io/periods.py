"""The table in which a user names the periods of a recording. Serial.

Times are in s from the first frame, unless a heading gives another unit, or written as `1:30`.
When recordings are compared, each has one row, whose `start` and `end` are optional and count within it. Pressures may
have any unit, and a missing driving pressure is taken as constant.
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.data.notation import Cell, Tagged, detect, split
from cem_fenicsx.io.data.tables.cells import SUMMARY
from cem_fenicsx.io.data.units import name_and_unit, unit_named
from cem_fenicsx.io.text import decode, from_text, naming_file, read_bytes
from cem_fenicsx.lungs.periods import TimeSpan

_COLUMNS = tuple(field.name for field in fields(TimeSpan))
_SYNONYMS = {
    "start": r"(t_?|time_?)?(start|begin|beginning|from)(_?time)?",
    "end": r"(t_?|time_?)?(end|stop|finish|to|until)(_?time)?",
    "name": r"label|period_?name",
    "driving_pressure": r"drivingpressure",
}
# None stands for spaces.
_MARKS = (";", "\t", "|", ",", None)
_LARGEST_FILE, _MOST_TITLES = 2**24, 200
_HEADINGS = "Its first row must name the columns start and end, and may add name, peep and driving_pressure."


@dataclass(frozen=True)
class PeriodTable:
    """The periods that a user has named, and sentences about what is not used of them."""

    spans: tuple[TimeSpan, ...]
    warnings: tuple[str, ...] = ()


def read_periods(path: Path, *, timed: bool = True, results: Collection[str] = ()) -> PeriodTable:
    """Read a text table with one row a period.

    Args:
        path: The file.
        timed: Whether each period needs its start and end. Without them it spans a whole recording.
        results: The columns that are passed over without a warning.
    """
    with naming_file(path):
        text = decode(read_bytes(path, _LARGEST_FILE))
        require(text is not None, "this is not a text table. Save it as CSV.")
        lines = (text or "").split("\n")
        trials = ((k, mark, _headings(line, mark)) for k, line in enumerate(lines[:_MOST_TITLES]) for mark in _MARKS)
        first, mark, headings = max(trials, key=lambda trial: _likeness(trial[2]))
        names = _names(headings)
        require({*names} & {*_COLUMNS}, f"this is no table of periods. {_HEADINGS}")
        require(all(names.count(name) <= 1 for name in _COLUMNS), "a column is there twice. Remove one.")
        for name in ("start", "end") * timed:
            require(name in names, f'none of its headings ({", ".join(headings)}) means "{name}". {_HEADINGS}')
        rows, warnings = {}, []
        for number, line in enumerate(lines[first + 1 :], start=first + 2):
            cells = [cell.strip() for cell in split(line.strip(" "), mark or " ")]
            if why := _why_no_period(dict(zip(names, cells, strict=False))):
                # A remark without a number in another cell was never meant as a period.
                if any(cell[:1].isdecimal() for cell in cells):
                    warnings.append(f'Line {number} of {path.name}, "{line[:40]}", is left out, since {why}.')
            elif line.strip(",;| \t-`") and cells != headings:
                require(
                    not any(cells[len(names) :]),
                    f"line {number} has more cells than there are headings. Put quotes round a cell with a comma.",
                )
                rows[f"line {number}"] = cells + [""] * len(names)
        require(rows or not warnings, " ".join(["there is no period in the table.", *warnings[:1]]))
        columns = {}
        for k, (name, heading) in enumerate(zip(names, headings, strict=True)):
            cells = [row[k] for row in rows.values()]
            if name in _COLUMNS:
                columns[name] = _values(name, name_and_unit(heading)[1], cells, mark)
            elif name not in results and (name or any(cells)):
                warnings.append(f'The column "{name or k + 1}" of {path.name} is not used.')
        table = {where: {name: column[k] for name, column in columns.items()} for k, where in enumerate(rows)}
        return PeriodTable(_spans(table, timed), tuple(warnings))


def periods_of(rows: Iterable[Mapping[str, Any]]) -> PeriodTable:
    """The same from one dictionary a period."""
    listed = list(rows) if isinstance(rows, Iterable) else [rows]
    require(
        all(isinstance(row, Mapping) and set(row) <= set(_COLUMNS) for row in listed),
        f"The periods must be a file, or dictionaries with no other keys than {', '.join(_COLUMNS)}.",
    )
    return PeriodTable(_spans({f"period {k}": row for k, row in enumerate(listed, start=1)}, timed=True))


def _headings(line: str, mark: str | None) -> list[str]:
    line = re.sub(r'^(\s*"?)#+ *', r"\1", line)
    if mark is None:
        return [] if re.search("[,;|]", line) else [cell.strip('"') for cell in split(" ".join(line.split()), None)]
    return [cell.strip() for cell in split(line, mark)] if mark in line else []


def _names(headings: list[str]) -> list[str]:
    """What each heading means. A synonym counts only if the column's own name is not there."""
    names = [re.sub(r"[\s_-]+", "_", name_and_unit(heading)[0].lower()) for heading in headings]
    meant = ([key for key, words in _SYNONYMS.items() if re.fullmatch(words, name)] for name in names)
    return [next((key for key in keys if key not in names), name) for name, keys in zip(names, meant, strict=True)]


def _likeness(cells: list[str]) -> tuple[bool, int, int]:
    """How much some cells are like headings. A title such as "PEEP from 20 to 5" has synonyms and further words."""
    own = {name_and_unit(cell)[0].lower() for cell in cells} & {*_COLUMNS}
    return len(own) > 1, len({*_names(cells)} & {*_COLUMNS}), -len(cells)


def _why_no_period(row: dict[str, str]) -> str:
    """Why a row is a comment or a sum. A name such as #1 is no comment."""
    name, first = next(iter(row.items()), ("", ""))
    if first.startswith("#") and not (name == "name" and re.match(r"#\d", first) and len(row) > 1):
        return "it begins with #. If it is a period, write an apostrophe before its name"
    if SUMMARY.fullmatch(name_and_unit(row.get("name") or first)[0]):
        return "it sums up the others. If it is a period, give it another name"
    return ""


def _values(name: str, symbol: str, cells: list[str], mark: str | None) -> list[Any]:
    """A column's names, pressures or times in s. A cell that is not understood stays text."""
    if name == "name":
        return [from_text(cell) or None for cell in cells]
    try:
        style = detect(cells, stated=None, natural="," if mark == ";" else ".")
        # A table that was typed by hand may mix the decimal marks.
        styles = [
            detect([cell], stated=None, natural=None) if isinstance(style.cell(cell), str) else style for cell in cells
        ]
    except InputError:
        raise InputError(
            f"under {name}, the mark before three digits may stand for decimals or thousands. Write the numbers "
            "without a mark for thousands, and with one or two decimals."
        ) from None
    numbers = [style.cell(cell) for style, cell in zip(styles, cells, strict=True)]
    if name not in ("start", "end"):
        return numbers
    return [_seconds(cell, number, symbol, name) for cell, number in zip(cells, numbers, strict=True)]


def _seconds(cell: str, number: Cell, symbol: str, name: str) -> Any:
    """The time in a cell under a heading with that unit, which may be a clock's format such as h:mm."""
    form = "".join(word[0] for word in symbol.lower().split(":") if word) if ":" in symbol else ""
    unit = unit_named(getattr(number, "unit", "") or symbol or "s")
    size = unit.size if unit and unit.quantity == "time" else 0.0
    unknown = f'the unit of "{cell}" under {name} is not known. Give the times in s.'
    if re.fullmatch(r"\d+(:[0-5]\d){1,2}([.,]\d+)?", cell):
        require(size or form in ("hm", "ms", "hms"), unknown)
        parts = [float(part) for part in cell.replace(",", ".").split(":")]
        # A spreadsheet turns 1:30 into 01:30:00.
        require(
            not (form == "ms" and parts[2:] == [0] and any(parts)),
            f'"{cell}" under {name} does not have the form {symbol}. Give the times in s.',
        )
        parts += [0.0] * (len(parts) == 2 and (form == "hm" or size == 3600))
        return sum(60**k * part for k, part in enumerate(reversed(parts)))
    value = number.number if isinstance(number, Tagged) and not number.name else number
    if not isinstance(value, float) or value == 0:
        return value
    require(size, unknown)
    return value * size


def _spans(rows: Mapping[str, Mapping[str, Any]], timed: bool) -> tuple[TimeSpan, ...]:
    require(rows, "there is no period in the table. Add a row for each.")
    spans = []
    for where, row in rows.items():
        numbers = {}
        for name in ("start", "end", "peep", "driving_pressure"):
            value = row.get(name)
            require(isinstance(value, Real | None), f'{where}: {name} is "{value}". Give a plain number.')
            if value is not None and not math.isnan(value):
                require(0 <= value < math.inf, f"{where}: {name} is {value:g}, and must not be negative or infinite.")
                numbers[name] = float(value)
        require(not timed or {"start", "end"} <= set(numbers), f"{where} lacks its start or its end. Give both in s.")
        label = None if row.get("name") is None else str(row["name"])
        span = TimeSpan(name=label, **({"start": 0.0, "end": math.inf} | numbers))
        require(span.start < span.end, f"{where} ends at {span.end:g} s, which is not after its start.")
        require(span.driving_pressure != 0, f"{where}: the driving pressure is 0. Give plateau pressure less PEEP.")
        require(span.peep is not None or not span.driving_pressure, f"{where} has a driving pressure, but no peep.")
        spans.append(span)
    driven = {span.driving_pressure is None for span in spans if span.peep is not None}
    require(len(driven) < 2, "only some periods with a peep have a driving pressure. Give it for all, or for none.")
    return tuple(spans)
