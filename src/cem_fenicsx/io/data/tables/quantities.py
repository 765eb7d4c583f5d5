"""The measured values in SI units, from columns or rows that hold their parts, their units and their currents."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.data.headings import MEASURED, Meaning, meaning_of, units_in_notes
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.roles import gives_unit
from cem_fenicsx.io.data.units import ELECTRICAL, Unit, unit_named
from cem_fenicsx.io.data.vendors.series import spread_over
from cem_fenicsx.io.setup import Setup

# Gives the values at some rows and columns, which broadcast.
type Values = Callable[[np.ndarray, np.ndarray], np.ndarray]

COMBINED = ", from both polarities"
POLARITIES = (
    "If they are the two polarities of one reading, with the current one way and then the other, "
    "set [data] both_polarities = true."
)
_SAMPLED_CELLS = 2**16


class Names(NamedTuple):
    """How messages speak of a column or a row, and of the way to give some of them other roles."""

    name: Callable[[int], str]
    remedy: Callable[[dict[int, str]], str]


@dataclass(frozen=True, eq=False)
class Quantities:
    """Real or complex values, one for each column of values or pair of parts.

    Attributes:
        at: The values in V or A, or if `per_drive`, for a drive of one A or V.
        places: The columns that hold values, or their first parts.
        per_drive: Whether the values were resistances, or were divided by the drive that was stored beside them.
        drives: A sample of that drive, in A or V.
        units: The symbols of the units that the values were in.
        assumed: Whether neither the file nor the setup states a unit.
    """

    at: Values
    places: list[int]
    per_drive: bool
    drives: Array
    units: str
    assumed: bool


def measured_quantity(drive: str) -> str:
    """What is measured under a drive."""
    return "voltage" if drive == "current" else "current"


def of_both_polarities(first: np.ndarray, second: np.ndarray, *, drives: bool = False) -> np.ndarray:
    """One reading from two with opposite drives, in which offsets cancel. The `drives` may be stored without signs."""
    return np.sign(first) * (np.abs(first) + np.abs(second)) / 2 if drives else (first - second) / 2


def combine(
    values: np.ndarray,
    rows: np.ndarray,
    meanings: dict[int, Meaning],
    elsewhere: set[Unit],
    names: Names,
    setup: Setup,
    drive: str,
) -> Quantities:
    """The values of the columns in `meanings`, in those `rows`. Titles and labels state the units `elsewhere`."""
    sample = rows[spread_over(len(rows), max(_SAMPLED_CELLS // len(meanings or [0]), 8)), None]
    quantity = measured_quantity(drive)
    groups: dict[str | None, dict[int, Meaning]] = {name: {} for name in (None, *ELECTRICAL)}
    phases: dict[int, Meaning] = {}
    last = None
    for k, meaning in meanings.items():
        if meaning.role == "phase" and not meaning.quantity:
            # A second phase that follows the drive is the drive's.
            (groups[drive] if last == drive and phases else phases)[k] = meaning
        elif meaning.role in MEASURED:
            groups[last := meaning.quantity][k] = meaning
    if groups[quantity] and groups["resistance"] and drive == "current":
        # The phase of U / I is that of U, as the current is the reference.
        groups["resistance"] = {}
    own = groups[quantity] | groups["resistance"] | groups[None]
    if not own:
        _refuse_no_values(meanings, groups[drive], names, quantity)
    own = dict(sorted((own | phases).items()))
    unit = _common_unit(own, elsewhere, quantity, setup)
    ohms = bool(groups["resistance"]) or (unit is not None and unit.quantity == "resistance")
    if ohms and drive != "current":
        raise InputError('the values are resistances, which describe currents. Set [protocol] drive = "current".')
    size = unit.size if unit else 1.0 if ohms else setup.units.factor(quantity)
    joined, places = _joined(values, sample, own, size, names, setup)
    symbols = sorted({(own[k].unit or unit or Unit("", "", 1)).symbol for k in places} - {""})
    shown = " and ".join(symbols) or ("Ω" if ohms else getattr(setup.units, quantity) or "VA"[quantity == "current"])
    assumed = not (symbols or ohms or getattr(setup.units, quantity))
    if setup.data.both_polarities:
        require(len(places) % 2 == 0, "its values do not come in pairs of columns. Remove [data] both_polarities.")
        joined, places, shown = _paired(joined, places), places[::2], shown + COMBINED
    if ohms or not groups[drive]:
        return Quantities(joined, places, ohms, np.empty(0), shown, assumed)
    # The drive's own column says in which unit it is, so the setup's unit is only that of its amplitude.
    drives, sources = _joined(values, sample, groups[drive], setup.units.factor(drive), names, setup)
    if setup.data.both_polarities and len(sources) == 2 * len(places):
        drives, sources = _paired(drives, sources, drives=True), sources[::2]
    if len(sources) not in (1, len(places)):
        raise InputError(
            f"{names.name(sources[1])} holds a second {drive}, so it is unclear which one drove the values. "
            f"{names.remedy(dict.fromkeys(sources[1:], 'ignore'))}"
        )
    source = np.zeros(values.shape[1], dtype=int)
    source[places] = sources

    def per_drive(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        driven = drives(rows, source[columns])
        return joined(rows, columns) / np.where((driven == 0) | np.isinf(driven), np.nan, driven)

    return Quantities(per_drive, places, True, np.abs(drives(sample, np.array(sources))), shown, assumed)


def _paired(at: Values, places: list[int], *, drives: bool = False) -> Values:
    """The readings of every second one of those columns, each combined with the opposite polarity in the next."""
    partners = np.arange(places[-1] + 1)
    partners[places[::2]] = places[1::2]
    return lambda rows, columns: of_both_polarities(at(rows, columns), at(rows, partners[columns]), drives=drives)


def _refuse_no_values(meanings: dict[int, Meaning], drives: dict[int, Meaning], names: Names, quantity: str) -> None:
    if drives:
        raise InputError(
            f"{names.name(next(iter(drives)))} holds a {measured_quantity(quantity)}, and nothing holds a {quantity}. "
            f'If that is what was measured, set [protocol] drive = "{quantity}".'
        )
    last = next((k for k in reversed(meanings) if meanings[k].role != "ignore"), next(reversed(meanings)))
    roles = {"summary": "a summary", "ignore": "something else", "error": "a scatter"}
    role = meanings[last].role or ""
    if len(role) == 1:
        raise InputError(f'no column holds {quantity}s beside the electrodes. Add one with the heading "value".')
    raise InputError(
        f"no column holds {quantity}s: {names.name(last)} is taken as {roles.get(role, f'a {role}')}. "
        f"{names.remedy({k: 'value' for k, meaning in meanings.items() if meaning.role == role})}"
    )


def _common_unit(own: dict[int, Meaning], elsewhere: set[Unit], quantity: str, setup: Setup) -> Unit | None:
    """The unit of the values whose headings have none. The file and the setup must not contradict each other."""
    sized = [meaning for meaning in own.values() if meaning.role != "phase"]
    stated = {meaning.unit for meaning in sized if meaning.unit}
    if any(unit.quantity == "level" for unit in stated):
        raise InputError("the values are in dB, whose reference is not known. Export them in V.")
    named = {meaning.quantity for meaning in sized} - {None}
    for wanted in (quantity, "resistance"):
        if not stated and named <= {wanted}:
            stated = {unit for unit in elsewhere if unit.quantity == wanted}
    given = getattr(setup.units, quantity)
    if len(stated) > 1:
        if all(meaning.unit for meaning in sized) or (given and not any(meaning.unit for meaning in sized)):
            return None
        raise InputError(
            f"the file gives the units {' and '.join(sorted(unit.symbol for unit in stated))}, and not for every "
            f'value. State the unit, as in [data] columns = ["value ({min(stated).symbol})"].'
        )
    for unit in stated:
        return agreed(unit, setup) if unit.quantity == quantity and not gives_unit(setup.data.columns) else unit
    return None


def agreed(unit: Unit, setup: Setup) -> Unit:
    """A file's unit of voltage or current, unless the setup contradicts it."""
    given = getattr(setup.units, unit.quantity)
    if given and setup.units.factor(unit.quantity) != unit.size:
        raise InputError(
            f"the file gives the unit {unit.symbol}, but the setup gives {given}. "
            f'Set [units] {unit.quantity} = "{unit.symbol}", or correct the file.'
        )
    return unit


def _joined(
    values: np.ndarray, sample: np.ndarray, meanings: dict[int, Meaning], size: float, names: Names, setup: Setup
) -> tuple[Values, list[int]]:
    """The values in SI with each pair of parts made one, and the columns of the first parts."""
    value, real, imaginary, magnitude, phase = (
        [k for k, meaning in meanings.items() if meaning.role == role] for role in MEASURED
    )
    factors, partners = np.full(values.shape[1], np.nan), np.arange(values.shape[1])
    for k, meaning in meanings.items():
        factors[k] = (meaning.sign or 1) * (meaning.unit.size if meaning.unit else 1.0 if k in phase else size)

    def scaled(rows: np.ndarray, columns: np.ndarray | list[int]) -> np.ndarray:
        return values[rows, columns] * factors[columns]

    def paired(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        one, other = scaled(rows, columns).real, scaled(rows, partners[columns]).real
        return one + 1j * other if second is imaginary else one * np.exp(1j * other)

    for first, second in ((real or value, imaginary), (magnitude or value, phase)):
        if first and second:
            if len(first) != len(second):
                longer, count = max(first, second, key=len), min(len(first), len(second))
                raise InputError(
                    f"{names.name(longer[count])} lacks the other part of its complex value. "
                    f"{names.remedy(dict.fromkeys(longer[count:], 'ignore'))}"
                )
            if second is phase and (bare := [k for k in phase if not meanings[k].unit]):
                unit = next(filter(None, (meanings[k].unit for k in phase)), None)
                factors[bare] *= unit.size if unit else _angle_unit(scaled(sample, phase).real, phase, names, setup)
            partners[first] = second
            return paired, first
    if value and magnitude and not _are_sizes(scaled(sample, magnitude), scaled(sample, value)):
        raise InputError(
            f"{names.name(magnitude[0])} is not the size of {names.name(value[0])}, so it is unclear which holds the "
            f"values. {names.remedy(dict.fromkeys(magnitude, 'ignore'))}"
        )
    return scaled, sorted(value + real) or magnitude or imaginary


def _are_sizes(sizes: Array, values: Array) -> bool:
    return sizes.shape == values.shape and bool(
        np.nansum(np.abs(np.abs(values) - sizes)) < 0.2 * np.nansum(np.abs(values))
    )


def _angle_unit(angles: Array, columns: list[int], names: Names, setup: Setup) -> float:
    """The unit in rad of phases that state none. Their range must show it, unless only the sizes are wanted."""
    known = angles[np.isfinite(angles)]
    largest = np.abs(known).max(initial=0)
    if 2 * np.pi + 0.01 < largest <= 360:
        return np.pi / 180
    # Values of both signs lie half a turn apart.
    opposed = abs(np.exp(2j * known).mean()) > 0.8 and np.cos(known - known[:1]).min(initial=1) < -0.8
    sizes_only = setup.data.complex_part == "magnitude" or (setup.data.magnitudes and not setup.data.complex_part)
    if (largest <= 360 and opposed) or sizes_only or largest < 0.01:
        return 1.0
    raise InputError(
        f'{names.name(columns[0])} holds phases, which may be in "deg", "rad" or "mrad". '
        f"{names.remedy(dict.fromkeys(columns, 'phase (rad)'))}"
    )


def row_factors(
    table: Table, rows: np.ndarray, columns: dict[int, Meaning], setup: Setup, quantity: str
) -> tuple[Array | None, Unit | None]:
    """Each row's factor to the table's unit, and that unit. A row's unit holds until the next one."""
    kinds = (quantity, "resistance")
    headed = next((each.unit for each in columns.values() if each.unit and each.unit.quantity in kinds), None)
    units = _in_labels(table, rows[table.used[0][rows]].tolist()) if any(table.labels) else {}
    units = units or _in_markers(table, headed, quantity)
    distinct = set(units.values())
    base = headed or next(iter(units.values()), None)
    if not base or base.quantity not in kinds or {unit.quantity for unit in distinct} != {base.quantity}:
        if len(distinct) > 1:
            raise InputError(f"the rows are in {' and '.join(sorted(u.symbol for u in distinct))}. Keep one unit.")
        return None, None
    if setup.data.columns and headed and len(distinct) == 1:
        return None, None
    sizes = np.array([unit.size for unit in (base, *units.values())])
    return sizes[np.searchsorted(list(units), np.arange(len(table.values)), "right")] / base.size, base


def _in_markers(table: Table, headed: Unit | None, quantity: str) -> dict[int, Unit]:
    """The units in lines such as the headings again, if they differ. A line that ends in a digit counts frames."""
    sure = {text: units_in_notes([text]).sure for text in set(table.markers.values()) if not text[-1:].isdecimal()}
    sure |= {table.markers[0]: {headed}} if headed and 0 in table.markers else {}
    units = {k: unit for k, text in table.markers.items() for unit in sure.get(text, ()) if unit.quantity == quantity}
    return units if len(set(units.values())) > 1 else {}


def _in_labels(table: Table, rows: list[int]) -> dict[int, Unit]:
    """The electrical unit in the label of each of those rows, if most labels have one."""
    rows = [row for row in rows if row not in table.faults]
    labels = {row: table.labels[row] for row in rows if table.labels[row]}
    meanings = {label: meaning_of(label) for label in labels.values()}
    if {each.stem for each in meanings.values()} == {"phase"}:
        raise InputError(f"{table.row_name(rows[0])} holds phases, and no row their sizes. Export those too.")
    # "V" or "A" alone is a name, unless the column is one of units.
    if not (table.texts_headed("unit") or any(each.unit and each.quantity for each in meanings.values())):
        return {}
    spelt = ((label, unit) for label, each in meanings.items() for unit in (*map(unit_named, label.split()), each.unit))
    units = {label: unit for label, unit in spelt if unit and unit.quantity in ELECTRICAL}
    without = [row for row in rows if labels.get(row) not in units and (row in labels or row == rows[0])]
    remarks = 2 * len(labels) < len(rows) and not all(map(unit_named, units))
    if not units or remarks or 2 * len(set(without) & set(labels)) > len(labels):
        return {}
    for row in (row for row in without if np.isfinite(table.real(row)).any()):
        raise InputError(f"{table.row_name(row)} has no unit like that of the other rows. Correct it.")
    return {row: units[label] for row, label in labels.items() if label in units}
