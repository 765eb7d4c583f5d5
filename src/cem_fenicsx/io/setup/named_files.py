"""The tables of numbers that a setup names by their files: patterns, pairs, outlines and centres."""

from __future__ import annotations

import logging
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from cem_fenicsx.errors import InputError, naming
from cem_fenicsx.io.setup.tables import UNITS, DataTable
from cem_fenicsx.io.text import naming_file

if TYPE_CHECKING:
    from cem_fenicsx.arrays import Array
    from cem_fenicsx.io.data.table import Table
    from cem_fenicsx.io.setup.tables import Tables

_log = logging.getLogger(__name__)


def read_table(path: Path, *, decimal: Literal[".", ","] | None) -> Table:
    """The one undamaged table of a file in any format."""
    from cem_fenicsx.io.data import formats
    from cem_fenicsx.io.data.table import Table, numeric
    from cem_fenicsx.io.data.text_tables import read_text

    options = DataTable(decimal=decimal)
    with naming_file(path):
        content = formats.load(path, options)
        if isinstance(content, dict):
            arrays = [array for name, array in content.items() if "@" not in name]
            if len(arrays) != 1:
                raise InputError(f"the file holds {len(arrays)} variables. Save the table alone in a file.")
            content = Table(numeric(arrays[0]))
        table = content if isinstance(content, Table) else read_text(content, options)
        if table.faults:
            raise InputError(next(iter(table.faults.values())))
        _refuse_spoilt_rows(table)
    table = table.numbers()
    values = table.values.astype(np.result_type(float, table.values))
    # Dashes under the headings are a row of units.
    dashes = bool(table.headings) and len(values) > 1 and np.isnan(values[0]).all()
    return replace(table, values=values[int(dashes) :])


def _refuse_spoilt_rows(table: Table) -> None:
    """A spoilt row passes for a title or a remark, and nothing tells how many rows there should be."""
    width = int(table.used[1].sum())
    for number, line in table.skipped.items():
        text = re.sub(r"\d+([-/.:])\d+\1\d+", "", line)
        numbers, words = re.findall(r"(?<![\w.])\d[\d.]*", text), re.findall(r"[^\W\d]{2,}", text)
        within = table.lines is not None and table.lines[0] < number < table.lines[-1]
        cells = len(re.split(r"[,;\t]", text)) >= width > 1 or re.match(r"\W*\d+[.,]\d", text)
        like_row = len(words) <= 2 and (
            len(numbers) >= max(width, 2) or (cells and not re.match(r"\D{3,}\d+\W*$", text))
        )
        if numbers and (within or like_row) and not (width > 4 and table.headings and number == max(table.skipped)):
            raise InputError(
                f'{table.noun} {number}, "{line[:40]}", is no row of numbers. Mend it, or begin it with #.'
            )


def named_table(name: str, setup: Tables, *, whole: bool = False) -> Table:
    """The table in the file of this name. Among `whole` numbers, "1,2" is two of them, whatever the data's notation."""
    if whole:
        with suppress(InputError):
            return read_table(setup.file(name), decimal=".")
    return read_table(setup.file(name), decimal=setup.data.decimal)


def rows_of(table: Table, width: int, name: str) -> Array:
    """The rows of `width` numbers, which the table may also hold as columns or one after another."""
    from cem_fenicsx.io.data.table import counts_up

    values = table.values
    if 1 in values.shape and values.size % width == 0 and table.headings not in (("x",), ("y",)):
        return values.reshape(-1, width)
    # No pattern counts up, so such a row numbers the columns.
    if values.ndim == 2 and len(values) > 1 and any(counts_up(values[0, k:]) for k in range(3) if width > 2):
        table = replace(table, values=values[1:])
    if (found := _without_counters(table, width)) is None:
        raise InputError(f"{name}: the table has shape {values.shape}. Give {width} numbers a row.")
    return found.values


def _without_counters(table: Table, width: int) -> Table | None:
    """The table as rows of `width` numbers, without first columns that only count, if it has such a shape."""
    from cem_fenicsx.io.data.headings import COUNTERS, meaning_of
    from cem_fenicsx.io.data.table import counts_up

    values, headings = table.values, table.headings
    if values.ndim != 2:
        return None
    # A row with an empty corner numbers the columns, as pandas writes it.
    values = values[1:] if len(values) > 1 and np.isnan(values[0, 0]) and counts_up(values[0, 1:]) else values
    counters = [
        counts_up(values[:, k]) or bool(headings and meaning_of(headings[k]).role in COUNTERS)
        for k in range(min(values.shape[1], 2))
    ]
    if (extra := values.shape[1] - width) in (0, 1, 2) and all(counters[:extra]):
        return replace(table, values=values[:, extra:], headings=headings[extra:])
    return (
        replace(table, values=values[:, int(counters[0] and counters[0] != counters[-1]) :].T, headings=())
        if len(values) == width
        else None
    )


def read_electrodes(name: str, setup: Tables, width: int) -> Array | None:
    """The rows of 2 or 4 electrodes in a file, each pair with its positive one first. None if it has another shape."""
    from cem_fenicsx.io.data.headings import electrode_columns, oriented, polarity
    from cem_fenicsx.io.data.table import counts_up

    table = named_table(name, setup, whole=True)
    if width == 4 and (columns := electrode_columns(table.headings)):
        return table.values[:, columns].real
    if width == 2 and 1 in table.values.shape and table.values.size % 2 == 0 and not any(map(polarity, table.headings)):
        return table.values.reshape(-1, 2)
    if (width == 4 and _without_counters(table, 2)) or (found := _without_counters(table, width)) is None:
        return None
    numbers, headings = found.values.real, found.headings
    # 0, 1, … heads the columns only where it cannot be a row: if there is no electrode 0, or the row follows.
    if not headings and len(numbers) > 1 and counts_up(numbers[0]) and numbers[0, 0] == 0:
        numbers = numbers[int(numbers[1:].min() > 0 < setup.data.numbered_from or (numbers[0] == numbers[1]).all()) :]
    for pair in zip(headings[::2], headings[1::2], strict=True):
        if polarity(pair[0]) == polarity(pair[1]) and len({re.sub(r"\d|first|second", "", each) for each in pair}) > 1:
            _warn_of_order(str(setup.file(name)), *pair)
    return numbers[:, oriented(range(width), headings)]


@cache
def _warn_of_order(path: str, first: str, second: str) -> None:
    _log.warning(
        '%s: the headings "%s" and "%s" are not understood, so the first is taken as the positive electrode. '
        'Call them "plus" and "minus" to settle that.',
        *(path, first, second),
    )


def read_outline(name: str, setup: Tables) -> Array:
    """The (n, 2) corners in a file, in the setup's unit. Headings may put y first, and must not name another unit."""
    from cem_fenicsx.geometry.arguments import numbers
    from cem_fenicsx.geometry.outline import simplified
    from cem_fenicsx.io.data.units import coordinates

    table = named_table(name, setup)
    corners = rows_of(table, 2, name)
    if list(coordinates(table.headings[-2:])) == [1, 0]:
        corners = corners[:, ::-1]
    with naming(setup.file(name)):
        if not table.headings and len(corners) > 3 and corners[0].tolist() == [0, 1] and table.values.shape[1] == 2:
            corners = _without_numbering(corners)
        _check_unit(table.headings, setup)
        return simplified(numbers("an outline", corners, "rows of two finite numbers, x and y", (-1, 2)))


def read_centres(name: str, setup: Tables) -> Array:
    """The (L, 2 or 3) places of the electrodes in a file, in the setup's unit. A first column may number them."""
    from cem_fenicsx.io.data.table import counts_up
    from cem_fenicsx.io.data.units import coordinates

    table = named_table(name, setup)
    axes = list(coordinates(table.headings))
    first = int(table.values.shape[1] > 2 and counts_up(table.values[:, 0]))
    centres = table.values[:, axes if len(axes) > 1 else slice(first, None)].real
    with naming(setup.file(name)):
        _check_unit(table.headings, setup)
        numbered = len(axes) == 1 or (not axes and len(centres) > 3 and counts_up(centres[:, 0]))
        if centres.shape[1:] not in ((2,), (3,)) or numbered:
            raise InputError("it does not hold 2 or 3 coordinates a row. Give plain numbers, headed x, y and z.")
        if not (finite := np.isfinite(centres).all(axis=1)).all():
            raise InputError(f"row {finite.argmin() + 1} lacks a coordinate. Fill it in.")
        if (
            len(axes) > 1
            and 0 not in axes
            and not first
            and np.array_equal(np.sort(table.values[:, 0]) - 1, range(len(centres)))
        ):
            return centres[np.argsort(table.values[:, 0])]
    return centres


def _check_unit(headings: tuple[str, ...], setup: Tables) -> None:
    from cem_fenicsx.io.data.units import length_named, name_and_unit

    for size in {length_named(name_and_unit(heading)[1]) for heading in headings} - {0, setup.units.factor("length")}:
        unit = next(unit for unit, metres in UNITS["length"].items() if metres == size)
        raise InputError(
            f"its headings give the unit {unit}, but the setup's lengths are in {setup.units.length or 'm'}. "
            f'Set [units] length = "{unit}", and give all lengths in it.'
        )


def _without_numbering(corners: Array) -> Array:
    """Corners without a first row 0, 1 if that lies far from the outline, since pandas heads two columns so."""
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1)
    reach = sides[:2].max() / sides[2:].max()
    if reach > 2:
        return corners[1:]
    if reach < 1.5 and len(corners) >= 8:
        return corners
    raise InputError('its first row 0, 1 may be a corner or headings. Write "x,y" above it, or in its place.')
