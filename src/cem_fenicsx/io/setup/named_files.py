"""The tables of numbers that a setup names by their files: patterns, pairs and outlines."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING

from cem_fenicsx.errors import InputError, naming
from cem_fenicsx.io.setup.tables.data import UNITS

if TYPE_CHECKING:
    from cem_fenicsx.io.data.table import Table
    from cem_fenicsx.io.setup.tables import Tables
    from cem_fenicsx.parallel import Array


def named_table(name: str, setup: Tables, *, whole: bool = False) -> Table:
    """The table in the file of this name. Among `whole` numbers, "1,2" is two of them, whatever the data's notation."""
    from cem_fenicsx.io.data.formats import read_table

    if whole:
        with suppress(InputError):
            return read_table(setup.file(name), decimal=".")
    return read_table(setup.file(name), decimal=setup.data.decimal)


def rows_of(table: Table, width: int, name: str) -> Array:
    """The rows of `width` numbers, which the table may also hold as columns or one after another."""
    values = table.values
    if 1 in values.shape and values.size % width == 0:
        return values.reshape(-1, width)
    for values in (candidate.values for candidate in table.readings()):
        if values.ndim == 2 and width in values.shape:
            return values if values.shape[1] == width else values.T
    raise InputError(f"{name}: the table has shape {table.values.shape}. Give {width} numbers a row.")


def read_outline(name: str, setup: Tables) -> Array:
    """The (n, 2) corners in a file, in the setup's unit. Headings may put y first, and must not name another unit."""
    from cem_fenicsx.geometry.arguments import numbers
    from cem_fenicsx.geometry.outline import simplified

    table = named_table(name, setup)
    corners = rows_of(table, 2, name)
    words = [re.findall(r"[^\W\d_]+", heading.lower()) or [""] for heading in table.headings[-2:]]
    if [each[0] for each in words] == ["y", "x"]:
        corners = corners[:, ::-1]
    with naming(setup.file(name)):
        for unit in {each[-1] for each in words if len(each) > 1} & UNITS["length"].keys():
            if UNITS["length"][unit] != setup.units.factor("length"):
                raise InputError(
                    f"its headings give the unit {unit}, but the setup's lengths are in {setup.units.length or 'm'}. "
                    f'Set [units] length = "{unit}", and give all lengths in it.'
                )
        return simplified(numbers("an outline", corners, "rows of two finite numbers, x and y", (-1, 2)))
