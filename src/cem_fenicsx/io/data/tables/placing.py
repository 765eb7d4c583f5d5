"""Fitting a table's values to a protocol, with its empty margins, its markers and its damaged rows."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables import layout, stated, strangers
from cem_fenicsx.io.data.tables.measured import Measured
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class Placed:
    """The (n, P, M) frames of a table, their layout, why some are unusable, their times, and what is doubtful."""

    frames: np.ndarray
    layout: str
    problems: dict[int, str]
    times: Array | None
    warnings: tuple[str, ...]


def place(measured: Measured, protocol: Protocol, setup: Setup) -> Placed | None:
    """The frames, or None if the values do not have the shape of any."""
    width = measured.values.shape[1]
    row_choices, column_choices = list(_row_choices(measured)), list(_column_choices(measured))
    for selection in layout.selections(protocol):
        for rows in row_choices:
            groupings = measured.groupings(rows) if rows is row_choices[0] else []
            if rows is row_choices[0] and setup.data.layout == "pattern-rows" and rows[-1] in measured.table.faults:
                # A log without markers that ends within a line began with a whole frame.
                groupings += [np.arange(len(rows)) // len(selection)] * (len(measured.table.faults) == 1)
            for columns in column_choices:
                if found := layout.fit(rows[:, None] * width + columns, selection, setup.data.layout, groupings):
                    return _checked(measured, found, rows, columns, setup)
    return None


def _row_choices(measured: Measured) -> Iterator[np.ndarray]:
    """The rows that may hold the values, likeliest first. Empty ones are gaps, or else values that are missing."""
    table, rows = measured.table, measured.rows
    used = table.used()[0][rows]
    if not used.any():
        return
    first = rows[used][0]
    dashes = any(table.headings) and first not in table.faults and np.isnan(table.values[first]).all()
    if (measured.roles.doubtful_row or dashes) and used.sum() > 1:
        yield rows[used][1:]
    yield rows[used]
    yield from (span for span in _spans(rows, used, trailing=len(rows)) if len(span) > used.sum())


def _column_choices(measured: Measured) -> Iterator[np.ndarray]:
    """The same for the columns. An empty one holds missing values if it has a heading or lies between others."""
    table, columns = measured.table, measured.columns
    used = table.used()[1][columns]
    family = {measured.roles.columns[k].stem for k in columns[used]}
    if table.headings:
        used |= np.array(
            [bool(table.headings[k]) and measured.roles.columns[k].stem in family for k in columns], dtype=bool
        )
    if not used.any():
        return
    # A value that shares its cell with text must not be made up for by an empty cell.
    beside = (text for k, text in table.texts.items() if k in (columns[0] - 1, columns[-1] + 1))
    swallowed = used.sum() == len(columns) - 1 and any(
        re.search(r"(?<![\w:./-])-?[\d.]*\d$|^-?\d+\.\d+\W*[^\d.]", t) for t in beside
    )
    spans = list(_spans(columns, used, trailing=len(columns) - 1))
    yield from (spans[0][k:] for k in range(len(measured.roles.doubtful_columns), 0, -1) if k < len(spans[0]))
    yield from spans[:1] if swallowed else spans


def _spans(indices: np.ndarray, used: np.ndarray, *, trailing: int) -> Iterator[np.ndarray]:
    """From the first used index to the last, and then with the margins, unless either margin would do as well."""
    first, last = np.flatnonzero(used)[[0, -1]]
    spans = list(dict.fromkeys((a, b) for a in (first, 0) for b in (last + 1, len(used), max(trailing, last + 1))))
    lengths = Counter(b - a for a, b in spans)
    yield from (indices[a:b] for a, b in spans if lengths[b - a] == 1)


def _checked(
    measured: Measured, found: layout.Arrangement, rows: np.ndarray, columns: np.ndarray, setup: Setup
) -> Placed:
    table = measured.table
    cell_rows, cell_columns = np.divmod(found.cells, measured.values.shape[1])
    problems = {
        frame: f"the frame at {table.place(cell_rows[frame, 0])} has {height} rows, and the others {found.usual}. "
        "It is cut short, or a marker is lost."
        for frame, height in found.cut.items()
    }
    damaged = np.isin(cell_rows, list(table.faults)) if table.faults else np.zeros((0, 0), dtype=bool)
    for frame in np.flatnonzero(damaged.any(axis=1)).tolist():
        problems.setdefault(frame, table.faults[cell_rows[frame, np.argmax(damaged[frame])]])
    if len(problems) == len(found.cells):
        raise InputError(problems[0])
    frames = found.frames(measured.values)
    warnings = _margin_warnings(measured, rows, columns) or _end_warnings(measured.table, rows[-1], columns[-1])
    if found.layout != "frame-columns":
        warnings += _order_warnings([table.headings[k] for k in columns] if table.headings else [])
    if found.layout != "frame-rows":
        _refuse_markers_within(measured, found, rows, cell_rows)
        _refuse_scattered_patterns(measured, found, cell_rows)
    times = measured.times(cell_rows.min(axis=1), cell_columns.min(axis=1))
    if not setup.data.columns:
        if found.layout == "frame-columns":
            strangers.refuse_among_frames(measured, rows, columns)
        else:
            strangers.refuse_among_values(measured, columns)
        if cell_rows[0, 0] != cell_rows[-1, 0] and times is None and not measured.side("frame"):
            strangers.refuse_alternating(measured, frames, cell_rows[1].min())
    return Placed(frames, found.layout, problems, times, warnings)


def _margin_warnings(measured: Measured, rows: np.ndarray, columns: np.ndarray) -> tuple[str, ...]:
    """A warning if the only empty row or column lies at the edge, where it may be a mere separator."""
    table = measured.table
    for kept, used, kind in zip((rows, columns), table.used(), ("line", "cell of each line"), strict=True):
        empty = np.flatnonzero(~used[kept])
        headed = kept is columns and any(table.headings)
        if len(empty) == 1 and empty[0] in (0, len(kept) - 1) and not headed:
            return (
                f"A frame is complete only if the empty {'first' if empty[0] == 0 else 'last'} {kind} is a missing "
                "value, and it is read so. If a value was lost elsewhere, the others are out of place. "
                "Write NaN for a missing value.",
            )
    return ()


def _end_warnings(table: Table, row: int, column: int) -> tuple[str, ...]:
    """A warning if the text stops where the last value, which belongs in this cell, should begin."""
    last = row == len(table.values) - 1 and row not in table.faults
    if table.unended and last and table.filled is not None and not table.filled[row, column]:
        return (f"The file ends after a separator in {table.place(row)}. It seems cut short, and lacks a value.",)
    return ()


def _order_warnings(headings: list[str]) -> tuple[str, ...]:
    """A warning if numbered headings run backwards or as text is sorted: V1, V10, V11, …"""
    digits = [re.findall(r"\d+", heading) for heading in headings]
    numbers = [int(found[0]) for found in digits if len(found) == 1]
    if (
        len(numbers) == len(headings)
        and numbers != sorted(numbers)
        and numbers in (sorted(numbers)[::-1], sorted(numbers, key=str))
    ):
        return (
            f"The headings run {', '.join(headings[:3])}, …, but the columns are read in the order in which they "
            "stand. If that is not the protocol's order, sort them by number.",
        )
    return ()


def _refuse_markers_within(
    measured: Measured, found: layout.Arrangement, rows: np.ndarray, cell_rows: np.ndarray
) -> None:
    """A line of text within a frame may stand between its patterns. Elsewhere it may join two pieces of frames."""
    starts = set(cell_rows.min(axis=1).tolist())
    if found.layout in ("frame-columns", "stream"):
        counts = found.selection.sum(axis=1)
        starts |= set(cell_rows[:, (np.cumsum(counts) - counts)[counts > 0]].ravel().tolist())
    positions = np.searchsorted(rows, measured.table.breaks)
    within = [
        (marker, rows[k]) for marker, k in zip(measured.table.breaks, positions, strict=True) if 0 < k < len(rows)
    ]
    stray = [(marker, row) for marker, row in within if row not in starts]
    if stray and not found.cut and not measured.roles.rows and len({row for _, row in within}) < len(rows) - 1:
        marker, row = stray[0]
        raise InputError(
            f'"{measured.table.markers[marker][:40]}" above {measured.table.place(row)} lies within a frame, so what '
            "stands before and after it may be pieces of two. If it is only a remark, begin it with #."
        )


def _refuse_scattered_patterns(measured: Measured, found: layout.Arrangement, cell_rows: np.ndarray) -> None:
    for k in measured.side("pattern") if found.layout == "frame-columns" and 0 not in found.cut else ():
        numbers = measured.numbers(k, cell_rows[0])
        if np.count_nonzero(np.diff(numbers)) >= len(np.unique(numbers)):
            line = stated.line(measured.table, measured.roles.columns, {k: "ignore"})
            raise InputError(
                f"{measured.table.column_name(k)} shows that the values do not come pattern after pattern. "
                f"Sort the rows by it, or if it means something else, set {line}."
            )
