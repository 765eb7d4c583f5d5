"""The tables `[units]` and `[data]`, which say how a data file is read."""

import re
from dataclasses import dataclass
from typing import Literal

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.setup.tables.checks import check_numbers

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
UNITS = {
    "current": {prefix + "A": factor for prefix, factor in _PREFIXES.items()},
    "voltage": {prefix + "V": factor for prefix, factor in _PREFIXES.items()},
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "in": 0.0254},
}
_COLUMN_ROLES = (
    *("value", "real", "imaginary", "magnitude", "phase", "resistance", "current", "voltage", "time", "frequency"),
    *("frame", "pattern", "counter", "error", "label", "ignore", "A", "B", "M", "N", "..."),
)


def column_role(entry: str) -> tuple[str, str]:
    """The role in an entry of `[data] columns`, in lower case and without a sign, and the unit in brackets after it."""
    role, _, unit = re.sub(r"[)\]]\s*$", "", entry).replace("[", "(").partition("(")
    return role.strip().lower().lstrip("+-"), unit.strip()


@dataclass(frozen=True)
class UnitsTable:
    """`[units]`. Where one is not given, it is that of the data file's format, or else SI."""

    current: str | None = None
    voltage: str | None = None
    length: str | None = None
    image: Literal["conductivity", "resistivity"] | None = None

    def __post_init__(self) -> None:
        for quantity, units in UNITS.items():
            try:
                self.factor(quantity)
            except KeyError:
                choices = ", ".join(f'"{unit}"' for unit in units if unit.isascii())
                raise InputError(f'{quantity} must be one of {choices}, not "{getattr(self, quantity)}".') from None

    def factor(self, quantity: str, default: float = 1.0) -> float:
        """The size in SI of the unit of `"current"`, `"voltage"` or `"length"`."""
        unit = getattr(self, quantity)
        if unit is None:
            return default
        return {name.lower(): size for name, size in UNITS[quantity].items()}[unit.strip().lower()]


@dataclass(frozen=True)
class DataTable:
    """`[data]`: what a data file leaves open."""

    variable: str | None = None
    sheet: str | None = None
    layout: Literal["pattern-rows", "pattern-columns", "frame-rows", "frame-columns", "abmn"] | None = None
    decimal: Literal[".", ","] | None = None
    skip_rows: int = 0
    skip_columns: int = 0
    leading_amplitude: bool = False
    numbered_from: Literal[0, 1] = 1
    complex_part: Literal["both", "real", "imaginary", "magnitude", "signed-magnitude"] | None = None
    frequency: float | None = None
    sign: Literal[1, -1] = 1
    magnitudes: bool = False
    frames: Literal["series", "repeats"] = "series"
    channels: tuple[int, ...] | None = None
    frame_rate: float | None = None
    columns: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        check_numbers(self, positive=("frequency", "frame_rate"))
        if min(self.skip_rows, self.skip_columns) < 0:
            raise InputError("skip_rows and skip_columns must be zero or more.")
        for entry in self.columns or ():
            if column_role(entry)[0] not in map(str.lower, _COLUMN_ROLES):
                raise InputError(f'columns has no role "{entry}". Choose from {", ".join(_COLUMN_ROLES)}.')
        if self.channels and sorted(self.channels) != list(range(1, len(self.channels) + 1)):
            raise InputError(f"channels must hold each number from 1 to {len(self.channels)} once.")
