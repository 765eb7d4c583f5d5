"""Excel's .xlsx workbooks."""

import io
import re
from datetime import timedelta
from typing import Any

import openpyxl

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import notation
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.cells import Row, tabulate
from cem_fenicsx.io.setup.tables.data import DataTable


def read(content: bytes, options: DataTable) -> Table:
    """The table on the sheet that the setup names, or else on the only sheet that has one."""
    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = workbook.worksheets
    if options.sheet is not None:
        sheets = [sheet for sheet in sheets if sheet.title.strip().lower() == options.sheet.strip().lower()]
        if not sheets:
            raise InputError(f'no sheet "{options.sheet}". [data] sheet may be {", ".join(workbook.sheetnames)}.')
    tables, errors = {}, []
    for sheet in sheets:
        try:
            tables[sheet.title] = _table(sheet, options)
        except InputError as error:
            errors.append(f'sheet "{sheet.title}": {error}')
    if not tables:
        raise InputError(errors[0])
    # A sheet of notes has a few numbers too.
    largest = max(table.values.size for table in tables.values())
    titles = [title for title, table in tables.items() if 10 * table.values.size > largest]
    if len(titles) > 1:
        raise InputError(f'the sheets {", ".join(titles)} hold tables. Name one with [data] sheet = "{titles[0]}".')
    return tables[titles[0]]


def _table(sheet: Any, options: DataTable) -> Table:
    # Some programs store a wrong extent.
    sheet.reset_dimensions()
    rows = list(sheet.iter_rows())
    texts = (cell.value for row in rows for cell in row if isinstance(cell.value, str))
    style = notation.detect(texts, stated=options.decimal, natural=".")
    width = max(map(len, rows), default=0)
    cells = ([_cell(cell, style) for cell in row] + [None] * (width - len(row)) for row in rows)
    lines = (" ".join(str(cell.value) for cell in row[:20] if cell.value is not None) for row in rows)
    numbered = enumerate(zip(cells, lines, strict=True), start=1)
    return tabulate((Row(number, row, text=line) for number, (row, line) in numbered), {}, "row")


def _cell(cell: Any, style: notation.Notation) -> notation.Cell:
    value = style.cell(cell.value) if isinstance(cell.value, str) else cell.value
    if isinstance(value, timedelta):
        return notation.Tagged(value.total_seconds(), "", "s", str(value))
    if not isinstance(value, int | float) or isinstance(value, bool):
        return value if isinstance(value, complex | notation.Tagged | None) else str(value)
    # A number's format may show a unit after it. A comma or a % there shows a multiple of the number.
    shown = re.search(r"[0#]([,%]*)([^0#]*)$", re.sub(r"[_*].|\[.*?\]", "", cell.number_format.partition(";")[0]))
    unit = re.sub(r'["\\()]', "", shown[2]).strip() if shown else ""
    unit = f"scaled {unit}" if unit and shown and shown[1] else unit
    return notation.Tagged(float(value), "", unit, f"{value} {unit}") if unit else float(value)
