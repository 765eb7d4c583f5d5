"""The named arrays of a .mat or .npz file, which may include the patterns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.clocks import settled_times, times_in_numbers
from cem_fenicsx.io.data.headings import meaning_of, units_in_notes
from cem_fenicsx.io.data.recording import pattern_factors
from cem_fenicsx.io.data.table import Table, numeric
from cem_fenicsx.io.data.tables import layout
from cem_fenicsx.io.data.tables.frames import from_table
from cem_fenicsx.io.data.tables.quantities import agreed, measured_quantity
from cem_fenicsx.io.data.vendors.belt import (
    MOST_RECIPROCITY_ERROR,
    belt_protocol,
    common_phase,
    disc_values,
    in_phase,
    typical_reciprocity_error,
)
from cem_fenicsx.io.data.vendors.series import Series, spread_over
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.tables import UnitsTable

type Variables = dict[str, np.ndarray]

FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Names:
    """What a family of files calls its arrays, in lower case, and how it stores them."""

    patterns: str
    measurements: str
    values: str
    amperes: float = 1.0
    pattern_columns: bool = True


_FAMILIES = (
    _Names("patterns", "measurements", "data", pattern_columns=False),
    _Names("currentpattern", "measpattern", "uel", amperes=1e-3),  # KIT4
    _Names("inj", "mpat", "uel", amperes=1e-3),  # KTC2023
    _Names("injref", "mpat", "uelref", amperes=1e-3),
    _Names("current_patterns", "measurement_patterns", "frame_voltage"),  # ACT5
)


def from_variables(variables: Variables, setup: Setup) -> Series:
    """The frames among a file's arrays, with the file's patterns if it has any."""
    folded = {name.lower(): array for name, array in variables.items()}
    chosen = setup.data.variable
    families = [names for names in _FAMILIES if names.patterns in folded]
    if not families:
        name = _choose(variables, chosen, setup)
        series = from_table(Table(numeric(variables[name]), notes=(name, *_notes(variables, name))), setup)
        return replace(series, maker=f'the variable "{name}", ' * bool(name) + series.maker)
    names = next((names for names in families if names.values == (chosen or "").lower()), families[0])
    if _text(folded, "units") == "si":
        if _text(folded, "format_version") not in (None, f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
            raise InputError(f"its format_version is not {FORMAT_VERSION}. Upgrade cem-fenicsx to read it.")
        setup = replace(setup, units=UnitsTable(), data=replace(setup.data, layout=None))
        chosen = None
    if chosen is not None or (name := names.values) not in folded:
        name = _choose(
            {k: v for k, v in variables.items() if k.lower() not in (names.patterns, names.measurements)}, chosen, setup
        )
    return _with_patterns(folded, names, name.lower(), setup)


def _notes(variables: Variables, name: str) -> list[str]:
    """The single texts and numbers that may describe a variable, as lines: its attributes, and the file's."""
    keys = [key for key, array in variables.items() if array.size == 1 and key.rpartition("@")[0] in ("", name)]
    return [f"{re.split('[.@]', key)[-1]}: {variables[key].item()}" for key in keys]


def timed(series: Series, variables: Variables, setup: Setup) -> Series:
    """The series with the times that a variable holds, in the unit that its name or a text beside it states."""
    options = []
    for key in (key for key, array in variables.items() if array.size == series.count and _holds_times(key, array)):
        names = [f"{name}{mark}unit{s}" for name in (key, "time", "t") for mark in ("@", "_", "") for s in ("", "s")]
        unit = next(
            (f" ({_text(variables, name)})".replace(" since ", ") (") for name in names if _text(variables, name)), ""
        )
        meaning = meaning_of(key.rpartition(".")[2] + unit)
        options.append(times_in_numbers(variables[key].ravel().astype(float), meaning, f'the variable "{key}"'))
    times, warnings = settled_times(options, setup.data)
    return series if series.times is not None else replace(series, times=times, warnings=series.warnings + warnings)


def _holds_times(name: str, array: np.ndarray) -> bool:
    vector = array.dtype.kind in "iuf" and array.squeeze().ndim == 1
    return vector and meaning_of(name.rpartition(".")[2]).role == "time" and bool((np.diff(array.ravel()) > 0).all())


def _choose(variables: Variables, name: str | None, setup: Setup) -> str:
    """The variable called `name`, or else the only array of numbers."""
    arrays = [key for key, array in variables.items() if array.dtype.kind in "iufc" and array.size > 1]
    if not arrays:
        raise InputError("the file holds no array of measurements. Save them as a numeric array.")
    listed = ", ".join(f"{key} ({' × '.join(map(str, variables[key].shape))})" for key in arrays[:12])
    if name is None:
        arrays = [key for key in arrays if not _holds_times(key, variables[key])] or arrays
        if len(arrays) > 1:
            raise InputError(
                f'the file holds {listed}. Name one with [data] variable = "{arrays[0]}". '
                "If another is the reference, name that with [data] reference_variable."
            )
        return arrays[0]
    for key in sorted(variables, key=lambda key: key != name):
        if key.lower() == name.lower():
            return key
    close = get_close_matches(name, arrays, n=1, cutoff=0)[0]
    key = "reference_variable" if name == setup.data.reference_variable else "variable"
    raise InputError(f'there is no variable "{name}", only {listed}. Set [data] {key} = "{close}".')


def _text(variables: Variables, name: str) -> str | None:
    array = variables.get(name)
    return None if array is None or array.size != 1 else str(array.item()).strip().lower()


def _with_patterns(variables: Variables, names: _Names, name: str, setup: Setup) -> Series:
    default_drive = "current" if names.pattern_columns else setup.protocol_table.drive
    drive = _text(variables, "drive") or default_drive
    if drive not in ("current", "voltage"):
        raise InputError(f'its drive is "{drive}". Store "current" or "voltage".')
    patterns = _rows(variables[names.patterns], "patterns", names, setup.electrode_count)
    patterns = patterns * setup.units.factor(drive, names.amperes)
    count = patterns.shape[-1]
    weights = np.eye(count)
    if names.measurements in variables:
        weights = _rows(variables[names.measurements], "measurements", names, count)
    order: str | None = setup.data.layout or ("pattern-columns" if names.pattern_columns else None)
    # Only the shape matters here: the patterns are checked once the unmeasured ones are known.
    outline = Protocol("voltage", np.ones_like(patterns), np.ones_like(weights))
    values = numeric(variables[name], "the data variable")
    if (values := np.atleast_2d(values.squeeze()) if values.ndim > 2 else values).ndim > 2:
        values, order = layout.frame_rows(values, [outline], order), "frame-rows"
    rows, columns = map(np.arange, values.shape)
    fitting = (layout.fit(rows, columns, selection, order, ()) for selection in layout.selections(outline))
    if (found := next(filter(None, fitting), None)) is None:
        raise InputError(layout.misfit(values.shape, outline, order))
    quantity, notes, count = measured_quantity(drive), units_in_notes(_notes(variables, name)), len(found.starts)
    unit = next((agreed(unit, setup) for unit in sorted(notes.sure) if unit.quantity == quantity), None)
    stored = partial(found.frames, lambda rows, columns: values[rows, columns])
    protocol, blank = _mended(drive, patterns, weights, np.isnan(stored(spread_over(count))).all(axis=0), setup)
    factors = np.where(blank, np.nan, unit.size if unit else setup.units.factor(quantity))
    remedy = f'State the unit, as in [units] {quantity} = "m{"VA"[quantity == "current"]}".'
    warnings = tuple(
        f'"{note[:60]}" is not understood. {remedy}' for note in notes.unknown[: setup.units.factor(quantity) == 1]
    )
    reading = "arrays with their own patterns" + (f", in {unit.symbol}" if unit else "")
    return Series(
        reading, protocol, count, lambda indices: stored(indices) * factors, warnings=warnings, calibrated=True
    )


def _rows(array: np.ndarray, what: str, names: _Names, count: int | None) -> Array:
    """Patterns or measurement weights with the electrodes along the last axis."""
    rows = numeric(array, f"the variable with the {what}")
    if np.iscomplexobj(rows) and rows.imag.any():
        raise InputError(f"the stored {what} are complex. Store them as real amplitudes.")
    rows = rows.real.T if names.pattern_columns else rows.real
    if count is None or rows.shape[-1] == count:
        return rows
    if rows.ndim == 2 and len(rows) == count and not names.pattern_columns:
        return rows.T
    raise InputError(
        f"its {what} are for {rows.shape[-1]} electrodes, not for {count}. Use the setup of this instrument."
    )


def _mended(drive: str, patterns: Array, weights: Array, missing: np.ndarray, setup: Setup) -> tuple[Protocol, Array]:
    """The protocol of a file that blanks what it did not measure. The (P, M) values of blank rows come with it.

    Where the rest is the setup's protocol, that fills the blanks, so that a complete reference still matches.
    """
    blank_patterns = _blank(patterns, missing.all(axis=1), balanced=drive == "current")
    unused = missing.all(axis=0) if weights.ndim == 2 else missing
    blank_weights = _blank(weights, unused, balanced=bool((weights < 0).any()))
    patterns = np.where(blank_patterns[:, None], 0.0, patterns)
    weights = np.where(blank_weights[..., None], 0.0, weights)
    usual = setup.channel_protocol() if blank_patterns.any() or blank_weights.any() else None
    if usual and (usual.patterns.shape, usual.measurements.shape) == (patterns.shape, weights.shape):
        same_weights = np.allclose(weights[~blank_weights], usual.measurements[~blank_weights])
        if same_weights and pattern_factors(patterns, usual.patterns)[1].all():
            patterns[blank_patterns], weights = usual.patterns[blank_patterns], usual.measurements
    return Protocol(drive, patterns, weights), blank_patterns[:, None] | blank_weights  # type: ignore[arg-type]


def _blank(rows: Array, unused: np.ndarray, *, balanced: bool) -> np.ndarray:
    """The rows that hold NaN or only zeros, or that are unused and have lost one end of their pair."""
    halved = unused & balanced & (np.count_nonzero(rows, axis=-1) == 1)
    return np.isnan(rows).any(axis=-1) | ~rows.any(axis=-1) | halved


_RATE_NAMES = ("fr", "frame_rate", "framerate")
_MOST_SKIPPED, _MOST_ELECTRODES = 7, 64
# Chests reach 0.8 to 0.95 under their own protocol, and less under any other.
_LEAST_LIKENESS, _LEAST_RIGHT_SIGNS = 0.72, 0.95


def stated_frame_rate(variables: dict[str, np.ndarray]) -> float | None:
    """The frame rate in 1/s that a variable of one of the usual names holds."""
    for name, array in variables.items():
        if name.lower() in _RATE_NAMES and array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < 1e6:
            return float(array.item())
    return None


def from_belt_array(variables: dict[str, np.ndarray], setup: Setup) -> Series | None:
    """The frames of the only array, or of the one that the setup names, if they are those of a belt.

    The EIDORS collection keeps such arrays without their protocol. The number of values, the places of the zeros,
    reciprocity and the likeness to a uniform disc tell it. A setup with a protocol must have the same drive.
    """
    named = (setup.data.variable or "").lower()
    arrays = [a for k, a in variables.items() if a.dtype.kind in "iufc" and a.size > 1 and named in ("", k.lower())]
    electrodes, given = setup.count_electrodes(), setup.channel_protocol()
    if len(arrays) != 1 or arrays[0].ndim > 2 or not 8 <= electrodes <= _MOST_ELECTRODES:
        return None
    table = np.atleast_2d(arrays[0])
    fitting = [
        (_likeness(rows[spread_over(len(rows))], protocol), protocol, rows)
        for protocol in _belts(electrodes)
        if given is None or _same_drive(given, protocol)
        for rows in (table.T, table)
        if rows.shape[1] == np.prod(protocol.shape)
    ]
    likeness, protocol, rows = max(fitting, key=lambda fit: fit[0], default=(0, None, table))
    if protocol is None or likeness < _LEAST_LIKENESS:
        return None
    turn = common_phase(rows[spread_over(len(rows))].reshape(-1, *protocol.shape), protocol)
    factors = np.where(touches_driven(protocol), np.nan, setup.units.factor("voltage"))

    def values(indices: np.ndarray) -> Array:
        return in_phase(rows[indices].reshape(-1, *protocol.shape), turn, setup) * factors

    first, second = np.flatnonzero(protocol.patterns[0])
    pairs = "adjacent" if second == first + 1 else f"skip-{second - first - 1}"
    return Series(f"EIDORS-style {pairs} file", protocol, len(rows), values)


def _belts(electrodes: int) -> Iterator[Protocol]:
    for skip in range(min(_MOST_SKIPPED + 1, electrodes // 2 - 1)):
        yield belt_protocol(electrodes, skip=skip, include_driven=True)
        yield belt_protocol(electrodes, skip=skip)
        yield belt_protocol(electrodes, skip=skip, order="rotating")
        if electrodes > 12:
            yield belt_protocol(electrodes, skip=skip, neighbours=1)


def _same_drive(one: Protocol, other: Protocol) -> bool:
    alike = one.drive == other.drive and one.patterns.shape == other.patterns.shape
    return alike and bool(pattern_factors(one.patterns, other.patterns)[1].all())


def _likeness(rows: np.ndarray, protocol: Protocol) -> float:
    """1 if just the driven values are zero, or else how the values and their sizes correlate with a disc's."""
    expected = disc_values(protocol).ravel()
    used = np.isfinite(expected)
    with np.errstate(all="ignore"):
        turned = np.nan_to_num(rows / common_phase(rows.reshape(-1, *protocol.shape), protocol))
        usual = np.median(turned.real, axis=0)
        if not used.all() and np.array_equal(usual != 0, used):
            return 1.0
        reciprocal = typical_reciprocity_error(usual.reshape(1, *protocol.shape), protocol) < MOST_RECIPROCITY_ERROR
        if not reciprocal or np.abs(usual) @ (usual * expected > 0) < _LEAST_RIGHT_SIGNS * np.abs(usual[used]).sum():
            return 0.0
        pair = np.array([usual[used], expected[used]])
        return float(np.nan_to_num(np.corrcoef(pair)[0, 1] + np.corrcoef(np.sqrt(np.abs(pair)))[0, 1]) / 2)
