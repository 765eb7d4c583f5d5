"""The role of each row of a text file or a worksheet: title, heading, values, marker, footer or damaged."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.notation import Cell
from cem_fenicsx.io.data.table import Table, counts_up
from cem_fenicsx.io.data.tables.header import column_headings, settle_tags
from cem_fenicsx.limits import MAX_DATA_FILE_BYTES

_MAX_TITLE_ROWS = 200
_MOST_MARKER_NUMBERS = 4
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average)\W*")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]")


@dataclass
class Row:
    """The cells of a line, with its number in the file, the label that was printed before them, and its text."""

    number: int
    cells: list[Cell]
    prefix: str = ""
    text: str = ""

    @cached_property
    def kinds(self) -> Counter[type]:
        """How many cells of each type there are."""
        return Counter(map(type, self.cells))

    @property
    def count(self) -> int:
        """The number of numbers."""
        return len(self.cells) - self.kinds[str] - self.kinds[type(None)]

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((len(self.cells) - k for k, cell in enumerate(reversed(self.cells)) if cell is not None), 0)

    @property
    def label(self) -> str:
        """All of the row's text."""
        texts = [cell for cell in self.cells if isinstance(cell, str)] if self.kinds[str] else []
        return " ".join([self.prefix, *texts]).strip()

    @property
    def opening(self) -> str:
        """The text before the first number, without its digits. Rows of one kind share it."""
        first = next((cell for cell in self.cells if cell is not None), None)
        text = self.prefix + (first if isinstance(first, str) else "")
        return re.sub(r"[\d\s]+", "", text) or "0" * bool(text)


def tabulate(rows: list[Row], comments: Mapping[int, str] | None = None, *, place: str = "line") -> Table:
    """The table in rows of cells. `comments` are by the number of their line."""
    if not any(row.count for row in rows):
        raise InputError("the file holds no numbers, or all are missing. Check the file, and its separators.")
    tags, settled = settle_tags([row.cells for row in _fullest(rows)], [row.cells for row in rows])
    for index, cells in settled.items():
        rows[index] = Row(rows[index].number, cells, rows[index].prefix, rows[index].text)
    form = _Form(_fullest(rows))
    start = _first_data_row(rows, form, comments or {})
    titles = [row for row in rows[:start] if row.extent or row.prefix]
    body, markers, breaks, footer = _body(rows[start:], titles, comments or {}, form)
    if not any(row.count for row in body):
        raise InputError("every row has text among its numbers. Leave only numbers below the headings.")
    if 8 * len(body) * form.span > MAX_DATA_FILE_BYTES:
        raise InputError(f"a table of {len(body)} × {form.span} cells is too large. Save fewer frames a file.")
    values, filled, faults = _values(body, form, place)
    if not filled.any():
        raise InputError(next(iter(faults.values()), "the file holds no table of numbers. Check it."))
    stamped = bool(body[-1].prefix or body[0].prefix)
    headings, used = column_headings([row.cells for row in titles], tags, form.texts, form.width, form.span, stamped)
    notes = [row.text for row in titles[: len(titles) - used] + footer]
    taken = {row.number for row in titles}
    return Table(
        values,
        filled,
        headings,
        tuple(row.label for row in body),
        tuple(f"{place} {row.number}" for row in body),
        form.texts,
        faults,
        ({0: titles[-1].text} if titles else {}) | markers,
        tuple(breaks),
        (*notes, *(comment for number, comment in (comments or {}).items() if number not in taken)),
    )


def _fullest(rows: list[Row]) -> list[Row]:
    """The rows with so many numbers that they are not notes above the table."""
    sample = [row for row in rows[: 10 * _MAX_TITLE_ROWS] if row.count] or [row for row in rows if row.count]
    if not sample:
        raise InputError("every row has text among its numbers. Leave only numbers below the headings.")
    counts = sorted(row.count for row in sample)
    usual = counts[np.searchsorted(np.cumsum(counts), sum(counts) // 2, side="right")]
    return [row for row in sample if 2 * row.count > usual]


class _Form:
    """What the rows of values have in common."""

    def __init__(self, rows: list[Row]) -> None:
        lengths = Counter(len(row.cells) for row in rows)
        self.span = max(lengths, key=lambda length: (lengths[length], length))
        usual = [row for row in rows if len(row.cells) >= self.span]
        self.width = min(self.span, max(row.extent for row in usual))
        self.count = max(row.count for row in usual if len(row.cells) == self.span)
        self.openings = Counter(row.opening for row in rows)
        self.commonest = max(self.openings.values())
        texts = [(k, cell) for row in usual if row.kinds[str] for k, cell in enumerate(row.cells) if type(cell) is str]
        examples = dict(reversed(texts))
        self.texts = {
            k: examples[k]
            for k, times in Counter(k for k, _ in texts if k < self.span).items()
            if times > 4 * sum(isinstance(row.cells[k], float | complex) for row in usual)
        }
        self.needed = next((k + 1 for k in reversed(range(self.width)) if k not in self.texts), 0)

    def is_note(self, row: Row) -> bool:
        """Whether a row is a line of text, perhaps with a few numbers, and not a row of values or a piece of one."""
        if not row.count:
            return True
        if self.has_error(row):
            return False
        if self.stray_text(row) is not None and not any(isinstance(cell, float) and cell == cell for cell in row.cells):
            # Dashes stand among units for the columns that have none.
            return not row.kinds[complex]
        rare = 8 * self.openings[row.opening] <= self.commonest
        few = row.count <= max(min(self.count // 2, _MOST_MARKER_NUMBERS), 2)
        return bool(row.opening) and rare and few and (self.count > 2 or self.openings[""] == self.commonest)

    def has_error(self, row: Row) -> bool:
        """Whether a row would be one of values, but for a cell such as #DIV/0!."""
        column = self.stray_text(row)
        return column is not None and row.count > 0 and bool(_SPREADSHEET_ERROR.fullmatch(str(row.cells[column])))

    def stray_text(self, row: Row) -> int | None:
        """The first column of values in which a row has text."""
        cells = row.cells[: self.width] if row.kinds[str] else []
        return next((k for k, cell in enumerate(cells) if isinstance(cell, str) and k not in self.texts), None)


def _first_data_row(rows: list[Row], form: _Form, comments: Mapping[int, str]) -> int:
    start = 0
    for index, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if not row.extent and not row.prefix:
            continue
        own = 8 * form.openings[row.opening] > form.commonest
        if (row.count and not row.kinds[str] and (own or not row.prefix)) or form.has_error(row):
            break
        sparse = 2 * row.count <= form.count and (form.stray_text(row) is not None or row.count <= 2 or not own)
        # Headings 1, 2, 3, … follow their label. Text after such numbers is a damaged value.
        numbers = np.array([cell for cell in row.cells if isinstance(cell, float)])
        numbered = counts_up(numbers) and not isinstance(row.cells[row.extent - 1], str)
        # Rows of values that begin with a name have as many cells as the others.
        foreign = row.opening and not form.openings[row.opening] > 1 and form.openings[""] == form.commonest
        sentence = row.number in comments or (form.span == 1 and bool(re.match(r"\d+ +[^\W\d]", row.text)))
        if form.is_note(row) or sentence or sparse or numbered or (foreign and len(row.cells) != form.span):
            start = index + 1
        elif len(row.cells) == form.span and form.stray_text(row) is None:
            break
    return start


def _body(
    rows: list[Row], titles: list[Row], comments: Mapping[int, str], form: _Form
) -> tuple[list[Row], dict[int, str], list[int], list[Row]]:
    """The rows of values, the markers above some of them, which of those are no comments, and the footer."""
    end = len(rows)
    for index in reversed(range(len(rows))):
        row = rows[index]
        if row.opening and (form.is_note(row) or _SUMMARY.fullmatch(row.opening)):
            end = index
        elif row.extent:
            break
    # A frame's number or time may stand alone on the line above it.
    lone = [index for index, row in enumerate(rows[:end]) if len(row.cells) == row.count == 1] if form.count > 4 else []
    numbering = set(lone) if len(lone) > 1 and len(set(np.diff(lone))) == 1 and lone[0] == 0 else set()
    repeated = [title.cells for title in titles]
    body: list[Row] = []
    markers: dict[int, str] = {}
    breaks = []
    for index, row in enumerate(rows[:end]):
        if row.number - 1 in comments:
            markers[len(body)] = comments[row.number - 1]
        # A row whose every cell is text, such as #DIV/0!, stands for values.
        spoilt = row.kinds[str] >= form.width > 2 and row.cells not in repeated
        if (row.extent or row.prefix) and (index in numbering or form.is_note(row)) and not spoilt:
            markers[len(body)] = row.text
            # Headings may be repeated anywhere, as on each page.
            breaks += [len(body)] * (row.cells not in repeated[-2:] or row.extent < form.width)
        else:
            body.append(row)
    return body, markers, breaks, [row for row in rows[end:] if not row.count]


def _values(body: list[Row], form: _Form, place: str) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    is_complex = any(row.kinds[complex] for row in body)
    values = np.full((len(body), form.span), np.nan, dtype=np.complex128 if is_complex else np.float64)
    filled = np.zeros(values.shape, dtype=bool)
    faults = {}
    for index, row in enumerate(body):
        if not row.extent:
            continue
        if fault := _fault(row, form):
            faults[index] = f"{place} {row.number} {fault}"
        elif row.count == len(row.cells) == form.span:
            values[index], filled[index] = np.array(row.cells), True
        else:
            kept = [k for k, cell in enumerate(row.cells[: form.span]) if isinstance(cell, float | complex)]
            values[index, kept], filled[index, kept] = np.array([row.cells[k] for k in kept]), True
    values[:, list(form.texts)], filled[:, list(form.texts)] = np.nan, False
    return values, filled, faults


def _fault(row: Row, form: _Form) -> str | None:
    if (column := form.stray_text(row)) is not None:
        text = str(row.cells[column])[:40]
        return f'has "{text}" in column {column + 1}, which is not a number. Correct or empty it.'
    # Where the other rows end in a separator, one that does so a cell earlier has lost a value.
    short = len(row.cells) < form.needed or (row.extent < len(row.cells) == form.needed == form.width < form.span)
    if short or any(isinstance(cell, float | complex) for cell in row.cells[form.span :]):
        return f"has {row.extent} cells, and the others {form.width}. Write NaN for each missing value."
    return None
