"""Numbers as people write them: decimal commas, separators between cells, and numbers that were cut short."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.headings import MEASURED, meaning_of
from cem_fenicsx.io.data.table import counts_up
from cem_fenicsx.io.data.units import unit_named


class Tagged(NamedTuple):
    """A number that shares its cell with a name or a unit, as in `ch3: 0.5` and `12 mV`."""

    number: float | complex
    name: str
    unit: str
    text: str


# None is an empty cell, and NaN one that says that its value is missing.
type Cell = float | complex | Tagged | str | None

# The patterns of all readers of text are built from these. A `NUMBER` has either decimal mark, and a `DECIMAL` a point.
EXPONENT = r"(?:[eEdD][-+]?\d+)?"
NUMBER = rf"[-+−–]?(?:\d[\d.,]*|[.,]\d+){EXPONENT}"
DECIMAL = rf"-?\d*\.\d+{EXPONENT}"

_MISSING = {"na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--", "—", "?"}
_PLAIN = str.maketrans("−–－．\u00a0\u202f\u2009’", "---.   '")
_OTHER = {".": ",", ",": "."}
_UNGROUPED = {mark: re.compile(rf"[+-]?\d*[{mark}]\d*{EXPONENT}") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TAGGED = re.compile(
    r"(?:([^\W\d][^:=]{0,40}?)\s*[:=]\s*|([^\W\d][^:=]{0,40}?) +(?=[-+]\d|\d+[.,]\d{3}))?"
    rf"({NUMBER}(?:(?=[-+]){NUMBER}[ij])?|(?i:nan)) ?"
    r"([^\W\d]+(?: [AD]C| rms)?|[°%㎀-㏟])?"
)


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark, and whether the other mark is known to separate thousands."""

    decimal: str = "."
    grouped: bool = False

    def row(self, texts: list[str]) -> list[Cell]:
        """The cells of one row."""
        # Nearly every row holds plain numbers after its first cells, and this is several times faster.
        joined = "\n".join(texts[2:-1])
        if joined and "_" not in joined and _OTHER[self.decimal] not in joined:
            with suppress(ValueError):
                inner = map(float, joined.replace(",", ".").split("\n"))
                return [*map(self.cell, texts[:2]), *inner, self.cell(texts[-1])]
        return list(map(self.cell, texts))

    def cell(self, text: str) -> Cell:
        """The number that `text` spells, or else the text itself."""
        if "_" not in text and _OTHER[self.decimal] not in text:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        text = _tidy(text)
        if not text:
            return None
        if text.lower() in _MISSING:
            return math.nan
        if (number := self._number(text)) is not None:
            return number
        name, digits, unit = _untagged(text)
        if (name or unit) and (number := self._number(digits)) is not None:
            return Tagged(number, name, unit, text)
        return text

    def _number(self, text: str) -> float | complex | None:
        digits = text
        if _GROUPED[self.decimal].fullmatch(text) and (self.grouped or not _EITHER.fullmatch(text)):
            digits = re.sub(f"[{_OTHER[self.decimal]} ']", "", text)
        if _OTHER[self.decimal] in digits or "_" in digits:
            return None
        # Fortran writes 1D-3, MATLAB 1+2i, and LabVIEW 1 +2 i.
        digits = re.sub(r"(?<=\d)[dD](?=[+-]\d)|(\.\d*)[dD](?=\d)", r"\1e", digits.replace(",", "."))
        try:
            if re.search(r"\d ?[ij]\)?$", digits):
                return complex(re.sub(r"i(?=\)?$)", "j", digits.replace(" ", "")).replace("+-", "-"))
            return float(digits)
        except ValueError:
            return None


def detect(texts: Iterable[str], *, stated: str | None, natural: str | None) -> Notation:
    """The notation of a file's cells.

    Args:
        texts: The cells.
        stated: The decimal mark that the setup gives.
        natural: The mark that goes with the file's delimiter, for when the numbers do not tell.
    """
    votes = dict.fromkeys(_OTHER, 0)
    undecided, grouped = None, False
    for text in (_untagged(_tidy(text))[1] for text in texts):
        if text.endswith(("i", "j", "j)")) and (part := re.search(r"\d+[.,]\d+", text)):
            text = part[0] + "e0"
        if _EITHER.fullmatch(text):
            undecided = text
            continue
        for mark, other in _OTHER.items():
            if _GROUPED[mark].fullmatch(text) and other in text:
                votes[mark] += 1
                grouped = True
            elif _UNGROUPED[mark].fullmatch(text) or (mark in text and _GROUPED[mark].fullmatch(text)):
                votes[mark] += 1
        if sum(votes.values()) > 2000:
            break
    if stated:
        return Notation(stated, grouped or not any(votes.values()))
    if any(votes.values()) or undecided is None:
        return Notation(max(votes, key=votes.__getitem__), grouped)
    if undecided[-4] != natural:
        raise InputError(
            f'in "{undecided}" the "{undecided[-4]}" may mark decimals or thousands. '
            'Set [data] decimal = "." or "," to the decimal mark.'
        )
    return Notation(undecided[-4])


def _tidy(text: str) -> str:
    # A spreadsheet marks a number kept as text with a leading apostrophe.
    text = text.translate(_PLAIN).replace("\u200b", "").strip()
    return text if re.search("^-?[ZUV]['\"]+$", text) else text.strip("\"'").strip()


def _untagged(text: str) -> tuple[str, str, str]:
    """A cell's name, number and unit."""
    match = _TAGGED.fullmatch(text)
    if not match or (match[4] and not unit_named(match[4])):
        return "", text, ""
    return match[1] or match[2] or "", match[3], match[4] or ""


_NUMERAL = re.compile(r"[-+−–(]*[\d.][-+−\d.eEdD]*[ij]?\)?")
# A number with a decimal comma, or with commas between its thousands and a decimal point.
_COMMA_NUMBER = re.compile(rf"[-+−–]?(\d+,\d+{EXPONENT}|[1-9]\d{{0,2}}((\.\d{{3}})+,|(,\d{{3}})+\.)\d+)")
# Names and units within cells, and the spaces within a complex number.
_TAGS = re.compile(
    r"(?<![\w.])[^\W\d][\w\[\]()]* ?[:=] ?(?=[-+.\d])|(?<=\d) ?(?:[^\W\d]{0,5}(?:V|A|Ω|(?i:ohms?|volts?))"
    r"(?i:[ _]?(?:[ad]c|rms|pp))?\b|deg\b|°)"
)
_SPACED_COMPLEX = re.compile(rf"(?<=\d) ?([-+]) ?((?![-+]){NUMBER}) ?([ij])\b")
_WORD = re.compile(r'"[^"]*"|(?:[^\W\d][^ \t]*?(?: \d+)? ?[:=] +(?=[-+.\d]))?[^ \t]+(?: [(\[][^ \t()\[\]]+[)\]])?')


def is_numeric(line: str) -> bool:
    """Whether at least half of a line's words are numbers."""
    words = [word for word in re.split(r"[\s,;|\"']+", _bare(line[:2000])) if word and word.lower() != "nan"]
    return 2 * sum(bool(_NUMERAL.fullmatch(word)) for word in words) >= max(len(words), 1)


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
        if '"' not in line and delimiter != " ":
            return line.split(delimiter)
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"the text is not a table ({error}). Save it as CSV.") from None
    if not re.search(r"[^-+\d.,eE \t]", line):
        return line.split()
    # R quotes the names of its rows, which are numbers unless they are set.
    line = re.sub(r'^"(\d+)"(?= +[^"]*$)', r'"row \1"', line)
    if "  " in line.strip() and not _NUMERAL.search(re.sub(r"[^\W\d]\w*[ .]?\d*", "", line)):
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
    if re.search(rf"(?:^|[:=] *){NUMBER}$", cell):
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


_CUT_NUMBER = re.compile(r"\s*(?:[^\W\d][^:=]*[:=]\s*)?([-+]?\d*(?:([.,])(\d*))?(?:[eE]([-+]?\d*))?) ?([^\W\d]*)\s*")
_SAMPLE = 500
_LEAST_SAMPLE = 12


def blank_cut_number(rows: list[list[str]], line: int, *, side: int) -> tuple[str, ...]:
    """Make NaN, in place, of the file's first (`side` 0) or last (-1) number if it is unlike the others, and say so.

    `rows` are the cells of the `line` with that number, and then those of the lines next to it. A cut shows
    if all other numbers have equally many decimals, or if it leaves at most three digits.
    """
    if not (cells := rows[0]):
        return ()
    cell, rest = cells[side].strip(), rows[1:_SAMPLE]
    above = [row[side % len(cells)].strip() for row in rest if 0 <= len(row) - len(cells) <= 2]
    column = list(filter(_value, above))
    others = column if len(cells) < _LEAST_SAMPLE <= len(column) else list(filter(_value, cells[1:-1])) + column
    if len(others) < _LEAST_SAMPLE:
        others += [other for row in rest if len(row) == len(cells) for other in row[1:-1] if _value(other)]
    numeral = _CUT_NUMBER.fullmatch(cell) and (re.search(r"\d", cell) or cell in ("", "-"))
    no_value = len(column) < 2 and any(_heads_no_values(text) for text in above[-3:] if not _value(text))
    if len(others) < _LEAST_SAMPLE or not numeral or no_value:
        return ()
    # A title, or headings that number the columns, may begin with a whole number too.
    if side == 0 and (_form(cell)[2] or (len(cells) > 1 and _value(cells[1]) == _value(cell) + 1)):
        return ()
    # In a series of wide rows, the rows nearby show what the value should be.
    near = column[:5] if len(cells) > 3 * _LEAST_SAMPLE else []
    if not (_lost_tail if side else _lost_head)(cell, others, column) and not _strays(cell, near, side):
        return ()
    cells[side] = "nan"
    cut = f'"{cell}" in line {line} seems to be cut short, so that value is left out.'
    return (f"The file {'ends' if side else 'begins'} within a number: {cut}",)


def may_be_cut(column: list[str], line: int) -> tuple[str, ...]:
    """A warning if the last number of a column, with which a file ends in that line, is short enough to have a rest."""
    *others, last = (cell.strip() for cell in column)
    if not others or not all(map(_CUT_NUMBER.fullmatch, column)):
        return ()
    forms = set(map(_form, others))
    shorter = forms != {_form(last)} and _digits(last) < np.median(list(map(_digits, others)))
    if shorter or (last.isdecimal() and 0 < 10 * int(last) <= max(map(_value, others))):
        return (f'The file ends with "{last}" in line {line} and no line break, so that number may be cut short.',)
    return ()


def _heads_no_values(heading: str) -> bool:
    meaning = meaning_of(heading.strip('"'))
    return meaning.role not in (None, *MEASURED) or meaning.quantity == "current"


def _value(cell: str) -> float:
    """The number, or zero for anything else."""
    match = _CUT_NUMBER.fullmatch(cell)
    try:
        return float(match[1].replace(",", ".").rstrip("eE+-")) if match else 0.0
    except ValueError:
        return 0.0


def _form(cell: str) -> tuple[int, int, int]:
    """The numbers of decimals and of digits in the exponent, or -1 where there are none, and of letters in the unit."""
    match = _CUT_NUMBER.fullmatch(cell)
    assert match
    return len(match[3]) if match[2] else -1, -1 if match[4] is None else len(match[4].lstrip("+-")), len(match[5])


def _digits(cell: str) -> int:
    return len(re.sub(r"[eE].*|\D", "", cell).lstrip("0"))


def _lost_tail(cell: str, others: list[str], column: list[str]) -> bool:
    if not cell:
        return len(column) > 1
    form, forms = _form(cell), Counter(map(_form, others))
    if not cell[-1].isdecimal() and not form[2]:
        return not any(other.strip()[-1] in ".," for other in others)
    if len(column) > 1 and set(map(_form, column)) == {form}:
        return False
    if not form[2] and all(letters for _, _, letters in forms):
        return True
    usual, times = forms.most_common(1)[0]
    if times >= 0.9 * len(others) and usual[0] > 0 and form not in map(_form, column):
        return form[:2] < usual[:2] and (cell != "0" or bool(column))
    if form[1] < 0 and any(exponent >= 0 for _, exponent, _ in forms):
        return abs(_value(cell)) > max(abs(_value(other)) for other in others)
    # Where trailing zeros are dropped, only a number with far fewer digits than any other stands out.
    digits = sorted(map(_digits, others))
    fewer = _digits(cell) < min(digits[0], digits[len(digits) // 2] - 1, 4)
    return usual[0] > 0 and fewer and cell not in (*column, *(() if column else ("0", "0.0")))


def _lost_head(cell: str, others: list[str], column: list[str]) -> bool:
    # Among decimals, a first column of whole numbers is a counter or a clock.
    whole = [_form(other)[0] < 0 for other in others]
    if not re.match(r"[\d.,]", cell) or any(_form(other)[0] < 0 for other in column[:3]) or np.mean(whole) > 0.05:
        return False
    if cell[0] in ".,":
        return not any(other.strip()[0] in ".," for other in others)
    return _form(cell)[0] < 0 and cell != "0" and bool(column)


def _strays(cell: str, near: list[str], side: int) -> bool:
    """Whether the cell is shorter than those of a steady column, and far from their value."""
    if not cell or not near or len(cell) >= min(map(len, near)):
        return False
    values = np.array(list(map(_value, near)))
    usual = np.median(values)
    clock = side == 0 and _value(cell) >= 0 and (np.diff([_value(cell), *values]) > 0).all()
    return not clock and bool(np.ptp(values) < 0.6 * abs(usual) < abs(_value(cell) - usual))
