"""Fits a table's values to a protocol, and refuses columns and rows that would pass for values only by their shape."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, combinations

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.headings import polarity
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables import layout
from cem_fenicsx.io.data.tables.measured import Measured
from cem_fenicsx.io.data.tables.quantities import POLARITIES
from cem_fenicsx.io.data.tables.roles import columns_line
from cem_fenicsx.io.data.vendors.series import Series

_LAYOUTS = {
    "pattern-rows": "a pattern a row",
    "pattern-columns": "a pattern a column",
    "frame-rows": "a frame a row",
    "frame-columns": "a frame a column",
    "stream": "frames end to end",
}


def place(measured: Measured, protocol: Protocol) -> Series | None:
    """The frames, or None if the values do not have the shape of any."""
    row_choices, column_choices = list(_row_choices(measured)), list(_column_choices(measured))
    given, faults = measured.setup.data.layout, measured.table.faults
    for selection in layout.selections(protocol, halves=bool(measured.setup.data.half_frames)):
        for rows, columns in ((rows, columns) for rows in row_choices for columns in column_choices):
            groupings = measured.groupings(rows) if rows is row_choices[0] else iter(())
            if rows is row_choices[0] and given == "pattern-rows" and list(faults) == [rows[-1]]:
                # A log without markers that ends within a line began with a whole frame.
                groupings = chain(groupings, [np.arange(len(rows)) // len(selection)])
            if found := layout.fit(rows, columns, selection, given, groupings):
                return _checked(measured, found, rows, protocol)
    return None


def _row_choices(measured: Measured) -> Iterator[np.ndarray]:
    """The rows that may hold the values, likeliest first. Empty ones are gaps, or else values that are missing."""
    table, rows = measured.table, measured.rows
    used = table.used[0][rows]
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
    used = table.used[1][columns]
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


def _checked(measured: Measured, found: layout.Arrangement, rows: np.ndarray, protocol: Protocol) -> Series:
    table, columns, count = measured.table, found.columns, len(found.starts)
    every, values = np.arange(count), partial(found.frames, measured.at)
    first_rows, first_columns = (k[:, 0] for k in found.cells(every, slice(1)))
    problems = {
        frame: f"the frame at {table.place(first_rows[frame])} has {height} rows, and the others {found.usual}. "
        "It is cut short, or a marker is lost."
        for frame, height in found.cut.items()
    }
    if table.faults:
        spanned = found.cells(every, np.unique(found.offsets // len(columns), return_index=True)[1])[0]
        spanned = np.broadcast_to(spanned, (count, spanned.shape[1]))
        for frame, k in np.argwhere(np.isin(spanned, list(table.faults))).tolist():
            problems.setdefault(frame, table.faults[spanned[frame, k]])
    if len(problems) == count:
        raise InputError(problems[0])
    warnings = _margin_warnings(measured, rows, columns) or _end_warnings(table, rows[-1], columns[-1])
    if found.layout != "frame-columns":
        warnings += _order_warnings([table.headings[k] for k in columns] if table.headings else [])
    if found.layout != "frame-rows":
        _refuse_markers_within(measured, found, rows, first_rows)
        _refuse_scattered_patterns(measured, found)
    times, doubts = measured.times(first_rows, first_columns)
    if not measured.setup.data.columns:
        if found.layout == "frame-columns":
            refuse_among_frames(measured, rows, columns)
        else:
            _refuse_among_values(measured, columns)
        if first_rows[0] != first_rows[-1] and times is None and not measured.side("frame") and not found.cut:
            _refuse_alternating(measured, values(every[: 64 + count % 2]), first_rows[1])
    reading = _LAYOUTS[found.layout].replace("a frame a", "one" if count == 1 else "a frame a")
    return Series(reading, protocol, count, values, times=times, warnings=warnings + doubts, problems=problems)


def _margin_warnings(measured: Measured, rows: np.ndarray, columns: np.ndarray) -> tuple[str, ...]:
    """A warning if the only empty row or column lies at the edge, where it may be a mere separator."""
    table = measured.table
    for kept, used, kind in zip((rows, columns), table.used, ("line", "cell of each line"), strict=True):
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
    measured: Measured, found: layout.Arrangement, rows: np.ndarray, first_rows: np.ndarray
) -> None:
    """A line of text within a frame may stand between its patterns. Elsewhere it may join two pieces of frames."""
    starts = set(first_rows.tolist())
    if found.layout in ("frame-columns", "stream") and measured.table.breaks:
        counts = found.selection.sum(axis=1)
        starts |= set(found.cells(np.arange(len(first_rows)), (np.cumsum(counts) - counts)[counts > 0])[0].flat)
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


def _refuse_scattered_patterns(measured: Measured, found: layout.Arrangement) -> None:
    for k in measured.side("pattern") if found.layout == "frame-columns" and 0 not in found.cut else ():
        numbers = measured.numbers(k, found.cells(np.arange(1))[0][0])
        if np.count_nonzero(np.diff(numbers)) >= len(np.unique(numbers)):
            line = columns_line(measured.table, measured.roles.columns, {k: "ignore"})
            raise InputError(
                f"{measured.table.column_name(k)} shows that the values do not come pattern after pattern. "
                f"Sort the rows by it, or if it means something else, set {line}."
            )


# An imaginary part or a scatter is mostly under a tenth of the values, and no object changes a frame threefold.
_LEAST_SIZE_RATIO = 0.3
_SAMPLED_CELLS = 2**19
_FRAME_NAMES = ("frame", "scan", "t", "time", "s")


def _refuse_among_values(measured: Measured, columns: np.ndarray) -> None:
    """Refuse a column within a frame whose heading is not known, where all the others are one family."""
    meanings = measured.roles.columns
    stems = Counter(meanings[k].stem for k in columns)
    family, size = stems.most_common(1)[0]
    odd = [k for k in columns.tolist() if meanings[k].role is None and meanings[k].stem not in (family, "")]
    if (
        odd
        and family
        and size >= 3
        and len(odd) <= min(3, size // 4)
        and all(stems[meanings[k].stem] == 1 for k in odd)
    ):
        _refuse(measured, odd, "has a heading of its own, whose meaning is not known")


def refuse_among_frames(measured: Measured, rows: np.ndarray, columns: np.ndarray) -> None:
    """Refuse a column that would be a frame, if it is unlike the others and no heading calls it a frame."""
    meanings = [measured.roles.columns[k] for k in columns]
    if len(columns) < 2 or len(rows) < 8 or all(meaning.stem in _FRAME_NAMES for meaning in meanings):
        return
    frames = measured.at(rows[: max(_SAMPLED_CELLS // len(columns), 64)], columns[:, None])
    _refuse_polarities(measured, columns, frames)
    stems = Counter(meaning.stem for meaning in meanings)
    named = [k for k, meaning in enumerate(meanings) if meaning.role and meaning.stem]
    family = [k for k, meaning in enumerate(meanings) if stems[meaning.stem] > 1 and meaning.stem]
    # Within a long series, an odd frame is a spoilt one, which must not cost the others.
    edges = range(len(frames)) if len(frames) <= 4 else (0, len(frames) - 1)
    odd: dict[int, str] = {}
    for k in sorted({*edges, *(k for k, meaning in enumerate(meanings) if meaning.stem)} - set(family)):
        kin = [other for other in named or family if other != k]
        if np.nan_to_num(frames[k]).any() and _featureless(frames[k]) and not all(map(_featureless, frames[:8])):
            odd[columns[k]] = "hardly changes, or only rises, as no frame does"
        elif not meanings[k].stem and 2 < len(frames) <= 4 and _is_scatter(frames[k], frames[k - 1]):
            odd[columns[k]] = "is small and never negative, as a scatter is"
        elif kin and meanings[k].stem and not any(_alike(frames[k], frames[other]) for other in kin[:8]):
            odd.setdefault(columns[max(k, kin[0]) if k in named else k], "is unlike the values beside it")
    if odd:
        _refuse(measured, list(odd), next(iter(odd.values())))
    if _alternate(frames) or (len(frames) == 3 and not any(_alike(*pair) for pair in combinations(frames, 2))):
        roles = dict(zip(columns.tolist(), ["real", "imaginary"] * len(columns), strict=False))
        roles |= {columns[-1]: "ignore"} if len(columns) % 2 else {}
        raise InputError(
            f"{measured.table.column_name(columns[1])} is too unlike {measured.table.column_name(columns[0])} to be "
            f"another frame. If they are the parts of complex values, set {_line(measured, roles)}; other roles are "
            f'"magnitude", "phase (deg)", "error" and "ignore". If they are frames, set {_line(measured, {})}.'
        )


def _refuse_polarities(measured: Measured, columns: np.ndarray, frames: np.ndarray) -> None:
    """Refuse pairs of columns whose large values have opposite signs, as no two frames have."""
    first, second = np.nan_to_num(frames[:2].real)
    sizes = np.median(np.abs(first)), np.median(np.abs(second))
    opposed = np.mean((first * second < 0) & (np.abs(first - second) > sizes[0])) > 0.05
    alike = min(sizes) > _LEAST_SIZE_RATIO * max(sizes)
    if len(columns) % 2 == 0 and opposed and alike and measured.setup.data.both_polarities is None:
        names = " and ".join(map(measured.table.column_name, columns[:2]))
        parts = dict(zip(columns.tolist(), ["real", "imaginary"] * len(columns), strict=False))
        raise InputError(
            f"{names} often have opposite signs. {POLARITIES} If they are the parts of complex values, set "
            f"{_line(measured, parts)}. If they are frames, set {_line(measured, {})}."
        )


def polarity_warnings(measured: Measured, rows: np.ndarray, columns: np.ndarray) -> tuple[str, ...]:
    """A warning if two columns that are read as frames have headings or currents as two polarities would."""
    table, options = measured.table, measured.setup.data
    if len(columns) != 2 or options.columns or options.both_polarities is not None or not table.headings:
        return ()
    marked = polarity(table.headings[columns[0]]) * polarity(table.headings[columns[1]]) < 0
    currents = [k for k in measured.side("value") if measured.roles.columns[k].quantity == "current"]
    first, second = measured.at(rows, columns[:, None])
    # Large offsets hide the signs. But two frames of one body would have names of their own, and agree better.
    unnamed = table.headings[columns[0]] == table.headings[columns[1]]
    if marked or (len(currents) == 2 and (unnamed or np.nanmedian(np.abs(second / first - 1)) > 0.1)):
        names = " and ".join(map(table.column_name, columns))
        return (f"The values in {names} are read as two frames. {POLARITIES} If not, set it to false.",)
    return ()


def _refuse_alternating(measured: Measured, frames: np.ndarray, second_row: int) -> None:
    """Refuse frames one below another that are of two kinds in turn, as the parts of complex values are."""
    if _alternate(frames.reshape(len(frames), -1)):
        raise InputError(
            f"the values from {measured.table.place(second_row)} on are too unlike those above to be another frame. "
            'If they are the parts of complex values, label the rows "real" and "imaginary", or "magnitude" and '
            f'"phase (deg)". If they are frames, set {_line(measured, {})}.'
        )


def _alternate(frames: np.ndarray) -> bool:
    return len(frames) % 2 == 0 and not any(map(_alike, frames[:-1], frames[1:]))


def _is_scatter(frame: Array, neighbour: Array) -> bool:
    own, other = np.nan_to_num(frame.real), np.nan_to_num(neighbour.real)
    apart = (other < 0).any() or own.max() < 0.02 * other.max()
    return bool(apart and own.min() >= 0 and 0 < own.sum() < 0.1 * np.abs(other).sum())


def _featureless(frame: Array) -> bool:
    known = frame[np.isfinite(frame)].real
    return not len(known) or bool(np.ptp(known) <= 0.02 * np.abs(known).max() or (np.diff(known) >= 0).all())


def _alike(one: Array, other: Array) -> bool:
    """Whether two frames have about the same size and not opposite signs. An empty frame is reported elsewhere."""
    known = np.isfinite(one) & np.isfinite(other)
    small, large = sorted(float(np.linalg.norm(frame[known])) for frame in (one, other))
    opposed = np.vdot(one[known], other[known]).real < -0.7 * small * large
    return small == 0 or (small > _LEAST_SIZE_RATIO * large and not opposed)


def _line(measured: Measured, changes: dict[int, str]) -> str:
    return columns_line(measured.table, measured.roles.columns, changes)


def _refuse(measured: Measured, columns: list[int], why: str) -> None:
    raise InputError(
        f"{measured.table.column_name(columns[0])} {why}. To leave it out, set "
        f'{_line(measured, dict.fromkeys(columns, "ignore"))}; if it holds values, give it the role "value".'
    )
