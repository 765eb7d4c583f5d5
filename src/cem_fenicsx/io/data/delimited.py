"""Text tables, with commas, semicolons, tabs, bars or spaces between their cells."""

import csv
import re
from itertools import chain

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import notation
from cem_fenicsx.io.data.cells import tabulate
from cem_fenicsx.io.data.table import Table, counts_up
from cem_fenicsx.io.setup.tables.data import DataTable

_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?]?(\W|$))|%|//)\s*")
_SAMPLE_LINES = 2000
_NUMBER = re.compile(r"[-+−–(]*[\d.][-+−\d.eEdD]*[ij]?\)?")
# A number with a decimal comma, or with commas between its thousands and a decimal point.
_COMMA_NUMBER = re.compile(r"[-+−–]?(\d+,\d+([eE][-+]?\d+)?|[1-9]\d{0,2}(\.\d{3})+,\d+|[1-9]\d{0,2}(,\d{3})+\.\d+)")


def read(text: str, options: DataTable) -> Table:
    """The table in a file's text."""
    lines = _content_lines(text)
    sample = [line for _, line in lines[:_SAMPLE_LINES] if _is_numeric(line)]
    delimiter = _delimiter(sample, options.decimal)
    try:
        rows = [(number, _split(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"the text is not a table ({error}). Save it as CSV.") from None
    style = notation.detect(
        chain.from_iterable(cells for _, cells in rows),
        stated=options.decimal,
        natural="," if delimiter == ";" else ".",
    )
    return tabulate([(number, list(map(style.cell, cells))) for number, cells in rows])


def _content_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines without comments, except for one just above the numbers, which may hold headings."""
    lines: list[tuple[int, str]] = []
    begun = False
    for number, line in enumerate(text.removesuffix("\n").split("\n"), start=1):
        if mark := _COMMENT.match(line):
            if not begun and not _is_numeric(line[mark.end() :]) and not any(kept for _, kept in lines[:-1]):
                lines = [(number, line[mark.end() :])]
            continue
        begun = begun or _is_numeric(line)
        lines.append((number, line.partition(" #")[0] if " # " in line else line))
    return lines


def _is_numeric(line: str) -> bool:
    """Whether at least half of a line's words are numbers."""
    words = [word for word in re.split(r"[\s,;|\"']+", line[:2000]) if word and word.lower() != "nan"]
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) >= max(len(words), 1)


def _delimiter(sample: list[str], decimal: str | None) -> str | None:
    """The character between cells, or None for any white space."""
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    for mark in ";|\t":
        if 2 * sum(mark in (line.strip() if mark == "\t" else line) for line in unquoted) > len(sample):
            # Tabs may only pad a table of commas, or stand among spaces that align columns.
            padding = mark == "\t" and any(re.search(r",\t|\d +[-+]?\d+\.", line) for line in unquoted)
            if not padding:
                return mark
    if not any("," in line for line in unquoted):
        return "," if any('"' in line and len(line.split('"')) == 3 for line in sample) else None
    return None if _commas_are_within_numbers(unquoted, decimal) else ","


def _commas_are_within_numbers(lines: list[str], decimal: str | None) -> bool:
    words = [word for line in lines for word in line.split()]
    with_commas = [word for word in words if "," in word]
    if 10 * sum(not _COMMA_NUMBER.fullmatch(word) for word in with_commas) > len(with_commas):
        return False
    if decimal == "," or len(with_commas) > len(lines):
        return True
    pairs = [word.split(",") for word in with_commas]
    if all(pair[0].isdecimal() for pair in pairs) and counts_up(np.array([float(pair[0]) for pair in pairs])):
        return False
    if any("." in word for word in with_commas):
        return True
    if decimal == ".":
        return False
    # Two whole numbers would not be written as -0,5 or 1,05 or 1,5e-3.
    if any(re.search(r"^[-−]0,|,0\d|[eE]", word) for word in with_commas):
        return True
    raise InputError(
        f'"{with_commas[0][:40]}" may be one number with a decimal comma, or two numbers. '
        'Set [data] decimal = "," for one, or decimal = "." for two.'
    )


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # A unit in brackets belongs to the heading before it.
        return re.findall(r'"[^"]*"|[^ \t]+(?: [(\[]\w+[)\]])?', line)
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
