"""Text tables and logs, with commas, semicolons, tabs, bars or spaces between their cells."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import notation
from cem_fenicsx.io.data.plain_text.cuts import blank_cut_number
from cem_fenicsx.io.data.plain_text.prefixes import peel
from cem_fenicsx.io.data.plain_text.printed import SKIPPED
from cem_fenicsx.io.data.plain_text.separators import find_delimiter, is_numeric, split
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.cells import Row, first_rows, tabulate
from cem_fenicsx.io.setup.tables.data import DataTable

_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?]?(\W|$))|%|//)\s*")


def read(blocks: Iterable[str], options: DataTable) -> Table:
    """The table in a text that comes in blocks of whole lines."""
    text, warnings = _Text(), list[str]()
    lines = ((number, line, *peel(line)) for number, line in text.lines(blocks))
    head = first_rows(lines, lambda line: len(line[1]) // 8 + bool(line[1]))
    delimiter = find_delimiter([rest for *_, rest in head], options.decimal)

    def rows() -> Iterator[Row]:
        words = [split(rest, delimiter) for *_, rest in head]
        style = notation.detect(chain(*words), stated=options.decimal, natural="," if delimiter == ";" else ".")
        # What the setup says of the first cell outweighs its looks.
        explained = options.leading_amplitude or options.skip_rows or options.skip_columns
        if head and head[0][0] == 1 and not head[0][2] and not explained:
            warnings.extend(blank_cut_number(words, 1, side=0))
        recent: deque[list[str]] = deque(maxlen=len(head))
        cells = chain(zip(head, words, strict=True), ((line, split(line[3], delimiter)) for line in lines))
        for (number, line, label, rest), row in cells:
            recent.appendleft(row)
            if number == text.unended and line.endswith(rest):
                warnings.extend(blank_cut_number(list(recent), number, side=-1))
            yield Row(number, style.row(row), label, line)

    try:
        table = tabulate(rows(), text.comments, "line")
    except csv.Error as error:
        raise InputError(f"the text is not a table ({error}). Save it as CSV.") from None
    return replace(table, notes=(*table.notes, *text.remarks), warnings=tuple(warnings), unended=bool(text.unended))


class _Text:
    """The comments, the remarks at the ends of lines, and the number of a last line without its end, so far."""

    def __init__(self) -> None:
        self.comments: dict[int, str] = {}
        self.remarks: dict[str, None] = {}
        self.unended = 0

    def lines(self, blocks: Iterable[str]) -> Iterator[tuple[int, str]]:
        """The numbered lines. A comment just above the numbers may hold headings, so it is among them."""
        held: list[tuple[int, str]] = []
        begun = False
        for number, ended in enumerate((line for block in blocks for line in re.findall(r".*\n|.+", block)), start=1):
            line = ended.removesuffix("\n")
            if mark := _COMMENT.match(line):
                self.comments[number] = comment = line[mark.end() :]
                if not begun and not is_numeric(comment) and not any(kept for _, kept in held[:-1]):
                    held = [(number, comment)]
            elif line != SKIPPED:
                values, hashed, remark = line.partition(" # ")
                if hashed:
                    self.remarks[remark] = None
                self.unended = number if values == ended else 0
                held.append((number, values))
                if begun := begun or is_numeric(line):
                    yield from held
                    held = []
        yield from held
