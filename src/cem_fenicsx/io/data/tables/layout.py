"""Which cell of a table belongs to which frame, pattern and measurement."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol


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
