"""Sorts the rows of a text or a worksheet into titles, headings, values, markers, footers and damaged rows."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.notation import Cell
from cem_fenicsx.io.data.table import Table, counts_up
from cem_fenicsx.io.data.tables.header import Tags, column_headings
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_MAX_TITLE_ROWS = 200
_MOST_MARKER_NUMBERS = 4
# The rows that show a table's form: so many, or fewer if they hold so many cells.
_SAMPLE_ROWS, _LEAST_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 8, 2**16
SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average)\W*")
_MARKER = re.compile(r"(?:end|eo[flt]|start|begin|new|next|frame|scan|sweep|done|of|\W)+")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]")


class Row:
    """The cells of a line, with its number in the file, the label that was printed before them, and its text.

    Attributes:
        kinds: The types of the cells.
        count: The number of numbers.
        extent: The number of cells up to the last one that is not empty.
    """

    def __init__(self, number: int, cells: list[Cell], prefix: str = "", text: str = "") -> None:
        self.number, self.cells, self.prefix, self.text = number, cells, prefix, text
        self.kinds = list(map(type, cells))
        self.count = len(cells) - self.kinds.count(str) - self.kinds.count(type(None))
        self.extent = len(cells)
        while self.extent and cells[self.extent - 1] is None:
            self.extent -= 1

    @property
    def label(self) -> str:
        """All of the row's text."""
        texts = [cell for cell in self.cells if isinstance(cell, str)] if str in self.kinds else []
        return " ".join([self.prefix, *texts]).strip()

    @property
    def opening(self) -> str:
        """The text before the first number, without its digits. Rows of one kind share it."""
        first = next((cell for cell in self.cells if cell is not None), None)
        text = self.prefix + (first if isinstance(first, str) else "")
        return text and (re.sub(r"[\d\s]+", "", text) or "0")


def first_rows[T](rows: Iterator[T], size: Callable[[T], int]) -> list[T]:
    """Take the rows that show a table's form, given the `size` of each in cells. Empty ones do not count."""
    taken, count, cells = [], 0, 0
    for row in rows:
        taken.append(row)
        count, cells = count + bool(size(row)), cells + size(row)
        if count >= _SAMPLE_ROWS or (count >= _LEAST_SAMPLE_ROWS and cells - size(taken[0]) >= _SAMPLE_CELLS):
            break
    return taken


def tabulate(rows: Iterator[Row], comments: Mapping[int, str], noun: str) -> Table:
    """The table in rows of cells, of which only the first are held at once. `comments` are by their line's number."""
    head = first_rows(rows, lambda row: row.count)
    tags = Tags([row.cells for row in _fullest(head)], [row.cells for row in head[:_MAX_TITLE_ROWS]])

    def settled(row: Row) -> Row:
        return Row(row.number, tags.settled(row.cells), row.prefix, row.text) if tags.concern(row.kinds) else row

    head = list(map(settled, head))
    form = _Form(head)
    start = _first_data_row(head, form, comments)
    titles = [row for row in head[:start] if row.extent or row.prefix]
    body = _Body(form, titles, head[start:], comments, noun)
    footer = body.take(chain(head[start:], map(settled, rows)))
    values, filled = body.arrays()
    stamped = any(row.prefix for row in head[start:] if row.number in (body.lines[0], body.lines[-1]))
    cells = [row.cells for row in titles]
    headings, used = column_headings(cells, tags.headings, form.texts, form.width, form.span, stamped)
    notes = [row.text for row in titles[: len(titles) - used] + footer if row in titles or not row.count]
    taken = {row.number for row in titles}
    return Table(
        *(values, filled, headings, tuple(body.labels), np.array(body.lines), noun, form.texts, body.faults),
        markers=({0: titles[-1].text} if titles else {}) | body.markers,
        breaks=tuple(body.breaks),
        notes=(*notes, *(comment for number, comment in comments.items() if number not in taken)),
        skipped={row.number: row.text for row in titles + footer if row.number not in comments} | body.skipped,
    )


def _fullest(rows: list[Row]) -> list[Row]:
    """The rows with so many numbers that they are not notes above the table."""
    if not (sample := [row for row in rows if row.count]):
        texts = (cell for row in reversed(rows) for cell in reversed(row.cells) if isinstance(cell, str))
        if text := next((text for text in texts if re.search(r"\d\.\d|\d,\d", text)), None):
            raise InputError(f'no cell is a number, as "{text[:40]}" is not. Write plain numbers, with separators.')
        raise InputError("the file holds no numbers, or all are missing. Check the file, and its separators.")
    counts = sorted(row.count for row in sample)
    usual = counts[np.searchsorted(np.cumsum(counts), sum(counts) // 2, side="right")]
    return [row for row in sample if 2 * row.count > usual]


class _Form:
    """What the rows of values have in common."""

    def __init__(self, head: list[Row]) -> None:
        rows = _fullest(head)
        lengths = Counter(len(row.cells) for row in rows)
        self.span = max(lengths, key=lambda length: (lengths[length], length))
        usual = [row for row in rows if len(row.cells) >= self.span]
        self.width = min(self.span, max(row.extent for row in usual))
        self.count = max(row.count for row in usual if len(row.cells) == self.span)
        self.openings = Counter(row.opening for row in rows)
        self.commonest = max(self.openings.values())
        texts = [
            (k, cell) for row in usual if str in row.kinds for k, cell in enumerate(row.cells) if type(cell) is str
        ]
        examples = dict(reversed(texts))
        self.texts = {
            k: examples[k]
            for k, times in Counter(k for k, _ in texts if k < self.span).items()
            if times > 4 * sum(isinstance(row.cells[k], float | complex) for row in usual)
        }
        places = defaultdict(list)
        for k, row in enumerate(row for row in head if row.extent):
            places[self._stamped_text(row)].append(k)
        # A word such as ERROR stands for values, unless it comes as regularly as the end of a frame does.
        self._markers = {
            text
            for text, found in places.items()
            if text is not None and (_MARKER.fullmatch(text) or _regular(np.diff(found)))
        }
        self.needed = next((k + 1 for k in reversed(range(self.width)) if k not in self.texts), 0)

    def is_note(self, row: Row) -> bool:
        """Whether a row is a line of text, perhaps with a few numbers, and not a row of values or a piece of one."""
        if not row.count or (self._markers and self._stamped_text(row) in self._markers):
            return True
        if (row.count == len(row.cells) and not row.prefix) or self.has_error(row):
            return False
        if self.stray_text(row) is not None and not any(isinstance(cell, float) and cell == cell for cell in row.cells):
            # Dashes stand among units for the columns that have none.
            return complex not in row.kinds
        rare = 8 * self.openings[row.opening] <= self.commonest
        few = row.count <= max(min(self.count // 2, _MOST_MARKER_NUMBERS), 2)
        return bool(row.opening) and rare and few and (self.count > 2 or self.openings[""] == self.commonest)

    def _stamped_text(self, row: Row) -> str | None:
        """The words, without digits, of a row that has only a logger's time or counter before them."""
        if not 0 < row.count <= 3 or float not in row.kinds:
            return None
        first = row.kinds.index(float)
        end = next((k for k in range(first, len(row.kinds)) if row.kinds[k] is not float), len(row.kinds))
        text, stamps = " ".join(str(cell) for cell in row.cells[end:] if cell is not None), end - first
        # The words may number the frame, but a label in its own column is followed by values.
        if (
            stamps >= min(self.count, 3)
            or row.count > stamps + (end not in self.texts)
            or {*range(first)} - {*self.texts}
        ):
            return None
        if re.match(r"[-+.]*\d|nan|#[A-Z]", text) or (not text and self.count <= 4):
            return None
        return re.sub(r"[\d\s]+", "", text).lower()

    def has_error(self, row: Row) -> bool:
        """Whether a row would be one of values, but for a cell such as #DIV/0!."""
        column = self.stray_text(row)
        return column is not None and row.count > 0 and bool(_SPREADSHEET_ERROR.fullmatch(str(row.cells[column])))

    def stray_text(self, row: Row) -> int | None:
        """The first column of values in which a row has text."""
        cells = row.cells[: self.width] if str in row.kinds else []
        return next((k for k, cell in enumerate(cells) if isinstance(cell, str) and k not in self.texts), None)


def _regular(steps: np.ndarray) -> bool:
    return len(steps) > 1 and np.median(steps) > 2 and np.mean(steps == np.median(steps)) > 0.6


def _first_data_row(rows: list[Row], form: _Form, comments: Mapping[int, str]) -> int:
    start = 0
    for index, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if not row.extent and not row.prefix:
            continue
        own = 8 * form.openings[row.opening] > form.commonest
        if (row.count and str not in row.kinds and (own or not row.prefix)) or form.has_error(row):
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


class _Body:
    """The rows of values, packed as they come, and the lines of text among them."""

    def __init__(self, form: _Form, titles: list[Row], head: list[Row], comments: Mapping[int, str], noun: str) -> None:
        self._form, self._titles, self._comments, self._noun = form, [row.cells for row in titles], comments, noun
        # A frame's number or time may stand alone on the line above it.
        lone = [k for k, row in enumerate(head) if len(row.cells) == row.count == 1 and not row.opening]
        self._numbered = form.count > 4 and len(set(np.diff(lone))) == 1 and lone[0] == 0
        # Short numbers are mostly whole, and single precision holds those in less room than their text.
        self._type: np.dtype = np.dtype(np.float32)
        self._values, self._filled, self.lines, self.breaks = bytearray(), bytearray(), array("i"), array("i")
        self.labels: list[str] = []
        self.markers: dict[int, str] = {}
        self.faults: dict[int, str] = {}
        self.skipped: dict[int, str] = {}

    def take(self, rows: Iterable[Row]) -> list[Row]:
        """Add the rows, and return the footer."""
        footer: list[Row] = []
        for row in rows:
            footer.append(row)
            closing = row.opening and (self._form.is_note(row) or SUMMARY.fullmatch(row.opening))
            if not closing and (row.extent or len(footer) == 1):
                for each in footer:
                    self._add(each)
                footer = []
        return footer

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells are filled."""
        values = np.frombuffer(self._values, self._type).reshape(-1, self._form.span)
        filled = np.frombuffer(self._filled, bool).reshape(values.shape)
        values[:, list(self._form.texts)], filled[:, list(self._form.texts)] = np.nan, False
        if not filled.any():
            advice = "every row has text among its numbers. Leave only numbers below the headings."
            raise InputError(next(iter(self.faults.values()), advice))
        return values, filled

    def _add(self, row: Row) -> None:
        form, index = self._form, len(self.lines)
        if row.number - 1 in self._comments:
            self.markers[index] = self._comments[row.number - 1]
        # A row whose every cell is text, such as #DIV/0!, stands for values.
        spoilt = row.kinds.count(str) >= form.width > 2 and row.cells not in self._titles
        lone = self._numbered and len(row.cells) == row.count == 1
        if (row.extent or row.prefix) and (lone or form.is_note(row)) and not spoilt:
            self.markers[index] = self.skipped[row.number] = row.text
            # Headings may be repeated anywhere, as on each page.
            self.breaks.extend([index] * (row.cells not in self._titles[-2:] or row.extent < form.width))
            return
        if fault := row.extent and _fault(row, form):
            self.faults[index] = f"{self._noun} {row.number} {fault}"
        cells, filled = [] if fault else row.cells, b"\1" * form.span
        if not row.count == len(cells) == form.span:
            cells = [None if isinstance(cell, str) else cell for cell in (cells + [None] * form.span)[: form.span]]
            filled = bytes([cell is not None for cell in cells])
        numbers = np.array(cells, dtype=complex if complex in row.kinds else float)
        if numbers.dtype != self._type:
            exact = self._type == np.float32 and np.array_equal(
                numbers.real.astype(np.float32), numbers, equal_nan=True
            )
            if not exact and (wider := np.promote_types(self._type, numbers.dtype)) != self._type:
                self._values, self._type = bytearray(np.frombuffer(self._values, self._type).astype(wider).data), wider
            numbers = (numbers.real if exact else numbers).astype(self._type)
        self._values += numbers.tobytes()
        self._filled += filled
        self.lines.append(row.number)
        self.labels.append(row.label)
        if len(self._values) > 2 * MAX_DATA_FILE_BYTES:
            raise InputError(f"a table of {index} × {form.span} cells is too large. Save fewer frames a file.")


def _fault(row: Row, form: _Form) -> str | None:
    if (column := form.stray_text(row)) is not None:
        text = str(row.cells[column])[:40]
        return f'has "{text}" in column {column + 1}, which is not a number. Correct or empty it.'
    # Where the other rows end in a separator, one that does so a cell earlier has lost a value.
    short = len(row.cells) < form.needed or (row.extent < len(row.cells) == form.needed == form.width < form.span)
    if short or any(isinstance(cell, float | complex) for cell in row.cells[form.span :]):
        return f"has {row.extent} cells, and the others {form.width}. Write NaN for each missing value."
    return None
