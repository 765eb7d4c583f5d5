"""The table in which a user names the periods of a recording. Serial.

Times are in s from the first frame, or written as `1:30`. When recordings are compared, each has one row, whose `start`
and `end` are optional and count within it. Pressures may have any unit, and a missing driving pressure is taken as
constant.
"""

import csv
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.io.data.notation import Notation
from cem_fenicsx.io.text import decode, read_bytes
from cem_fenicsx.lungs.periods import TimeSpan

_COLUMNS = tuple(field.name for field in fields(TimeSpan))
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0}
_LARGEST_FILE = 2**24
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
    text = decode(read_bytes(path, _LARGEST_FILE))
    with naming(path):
        require(text is not None, "this is not a text table. Save it as CSV.")
        lines = [
            (number, line) for number, line in enumerate((text or "").split("\n"), start=1) if line.strip(",;| \t")
        ]
        known = re.compile(rf"(?i)(^|[,;|\t])[#\s\"]*({'|'.join(_COLUMNS).replace('_', '.?')})\b")
        first = max(range(len(lines)), key=lambda k: len(known.findall(lines[k][1])), default=None)
        require(first is not None and known.search(lines[first][1]), f"this is no table of periods. {_HEADINGS}")
        (_, heading), *body = lines[first:]
        delimiter = max(";\t|,", key=heading.count) if re.search("[;\t|,]", heading) else " "
        names, units = zip(*map(_column, _cells(heading.lstrip("# "), delimiter)), strict=True)
        require(all(names.count(name) <= 1 for name in _COLUMNS), "a column is there twice. Remove one.")
        rows = {
            f"line {number}": _row(names, units, _cells(line, delimiter), f"line {number}")
            for number, line in body
            if not line.lstrip().startswith("#")
        }
        unused = [name for name in names if name and name not in (*_COLUMNS, *results)]
        warnings = [f'The column "{name}" of {path.name} is not used.' for name in unused]
        return PeriodTable(_spans(rows, timed), tuple(warnings))


def periods_of(rows: Iterable[Mapping[str, Any]]) -> PeriodTable:
    """The same from one dictionary a period."""
    listed = list(rows) if isinstance(rows, Iterable) else [rows]
    require(
        all(isinstance(row, Mapping) and set(row) <= set(_COLUMNS) for row in listed),
        f"The periods must be a file, or dictionaries with no other keys than {', '.join(_COLUMNS)}.",
    )
    return PeriodTable(_spans({f"period {k}": row for k, row in enumerate(listed, start=1)}, timed=True))


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the text is not a table ({error}). Save it as CSV.") from None
    return [cell.strip() for cell in cells]


def _column(heading: str) -> tuple[str, str]:
    """The name and the unit in a heading such as `Driving pressure (mbar)`."""
    name, unit = [*re.split(r"[(\[/]", heading.lower().rstrip(")]"), maxsplit=1), ""][:2]
    name = re.sub(r"[\s-]+", "_", name.strip())
    return "driving_pressure" if name == "drivingpressure" else name, unit.strip()


def _row(names: tuple[str, ...], units: tuple[str, ...], cells: list[str], where: str) -> dict[str, Any]:
    require(
        not any(cells[len(names) :]),
        f"{where} has more cells than there are headings. Put quotes around a cell that holds a comma.",
    )
    row: dict[str, Any] = {}
    for name, unit, cell in zip(names, units, cells, strict=False):
        if name == "name":
            row[name] = cell or None
        elif name in ("start", "end") and re.fullmatch(r"\d+(:[0-5]\d){1,2}([.,]\d+)?", cell):
            row[name] = sum(60**k * float(part) for k, part in enumerate(cell.replace(",", ".").split(":")[::-1]))
        elif name in _COLUMNS:
            number = Notation("," if "," in cell else ".").cell(cell)
            row[name] = number if isinstance(number, float | None) else cell
            if name in ("start", "end") and isinstance(number, float):
                require(unit in _SECONDS, f'the unit "{unit}" of {name} is not known. Give the times in s.')
                row[name] *= _SECONDS[unit]
    return row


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
