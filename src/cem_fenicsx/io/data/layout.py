"""Which value of a table belongs to which frame, pattern and measurement."""

import re
from dataclasses import replace

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data import quadrupoles
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.table import Table, real_values, unit_of
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import complete_frame
from cem_fenicsx.parallel import Array


def measured_quantity(drive: str) -> str:
    """What is measured under a drive."""
    return "voltage" if drive == "current" else "current"


def from_table(table: Table, setup: Setup) -> Recording:
    """The frames of a table that does not bring its protocol, unless as rows of A, B, M and N."""
    table = table.map(lambda each: each.without(rows=setup.data.skip_rows, columns=setup.data.skip_columns))
    if table.values.size == 0:
        raise InputError("no values are left. Lower [data] skip_rows or skip_columns.")
    table = table.map(_joined_complex)
    if (recording := quadrupoles.read(table, setup)) is not None:
        return recording
    protocol = setup.channel_protocol()
    if protocol is None:
        raise InputError(
            f"the file holds no patterns, and {setup.source} names none. "
            'Add a line such as [protocol] patterns = "adjacent".'
        )
    table = table.map(lambda each: replace(each, values=real_values(each.values, setup.data)))
    if setup.data.leading_amplitude and 1 in table.values.shape:
        table, protocol = _take_amplitude(table, protocol, setup)
    try:
        frames, problems = arrange(table, protocol, setup.data.layout)
    except InputError as error:
        frames, problems = _arrange_with_driven(table, protocol, setup, error)
    unit = unit_of(table.headings, measured_quantity(protocol.drive), setup.units)
    return Recording(protocol, frames * unit, problems=problems)


def arrange(table: Table, protocol: Protocol, layout: str | None) -> tuple[Array, dict[int, str]]:
    """The (n, P, M) frames of a table, and the faults of those that are damaged rows."""
    used = protocol.measurements_by_pattern.any(axis=2)
    # A file may leave out the padding of a protocol, or also the measurements at driven electrodes.
    selections = (np.ones_like(used), used, used & ~touches_driven(protocol))
    for selection in selections:
        for reading in table.readings():
            if (found := _flatten(reading.values, selection, layout)) is None:
                continue
            values, frame_a_row = found
            if reading.faults and not frame_a_row:
                raise InputError(next(iter(reading.faults.values())))
            frames = np.full((len(values), *protocol.shape), np.nan)
            frames[:, selection] = values
            return frames, dict(reading.faults)
    raise InputError(next(iter(table.faults.values()), None) or _misfit(table.values.shape, used, layout))


def _flatten(values: Array, selection: np.ndarray, layout: str | None) -> tuple[Array, bool] | None:
    """The values as (n, selected) and whether each row was a frame; None if their shape does not fit."""
    counts = selection.sum(axis=1)
    size = int(counts.sum())
    grid = (len(counts), int(counts[0])) if (counts == counts[0]).all() else None
    if size == 0:
        return None
    if values.ndim > 2:
        values = np.atleast_2d(values.squeeze())
    if values.ndim > 2:
        stack = _stack(values, grid, layout) if grid and values.ndim == 3 else None
        return None if stack is None else (stack.reshape(-1, size), False)
    rows, columns = values.shape
    if grid and (rows, columns) == grid and layout != "pattern-columns":
        return values.reshape(1, size), False
    if grid and (columns, rows) == grid and layout != "pattern-rows":
        return values.T.reshape(1, size), False
    if grid and layout == "pattern-rows" and columns == grid[1] and rows % grid[0] == 0:
        return values.reshape(-1, size), False
    by_row = columns == size and (layout != "frame-columns" or rows == 1)
    by_column = rows == size and (layout != "frame-rows" or columns == 1)
    if by_row and by_column and size > 1:
        raise InputError(
            f"a frame has {size} values, and so has each row and each column. "
            'Set [data] layout = "frame-rows" or "frame-columns".'
        )
    return (values, True) if by_row else (values.T, False) if by_column else None


def _stack(values: Array, grid: tuple[int, int], layout: str | None) -> Array | None:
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


def _misfit(shape: tuple[int, ...], used: np.ndarray, layout: str | None) -> str:
    (patterns, measurements), size = used.shape, int(used.sum())
    if layout:
        advice = f'Check [protocol], the number of electrodes, and [data] layout = "{layout}".'
    elif len(shape) == 2 and shape[1] == measurements and shape[0] % patterns == 0:
        advice = 'If these are frames one below another, set [data] layout = "pattern-rows".'
    elif len(shape) == 2 and min(shape) == 1 and max(shape) == size + 1:
        advice = "If the first is the amplitude, set [data] leading_amplitude = true; if a title, skip_rows = 1."
    else:
        advice = "Check [protocol] and the number of electrodes, or set [data] skip_rows or skip_columns."
    return (
        f"there are {' × '.join(map(str, shape))} values, but a frame has {size} "
        f"({patterns} patterns of {measurements} measurements). {advice}"
    )


def _arrange_with_driven(
    table: Table, protocol: Protocol, setup: Setup, error: InputError
) -> tuple[Array, dict[int, str]]:
    """The frames of a file that holds the measurements at driven electrodes, which the setup leaves out."""
    if (found := complete_frame(setup, protocol)) is None:
        raise error
    whole, kept = found
    try:
        complete, problems = arrange(table, whole, setup.data.layout)
    except InputError:
        raise error from None
    frames = np.full((len(complete), *protocol.shape), np.nan)
    frames[:, protocol.measurements_by_pattern.any(axis=2)] = complete[:, kept]
    return frames, problems


def _take_amplitude(table: Table, protocol: Protocol, setup: Setup) -> tuple[Table, Protocol]:
    amplitude = table.values.flat[0]
    if not 0 < amplitude < np.inf:
        raise InputError(f"the first number, {amplitude:g}, is no amplitude. Check [data] leading_amplitude.")
    patterns = protocol.patterns * amplitude / (setup.protocol_table.amplitude or 1.0)
    in_a_row = len(table.values) == 1
    rest = table.map(lambda each: each.without(columns=1) if in_a_row else each.without(rows=1))
    return rest, Protocol(protocol.drive, patterns, protocol.measurements)


def _joined_complex(table: Table) -> Table:
    """The table with each pair of columns headed as a real and an imaginary part made one."""
    real, imaginary = (
        [k for k, heading in enumerate(table.headings) if re.search(rf"(?i)(?<![a-z])({names})(?![a-z])", heading)]
        for names in ("re|real", "im|imag|imaginary")
    )
    if not real or len(real) != len(imaginary) or real == imaginary:
        return table
    values = table.values.astype(np.complex128)
    values.imag[:, real] = table.values[:, imaginary].real
    headings = tuple(heading for k, heading in enumerate(table.headings) if k not in imaginary)
    return replace(table, values=np.delete(values, imaginary, axis=1), headings=headings)
