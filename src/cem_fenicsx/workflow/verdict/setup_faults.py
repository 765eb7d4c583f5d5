"""The usual slips in a setup, each with the line that mends it. Serial."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument import diagnosis
from cem_fenicsx.instrument.diagnosis import POOR, misfit
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.phase import in_phase
from cem_fenicsx.io.data import read_data
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import channel_electrodes
from cem_fenicsx.io.setup.tables import UNITS

# From very pure water to brine in S/m, and for a sheet from antistatic foil to that brine 1 m deep, in S.
_USUAL = {"S/m": (1e-4, 10.0), "S": (1e-9, 10.0)}
# In m. Few tanks are wider, and the unit disc and square are not.
_WIDEST = 3.0


def wrong_sign(data: Array, expected: Array, setup: Setup | None) -> str | None:
    """Name a flipped or a lost sign of (P, M) data, given a homogeneous body's."""
    own, flipped, known = misfit(data, expected), misfit(-data, expected), data[np.isfinite(data)]
    one_sign = (known >= 0).all() or (known <= 0).all()
    if one_sign and min(own, flipped) > 0.03 + 1.5 * misfit(np.abs(data), np.abs(expected)) < 0.03 + 1.5 * POOR:
        return "The values are magnitudes without signs. Export signed values, or set [data] magnitudes = true."
    if flipped < min(POOR, own):
        return f"The sign of the values is flipped. Set [data] sign = {-setup.data.sign if setup else -1}."
    return None


def swapped_cables(protocol: Protocol, data: Array, transfer: Array, setup: Setup | None) -> str | None:
    """Name the electrodes that have changed places, given a homogeneous body's (L, L) transfer matrix."""
    pairs = diagnosis.swapped_electrodes(protocol, data, transfer)
    if not pairs:
        return None
    electrodes = np.arange(1, protocol.electrode_count + 1)
    channels = channel_electrodes(setup, len(electrodes)) + 1 if setup else electrodes.copy()
    for i, j in reversed(pairs):
        electrodes[[i, j]] = electrodes[[j, i]]
    named = ", ".join(f"{i + 1} and {j + 1}" for i, j in pairs)
    wiring = (np.argsort(electrodes) + 1)[channels - 1].tolist()
    return f"Electrodes {named} are swapped. Mend the cables, or set [data] channels = {wiring}."


def dead_cables(dead: list[int], setup: Setup | None, *, certain: bool) -> str:
    """Name the dead electrodes, which are given from 0."""
    numbers = [k + 1 for k in dead]
    subject = f"Electrodes {', '.join(map(str, numbers))} are" if len(dead) > 1 else f"Electrode {numbers[0]} is"
    doubt = "" if certain else ", unless an object lies close by"
    listed = sorted({*(setup.dead if setup else ()), *numbers})
    return f"{subject} dead or badly connected{doubt}. Set [electrodes] dead = {listed}."


def wrong_order(path: Path, setup: Setup, transfer: Array) -> str | None:
    """Name the usual order of values under which a file fits a homogeneous body much better."""
    trials = [(misfit(values, expected), line) for line, values, expected in _rereadings(path, setup, transfer)]
    best, line = min(trials, key=lambda trial: round(trial[0], 6), default=(1.0, ""))
    if line and best < min(POOR, trials[0][0] / 2):
        return f"The values are in another order than the setup's. Set {line}."
    return None


def _rereadings(path: Path, setup: Setup, transfer: Array) -> Iterator[tuple[str, Array, Array]]:
    """For the setup's order and then others: the lines that choose it, the mean frame, and its homogeneous values."""
    table, data = setup.protocol_table, setup.data
    named = isinstance(table.patterns, str) and "." not in table.patterns
    pairs = dict.fromkeys(
        [table.patterns, "adjacent", "opposite", *(f"skip-{n}" for n in range(1, 8))] if named else [table.patterns]
    )
    layouts = dict.fromkeys([data.layout, "pattern-rows", "pattern-columns"])
    # A change of the patterns alone, or of the measurements with them.
    protocols = [{"patterns": name, **both} for name in pairs for both in ({}, {"measurements": name})[: 1 + named]]
    orders = dict.fromkeys([table.order, "fixed", "rotating"])
    if sum(file.stat().st_size for file in ([path] if path.is_file() else path.iterdir())) > 2**21:
        protocols = protocols[:1]
    for changes, order, layout in product(protocols, orders, layouts):
        changes = {k: v for k, v in (changes | {"order": order}).items() if v != getattr(table, k)}
        other = replace(setup, protocol_table=replace(table, **changes), data=replace(data, layout=layout))
        lines = [f'[protocol] {key} = "{value}"' for key, value in changes.items()]
        lines += [f'[data] layout = "{layout}"'] * (layout != data.layout)
        try:
            recording = read_data(path, other)
        except InputError:
            continue
        expected = recording.protocol.measure(transfer)
        values = Frame.of(in_phase(recording.frames, recording.protocol, expected), recording.protocol, "data").values
        yield " and ".join(lines), values, expected
        yield " and ".join([*lines, f"[data] sign = {-data.sign}"]), -values, expected


def unit_slip(conductivity: float, unit: str, setup: Setup) -> str | None:
    """Name a unit that has probably slipped, if a fitted conductivity in S/m, or of a sheet in S, is unusual."""
    stated = setup.body.conductivity
    low, high = (stated / 30, stated * 30) if stated else _USUAL[unit]
    if low <= conductivity <= high:
        return None
    likely = stated or np.sqrt(np.prod(_USUAL["S/m"]))
    thousands = round(np.log10(likely / conductivity) / 3)
    lines = []
    for quantity, power in (("current", 1), ("voltage", -1)):
        wanted = setup.units.factor(quantity) * 1000.0 ** (power * thousands)
        names = (name for name, size in UNITS[quantity].items() if thousands and np.isclose(size, wanted, atol=0))
        lines += [f'[units] {quantity} = "{name}"' for name in names][:1]
    return (
        f"The conductivity comes out as {conductivity:.3g} {unit}, "
        + (f"but the setup expects {stated:g}" if stated else "which is unusual")
        + f", so a unit has probably slipped. {'Set ' + ' or '.join(lines) if lines else 'Check [units]'}"
        + f"; or, if the value is right, set [body] conductivity = {conductivity:.2g}."
    )


def length_slip(width: float, setup: Setup) -> str | None:
    """Name a forgotten unit of length, if the body's greatest width in m is unusual."""
    if width <= _WIDEST or setup.units.length is not None:
        return None
    return (
        f"The body is {width:.3g} m across, so the unit of length has probably been forgotten. "
        'Set [units] length = "cm" or "mm"; or, if the size is right, length = "m".'
    )
