"""The tables of a setup file. Their values are as written, in the file's own units."""

import math
import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import along_z, anisotropy_matrix
from cem_fenicsx.runtime.limits import MAX_ELECTRODES

type Numbers = tuple[float, ...]


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in _leaves(item)]
    return [] if value is None else [value]


def _check_numbers(table: Any, *, positive: tuple[str, ...]) -> None:
    """Refuse empty lists, numbers that are not finite, and values of the keys `positive` that are not positive."""
    for key in fields(table):
        if getattr(table, key.name) == () and key.default != ():
            raise InputError(f"{key.name} is an empty list. Fill it in, or remove the line.")
        for value in _leaves(getattr(table, key.name)):
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{key.name} must be finite, not {value}.")
            if key.name in positive and not isinstance(value, str) and value <= 0:
                raise InputError(f"{key.name} must be positive, not {value:g}.")


def _refuse_both(table: Any, first: str, second: str) -> None:
    """Refuse a table that sets two keys which exclude each other."""
    if getattr(table, first) is not None and getattr(table, second) is not None:
        raise InputError(f"has both {first} and {second}. Keep one of them.")


type Outline = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class BodyTable:
    """`[body]`: a shape with its sizes, or a mesh file."""

    shape: Literal["disc", "cylinder", "box", "polygon", "plate"] | None = None
    mesh: str | None = None
    model: str | None = None
    radius: float | None = None
    height: float | Literal["tall"] | None = None
    depth: float | None = None
    size: Numbers | None = None
    outline: Outline | str | None = None
    holes: tuple[Outline, ...] | None = None
    conductivity: float | None = None
    anisotropy: Numbers | tuple[Numbers, ...] | None = None

    def __post_init__(self) -> None:
        _refuse_both(self, "shape", "mesh")
        if self.shape is None and self.mesh is None:
            raise InputError('needs a shape or a mesh file. Add shape = "disc" or mesh = "FILE", for example.')
        _check_numbers(self, positive=("radius", "height", "depth", "size", "conductivity"))
        if self.height == "tall" and self.depth is not None:
            raise InputError('has both depth and height = "tall". A tall body has no depth, so keep one of them.')
        if self.anisotropy is not None and self.height == "tall":
            along_z(self.anisotropy)
        elif self.anisotropy is not None:
            flat = self.shape in ("disc", "plate") or (self.shape == "polygon" and self.height is None)
            anisotropy_matrix(self.anisotropy, None if self.shape is None else 2 if flat else 3)


@dataclass(frozen=True)
class ElectrodesTable:
    """`[electrodes]`: their places and sizes, their contact impedance in Ω·m², and which are dead."""

    count: int | None = None
    width: float | Numbers | None = None
    height: float | Numbers | None = None
    first_angle: float | Numbers | None = None
    clockwise: bool | None = None
    angles: Numbers | None = None
    ring_heights: Numbers | None = None
    centres: tuple[Numbers, ...] | None = None
    sizes: tuple[Numbers, ...] | None = None
    tags: tuple[int, ...] | None = None
    contact_impedance: float | Numbers | None = None
    dead: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("width",) * (not self.are_points) + ("height", "sizes", "contact_impedance"))
        _refuse_both(self, "angles", "first_angle")
        total = self.total
        if total is None:
            return
        if self.count not in (None, total):
            raise InputError(f"count is {self.count}, but {total} are placed. Correct it, or remove it.")
        if not 2 <= total <= MAX_ELECTRODES:
            raise InputError(f"count must be from 2 to {MAX_ELECTRODES}, not {total}.")
        if total % self.rings:
            raise InputError(f"count = {total} does not fill {self.rings} equal rings. Count all rings together.")
        if isinstance(self.contact_impedance, tuple) and len(self.contact_impedance) != total:
            raise InputError(f"contact_impedance has {len(self.contact_impedance)} values. Give one, or all {total}.")
        for number in self.dead:
            if not 1 <= number <= total:
                raise InputError(f"dead lists electrode {number}. Number them from 1 to {total}.")

    @property
    def are_points(self) -> bool:
        """Whether the width is 0."""
        return set(self.width if isinstance(self.width, tuple) else [self.width]) == {0}

    @property
    def rings(self) -> int:
        """The number of rings."""
        return len(self.ring_heights) if self.ring_heights else 1

    @property
    def total(self) -> int | None:
        """The number of electrodes in all rings, if the table tells."""
        placed = self.centres or self.angles
        return len(placed) * self.rings if placed else self.count


@dataclass(frozen=True)
class MeshTable:
    """`[mesh]`: cell sizes, and the degree of the potential."""

    size: float | None = None
    edge_size: float | None = None
    conductivity_size: float | None = None
    planar_conductivity: bool | None = None
    degree: Literal[1, 2] = 2

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("size", "edge_size"))
        if (self.conductivity_size or 0) < 0:
            raise InputError("conductivity_size must be positive, or 0 to use the forward mesh.")


type Rows = str | tuple[str, ...] | tuple[Numbers, ...]
type Pairs = str | tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class ProtocolTable:
    """`[protocol]`: the arguments of `named_protocol`, where tables may also be files or pairs."""

    drive: Literal["current", "voltage"] = "current"
    patterns: Rows | None = None
    pairs: Pairs | None = None
    amplitude: float | None = None
    measurements: Rows | None = None
    measurement_pairs: Pairs | None = None
    order: Literal["fixed", "rotating"] = "fixed"
    include_driven: bool | None = None
    convention: Literal["eidors", "pyeit"] | None = None
    rings: int | None = None
    exclude_neighbours: int | None = None
    wiring: Literal["zigzag", "square"] | None = None
    separate_rings: bool | None = None

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("amplitude", "rings"))
        _refuse_both(self, "patterns", "pairs")
        require(not (self.separate_rings and self.wiring), "has both separate_rings and wiring. Keep one of them.")
        _refuse_both(self, "measurements", "measurement_pairs")
        require((self.exclude_neighbours or 0) >= 0, "exclude_neighbours must be zero or more.")
        require(
            not (self.include_driven and self.exclude_neighbours),
            "exclude_neighbours leaves out the driven electrodes too. Remove include_driven.",
        )


_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
UNITS = {
    "current": {prefix + "A": factor for prefix, factor in _PREFIXES.items()},
    "voltage": {prefix + "V": factor for prefix, factor in _PREFIXES.items()},
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "in": 0.0254, "ft": 0.3048},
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
    both_polarities: bool | None = None
    half_frames: bool | None = None
    reference_variable: str | None = None

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("frequency", "frame_rate"))
        if min(self.skip_rows, self.skip_columns) < 0:
            raise InputError("skip_rows and skip_columns must be zero or more.")
        for entry in self.columns or ():
            if column_role(entry)[0] not in map(str.lower, _COLUMN_ROLES):
                raise InputError(f'columns has no role "{entry}". Choose from {", ".join(_COLUMN_ROLES)}.')
        if self.channels and sorted(self.channels) != list(range(1, len(self.channels) + 1)):
            raise InputError(f"channels must hold each number from 1 to {len(self.channels)} once.")


TABLES: dict[str, type] = {
    "body": BodyTable,
    "electrodes": ElectrodesTable,
    "mesh": MeshTable,
    "protocol": ProtocolTable,
    "units": UnitsTable,
    "data": DataTable,
}


@dataclass(frozen=True)
class Tables:
    """All tables of one setup file, from which `bodies` and `protocols` build. `Setup` describes the attributes."""

    source: str
    folder: Path
    body: BodyTable
    electrodes: ElectrodesTable = field(default_factory=ElectrodesTable)
    mesh: MeshTable = field(default_factory=MeshTable)
    protocol_table: ProtocolTable = field(default_factory=ProtocolTable)
    units: UnitsTable = field(default_factory=UnitsTable)
    data: DataTable = field(default_factory=DataTable)
    prior: dict[str, Any] = field(default_factory=dict)
    noise: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    placed_by: str | None = None
    probes: dict[str, Any] = field(default_factory=dict)

    def file(self, name: str) -> Path:
        """The path of a file that the setup names."""
        return self.folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111  (never raises)
