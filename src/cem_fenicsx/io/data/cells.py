"""Finding the table of numbers among the cells of a text file or a worksheet."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.table import Table, counts_up
from cem_fenicsx.limits import MAX_DATA_FILE_BYTES

# None is an empty cell, and NaN one that says that its value is missing.
type Cell = float | complex | str | None
type Row = tuple[int, list[Cell]]

_MAX_TITLE_ROWS = 200
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average)\W*")


def tabulate(rows: list[Row], *, place: str = "line") -> Table:
    """The table in rows of cells, each with its number in the file, without titles, labels and footers."""
    numeric = [cells for _, cells in rows if _numbers(cells)]
    if not numeric:
        raise InputError(
            "the file holds no numbers, or all are missing. Check the file, and that its cells hold no units."
        )
    labels = _label_columns(numeric)
    span = _commonest_length(numeric)
    start = _first_data_row(rows, labels, max(len(_numbers(cells)) for cells in numeric))
    header = next((cells for _, cells in reversed(rows[:start]) if _extent(cells)), [])
    body = [row for row in _without_footer(rows[start:]) if row[1] != header or not _extent(header)]
    if not any(_numbers(cells) for _, cells in body):
        raise InputError("every row has text among its numbers. Leave only numbers below the headings.")
    if 8 * len(body) * span > MAX_DATA_FILE_BYTES:
        raise InputError(f"a table of {len(body)} × {span} cells is too large. Save fewer frames a file.")
    width = min(span, max(_extent(cells) for _, cells in body))
    columns = [k for k in range(span) if k not in labels]
    is_complex = any(isinstance(cell, complex) for _, cells in body for cell in cells)
    values = np.full((len(body), len(columns)), np.nan, dtype=np.complex128 if is_complex else np.float64)
    filled = np.zeros(values.shape, dtype=bool)
    faults = {}
    for index, (number, cells) in enumerate(body):
        if not _extent(cells):
            continue
        if fault := _fault(cells, labels, width):
            faults[index] = f"{place} {number} {fault}"
            continue
        kept = [cells[k] if k < len(cells) else None for k in columns]
        filled[index] = [cell is not None for cell in kept]
        values[index] = [np.nan if cell is None else cell for cell in kept]
    if not filled.any():
        raise InputError(next(iter(faults.values()), "the file holds no table of numbers. Check it."))
    # A title does not reach across the table, as headings do.
    headings = [_heading(header[k]) if k < len(header) else "" for k in columns]
    reaches = _extent(header) >= width
    return _with_and_without_gaps(Table(values, tuple(headings) if reaches else (), faults), filled)


def _numbers(cells: list[Cell]) -> list[float | complex]:
    return [cell for cell in cells if isinstance(cell, float | complex)]


def _has_text(cells: list[Cell]) -> bool:
    return str in map(type, cells)


def _extent(cells: list[Cell]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((len(cells) - k for k, cell in enumerate(reversed(cells)) if cell is not None), 0)


def _heading(cell: Cell) -> str:
    return "" if cell is None else str(cell)


def _fullest(rows: list[list[Cell]]) -> list[list[Cell]]:
    """The rows with so many numbers that they are not notes above the table."""
    sample = rows[: 5 * _MAX_TITLE_ROWS]
    most = sorted(len(_numbers(cells)) for cells in sample)
    threshold = np.repeat(most, most)[sum(most) // 2] / 2
    return [cells for cells in sample if len(_numbers(cells)) > threshold]


def _commonest_length(rows: list[list[Cell]]) -> int:
    lengths = Counter(map(len, _fullest(rows)))
    return max(lengths, key=lambda length: (lengths[length], length))


def _label_columns(rows: list[list[Cell]]) -> set[int]:
    """The columns that hold text and no numbers, such as names, times of day and remarks."""
    rows = _fullest(rows)
    kinds = Counter((k, isinstance(cell, str)) for cells in rows for k, cell in enumerate(cells) if cell is not None)
    return {k for k, is_text in kinds if is_text and kinds[k, True] > 4 * kinds[k, False]}


def _first_data_row(rows: list[Row], labels: set[int], most_numbers: int) -> int:
    start = 0
    for index, (_, cells) in enumerate(rows[:_MAX_TITLE_ROWS]):
        if not _extent(cells):
            continue
        if not _has_text(cells):
            break
        numbers = _numbers(cells)
        stray_text = any(isinstance(cell, str) and k not in labels for k, cell in enumerate(cells))
        sparse = 2 * len(numbers) <= most_numbers and (stray_text or len(numbers) <= 2)
        # Headings 1, 2, 3, … follow their label. Text after such numbers is a damaged value.
        numbered = not isinstance(cells[_extent(cells) - 1], str) and counts_up(np.array(numbers))
        if not numbers or sparse or numbered:
            start = index + 1
    return start


def _without_footer(rows: list[Row]) -> list[Row]:
    end = len(rows)
    for index in reversed(range(len(rows))):
        cells = rows[index][1]
        first = next((cell for cell in cells if cell is not None), None)
        if isinstance(first, str) and (not _numbers(cells) or _SUMMARY.fullmatch(first)):
            end = index
        elif first is not None:
            break
    return rows[:end]


def _fault(cells: list[Cell], labels: set[int], width: int) -> str | None:
    if _has_text(cells):
        for k, cell in enumerate(cells[:width]):
            if isinstance(cell, str) and k not in labels:
                return f'has "{cell[:40]}" in column {k + 1}, which is not a number. Correct or empty it.'
        if not _numbers(cells):
            return "has no numbers. Remove it."
    needed = next((k + 1 for k in reversed(range(width)) if k not in labels), 0)
    if len(cells) < needed or _numbers(cells[width:]):
        return f"has {_extent(cells)} cells, and the others {width}. Write NaN for each missing value."
    return None


def _with_and_without_gaps(table: Table, filled: np.ndarray) -> Table:
    """The table without empty rows and margins. Its alternatives take them as missing values instead."""
    row_used = filled.any(axis=1)
    row_used[list(table.faults)] = True
    rows, columns = np.flatnonzero(row_used), np.flatnonzero(filled.any(axis=0))
    height, width = filled.shape
    row_choices = [tuple(rows.tolist())] + [
        tuple(range(first, end)) for first in (rows[0], 0) for end in (rows[-1] + 1, height)
    ]
    if len(rows) > 1 and any(table.headings) and np.isnan(table.values[rows[0]]).all() and rows[0] not in table.faults:
        # Dashes under the headings are a row of units, unless the table is too short without them.
        row_choices.insert(0, row_choices[0][1:])
    ends = (columns[-1] + 1, width, max(width - 1, columns[-1] + 1))
    column_choices = [(first, end) for first in (columns[0], 0) for end in ends]
    tables = [
        Table(
            table.values[list(kept), first:end],
            table.headings[first:end],
            {index: table.faults[row] for index, row in enumerate(kept) if row in table.faults},
        )
        for kept in dict.fromkeys(row_choices)
        for first, end in dict.fromkeys(column_choices)
    ]
    return replace(tables[0], alternatives=tuple(tables[1:]))
