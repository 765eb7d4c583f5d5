"""The recording in a table: its roles are assigned and applied, and the values that remain are laid out as frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.headings import ELECTRODES
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables import layout, quadrupoles, stated, strangers
from cem_fenicsx.io.data.tables.measured import Measured, measure
from cem_fenicsx.io.data.tables.placing import Placed, place
from cem_fenicsx.io.data.tables.roles import assign
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import complete_frame, listed_rows
from cem_fenicsx.limits import MAX_DATA_FILE_BYTES

# A frame that has fewer of the rows of A, B, M and N than this is not imaged.
_LEAST_SHARE = 0.8
_MOST_WARNINGS = 5
_LAYOUTS = {
    "pattern-rows": "a pattern a row",
    "pattern-columns": "a pattern a column",
    "frame-rows": "a frame a row",
    "frame-columns": "a frame a column",
    "stream": "frames end to end",
    "stack": "an array of three axes",
}


def from_table(table: Table, setup: Setup) -> Recording:
    """The real or complex frames of a table, under the setup's protocol unless it has columns A, B, M and N."""
    table = _as_matrix(table, setup)
    if table.values.ndim > 2:
        return _from_stack(table, setup)
    roles = assign(table, setup)
    if any(meaning.role in ELECTRODES for meaning in roles.columns):
        measured = measure(table, roles, setup, "current")
        recording = _from_quadrupoles(measured, setup)
    else:
        protocol = _protocol(setup)
        measured = measure(table, roles, setup, protocol.drive)
        recording = _from_matrix(measured, protocol, setup)
    frames, warnings = _at_drive(recording.frames, measured, recording.protocol, setup)
    reading = f"{recording.reading}, {measured.account()}"
    warnings = table.warnings + measured.warnings + recording.warnings + warnings
    return replace(recording, frames=frames, reading=reading, warnings=warnings)


def _as_matrix(table: Table, setup: Setup) -> Table:
    """The table without needless axes. A vector whose values take several roles in turn gets a column for each."""
    values, count = table.values, len(setup.data.columns or ())
    if values.ndim > 2:
        values = values[setup.data.skip_rows :, setup.data.skip_columns :] if values.squeeze().ndim > 2 else values
        return replace(table, values=np.atleast_2d(values.squeeze()))
    if table.filled is not None and setup.data.skip_rows:
        # Skipped rows have no say in which columns are empty.
        skipped, filled = np.flatnonzero(table.used()[0])[: setup.data.skip_rows], table.filled.copy()
        filled[skipped] = np.delete(filled, skipped, axis=0).any(axis=0)
        table = replace(table, filled=filled) if filled.any() else table
    vector = table.numbers().values
    if (
        count > 1
        and not setup.data.skip_rows
        and vector.shape[1] == 1
        and vector.size % count == 0
        and not table.faults
        and not table.texts
    ):
        return Table(vector.reshape(-1, count), notes=table.notes + table.headings, warnings=table.warnings)
    return table


def _protocol(setup: Setup) -> Protocol:
    protocol = setup.channel_protocol()
    if protocol is None:
        raise InputError(
            f"the file holds no patterns, and {setup.source} names none. "
            'Add a line such as [protocol] patterns = "adjacent".'
        )
    return protocol


def _from_stack(table: Table, setup: Setup) -> Recording:
    protocol = _protocol(setup)
    # Only the unit can be told of such an array.
    flat = replace(table, values=table.values.reshape(-1, 1))
    plain = replace(setup, data=replace(setup.data, skip_rows=0, skip_columns=0))
    measured = measure(flat, assign(flat, plain), plain, protocol.drive)
    values = measured.values.reshape(table.values.shape)
    for whole, kept in _protocols(protocol, setup):
        for selection in layout.selections(whole):
            if found := layout.fit(np.arange(values.size).reshape(values.shape), selection, setup.data.layout):
                frames = _at_drive(_kept(found.frames(values), kept, protocol), measured, protocol, setup)[0]
                return Recording(protocol, frames, reading=f"{_LAYOUTS['stack']}, {measured.account()}")
    raise InputError(layout.misfit(values.shape, protocol, setup.data.layout))


def _from_matrix(measured: Measured, protocol: Protocol, setup: Setup) -> Recording:
    factor = 1.0
    if setup.data.leading_amplitude:
        measured, factor = _take_amplitude(measured, setup)
    placed: Placed | None = None
    for whole, kept in _protocols(protocol, setup):
        if placed := place(measured, whole, setup):
            frames = _kept(placed.frames, kept, protocol)
            break
    else:
        raise InputError(_why_no_frames(measured, protocol, setup))
    if listed := listed_rows(setup, protocol.electrode_count):
        in_file = frames[:, protocol.measurements_by_pattern.any(axis=2)]
        frames.reshape(len(frames), -1)[:, listed.places] = in_file
    return Recording(
        Protocol(protocol.drive, factor * protocol.patterns, protocol.measurements),
        frames,
        problems=placed.problems,
        reading=_LAYOUTS[placed.layout].replace("a frame a", "one" if len(frames) == 1 else "a frame a"),
        times=placed.times,
        warnings=placed.warnings,
    )


def _protocols(protocol: Protocol, setup: Setup) -> Iterator[tuple[Protocol, np.ndarray | None]]:
    """The setup's protocol, and then that of a file which also holds what the setup leaves out, with what is kept."""
    yield protocol, None
    if (complete := complete_frame(setup, protocol)) is not None:
        yield complete


def _kept(frames: np.ndarray, kept: np.ndarray | None, protocol: Protocol) -> np.ndarray:
    if kept is None:
        return frames
    fewer = np.full((len(frames), *protocol.shape), np.nan, dtype=frames.dtype)
    fewer[:, protocol.measurements_by_pattern.any(axis=2)] = frames[:, kept]
    return fewer


def _take_amplitude(measured: Measured, setup: Setup) -> tuple[Measured, float]:
    """A vector without its first number, and that number over the setup's amplitude."""
    rows, columns = (
        k[used[k]] for k, used in zip((measured.rows, measured.columns), measured.table.used(), strict=True)
    )
    if 1 not in (len(rows), len(columns)):
        return measured, 1.0
    amplitude = measured.table.values[rows[0], columns[0]].real
    if not 0 < amplitude < np.inf:
        raise InputError(f"the first number, {amplitude:g}, is no amplitude. Check [data] leading_amplitude.")
    if len(rows) == 1:
        measured = replace(measured, columns=measured.columns[measured.columns > columns[0]])
    else:
        measured = replace(measured, rows=measured.rows[measured.rows > rows[0]])
    return measured, amplitude / (setup.protocol_table.amplitude or 1.0)


def _why_no_frames(measured: Measured, protocol: Protocol, setup: Setup) -> str:
    table, (used_rows, used_columns) = measured.table, measured.table.used()
    if table.faults:
        return next(iter(table.faults.values()))
    rows, columns = measured.rows[used_rows[measured.rows]], measured.columns[used_columns[measured.columns]]
    if not len(columns):
        return f"{table.column_name(measured.columns[0])} should hold the values, but is empty. Export the data again."
    advice = ""
    sizes = (*protocol.shape, int(protocol.measurements_by_pattern.any(axis=2).sum()))
    excess = [extra for extra in (1, 2, 3, 4) if len(columns) - extra in sizes and len(columns) not in sizes]
    if excess:
        meanings = measured.roles.columns
        stems = Counter(meanings[k].stem for k in columns)
        odd = sorted(columns.tolist(), key=lambda k: (stems[meanings[k].stem], (table.values[rows, k].real % 1).any()))
        line = stated.line(table, meanings, dict.fromkeys(odd[: excess[0]], "ignore"))
        advice = f"If {' and '.join(map(table.column_name, odd[: excess[0]]))} should be left out, set {line}."
    elif len(rows) + 1 in sizes and 0 in table.markers:
        advice = f'The line "{table.markers[0][:40]}" above the values is taken as a title.'
    reason = layout.misfit((len(rows), len(columns)), protocol, setup.data.layout, advice)
    return f"{reason} The values are {measured.account()}."


def _from_quadrupoles(measured: Measured, setup: Setup) -> Recording:
    table, (used_rows, used_columns) = measured.table, measured.table.used()
    rows = np.array([row for row in measured.rows.tolist() if used_rows[row] and row not in table.faults], dtype=int)
    columns = measured.columns[used_columns[measured.columns]]
    electrodes = [measured.side(role) for role in ELECTRODES]
    if list(map(len, electrodes)) != [1] * 4:
        raise InputError('[data] columns must name each of "A", "B", "M" and "N" once, or none of them.')
    # Dashes under the headings are a row of units.
    rows = rows[np.isfinite(table.values[rows][:, np.ravel(electrodes)]).any(axis=1)]
    if not len(rows) or not len(columns):
        raise InputError(next(iter(table.faults.values()), "no row has both electrodes and a value. Check the file."))
    numbers = table.values[rows][:, np.ravel(electrodes)].real
    groupings = measured.groupings(rows)
    frame_of = quadrupoles.split_frames(numbers, groupings, groupings[0] if measured.side("frame") else None)
    if table.faults and not frame_of.any():
        raise InputError(next(iter(table.faults.values())))
    if not setup.data.columns:
        strangers.refuse_among_frames(measured, rows, columns)
    distinct, which = quadrupoles.distinct_rows(numbers, frame_of)
    listing = quadrupoles.listing(distinct, setup, setup.count_electrodes())
    count, shape = frame_of.max() + 1, listing.protocol.shape
    if 16 * count * len(columns) * np.prod(shape) > MAX_DATA_FILE_BYTES:
        raise InputError(f"{count * len(columns)} frames are too many. Save fewer frames a file.")
    frames = np.full((count, len(columns), np.prod(shape)), np.nan, dtype=measured.values.dtype)
    frames[frame_of, :, listing.places[which]] = measured.values[np.ix_(rows, columns)]
    sizes = np.bincount(frame_of)
    problems = {
        block * len(columns) + k: f"it has {sizes[block]} of the {len(distinct)} rows, so it is cut short."
        for block in np.flatnonzero(sizes < _LEAST_SHARE * sizes.max()).tolist()
        for k in range(len(columns))
    }
    warnings = [f"A row is left out: {fault}" for fault in table.faults.values()]
    warnings += [
        f"The frame that ends at {table.place(rows[frame_of == block][-1])} has only "
        f"{sizes[block]} of the {len(distinct)} rows."
        for block in np.flatnonzero((sizes < sizes.max()) & (sizes >= _LEAST_SHARE * sizes.max()))[:_MOST_WARNINGS]
    ]
    first_rows = rows[np.unique(frame_of, return_index=True)[1]]
    return Recording(
        listing.protocol,
        frames.reshape(-1, *shape),
        problems=problems,
        reading="rows of A, B, M and N",
        times=measured.times(np.repeat(first_rows, len(columns)), np.tile(columns, count)),
        warnings=tuple(warnings[:_MOST_WARNINGS]),
    )


def _at_drive(
    frames: np.ndarray, measured: Measured, protocol: Protocol, setup: Setup
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Frames that are for a drive of one A or V, as resistances are, at the protocol's drive."""
    if not measured.quantities.per_drive:
        return frames, ()
    amplitudes, drives = np.abs(protocol.patterns).max(axis=1), measured.quantities.drives
    known = np.empty(0) if drives is None else drives[np.isfinite(drives) & (drives > 0)]
    if np.count_nonzero(protocol.patterns, axis=1).max() > 2 and (not len(known) or np.ptp(known) > 0.2 * known.max()):
        raise InputError(
            f"the values are resistances, or come with a {protocol.drive} each, which needs patterns that drive one "
            'pair. Export the values as measured, or leave that column out with "ignore" in [data] columns.'
        )
    warnings: tuple[str, ...] = ()
    if len(known) and setup.protocol_table.amplitude and not 0.5 < np.median(known) / amplitudes.max() < 2:
        unit = "A" if protocol.drive == "current" else "V"
        warnings = (
            f"The file's {protocol.drive} of {np.median(known):.3g} {unit} is used, though the setup's amplitude is "
            f"{amplitudes.max():.3g} {unit}. If the file's column is in another unit, state that in its heading.",
        )
    return frames * amplitudes[:, None], warnings
