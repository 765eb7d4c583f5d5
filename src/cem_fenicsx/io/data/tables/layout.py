"""Which cell of a table belongs to which frame, pattern and measurement."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where the values of each frame lie.

    Attributes:
        cells: (n, selected) indices into the flattened table. A frame that is cut short has its first cell throughout.
        selection: Which of a protocol's (P, M) values the file holds.
        layout: One of `[data] layout`, or "stack" for three axes, or "stream" for frames end to end in one vector.
        cut: The number of rows of each frame, by its index, that has not the `usual` number.
        usual: The number of rows in each block of a table that holds its frames in blocks.
    """

    cells: np.ndarray
    selection: np.ndarray
    layout: str
    cut: dict[int, int] = field(default_factory=dict)
    usual: int = 0

    def frames(self, values: np.ndarray) -> np.ndarray:
        """The (n, P, M) frames of the table's values."""
        frames = np.full((len(self.cells), *self.selection.shape), np.nan, dtype=values.dtype)
        frames[:, self.selection] = values.ravel()[self.cells]
        frames[list(self.cut)] = np.nan
        return frames


def selections(protocol: Protocol) -> Iterator[np.ndarray]:
    """What a file may hold: all (P, M) values, or not the padding, or neither the values at driven electrodes."""
    used = protocol.measurements_by_pattern.any(axis=2)
    yield np.ones_like(used)
    yield used
    yield used & ~touches_driven(protocol)


def arrange(values: np.ndarray, protocol: Protocol, layout: str | None) -> np.ndarray:
    """The (n, P, M) frames of an array that holds nothing else."""
    cells = np.arange(values.size).reshape(values.shape)
    for selection in selections(protocol):
        if found := fit(cells, selection, layout):
            return found.frames(values)
    raise InputError(misfit(values.shape, protocol, layout))


def fit(
    cells: np.ndarray, selection: np.ndarray, layout: str | None, groupings: Sequence[np.ndarray] = ()
) -> Arrangement | None:
    """The arrangement of an array of cell indices, if its shape fits.

    Each of the `groupings` numbers the rows by the block that they are in. The first whose usual block holds whole
    frames is taken, and its other blocks are frames cut short.
    """
    for blocks in groupings if cells.shape[1] != selection.sum() else ():
        if blocks.any() and (found := _in_blocks(cells, blocks, selection, layout)):
            return found
    whole = _flatten(cells, selection, layout)
    return None if whole is None else Arrangement(whole[0], selection, whole[1])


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
        advice = f"That is twice as many, so they may be pairs of numbers. If so, set {pairs}."
    elif layout:
        advice = f'Check [protocol], the number of electrodes, and [data] layout = "{layout}". {advice}'
    elif columns == measurements and rows > patterns and rows % patterns == 0:
        advice = 'If these are frames one below another, set [data] layout = "pattern-rows".'
    else:
        advice = f"Check [protocol] and the number of electrodes. {advice}"
    return (
        f"there are {' × '.join(map(str, shape))} values, but a frame has {size} "
        f"({patterns} patterns of {measurements} measurements). {advice}"
    ).strip()


def _in_blocks(cells: np.ndarray, blocks: np.ndarray, selection: np.ndarray, layout: str | None) -> Arrangement | None:
    heights = np.bincount(blocks)
    parts = [part for part in np.split(cells[np.argsort(blocks, kind="stable")], np.cumsum(heights)[:-1]) if len(part)]
    counts = Counter(map(len, parts))
    # A lost marker makes one block of two, so the largest need not be the usual one.
    for usual in sorted(counts, key=lambda height: -height * counts[height]):
        shape = usual, cells.shape[1]
        found = _flatten(np.arange(np.prod(shape)).reshape(shape), selection, layout)
        if found and 3 * usual * counts[usual] >= len(cells) and (len(found[0]) == 1 or found[1] == "frame-columns"):
            break
    else:
        return None
    frames, cut = [], {}
    for part in parts:
        if len(part) == usual:
            frames += list(part.ravel()[found[0]])
        else:
            cut[len(frames)] = len(part)
            frames.append(np.full(found[0].shape[1], part[0, 0]))
    return Arrangement(np.array(frames), selection, found[1], cut, usual)


def _flatten(values: np.ndarray, selection: np.ndarray, layout: str | None) -> tuple[np.ndarray, str] | None:
    """The values as (n, selected) and their layout; None if their shape does not fit."""
    counts = selection.sum(axis=1)
    size = int(counts.sum())
    grid = (len(counts), int(counts[0])) if (counts == counts[0]).all() else None
    if size == 0:
        return None
    if values.ndim > 2:
        values = np.atleast_2d(values.squeeze())
    if values.ndim > 2:
        stack = _stack(values, grid, layout) if grid and values.ndim == 3 else None
        return None if stack is None else (stack.reshape(-1, size), "stack")
    rows, columns = values.shape
    if grid and (rows, columns) == grid and layout != "pattern-columns":
        return values.reshape(1, size), "pattern-rows"
    if grid and (columns, rows) == grid and layout != "pattern-rows":
        return values.T.reshape(1, size), "pattern-columns"
    if grid and layout == "pattern-rows" and columns == grid[1] and rows % grid[0] == 0:
        return values.reshape(-1, size), "pattern-rows"
    in_line = (rows == 1 and layout == "frame-rows") or (columns == 1 and layout == "frame-columns")
    if in_line and values.size % size == 0 and values.size > size:
        return values.reshape(-1, size), "stream"
    by_row = columns == size and (layout != "frame-columns" or rows == 1)
    by_column = rows == size and (layout != "frame-rows" or columns == 1)
    if by_row and by_column and size > 1:
        raise InputError(
            f"a frame has {size} values, and so has each row and each column. "
            'Set [data] layout = "frame-rows" or "frame-columns".'
        )
    return (values, "frame-rows") if by_row else (values.T, "frame-columns") if by_column else None


def _stack(values: np.ndarray, grid: tuple[int, int], layout: str | None) -> np.ndarray | None:
    """Three axes, of which the first or the last counts the frames, as (n, P, M)."""
    orders = {"pattern-rows": [(0, 1, 2), (2, 0, 1)], "pattern-columns": [(0, 2, 1), (2, 1, 0)]}
    fitting = [
        order
        for name, candidates in orders.items()
        for order in candidates
        if (layout == name or layout not in orders) and values.transpose(order).shape[1:] == grid
    ]
    if fitting == [(2, 0, 1), (2, 1, 0)]:
        raise InputError(
            f"each frame is a square of {grid[0]} × {grid[1]} values, whose patterns may be rows or columns. "
            'Set [data] layout = "pattern-rows" or "pattern-columns".'
        )
    return values.transpose(fitting[0]) if fitting else None
