"""Rows of A, B, M, N and U_M − U_N, for a current that enters at A and leaves at B."""

import re

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import pair_rows
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.table import Table, real_values, unit_of
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.limits import MAX_DATA_FILE_BYTES, MAX_ELECTRODES
from cem_fenicsx.parallel import Array

_ELECTRODE_NAMES = (("a", "b", "m", "n"), ("c1", "c2", "p1", "p2"))
_CURRENT_NAMES = ("i", "current", "amplitude")
_VOLTAGE_NAMES = ("u", "v", "value", "voltage")
_RESISTANCE_NAMES = ("r", "z", "resistance", "impedance")


def read(table: Table, setup: Setup) -> Recording | None:
    """The frames of such a table, one for each column of values; None if it is another kind of table."""
    found = _find_electrodes(table, setup.data.layout)
    if found is None:
        return None
    table, electrode_columns = found
    if table.faults:
        raise InputError(next(iter(table.faults.values())))
    if setup.protocol_table.drive != "current":
        raise InputError('rows of A, B, M and N describe currents. Set [protocol] drive = "current".')
    numbers = table.values[:, electrode_columns].real + 1 - setup.data.numbered_from
    if numbers.min() == 0 and setup.data.numbered_from == 1:
        raise InputError("a row names electrode 0. Number them from 1, or set [data] numbered_from = 0.")
    amplitude = (setup.protocol_table.amplitude or 1.0) * setup.units.factor("current")
    volts = _voltages(table, electrode_columns, amplitude, setup)
    return _group(numbers, volts, amplitude, setup.count_electrodes())


def _names(table: Table) -> list[str]:
    return [re.split(r"[\s(\[/_]", heading.lower().lstrip("# "))[0] for heading in table.headings]


def _find_electrodes(table: Table, layout: str | None) -> tuple[Table, list[int]] | None:
    if layout not in (None, "abmn"):
        return None
    if table.values.ndim == 2 and table.values.shape[1] >= 4:
        names = _names(table)
        for wanted in _ELECTRODE_NAMES:
            if all(name in names for name in wanted):
                return table, [names.index(name) for name in wanted]
        for reading in table.readings():
            numbers = reading.values[:, :4]
            plausible = np.isin(numbers, np.arange(MAX_ELECTRODES + 1)).all()
            if reading.values.shape[1] > 4 and (layout or (plausible and _repeats_pairs(numbers))):
                return reading, [0, 1, 2, 3]
    if layout:
        raise InputError('[data] layout = "abmn" needs the columns A, B, M, N and a value. Correct that line.')
    return None


def _repeats_pairs(numbers: np.ndarray) -> bool:
    """Whether whole numbers look like electrodes rather than like counts from a converter."""
    a, b, m, n = numbers.T
    return bool(np.mean((a != b) & (m != n)) > 0.9) and len(np.unique(numbers, axis=0)) > len(np.unique(a))


def _voltages(table: Table, electrode_columns: list[int], amplitude: float, setup: Setup) -> Array:
    """The (rows, frames) voltages at the current `amplitude`."""
    names = _names(table)
    currents, voltages, resistances = (
        [k for k, name in enumerate(names) if name in wanted]
        for wanted in (_CURRENT_NAMES, _VOLTAGE_NAMES, _RESISTANCE_NAMES)
    )
    if resistances and not voltages:
        return amplitude * real_values(table.values[:, resistances], setup.data)
    columns = voltages or [k for k in range(max(electrode_columns) + 1, table.values.shape[1]) if k not in currents]
    if not columns:
        raise InputError('no column holds voltages. Give one the heading "value".')
    headings = tuple(table.headings[k] for k in columns) if names else ()
    volts = real_values(table.values[:, columns], setup.data) * unit_of(headings, "voltage", setup.units)
    for column in currents[:1]:
        amperes = table.values[:, column].real * unit_of((table.headings[column],), "current", setup.units)
        volts *= amplitude / np.where(amperes == 0, np.nan, amperes)[:, None]
    return volts


def _group(numbers: Array, volts: Array, amplitude: float, count: int) -> Recording:
    """One pattern for each pair (A, B). A repeated row is a further measurement of its pattern."""
    if 8 * len(numbers) * count > MAX_DATA_FILE_BYTES:
        raise InputError(f"{len(numbers)} rows are too many for one protocol. Give each frame a column.")
    drives, weights = pair_rows(numbers[:, :2], count), pair_rows(numbers[:, 2:], count)
    groups: dict[tuple[float, float], list[int]] = {}
    for row, (a, b) in enumerate(numbers[:, :2]):
        groups.setdefault((a, b), []).append(row)
    shape = len(groups), max(map(len, groups.values()))
    measurements, frames = np.zeros((*shape, count)), np.full((volts.shape[1], *shape), np.nan)
    for pattern, rows in enumerate(groups.values()):
        measurements[pattern, : len(rows)] = weights[rows]
        frames[:, pattern, : len(rows)] = volts[rows].T
    patterns = amplitude * drives[[rows[0] for rows in groups.values()]]
    return Recording(Protocol("current", patterns, measurements), frames)
