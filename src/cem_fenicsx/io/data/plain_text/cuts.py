"""Numbers that lost digits because a log began or ended in the middle of them.

Such a cut is detected if all other numbers have equally many decimals, or if it leaves at most three digits.
"""

import re
from collections import Counter

import numpy as np

from cem_fenicsx.io.data.headings import MEASURED, meaning_of

_NUMBER = re.compile(r"\s*(?:[^\W\d][^:=]*[:=]\s*)?([-+]?\d*(?:([.,])(\d*))?(?:[eE]([-+]?\d*))?) ?([^\W\d]*)\s*")
_SAMPLE = 500
_LEAST_SAMPLE = 12


def blank_cut_number(rows: list[list[str]], line: int, *, side: int) -> tuple[str, ...]:
    """Make NaN, in place, of the file's first (`side` 0) or last (-1) number if it is unlike the others, and say so.

    `rows` are the cells of the `line` with that number, and then those of the lines next to it.
    """
    if not (cells := rows[0]):
        return ()
    cell, rest = cells[side].strip(), rows[1:_SAMPLE]
    above = [row[side % len(cells)].strip() for row in rest if 0 <= len(row) - len(cells) <= 2]
    column = list(filter(_value, above))
    others = column if len(cells) < _LEAST_SAMPLE <= len(column) else list(filter(_value, cells[1:-1])) + column
    if len(others) < _LEAST_SAMPLE:
        others += [other for row in rest if len(row) == len(cells) for other in row[1:-1] if _value(other)]
    numeral = _NUMBER.fullmatch(cell) and (re.search(r"\d", cell) or cell in ("", "-"))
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


def _heads_no_values(heading: str) -> bool:
    meaning = meaning_of(heading.strip('"'))
    return meaning.role not in (None, *MEASURED) or meaning.quantity == "current"


def _value(cell: str) -> float:
    """The number, or zero for anything else."""
    match = _NUMBER.fullmatch(cell)
    try:
        return float(match[1].replace(",", ".").rstrip("eE+-")) if match else 0.0
    except ValueError:
        return 0.0


def _form(cell: str) -> tuple[int, int, int]:
    """The numbers of decimals and of digits in the exponent, or -1 where there are none, and of letters in the unit."""
    match = _NUMBER.fullmatch(cell)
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
