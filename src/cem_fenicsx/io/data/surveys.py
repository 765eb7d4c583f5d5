"""The files of resistivity surveys: the unified format of BERT and pyGIMLi, ResIPy's protocol.dat, and CRTomo's .crt.

Each is a counted list of rows with four electrodes and a transfer resistance. This module finds the rows, and what each
format says of its columns. From there on, `survey_columns` reads all three alike.
"""

import json
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.io.data.headings import electrode_columns, resembles_unit
from cem_fenicsx.io.data.notation import NUMBER, Notation, may_be_cut, split
from cem_fenicsx.io.data.survey_columns import HALF_SPACE, NO_VALUES, Survey, SurveyColumns, headed, stated
from cem_fenicsx.io.data.text_tables import SKIPPED, read_text
from cem_fenicsx.io.data.units import coordinates, length_named, name_and_unit, unit_named
from cem_fenicsx.io.setup.tables import DataTable, UnitsTable
from cem_fenicsx.runtime.limits import MAX_ELECTRODES

_UNIFIED, _RESIPY, _CRTOMO = "the unified format", "ResIPy's protocol.dat", "CRTomo's format"
_COUNT = re.compile(r"(\d+)(?:\.0+)?[\s,;|]*([^-+−\d.,;|\s].*)?")
_ROW = re.compile(rf"{NUMBER}[\s,;|]+[-+−.\d]")
_UNIT_OF_POSITIONS = re.compile(r"(?i)(?:^\W*in |(?:position|coordinate|unit|\b[xyz]\b)\D*)\b(\w+)\W*$")
_MOST_TITLES = 20
_COMPLEX = ["phase (mrad)", "error (Ohm)", "error (mrad)"]


class _Line(NamedTuple):
    """A line with its number, and its content without any comment, quotes and empty cells at its ends."""

    number: int
    text: str
    content: str


class _Block(NamedTuple):
    """Counted rows of numbers, the lines of text above them, and a warning if the file may end within them."""

    rows: Array
    notes: list[str]
    warnings: tuple[str, ...]


def recognises(start: str) -> bool:
    """Whether a text begins as one of these files does."""
    return _format(start) is not None


def read(text: str, options: DataTable = DataTable(), units: UnitsTable = UnitsTable()) -> Survey:  # noqa: B008
    """The survey in a text that is recognised, under the setup's `[data]` and `[units]`."""
    name, start = _format(text) or ("", 0)
    lines = deque(_lines(text))
    titles = [lines.popleft().text for _ in range(start)]
    electrodes = _block(lines, "electrodes", options) if name == _UNIFIED else None
    rows, notes, warnings = _block(lines, "rows", options)
    rest = [line.content for line in lines if _ROW.match(line.content) or _COUNT.fullmatch(line.content)]
    factors = re.findall(NUMBER, rest.pop(0).replace(",1", " 1")) if name == _CRTOMO and rest else []
    # The unified format may end with the number of its points of topography.
    if electrodes and rest and not _ROW.match(rest[0]):
        require(re.match(r"0\b", rest.pop(0)), f"it has topography. {HALF_SPACE}")
    require(not rest, f"more than its {len(rows)} rows follow. Correct that count.")
    if electrodes:
        columns = headed(_headings(notes, rows.shape[1]), rows)
        columns = stated(options.columns, rows, columns) if options.columns else columns
    else:
        rows, roles, doubts = _crtomo(rows, factors, options) if name == _CRTOMO else _resipy(rows, options)
        columns, warnings = stated(roles, rows), warnings + doubts
    survey = SurveyColumns(columns, titles + notes, options, units).survey(name)
    survey = replace(survey, warnings=warnings + survey.warnings)
    return _with_positions(survey, electrodes, titles) if electrodes else survey


def _lines(text: str) -> Iterator[_Line]:
    for number, found in enumerate(re.finditer(r".*\n|.+", text), start=1):
        if re.search(r'[^\s,;|"]', line := found[0]):
            yield _Line(number, line, line.partition("#")[0].replace('"', "").strip().strip(" \t,;|'"))


def _cells(row: _Line) -> list[str]:
    """The cells of a row of numbers. A comma parts them only if nothing else does."""
    return re.findall(r"[^\s;|]+" if re.search(r"\d[\s;|]+-?\d", row.content) else r"[^\s,]+", row.content)


def _format(text: str) -> tuple[str, int] | None:
    """The name of a text's format, and the index of the line that holds its first count."""
    lines = list(islice(_lines(text), 2 * MAX_ELECTRODES))
    first = next((k for k, line in enumerate(lines) if _ROW.match(line.content)), 0)
    counts = {k: found for k, line in enumerate(lines) if (found := _COUNT.fullmatch(line.content))}
    start = max((k for k in counts if k < first), default=None)
    if start is None or sum(bool(line.content) for line in lines[:start]) > _MOST_TITLES:
        return None
    texts = ((k, line.text) for k, line in enumerate(lines) if k > start and not _ROW.match(line.content))
    heading = next((k for k, text in texts if any(map(electrode_columns, _split_headings(text)))), 0)
    if any(first < k < heading for k in counts):
        return _UNIFIED, start
    opening = list(map(_cells, lines[first : first + 2]))
    count, remark = counts[start].groups("")
    if first > start + 1 or not re.match(r"$|[TF]$|[<!%/*]", remark):
        # An ordinary table may have a number in its title too, and then headings or a unit.
        notes = [line.text for line in lines[start:first]]
        widths = {len(cells) for note in notes[1:] for cells in _split_headings(note)}
        rows = sum(bool(_ROW.match(line.content)) for line in _lines(text))
        if rows != int(count) or len(opening[0]) in widths or any(map(resembles_unit, notes)):
            return None
    # A spreadsheet or NumPy may write whole numbers with decimals.
    numbers = [Notation("," if "," in cell else ".").cell(cell) for cell in opening[0][:5] + opening[-1][:1]]
    whole = [cell if isinstance(cell, float) and cell % 1 == 0 else -1 for cell in numbers]
    if 10**4 <= whole[0] < 10**8 and whole[1] >= 0 and re.search(r"[.,]\d", "".join(opening[0][2:3])):
        return _CRTOMO, start
    return (_RESIPY, start) if len(whole) == 6 and min(whole) >= 0 and whole[::5] == [1, 2] else None


def _split_headings(line: str) -> list[list[str]]:
    """The ways to split a line into headings, which may hold spaces and commas as in `u (mV)` and `u, mV`."""
    line = line.replace('"', "").lstrip("#% \t").strip("#\n \t,;|")
    ways = (re.split(r"[\s,;|]", line), re.split(r"[;|\t]", line), line.split(","), split(" ".join(line.split()), None))
    return [[cell.strip() for cell in cells if cell.strip()] for cells in ways]


def _block(lines: deque[_Line], noun: str, options: DataTable) -> _Block:
    """Take a count and as many rows from the lines. A column of text gets infinite values."""
    notes, taken = list[_Line](), list[_Line]()
    while lines and not _ROW.match(lines[0].content):
        notes.append(lines.popleft())
    require(lines, f"it ends before its {noun}. Copy it again.")
    count = next((int(found[1]) for note in reversed(notes) if (found := _COUNT.fullmatch(note.content))), 0)
    require(count, f"no number of {noun} stands before line {lines[0].number}. Check the counts.")
    while lines and len(taken) < count:
        if (line := lines.popleft()).content:
            taken.append(line)
    require(len(taken) == count, f"it ends after {len(taken)} of its {count} {noun}. Copy it again.")
    # The reader of tables gets the rows at their places in the file, so that its messages name the right lines.
    spaced = re.search(r"\d\s+-?\d", taken[0].content)
    texts = {
        line.number: re.sub(r"[,;]\s", " ", line.content) if spaced else re.sub(r"(?<![,;])#.*|\n", "", line.text)
        for line in taken
    }
    text = "\n".join(texts.get(number + 1, SKIPPED) for number in range(taken[-1].number)).replace("\t", " ")
    if spaced and "," in text and "." not in text:
        options = replace(options, decimal=",")
    ended = not taken[-1].text.endswith(taken[-1].content)
    table = read_text([text + "\n" * ended], options)
    problems = [*table.faults.values(), *(f"line {number} is no row of numbers." for number in table.skipped)]
    require(not problems, f"{''.join(problems[:1])} Check the count of {count} {noun} too.")
    rows = table.values.real.astype(float)
    rows[:, list(table.texts)] = np.inf
    rows = rows[:, : max([*np.flatnonzero(table.used[1]), *table.texts]) + 1]
    require(not table.headings, f"its {noun} have names or units among their numbers. Put those into the headings.")
    warnings = table.warnings
    if not (ended or warnings):
        warnings = may_be_cut([_cells(line)[-1] for line in taken], taken[-1].number)
    return _Block(rows, [note.text for note in notes], warnings)


def _headings(notes: list[str], width: int) -> list[str]:
    """The headings of the rows of the unified format, joined with a line of units below them."""
    ways = [cells for note in reversed(notes) for cells in _split_headings(note)]
    named = sorted(filter(electrode_columns, ways), key=lambda cells: len(cells) != width)
    require(named and len(named[0]) == width, f"its headings do not fit its {width} columns. Give each column one.")
    below = (cells for cells in ways[: ways.index(named[0])] if not electrode_columns(cells))
    spelt = ([cell.strip("()[]-") for cell in cells] for cells in below if len(cells) == width)
    symbols = next((cells for cells in spelt if any(map(unit_named, cells))), [""] * width)
    return [
        f"{name}/{symbol}" if symbol not in name_and_unit(name)[1:] and symbol else name
        for name, symbol in zip(named[0], symbols, strict=True)
    ]


def _with_positions(survey: Survey, electrodes: _Block, titles: list[str]) -> Survey:
    """The survey with the coordinates in the order x, y, z, and in m if a heading or a remark gives their unit."""
    rows, notes, _ = electrodes
    width = rows.shape[1]
    ways = [cells for note in reversed(notes) for cells in _split_headings(note) if len(coordinates(cells)) > 1]
    # pyGIMLi's loader accepts "x y z" above two columns.
    fitting = [cells for cells in ways if len(cells) == width] or [cells[:width] for cells in ways]
    headings = next((cells for cells in fitting if len(coordinates(cells)) > 1), [])
    axes = coordinates(headings) if len(headings) == width else dict.fromkeys(range(min(width, 3)), "")
    require(
        len(headings) == width or sorted(coordinates(headings)) == list(coordinates(headings)),
        "its positions have more columns than headings. Give each column one.",
    )
    remarks = [found[1] for note in titles + notes if (found := _UNIT_OF_POSITIONS.search(note))]
    usual = next(filter(None, axes.values()), "") or next(filter(length_named, reversed(remarks)), "")
    sizes = [length_named(symbol or usual or "m") for symbol in axes.values()]
    require(all(sizes), f'the unit of the positions "{" ".join(headings)}" is not known. Write it as in "x/cm".')
    positions = rows[:, list(axes)] * np.array(sizes)
    require(np.isfinite(positions).all(), "an electrode's position is no number. Mend it.")
    require(survey.numbers.max() <= len(rows), f"a row names an electrode beyond its {len(rows)}. Mend it.")
    unused = [headings[k] if len(headings) == width else f"{k + 1}" for k in range(width) if k not in axes]
    warnings = [f'The column "{name}" of the electrodes\' positions is not used.' for name in unused]
    names = headings or next((cells for cells in _split_headings(notes[-1]) if len(cells) == width), [])
    if any(re.match(r"(?i)[xyz]\w|\w+[/(\[]", name_and_unit(name)[0] if headings else name) for name in names):
        warnings.append(f'The headings "{" ".join(names)}" may hide an order or a unit. Write them as in "x/cm y/cm".')
    return replace(survey, positions=positions, in_metres=bool(usual), warnings=(*survey.warnings, *warnings))


def _crtomo(rows: Array, factors: list[str], options: DataTable) -> tuple[Array, list[str], tuple[str, ...]]:
    """The rows with four columns of electrodes, and their roles. A pair of electrodes is stored as 10000 A + B."""
    require(not options.columns, f"this is {_CRTOMO}, whose columns are fixed. Remove [data] columns.")
    require(rows.shape[1] <= 6, f"it has {rows.shape[1]} columns, and a CRTomo file at most 6. Export it again.")
    # Errors come with a last line of two factors.
    require(
        len(factors) <= 2 and all(re.fullmatch(r"1([.,]0*)?([eE]\+?0+)?", each) for each in factors),
        f'"{" ".join(factors)}" follows its {len(rows)} rows. Correct line 1, or give errors with factors of 1.',
    )
    numbers = np.stack(np.divmod(rows[:, :2], 10000), axis=2).reshape(-1, 4)
    phases = rows.shape[1] in (4, 6) and not (factors and rows.shape[1] == 4)
    roles = ["A", "B", "M", "N", "resistance", *_COMPLEX[not phases :]]
    return np.hstack([numbers, rows[:, 2:]]), roles[: rows.shape[1] + 2], ()


def _resipy(rows: Array, options: DataTable) -> tuple[Array, list[str], tuple[str, ...]]:
    """The rows, their roles and any doubt about them. In 3D, the number of its string stands before each electrode."""
    width = rows.shape[1]
    require(width > 5 and (width != 9 or (rows % 1).any()), NO_VALUES)
    roles = ["counter", *(role for name in "MNAB" for role in ["ignore"] * (width > 9) + [name]), "resistance"]
    if width > 9:
        pairs, places = np.unique(rows[:, 1:9].reshape(-1, 2), axis=0, return_inverse=True)
        if len(np.unique(rows[:, 2:9:2])) < len(pairs):
            # The numbers begin anew in each string, so the electrodes are counted string after string.
            whole = (pairs[:, 1] == 1) | (np.diff(pairs[:, 1], prepend=0) == 1)
            require(whole.all(), "some electrodes of its strings are never used. Number them all in turn.")
            rows[:, 2:9:2] = places.reshape(-1, 4) + 1
    further = width - len(roles)
    if options.columns or further in (0, 3):
        return rows, list(options.columns or roles + _COMPLEX[:further]), ()
    ohms, column = np.nan_to_num(rows[:, len(roles) - 1 : len(roles) + 1]).T
    without = json.dumps(roles + ["ignore"] * further)
    question = (
        f"column {len(roles) + 1} may hold errors, phases, apparent resistivities or a background's resistances, and "
        f"the format does not say which. To leave it out, set [data] columns = {without}. "
        'To use it, write "error (Ohm)" or "phase (mrad)" in its place.'
    )
    # Errors and a background's resistances grow with the resistances. Neither errors nor resistivities are negative.
    orders = np.abs([ohms, column]).argsort().argsort()
    follows = np.ptp(column) > 0 and np.corrcoef(orders).min() > 0.5
    errors = column.min() >= 0 and np.mean(column <= np.abs(ohms) * (0.25 if follows else 0.05)) > 0.5
    phases = np.mean(column <= 0) > 0.9 and np.abs(column).max() < 500 * np.pi and not follows
    require(further == 1 and (errors or phases), question)
    doubt = (f"The last column is read as errors. But {question}",) * bool(errors and not follows and column.any())
    return rows, [*roles, "error (Ohm)" if errors else "phase (mrad)"], doubt
