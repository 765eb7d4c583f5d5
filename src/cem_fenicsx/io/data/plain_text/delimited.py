"""Text tables and logs, with commas, semicolons, tabs, bars or spaces between their cells."""

import csv
import re
from dataclasses import replace
from itertools import chain

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import notation
from cem_fenicsx.io.data.plain_text import labview
from cem_fenicsx.io.data.plain_text.cuts import blank_cut_numbers
from cem_fenicsx.io.data.plain_text.prefixes import peel
from cem_fenicsx.io.data.plain_text.separators import find_delimiter, is_numeric, split
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.cells import Row, tabulate
from cem_fenicsx.io.setup.tables.data import DataTable

_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?]?(\W|$))|%|//)\s*")


def read(text: str, options: DataTable) -> Table:
    """The table in a file's text."""
    if labview.recognises(text):
        text = labview.as_plain_table(text)
    lines, comments, remarks = _lines(text)
    peeled = [peel(line) for _, line in lines]
    delimiter = find_delimiter([rest for _, rest in peeled], options.decimal)
    try:
        words = [split(rest, delimiter) for _, rest in peeled]
    except csv.Error as error:
        raise InputError(f"the text is not a table ({error}). Save it as CSV.") from None
    natural = "," if delimiter == ";" else "."
    style = notation.detect(chain.from_iterable(words), stated=options.decimal, natural=natural)
    # What the setup says of the first cell outweighs its looks.
    unexplained = not (options.leading_amplitude or options.skip_rows or options.skip_columns)
    unended = bool(lines) and not text.endswith("\n") and text.endswith(peeled[-1][1])
    warnings = blank_cut_numbers(
        [(number, row) for (number, _), row in zip(lines, words, strict=True)],
        start=unexplained and not peeled[0][0] and lines[0][0] == 1 if lines else False,
        end=unended,
    )
    rows = [
        Row(number, style.row(row), label, line)
        for (number, line), (label, _), row in zip(lines, peeled, words, strict=True)
    ]
    table = tabulate(rows, comments)
    return replace(table, notes=table.notes + remarks, warnings=warnings, unended=unended)


def _lines(text: str) -> tuple[list[tuple[int, str]], dict[int, str], tuple[str, ...]]:
    """The numbered lines, the lines of comment, and the remarks at the ends of lines.

    A comment just above the numbers may hold headings, so it is among the lines too.
    """
    lines: list[tuple[int, str]] = []
    comments = {}
    remarks: dict[str, None] = {}
    begun = False
    for number, line in enumerate(text.removesuffix("\n").split("\n"), start=1):
        if mark := _COMMENT.match(line):
            comments[number] = comment = line[mark.end() :]
            if not begun and not is_numeric(comment) and not any(kept for _, kept in lines[:-1]):
                lines = [(number, comment)]
            continue
        begun = begun or is_numeric(line)
        values, hashed, remark = line.partition(" # ")
        lines.append((number, values))
        if hashed:
            remarks[remark] = None
    return lines, comments, tuple(remarks)
