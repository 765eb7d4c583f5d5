"""Which cell of a table belongs to which frame, pattern and measurement.

Either the table's shape tells that, or each row lists its electrodes A, B, M and N. Such a row holds the value
U_M − U_N of a current that enters at A and leaves at B.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import pair_rows, touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.headings import (
    COUNTERS,
    ELECTRODES,
    MEASURED,
    Meaning,
    electrode_columns,
    meaning_of,
    oriented,
)
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.setup.tables import Tables
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES, MAX_ELECTRODES


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where the values of each frame lie.

    Attributes:
        rows: The table's rows that hold values, frame after frame.
        columns: Likewise. Together they span a matrix, and cells are counted along its rows.
        starts: (n,) the first cell of each frame.
        offsets: How far each selected value lies from that cell.
        selection: Which of a protocol's (P, M) values the file holds.
        layout: One of `[data] layout`, or "stream" for frames end to end in one vector.
        cut: The number of rows of each frame, by its index, that has not the `usual` number.
        usual: The number of rows in each block of a table that holds its frames in blocks.
    """

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    selection: np.ndarray
    layout: str
    cut: dict[int, int] = field(default_factory=dict)
    usual: int = 0

    def cells(self, frames: np.ndarray, values: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The table's rows and columns of some values of some frames, which broadcast to (frames, values)."""
        starts, offsets = (np.divmod(k, len(self.columns)) for k in (self.starts[frames, None], self.offsets[values]))
        rows, columns = (
            a + b if a.any() and b.any() else b[None] if b.any() else a for a, b in zip(starts, offsets, strict=True)
        )
        return self.rows.take(rows, mode="clip"), self.columns[columns]

    def frames(self, at: Callable[[np.ndarray, np.ndarray], np.ndarray], indices: np.ndarray) -> np.ndarray:
        """The (k, P, M) frames with some indices, given the values `at` the table's rows and columns."""
        values = at(*self.cells(indices))
        frames = np.full((len(indices), *self.selection.shape), np.nan, dtype=np.result_type(float, values))
        frames[:, self.selection] = values
        return frames


def selections(protocol: Protocol, *, halves: bool = False) -> Iterator[np.ndarray]:
    """What a file may hold: all (P, M) values, or not the padding, or neither the values at driven electrodes.

    With `halves`, it may also hold only the first of each two reciprocal values.
    """
    used = protocol.measurements_by_pattern.any(axis=2)
    undriven = used & ~touches_driven(protocol)
    if halves:
        first = _without_reciprocals(protocol)
        yield from (used & first, undriven & first)
    yield from (np.ones_like(used), used, undriven)


def _without_reciprocals(protocol: Protocol) -> np.ndarray:
    """Which (P, M) values come before the one whose driving and measuring electrodes are swapped, if there is one."""
    first, seen = np.ones(protocol.shape, dtype=bool), set()
    for p, m in np.ndindex(protocol.shape):
        drive, sense = ((row != 0).tobytes() for row in (protocol.patterns[p], protocol.measurements_by_pattern[p, m]))
        first[p, m] = drive == sense or (sense, drive) not in seen
        seen.add((drive, sense))
    return first


def frame_rows(values: np.ndarray, protocols: Iterable[Protocol], layout: str | None) -> np.ndarray:
    """An array of three axes, of which the first or the last counts the frames, as a matrix with a frame a row."""
    protocols = list(protocols)
    orders = {"pattern-rows": [(0, 1, 2), (2, 0, 1)], "pattern-columns": [(0, 2, 1), (2, 1, 0)]}
    allowed = orders.get(layout or "", [order for each in orders.values() for order in each]) * (values.ndim == 3)
    for grid in (_grid(selection) for protocol in protocols for selection in selections(protocol)):
        fitting = [order for order in allowed if values.transpose(order).shape[1:] == grid]
        if fitting == [(2, 0, 1), (2, 1, 0)]:
            raise InputError(
                f"each frame is a square of {len(values)} × {len(values)} values, whose patterns may be rows or "
                'columns. Set [data] layout = "pattern-rows" or "pattern-columns".'
            )
        if fitting:
            return values.transpose(fitting[0]).reshape(values.shape[fitting[0][0]], -1)
    raise InputError(misfit(values.shape, protocols[0], layout))


def fit(
    rows: np.ndarray, columns: np.ndarray, selection: np.ndarray, layout: str | None, groupings: Iterable[np.ndarray]
) -> Arrangement | None:
    """The arrangement of the cells in those rows and columns, if their shape fits.

    Each of the `groupings` numbers the rows by the block that they are in. The first whose usual block holds whole
    frames is taken, and its other blocks are frames cut short.
    """
    for blocks in groupings if len(columns) != selection.sum() else ():
        if blocks.any() and (found := _in_blocks(rows, columns, blocks, selection, layout)):
            return found
    whole = _flatten(len(rows), len(columns), selection, layout)
    return whole and Arrangement(rows, columns, whole[0], whole[1], selection, whole[2])


def misfit(shape: tuple[int, ...], protocol: Protocol, layout: str | None, advice: str = "") -> str:
    """Why values of that shape are no frames, and what would make them so. `advice` replaces the general remedy."""
    (patterns, measurements), size = protocol.shape, int(protocol.measurements_by_pattern.any(axis=2).sum())
    rows, columns = shape if len(shape) == 2 else (0, 0)
    pairs = '[data] columns = ["real", "imaginary"], or ["magnitude", "phase (deg)"]'
    if 1 in (rows, columns) and rows * columns == size + 1:
        first = "If the first is the amplitude, set [data] leading_amplitude = true"
        advice = f"{first}; if a title, skip_rows = 1." if columns == 1 else f"{first}. {advice}"
    elif 1 in (rows, columns) and rows * columns % size == 0:
        stream = f'[data] layout = "frame-{"columns" if columns == 1 else "rows"}"'
        advice = (
            f"If these are frames one after another, set {stream}. If each value is a pair of numbers, set {pairs}."
        )
    elif columns == 2 * size or (rows, columns) in ((patterns, 2 * measurements), (measurements, 2 * patterns)):
        advice = f"That is twice as many, so they may be pairs of numbers. If so, set {pairs}. {advice}"
    elif layout:
        advice = f'Check [protocol], the number of electrodes, and [data] layout = "{layout}". {advice}'
    elif columns == measurements and rows > patterns and rows % patterns == 0:
        advice = 'If these are frames one below another, set [data] layout = "pattern-rows". ' + advice
    else:
        advice = f"Check [protocol] and the number of electrodes. {advice}"
    return (
        f"there are {' × '.join(map(str, shape))} values, but a frame has {size} "
        f"({patterns} patterns of {measurements} measurements). {advice}"
    ).strip()


def _in_blocks(
    rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray, selection: np.ndarray, layout: str | None
) -> Arrangement | None:
    heights = [height for height in np.bincount(blocks).tolist() if height]
    counts = Counter(heights)
    # A lost marker makes one block of two, so the largest need not be the usual one.
    for usual in sorted(counts, key=lambda height: -height * counts[height]):
        found = _flatten(usual, len(columns), selection, layout)
        if found and 3 * usual * counts[usual] >= len(rows) and (len(found[0]) == 1 or found[2] == "frame-columns"):
            break
    else:
        return None
    starts, cut = list[int](), {}
    for height, end in zip(heights, np.cumsum(heights).tolist(), strict=True):
        if height != usual:
            cut[len(starts)] = height
        starts += ((end - height) * len(columns) + found[0][: None if height == usual else 1]).tolist()
    rows = rows[np.argsort(blocks, kind="stable")]
    return Arrangement(rows, columns, np.array(starts), found[1], selection, found[2], cut, usual)


def _grid(selection: np.ndarray) -> tuple[int, int] | None:
    counts = selection.sum(axis=1)
    return (len(counts), int(counts[0])) if (counts == counts[0]).all() else None


def _flatten(
    rows: int, columns: int, selection: np.ndarray, layout: str | None
) -> tuple[np.ndarray, np.ndarray, str] | None:
    """The starts, the offsets and the layout of the frames in a matrix of that shape; None if it does not fit."""
    size, grid = int(selection.sum()), _grid(selection)
    if size == 0:
        return None
    in_turn = np.arange(0, rows * columns, size), np.arange(size)
    if (rows, columns) == grid and layout != "pattern-columns":
        return *in_turn, "pattern-rows"
    if (columns, rows) == grid and layout != "pattern-rows":
        return in_turn[0], in_turn[1].reshape(rows, columns).T.ravel(), "pattern-columns"
    if grid and layout == "pattern-rows" and columns == grid[1] and rows % grid[0] == 0:
        return *in_turn, "pattern-rows"
    in_line = (rows == 1 and layout == "frame-rows") or (columns == 1 and layout == "frame-columns")
    if in_line and rows * columns % size == 0 and rows * columns > size:
        return *in_turn, "stream"
    by_row = columns == size and (layout != "frame-columns" or rows == 1)
    by_column = rows == size and (layout != "frame-rows" or columns == 1)
    if by_row and by_column and size > 1:
        raise InputError(
            f"a frame has {size} values, and so has each row and each column. "
            'Set [data] layout = "frame-rows" or "frame-columns".'
        )
    if by_row:
        return *in_turn, "frame-rows"
    return (np.arange(columns), columns * np.arange(size), "frame-columns") if by_column else None


NO_FACTORS = (
    "its values are apparent resistivities, which mean nothing without the geometric factors that made them. "
    'Export the resistances ("r"), or add the factors as a column "k".'
)
_APPARENT = r"(rho|ρ)(a|app)?|ra|app(arent)?(res(istivity)?|rho)|resistivity"
_VALUE_NAMES = ("u", "v", "value", "voltage", "r", "z", "resistance", "impedance")


@dataclass(frozen=True, eq=False)
class Listing:
    """The protocol of such rows, with one pattern for each pair (A, B), and each row's place in a flattened frame."""

    protocol: Protocol
    places: np.ndarray


def listing(numbers: Array, setup: Tables, count: int) -> Listing:
    """The protocol of (n, 4) electrode numbers. A repeated row is a further measurement of its pattern."""
    if setup.protocol_table.drive != "current":
        raise InputError('rows of A, B, M and N describe currents. Set [protocol] drive = "current".')
    if numbers.min() == 0 and setup.data.numbered_from == 1:
        raise InputError("a row names electrode 0. Number them from 1, or set [data] numbered_from = 0.")
    if 8 * len(numbers) * count > MAX_DATA_FILE_BYTES:
        raise InputError(f"{len(numbers)} rows are too many for one protocol. Give each frame a column.")
    numbers = numbers + 1 - setup.data.numbered_from
    drives, weights = pair_rows(numbers[:, :2], count), pair_rows(numbers[:, 2:], count)
    groups: dict[tuple[float, float], list[int]] = {}
    for row, (a, b) in enumerate(numbers[:, :2]):
        groups.setdefault((a, b), []).append(row)
    width = max(map(len, groups.values()))
    places, measurements = np.zeros(len(numbers), dtype=int), np.zeros((len(groups) * width, count))
    for pattern, rows in enumerate(groups.values()):
        places[rows] = pattern * width + np.arange(len(rows))
    measurements[places] = weights
    amplitude = (setup.protocol_table.amplitude or 1.0) * setup.units.factor("current")
    patterns = amplitude * drives[[rows[0] for rows in groups.values()]]
    return Listing(Protocol("current", patterns, measurements.reshape(len(groups), width, count)), places)


def with_resistances(table: Table, setup: Tables) -> Table:
    """The table with resistances in place of apparent resistivities, if those are its only values."""
    names = [re.sub(r"[(\[/].*|[\W_]", "", heading.lower()) for heading in table.headings]
    apparent = [k for k, name in enumerate(names) if re.fullmatch(_APPARENT, name)]
    measured = (meaning_of(heading).role in MEASURED for k, heading in enumerate(table.headings) if k not in apparent)
    if (
        not apparent
        or setup.data.columns
        or not electrode_columns(table.headings)
        or any(measured)
        or {*names} & {*_VALUE_NAMES, "vp"}
    ):
        return table
    if "k" not in names:
        raise InputError(NO_FACTORS)
    values, headings = table.values.astype(np.result_type(float, table.values)), list(table.headings)
    values[:, apparent[0]] /= values[:, names.index("k")]
    headings[apparent[0]] = "R (Ω)"
    return replace(table, values=values, headings=tuple(headings))


def mark_electrodes(
    columns: list[Meaning], headings: Sequence[str], content: Array, numeric: list[int], setup: Tables
) -> None:
    """Give four of the columns the roles of A, B, M and N in place, if their headings or their content say so."""
    layout = setup.data.layout
    content = content[np.isfinite(content).any(axis=1)]
    if layout not in (None, "abmn") or not len(content) or any(meaning.role in ELECTRODES for meaning in columns):
        return
    found = None if setup.data.columns else electrode_columns(headings)
    if found is None or not _are_electrodes(content[:, found], MAX_ELECTRODES):
        found = None if setup.data.columns else _by_content(columns, content, numeric, setup)
    if found is None and layout:
        raise InputError('[data] layout = "abmn" needs the columns A, B, M, N and a value. Correct that line.')
    for k, role in zip(oriented(found or [], headings), ELECTRODES, strict=False):
        columns[k] = Meaning(role)
    # Surveying instruments write many columns of their own beside one that they call U or R.
    named = [k for k in numeric if columns[k].role == "value" and columns[k].stem in _VALUE_NAMES]
    if found and named and not any(character.isdecimal() for k in named for character in headings[k]):
        for k in (k for k in numeric if columns[k].role is None and columns[k].stem):
            columns[k] = Meaning("ignore")


def split_frames(numbers: Array, groupings: Iterable[np.ndarray], *, stated: bool) -> np.ndarray:
    """Each row's frame from 0: by the first grouping if that is `stated`, or where the same rows come again."""
    kinds = np.unique(numbers, axis=0, return_inverse=True)[1].ravel()
    for k, frames in enumerate(chain(groupings, [np.cumsum(kinds == kinds[0]) - 1])):
        sizes = np.sort(np.bincount(frames))
        again = len(sizes) > 1 and sizes[-1] > 1 and kinds.max() < 1.2 * sizes[-1] and kinds.max() > 0
        if again and ((stated and k == 0) or 2 * sizes[-2] >= sizes[-1]):
            return frames
    return np.zeros(len(numbers), dtype=int)


def distinct_rows(numbers: Array, frames: np.ndarray) -> tuple[Array, np.ndarray]:
    """The rows that any frame has, in the order of their first use, and which of them each row is."""
    seen: dict[tuple[int, tuple[float, ...]], int] = {}
    distinct: dict[tuple[int, tuple[float, ...]], int] = {}
    which = []
    for frame, row in zip(frames.tolist(), map(tuple, numbers.tolist()), strict=True):
        repeat = seen[frame, row] = seen.get((frame, row), 0) + 1
        which.append(distinct.setdefault((repeat, row), len(distinct)))
    return np.array([row for _, row in distinct]), np.array(which)


def _are_electrodes(numbers: Array, most: int) -> bool:
    return bool(np.isin(numbers, np.arange(most + 1)).all())


def _by_content(columns: list[Meaning], content: Array, numeric: list[int], setup: Tables) -> list[int] | None:
    """The first four columns after those that count, if they hold pairs of small whole numbers."""
    numeric = [k for k in numeric if columns[k].role not in ("time", "ignore", "frequency")]
    for offset in (2, 1, 0):
        found, before = numeric[offset : offset + 4], numeric[:offset]
        if len(numeric) <= offset + 4 or any(columns[k].role not in COUNTERS and np.ptp(content[:, k]) for k in before):
            continue
        most = setup.electrodes.total or MAX_ELECTRODES if offset else MAX_ELECTRODES
        if setup.data.layout and not offset:
            return found
        if len(content) > 1 and _are_electrodes(numbers := content[:, found], most) and _repeats_pairs(numbers):
            return found
    return None


def _repeats_pairs(numbers: Array) -> bool:
    """Whether whole numbers look like electrodes rather than like counts from a converter."""
    a, b, m, n = numbers.T
    return bool(np.mean((a != b) & (m != n)) > 0.9) and len(np.unique(numbers, axis=0)) > len(np.unique(a))
