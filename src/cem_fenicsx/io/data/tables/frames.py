"""The recording in a table: its roles are assigned and applied, and the values that remain are laid out as frames."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.headings import ELECTRODES
from cem_fenicsx.io.data.table import Table, counts_up
from cem_fenicsx.io.data.tables import layout
from cem_fenicsx.io.data.tables.measured import Measured, measure
from cem_fenicsx.io.data.tables.placing import place, polarity_warnings, refuse_among_frames
from cem_fenicsx.io.data.tables.roles import assign, columns_line
from cem_fenicsx.io.data.vendors.series import Series
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import complete_frame, listed_rows
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

# A frame that has fewer of the rows of A, B, M and N than this is not imaged.
_LEAST_SHARE = 0.8
_MOST_WARNINGS = 5
# No row has more cells than this unless it is a frame, or the frames are columns.
_LONG = 4096


def from_table(table: Table, setup: Setup) -> Series:
    """The real or complex frames of a table, under the setup's protocol unless it has columns A, B, M and N."""
    table, reading = layout.with_resistances(_as_matrix(table, setup), setup), ""
    if turned := _as_frame_rows(table, setup):
        table, reading = replace(table, values=turned[0], filled=None, labels=(), lines=None), turned[1]
        options = replace(setup.data, layout="frame-rows", skip_rows=0, skip_columns=0, leading_amplitude=False)
        setup = replace(setup, data=replace(options, columns=options.columns or ("value",)))
    roles = assign(table, setup)
    if any(meaning.role in ELECTRODES for meaning in roles.columns):
        measured = measure(table, roles, setup, "current")
        series = _from_quadrupoles(measured, setup)
    else:
        protocols = _protocols(setup)
        measured = measure(table, roles, setup, protocols[0][0].drive)
        series = _from_matrix(measured, protocols, setup)
    series = _at_drive(series, measured, setup)
    reading = f"{reading or series.maker}, {measured.account()}"
    return replace(
        series, maker=reading, warnings=table.warnings + measured.warnings + series.warnings, calibrated=True
    )


def _as_matrix(table: Table, setup: Setup) -> Table:
    """The table without needless axes. A vector whose values take several roles in turn gets a column for each."""
    values, count = table.values, len(setup.data.columns or ())
    if values.ndim > 2:
        values = values[setup.data.skip_rows :, setup.data.skip_columns :] if values.squeeze().ndim > 2 else values
        return replace(table, values=np.atleast_2d(values.squeeze()))
    if table.filled is not None and setup.data.skip_rows:
        # Skipped rows have no say in which columns are empty.
        skipped, filled = np.flatnonzero(table.used[0])[: setup.data.skip_rows], table.filled.copy()
        filled[skipped] = np.delete(filled, skipped, axis=0).any(axis=0)
        table = replace(table, filled=filled) if filled.any() else table
    single = count > 1 and table.used[1].sum() == 1 and not (setup.data.skip_rows or table.faults or table.texts)
    if single and (vector := table.numbers().values).size % count == 0:
        return Table(vector.reshape(-1, count), notes=table.notes + table.headings, warnings=table.warnings)
    return table


def _as_frame_rows(table: Table, setup: Setup) -> tuple[np.ndarray, str] | None:
    """A frame a row, with the layout's name, for three axes, or for so many columns that each cannot get a role."""
    values, options = table.values, setup.data
    if values.ndim > 2:
        protocols = (protocol for protocol, _ in _protocols(setup))
        return layout.frame_rows(values, protocols, options.layout), "an array of three axes"
    bare = not (table.headings or table.faults or any(table.labels) or options.skip_rows or options.skip_columns)
    if values.shape[1] > _LONG and bare and not options.columns and table.used[1].all():
        halves = bool(options.half_frames)
        sizes = {each.sum() for protocol, _ in _protocols(setup) for each in layout.selections(protocol, halves=halves)}
        if len(values) in sizes and values.shape[1] not in sizes and not counts_up(values[:, 0]):
            return values.T, "a frame a column"
    return None


def _protocols(setup: Setup) -> list[tuple[Protocol, np.ndarray | None]]:
    """The setup's protocol, and then that of a file which also holds what the setup leaves out, with what is kept."""
    if (protocol := setup.channel_protocol()) is None:
        raise InputError(
            f"the file holds no patterns, and {setup.source} names none. "
            'Add a line such as [protocol] patterns = "adjacent".'
        )
    return [(protocol, None), *filter(None, [complete_frame(setup, protocol)])]


def _from_matrix(measured: Measured, protocols: list[tuple[Protocol, np.ndarray | None]], setup: Setup) -> Series:
    measured, factor = _take_amplitude(measured, setup) if setup.data.leading_amplitude else (measured, 1.0)
    protocol = protocols[0][0]
    fitting = ((series, kept) for whole, kept in protocols if (series := place(measured, whole)))
    if (found := next(fitting, None)) is None:
        raise InputError(_why_no_frames(measured, protocol, setup))
    (series, kept), used = found, protocol.measurements_by_pattern.any(axis=2)
    listed = listed_rows(setup, protocol.electrode_count)

    def values(indices: np.ndarray) -> np.ndarray:
        in_file = series.values(indices)[:, used if kept is None else kept]
        frames = np.full((len(indices), used.size), np.nan, dtype=in_file.dtype)
        frames[:, listed.places if listed else used.ravel()] = in_file
        return frames.reshape(-1, *used.shape)

    driven = Protocol(protocol.drive, factor * protocol.patterns, protocol.measurements)
    return replace(series, protocol=driven, values=values if listed or kept is not None else series.values)


def _take_amplitude(measured: Measured, setup: Setup) -> tuple[Measured, float]:
    """A vector without its first number, and that number over the setup's amplitude."""
    rows, columns = (k[used[k]] for k, used in zip((measured.rows, measured.columns), measured.table.used, strict=True))
    if 1 not in (len(rows), len(columns)):
        return measured, 1.0
    amplitude = float(measured.table.real(rows[0], columns[0]))
    if not 0 < amplitude < np.inf:
        raise InputError(f"the first number, {amplitude:g}, is no amplitude. Check [data] leading_amplitude.")
    if len(rows) == 1:
        measured = replace(measured, columns=measured.columns[measured.columns > columns[0]])
    else:
        measured = replace(measured, rows=measured.rows[measured.rows > rows[0]])
    return measured, amplitude / (setup.protocol_table.amplitude or 1.0)


def _why_no_frames(measured: Measured, protocol: Protocol, setup: Setup) -> str:
    table, (used_rows, used_columns) = measured.table, measured.table.used
    if table.faults:
        return next(iter(table.faults.values()))
    rows, columns = measured.rows[used_rows[measured.rows]], measured.columns[used_columns[measured.columns]]
    if not len(columns):
        return f"{table.column_name(measured.columns[0])} should hold the values, but is empty. Export the data again."
    advice = next((advice for advice, other in _other_setups(setup) if _fits(replace(measured, setup=other))), "")
    sizes = (*protocol.shape, int(protocol.measurements_by_pattern.any(axis=2).sum()))
    excess = [extra for extra in (1, 2, 3, 4) if len(columns) - extra in sizes and len(columns) not in sizes]
    if excess and not advice:
        meanings = measured.roles.columns
        stems = Counter(meanings[k].stem for k in columns)
        odd = sorted(columns.tolist(), key=lambda k: (stems[meanings[k].stem], (table.real(rows[:_LONG], k) % 1).any()))
        line = columns_line(table, meanings, dict.fromkeys(odd[: excess[0]], "ignore"))
        advice = f"If {' and '.join(map(table.column_name, odd[: excess[0]]))} should be left out, set {line}."
    elif len(rows) + 1 in sizes and 0 in table.markers and not advice:
        advice = f'The line "{table.markers[0][:40]}" above the values is taken as a title.'
    reason = layout.misfit((len(rows), len(columns)), protocol, setup.data.layout, advice)
    return f"{reason} The values are {measured.account()}."


def _other_setups(setup: Setup) -> Iterator[tuple[str, Setup]]:
    """The setups whose frames leave out some values as instruments do, each with the advice that leads to it."""
    rings = replace(setup.protocol_table, separate_rings=True, wiring=None)
    yield (
        "If each ring is driven and measured by itself, set [protocol] separate_rings = true.",
        replace(setup, protocol_table=rings),
    )
    yield (
        "If only the first of each two reciprocal values is stored, set [data] half_frames = true.",
        replace(setup, data=replace(setup.data, half_frames=True)),
    )


def _fits(measured: Measured) -> bool:
    with suppress(InputError):
        return any(place(measured, protocol) for protocol, _ in _protocols(measured.setup))
    return False


def _from_quadrupoles(measured: Measured, setup: Setup) -> Series:
    table, (used_rows, used_columns) = measured.table, measured.table.used
    rows = measured.rows[used_rows[measured.rows] & ~np.isin(measured.rows, list(table.faults))]
    columns = measured.columns[used_columns[measured.columns]]
    electrodes = [measured.side(role) for role in ELECTRODES]
    if list(map(len, electrodes)) != [1] * 4:
        raise InputError('[data] columns must name each of "A", "B", "M" and "N" once, or none of them.')
    # Dashes under the headings are a row of units.
    rows = rows[np.isfinite(table.real(rows[:, None], np.ravel(electrodes))).any(axis=1)]
    if not len(rows) or not len(columns):
        raise InputError(next(iter(table.faults.values()), "no row has both electrodes and a value. Check the file."))
    numbers = table.real(rows[:, None], np.ravel(electrodes))
    frame_of = layout.split_frames(numbers, measured.groupings(rows), stated=bool(measured.side("frame")))
    if table.faults and not frame_of.any():
        raise InputError(next(iter(table.faults.values())))
    if not setup.data.columns:
        refuse_among_frames(measured, rows, columns)
    distinct, which = layout.distinct_rows(numbers, frame_of)
    listing = layout.listing(distinct, setup, setup.count_electrodes())
    count, shape = frame_of.max() + 1, listing.protocol.shape
    if 16 * count * len(columns) * np.prod(shape) > MAX_DATA_FILE_BYTES:
        raise InputError(f"{count * len(columns)} frames are too many. Save fewer frames a file.")
    values = measured.at(rows[:, None], columns)
    frames = np.full((count, len(columns), np.prod(shape)), np.nan, dtype=values.dtype)
    frames[frame_of, :, listing.places[which]] = values
    sizes = np.bincount(frame_of)
    problems = {
        block * len(columns) + k: f"it has {sizes[block]} of the {len(distinct)} rows, so it is cut short."
        for block in np.flatnonzero(sizes < _LEAST_SHARE * sizes.max()).tolist()
        for k in range(len(columns))
    }
    warnings = [*polarity_warnings(measured, rows, columns)]
    warnings += [f"A row is left out: {fault}" for fault in table.faults.values()]
    warnings += [
        f"The frame that ends at {table.place(rows[frame_of == block][-1])} has only "
        f"{sizes[block]} of the {len(distinct)} rows."
        for block in np.flatnonzero((sizes < sizes.max()) & (sizes >= _LEAST_SHARE * sizes.max()))[:_MOST_WARNINGS]
    ]
    first_rows = rows[np.unique(frame_of, return_index=True)[1]]
    times, doubts = measured.times(np.repeat(first_rows, len(columns)), np.tile(columns, count))
    frames = frames.reshape(-1, *shape)
    series = Series("rows of A, B, M and N", listing.protocol, len(frames), frames.__getitem__, times=times)
    return replace(series, problems=problems, warnings=(*warnings[:_MOST_WARNINGS], *doubts))


def _at_drive(series: Series, measured: Measured, setup: Setup) -> Series:
    """Frames that are for a drive of one A or V, as resistances are, at the protocol's drive."""
    if not measured.quantities.per_drive:
        return series
    protocol, drives = series.protocol, measured.quantities.drives
    amplitudes, known = np.abs(protocol.patterns).max(axis=1), drives[np.isfinite(drives) & (drives > 0)]
    if np.count_nonzero(protocol.patterns, axis=1).max() > 2 and (not len(known) or np.ptp(known) > 0.2 * known.max()):
        raise InputError(
            f"the values are resistances, or come with a {protocol.drive} each, which needs patterns that drive one "
            'pair. Export the values as measured, or leave that column out with "ignore" in [data] columns.'
        )
    warnings = series.warnings
    if len(known) and setup.protocol_table.amplitude and not 0.5 < np.median(known) / amplitudes.max() < 2:
        unit = "A" if protocol.drive == "current" else "V"
        warnings += (
            f"The file's {protocol.drive} of {np.median(known):.3g} {unit} is used, though the setup's amplitude is "
            f"{amplitudes.max():.3g} {unit}. If the file's column is in another unit, state that in its heading.",
        )
    return replace(series, values=lambda indices: series.values(indices) * amplitudes[:, None], warnings=warnings)
