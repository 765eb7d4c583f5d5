"""The tables `[body]`, `[electrodes]` and `[mesh]`."""

from dataclasses import dataclass
from typing import Literal

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arguments import along_z, anisotropy_matrix
from cem_fenicsx.io.setup.tables.checks import Numbers, check_numbers, refuse_both
from cem_fenicsx.runtime.limits import MAX_ELECTRODES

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
        refuse_both(self, "shape", "mesh")
        if self.shape is None and self.mesh is None:
            raise InputError('needs a shape or a mesh file. Add shape = "disc" or mesh = "FILE", for example.')
        check_numbers(self, positive=("radius", "height", "depth", "size", "conductivity"))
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
        check_numbers(self, positive=("width",) * (not self.are_points) + ("height", "sizes", "contact_impedance"))
        refuse_both(self, "angles", "first_angle")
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
        check_numbers(self, positive=("size", "edge_size"))
        if (self.conductivity_size or 0) < 0:
            raise InputError("conductivity_size must be positive, or 0 to use the forward mesh.")
