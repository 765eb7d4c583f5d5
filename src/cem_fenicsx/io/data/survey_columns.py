"""The columns of a survey under pyGIMLi's names, and the resistances, phases and errors that they give."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.data.headings import ELECTRODES, electrode_columns, meaning_of, units_in_notes
from cem_fenicsx.io.data.tables.layout import NO_FACTORS
from cem_fenicsx.io.data.tables.quantities import COMBINED, POLARITIES, of_both_polarities
from cem_fenicsx.io.data.units import length_named, name_and_unit, unit_named
from cem_fenicsx.io.setup.tables import DataTable, UnitsTable, column_role

HALF_SPACE = (
    "An open half-space is outside the scope of cem-fenicsx, which images closed bodies; use pyGIMLi or ResIPy."
)
NO_VALUES = (
    'it lists the electrodes of each measurement, but no values: it has no column "r", nor "u" and "i". '
    "Pass the file that holds the measured resistances."
)
# Each column's quantity, its role in [data] columns, and the further names that pyGIMLi's loader knows for it.
_COLUMNS = {
    "r": ("resistance", "resistance", "rho imp z u/i"),
    "u": ("voltage", "voltage", "v"),
    "i": ("current", "current", ""),
    "ip": ("angle", "phase", "phase phi phia"),
    "err": ("share", "error", "error std"),
    "iperr": ("angle", "error", "phierr"),
    "rhoa": (None, "value", "rho_a ra rs rhos"),
    "k": (None, "value", ""),
    "valid": (None, "value", ""),
}
_NAMES = {alias: name for name, (*_, aliases) in _COLUMNS.items() for alias in (name, *aliases.split())}
_OF_ROLE = {role: name for name, (_, role, _) in reversed(_COLUMNS.items())}
# The ways to a resistance, each a column and perhaps its divisor, in the order of preference.
_QUOTIENTS = (("r",), ("u", "i"), ("rhoa", "k"))
_RESISTIVITY = re.compile(r"(?i)(.*?(?:ohms?|ω))[ .·*_-]?(c?m|mm|ft)")


@dataclass(frozen=True, eq=False)
class Survey:
    """The n rows of a file.

    Attributes:
        account: The format, and which columns are used.
        numbers: (n, 4) the electrodes A, B, M and N.
        resistances: (n,) in Ω, complex if there are phases, and NaN where they are missing or marked as invalid.
        per_ampere: False if the values are volts, since the file has no currents.
        errors: (n,) their relative standard deviations, if the file has them.
        phase_errors: (n,) those of the phases in rad, likewise.
        warnings: Sentences about what is doubtful or not understood.
        positions: (L, 2 or 3) the electrodes' places, if the file has them.
        in_metres: Whether the file states the unit of those, so that they are now in m.
    """

    account: str
    numbers: Array
    resistances: np.ndarray
    per_ampere: bool
    errors: Array | None
    phase_errors: Array | None
    warnings: tuple[str, ...]
    positions: Array | None = None
    in_metres: bool = False


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a survey.

    Attributes:
        name: A key of `_COLUMNS`, an electrode, "ignore" if the setup leaves it out, or "" if it is not understood.
        unit: As it is spelt.
        sign: -1 if the numbers are the negatives of what is meant, as a lag is of a phase.
        rank: 0 for the name itself, 1 for one of pyGIMLi's aliases, and 2 for another word such as "current".
    """

    heading: str
    values: Array
    name: str = ""
    unit: str = ""
    sign: int = 1
    rank: int = 0


def headed(headings: Sequence[str], rows: Array) -> list[Column]:
    """The columns of the unified format."""
    columns = [_column(heading, values) for heading, values in zip(headings, rows.T, strict=True)]
    # "i+" may name an electrode or a current.
    whole = electrode_columns(["" if (each.values % 1 > 0).any() else each.heading for each in columns])
    require(whole, "the columns of its electrodes hold other than whole numbers. Check the headings.")
    for k, name in zip(whole or (), ELECTRODES, strict=True):
        columns[k] = Column(headings[k], rows[:, k], name)
    return columns


def _column(heading: str, values: Array) -> Column:
    word, unit = (heading, "") if heading.lower() in _NAMES else name_and_unit(heading)
    if not unit and (glued := re.fullmatch(r"([UVI])([mμun][VA])", word)):
        word, unit = glued.groups()
    word, unit = word.lower(), unit if unit not in ("-", "1") else ""
    name = "rhoa" if word == "rho" and _RESISTIVITY.fullmatch(unit) else _NAMES.get(word, "")
    if name == "ip" and unit.lower() in ("mv/v", "ms"):
        # This is a chargeability, and no phase.
        return Column(heading, values)
    if name:
        # pyGIMLi's "ip" is a lag in mrad, but its simulations write the phase itself as "phia", in rad.
        sign, usual = (1, "rad") if word == "phia" else (-1 if name == "ip" else 1, "")
        return Column(heading, values, name, unit or usual, sign, int(word != name))
    meaning, letter = meaning_of(word), re.sub(r"[\d_+-]|pos|neg|plus|minus|fwd|rev", "", word)
    quantity = meaning.quantity if meaning.role == "value" and meaning.sign == 1 else None
    quantity = quantity or ("current" if _quantity(unit) == "current" else "")
    name = _NAMES[letter] if letter in ("r", "u", "v", "i") and word[0] != "-" else _OF_ROLE.get(quantity, "")
    return Column(heading, values, name, unit or (meaning.unit.symbol if meaning.unit else ""), rank=2)


def stated(roles: Sequence[str], rows: Array, found: Sequence[Column] = ()) -> list[Column]:
    """The columns with roles as in `[data] columns`. What a role leaves open is as in the `found` columns."""
    require(len(roles) == rows.shape[1], f"[data] columns must give each of its {rows.shape[1]} columns one role.")
    columns = []
    for k, entry in enumerate(roles):
        role, unit = column_role(entry)
        require(role not in ("real", "imaginary", "magnitude", "..."), f'a survey has no column of the role "{entry}".')
        own = found[k] if found else Column(entry, rows[:, k], unit="Ohm" * (role == "error"))
        name = role if role in ELECTRODES else _OF_ROLE.get(role, "ignore")
        if role == "value":
            name = _OF_ROLE.get(_quantity(unit)) or own.name or ("u" if found else "r")
        if role == "error" and (own.name == "iperr" or _quantity(unit) == "angle"):
            name = "iperr"
        sign = {"-": -1, "+": 1}.get(entry.strip()[0], own.sign)
        columns.append(Column(own.heading, own.values, name, unit or own.unit, sign))
    return columns


class SurveyColumns:
    """Gives the columns of a file in SI units by their names, and keeps account of those that were used.

    Args:
        columns: All columns, in the file's order.
        notes: The titles and comments, which may give a unit.
        options: The setup's `[data]`.
        units: The setup's `[units]`.
    """

    def __init__(self, columns: list[Column], notes: list[str], options: DataTable, units: UnitsTable) -> None:
        self._columns, self._polarities = columns, options.both_polarities
        # pyGIMLi fills the columns that it lacks with zeros.
        self._filled = [each for each in columns if np.nan_to_num(each.values).any() or each.name == "valid"]
        self._ranks = {each.name: each.rank for each in sorted(self._filled, key=lambda each: -each.rank)}
        self._used: dict[str, list[Column]] = {}
        self._usual = {"u": units.factor("voltage"), "i": units.factor("current"), "ip": 1e-3}
        remarks = (note for note in notes if not electrode_columns(re.findall(r"\w+", note)))
        self._usual |= {_OF_ROLE[unit.quantity]: unit.size for unit in units_in_notes(remarks).sure}

    def survey(self, form: str) -> Survey:
        """The survey, in a file of that format."""
        electrodes = [each.values for name in ELECTRODES for each in self._columns if each.name == name]
        require(len(electrodes) == 4, '[data] columns must name each of "A", "B", "M" and "N" once.')
        values, errors = self._resistances(), None
        valid = self._take("valid") != 0 if "valid" in self._ranks else True
        zeros = np.count_nonzero((values == 0) & valid)
        warnings = [f"The value or the current is 0 in {zeros} of the rows, so those are left out."] * bool(zeros)
        values = np.where((values != 0) & valid, values, np.nan)
        if "err" in self._ranks:
            errors = np.abs(self._take("err"))
            errors /= np.abs(values) if _quantity(self._used["err"][0].unit) == "resistance" else 1.0
            require(
                not np.median(errors[np.isfinite(errors)]) >= 1,
                'its errors exceed 100 %. Head their column "err/%" or "err/Ohm".',
            )
        values = values * np.exp(1j * self._take("ip")) if "ip" in self._ranks else values
        self._usual["iperr"] = 1.0 if any(each.heading.lower() == "phia" for each in self._used.get("ip", ())) else 1e-3
        phase_errors = np.abs(self._take("iperr")) if "iperr" in self._ranks else None
        per_ampere = bool(self._used.keys() & {"r", "i", "rhoa"})
        used = [each for each in self._filled if each in self._used.get(each.name, ())]
        unused = [each for each in self._filled if each not in used and each.name not in (*ELECTRODES, "ignore")]
        # A column of pyGIMLi's that gives the resistances in another way is no surprise.
        odd = [each for each in unused if not each.name or each.name in self._used or each.rank == 2]
        if odd:
            names = ", ".join(f'"{each.heading}"' for each in odd)
            warnings.append(
                f"What stands under {names} is not used. To confirm that, or to give it a role, set {self._line(odd)}."
                + " No column is known to hold the current, so the setup's amplitude is assumed." * (not per_ampere)
            )
        account = f"{form}, with {', '.join(each.heading for each in used)}"
        account += COMBINED * any(len(self._used.get(name, ())) == 2 for name in "ru")
        account += f"; not used: {', '.join(each.heading for each in unused)}" * bool(unused)
        return Survey(account, np.column_stack(electrodes), values, per_ampere, errors, phase_errors, (*warnings,))

    def _resistances(self) -> Array:
        """The resistances, or the voltages if nothing tells the current, with 0 for those that are not known."""
        ways = [way for way in _QUOTIENTS if set(way) <= self._ranks.keys()]
        ways = [way for way in ways if all(self._ranks[name] < 2 for name in way)] or ways[:1]
        require(ways or "rhoa" not in self._ranks, NO_FACTORS)
        unknown = "".join(f' The column "{each.heading}" is not understood.' for each in self._filled if not each.name)
        require(ways or "u" in self._ranks, NO_VALUES + unknown)
        values = np.zeros(len(self._columns[0].values))
        for name, *divisors in ways or [("u",)]:
            # As in pyGIMLi, a zero stands for a value that the next way may give.
            if (lacking := values == 0).any():
                divisor = self._take(divisors[0]) if divisors else np.ones(len(values))
                np.divide(self._take(name), divisor, out=values, where=lacking & (divisor != 0))
        return values

    def _take(self, name: str) -> Array:
        found = [each for each in self._filled if (each.name, each.rank) == (name, self._ranks[name])]
        self._used[name] = found
        values = [each.sign * self._size(each) * each.values for each in found]
        require(not np.isinf(values).all(), f'the column "{found[0].heading}" holds text. Write plain numbers there.')
        if self._polarities and len(found) == 2 and name in ("r", "u", "i"):
            return of_both_polarities(*values, drives=name == "i")
        require(
            len(found) == 1,
            f'the columns "{found[0].heading}" and "{found[-1].heading}" hold the same quantity. '
            + f"{POLARITIES} " * (name in ("r", "u", "i"))
            + f"To use only the first, set {self._line(found[1:])}.",
        )
        return values[0]

    def _size(self, column: Column) -> float:
        """The size in SI of a column's unit."""
        if not column.unit:
            return self._usual.get(column.name, 1.0)
        if column.name == "rhoa" and (parts := _RESISTIVITY.fullmatch(column.unit)) and (ohms := unit_named(parts[1])):
            return ohms.size * length_named(parts[2])
        if column.name == "k" and length_named(column.unit):
            return length_named(column.unit)
        unit = unit_named(column.unit)
        if unit and unit.quantity in (_COLUMNS[column.name][0], "resistance" if column.name == "err" else None):
            return unit.size
        raise InputError(
            f'the unit of the column "{column.heading}" is not understood. Correct the heading, or add the unit to '
            f'its role, as in "current (mA)", in {self._line([])}.'
        )

    def _line(self, ignored: list[Column]) -> str:
        """The line of a setup that states the columns' roles, and leaves some of them out."""
        roles = {name: role for name, (_, role, _) in _COLUMNS.items()} | {name: name.upper() for name in ELECTRODES}
        entries = ["ignore" if each in ignored else roles.get(each.name, "ignore") for each in self._columns]
        return f"[data] columns = {json.dumps(entries)}"


def _quantity(symbol: str) -> str:
    return unit.quantity if (unit := unit_named(symbol)) else ""
