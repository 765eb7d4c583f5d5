"""Which character stands between the cells of a text, and the cells of a line."""

import csv
import re

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.table import counts_up
from cem_fenicsx.io.data.units import unit_named

_NUMBER = re.compile(r"[-+−–(]*[\d.][-+−\d.eEdD]*[ij]?\)?")
# A number with a decimal comma, or with commas between its thousands and a decimal point.
_COMMA_NUMBER = re.compile(r"[-+−–]?(\d+,\d+([eE][-+]?\d+)?|[1-9]\d{0,2}(\.\d{3})+,\d+|[1-9]\d{0,2}(,\d{3})+\.\d+)")
# Names and units within cells, and the spaces within a complex number.
_TAGS = re.compile(
    r"(?<![\w.])[^\W\d][\w\[\]()]* ?[:=] ?(?=[-+.\d])|(?<=\d) ?(?:[^\W\d]{0,5}(?:V|A|Ω|(?i:ohms?|volts?))"
    r"(?i:[ _]?(?:[ad]c|rms|pp))?\b|deg\b|°)"
)
_SPACED_COMPLEX = re.compile(r"(?<=\d) ?([-+]) ?([\d.,]+(?:[eE][-+]?\d+)?) ?([ij])\b")
_WORD = re.compile(r'"[^"]*"|(?:[^\W\d][^ \t]*?(?: \d+)? ?[:=] +(?=[-+.\d]))?[^ \t]+(?: [(\[][^ \t()\[\]]+[)\]])?')


def is_numeric(line: str) -> bool:
    """Whether at least half of a line's words are numbers."""
    words = [word for word in re.split(r"[\s,;|\"']+", _bare(line[:2000])) if word and word.lower() != "nan"]
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) >= max(len(words), 1)


def find_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The character between the cells of the lines of numbers, or None for any white space."""
    sample = [line[:4000] for line in lines if is_numeric(line)]
    sample = sample or [line[:4000] for line in lines if re.search(r"\d[.,]\d", line)]
    # Settings such as "gain: 10" above the table have no say.
    plain = [line for line in sample if not _TAGS.search(line[:200])]
    sample = list(map(_bare, plain if 2 * sum(map(len, plain)) > sum(map(len, sample)) else sample))
    lengths = sorted(map(len, sample))
    usual = lengths[np.searchsorted(np.cumsum(lengths), sum(lengths) / 2)] if lengths else 0
    return _delimiter([line for line in sample if usual < 60 or 4 * len(line) > usual], decimal)


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line. Between spaces, a name, a unit or an imaginary part stays with its number."""
    if delimiter is not None:
        if '"' not in line:
            return line.split(delimiter)
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if not re.search(r"[^-+\d.,eE \t]", line):
        return line.split()
    # R quotes the names of its rows, which are numbers unless they are set.
    line = re.sub(r'^"(\d+)"(?= +[^"]*$)', r'"row \1"', line)
    if "  " in line.strip() and not _NUMBER.search(re.sub(r"[^\W\d]\w*[ .]?\d*", "", line)):
        # Headings that are aligned by several spaces may have single ones within them.
        return re.split(r"\s{2,}|\t", line.strip())
    if all(word == "-" or unit_named(word.strip("()[]")) for word in line.split()):
        return line.split()
    cells: list[str] = []
    for word in _WORD.findall(_SPACED_COMPLEX.sub(r"\1\2\3", line)):
        if cells and _continues(cells[-1], word):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _continues(cell: str, word: str) -> bool:
    """Whether a word belongs to the cell before it, as in `12 mV`, `Voltage mV` and `Real part`."""
    if re.search(r"(?:^|[:=] *)[-+−]?[\d.,]+(?:[eE][-+]?\d+)?$", cell):
        return bool(unit_named(word))
    name = not unit_named(cell.strip("()[]")) or cell in "UV"
    return bool(re.match(r"(?i)part(?![a-z])|in$", word)) or (name and len(word) > 1 and bool(unit_named(word)))


def _bare(line: str) -> str:
    return _SPACED_COMPLEX.sub("", _TAGS.sub("", line)) if re.search(r"[^-+\d.,;eE \t]", line) else line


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
        return "," if any(re.fullmatch(r'\s*"[^"]*"\s*', line) for line in sample) else None
    if any('","' in line for line in sample):
        return ","
    return None if _commas_are_within_numbers(unquoted, decimal) else ","


def _commas_are_within_numbers(lines: list[str], decimal: str | None) -> bool:
    words = [word for line in lines for word in line.split()]
    with_commas = [word for word in words if "," in word]
    if 10 * sum(not _COMMA_NUMBER.fullmatch(word) for word in with_commas) > len(with_commas):
        return False
    if decimal == "," or len(with_commas) > len(lines):
        return True
    pairs = [word.split(",") for word in with_commas]
    for part in ([pair[0] for pair in pairs], [pair[-1] for pair in pairs]):
        if all(map(str.isdecimal, part)) and counts_up(np.array(part, dtype=float)):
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
