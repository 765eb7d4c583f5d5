"""Bodies in the shape of a mesh or a surface that the user brings, with electrodes placed on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypedDict, Unpack

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import (
    are_points,
    check_electrode_count,
    electrode_number,
    length_each,
    normalised,
    numbers,
    ring_angles,
    ring_widths,
)
from cem_fenicsx.geometry.arrays import Indices
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.facets import cell_facets, loops, row_numbers
from cem_fenicsx.geometry.frame import Normalisation
from cem_fenicsx.geometry.outline import Polyline, simplified
from cem_fenicsx.geometry.pads import Pad
from cem_fenicsx.geometry.polygonal import polygon
from cem_fenicsx.geometry.remeshing import fill
from cem_fenicsx.geometry.section import OFF_BOUNDARY
from cem_fenicsx.geometry.sizes import SMALLEST, Sizes
from cem_fenicsx.geometry.surface import Surface
from cem_fenicsx.parallel import Array


class Placing(TypedDict, total=False):
    """The arguments of `polygon` that place electrodes on a shape from a file, and size its mesh."""

    electrodes: int
    electrode_centres: ArrayLike
    electrode_width: float | Sequence[float]
    electrode_height: float | Sequence[float]
    ring_heights: Sequence[float]
    first_angle: float | Sequence[float]
    clockwise: bool
    height: float | Literal["tall"]
    planar_conductivity: bool
    mesh_size: float
    edge_size: float
    conductivity_size: float


def subject_of(points: Array, cells: Indices) -> "FlatSubject | SolidSubject":
    """The shape of triangles or tetrahedra on (n, 2 or 3) points in m."""
    used, cells = np.unique(_rim(cells) if cells.shape[1] == 4 else cells, return_inverse=True)
    points, triangles = points[used], cells.reshape(-1, 3)
    require(np.isfinite(points).all(), "Some coordinates are not finite. Save the mesh again.")
    triangles = triangles[np.sort(np.unique(row_numbers(triangles), return_index=True)[1])]
    low, high = points.min(axis=0), points.max(axis=0)
    # Files of surfaces hold single precision.
    if (high - low)[2:].max(initial=0) <= 1e-6 * (high - low).max():
        outlines = [simplified(points[loop, :2]) for loop in loops(_rim(triangles))]
        require(outlines, "The triangles enclose no volume, and have no outline. Save the mesh again.")
        return FlatSubject(sorted(outlines, key=lambda corners: -Polyline(corners).area))
    frame = Normalisation(float((high - low).max() / 2), tuple((low + high) / 2))
    return SolidSubject(Surface.through(normalised(points - frame.origin, frame.unit), triangles), frame)


def _rim(cells: Indices) -> Indices:
    """The facets that belong to one cell only. Cells that are listed twice count once."""
    facets = cell_facets(cells[np.unique(row_numbers(cells), return_index=True)[1]])
    numbers = row_numbers(facets)
    return facets[np.bincount(numbers)[numbers] == 1]


@dataclass(frozen=True, eq=False)
class FlatSubject:
    """The corners of an outline and then of its holes, in m."""

    outlines: list[Array]

    def body(self, depth: float, comm: MPI.Comm, **placing: Unpack[Placing]) -> Body:
        """Mesh it as a polygon. Collective."""
        if "electrode_centres" not in placing:
            # A mesh has no first corner, so the numbers start as on a disc.
            placing.setdefault("first_angle", 0.0)
        thickness = None if depth == 1 else depth
        return polygon(self.outlines[0], holes=self.outlines[1:], depth=thickness, comm=comm, **placing)  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class SolidSubject:
    """A closed surface, and where its normalised points lie."""

    surface: Surface
    frame: Normalisation

    def body(self, depth: float, comm: MPI.Comm, **placing: Unpack[Placing]) -> Body:
        """Mesh its inside. Collective."""
        require(
            depth == 1 and "height" not in placing and not placing.get("planar_conductivity"),
            "depth, height and planar_conductivity apply to a flat mesh, and this is 3D. Leave them out.",
        )
        require(
            not are_points(placing["electrode_width"]),
            "Point electrodes cannot be placed on a 3D surface from a file. Give them a small electrode_width.",
        )
        pads, extent = self._pads(placing), self.surface.extent
        given = Sizes(placing.get("mesh_size"), placing.get("edge_size"), placing.get("conductivity_size"))
        sizes, narrowest = given.normalised(self.frame.unit, comm), 2 * min(pad.half.min() for pad in pads)
        require(narrowest > 100 * SMALLEST, "An electrode is a mere point on this body. Give electrode_width in m.")
        far, near = sizes.for_forward(extent, narrowest=narrowest, edges=sum(pad.perimeter for pad in pads))
        # An outline is found where it crosses the edges, so these must be shorter than the electrode.
        forward = partial(fill, self.surface, far, pads, min(near, narrowest / 3))
        return self.frame.body(forward, partial(fill, self.surface), sizes.for_conductivity(extent), comm=comm)

    def _pads(self, placing: Placing) -> list[Pad]:
        unit = self.frame.unit
        rings = self._given_centres(placing) if "electrode_centres" in placing else self._ring_centres(placing)
        centres = rings.reshape(-1, 3)
        check_electrode_count(len(centres))
        widths = ring_widths(placing["electrode_width"], rings.shape[1], len(rings)) / unit
        heights: Sequence[float | None] = [None] * len(centres)
        if "electrode_height" in placing:
            of = "electrodes" if "electrode_centres" in placing else "rings"
            tall = length_each("electrode_height", placing["electrode_height"], len(rings), of) / unit
            heights = np.repeat(tall, rings.shape[1]).tolist()
        pads = []
        for number, (centre, width, height) in enumerate(zip(centres, widths, heights, strict=True), start=1):
            place, normal = self.surface.nearest(centre, min(width, height or width) / 2)
            miss = np.linalg.norm(place - centre)
            require(
                miss <= OFF_BOUNDARY,
                f"The centre of electrode {number} lies {miss * unit:.3g} m from the surface. "
                "Give it in the coordinates of the mesh, in m.",
            )
            pads.append(Pad.at(place, normal, width, height))
        return pads

    def _given_centres(self, placing: Placing) -> Array:
        """The (L, 1, 3) centres: each electrode is a ring of its own."""
        centres = numbers("electrode_centres", placing["electrode_centres"], "a list of points [x, y, z] in m", (-1, 3))
        require(
            not placing.keys() & {"ring_heights", "first_angle", "clockwise"},
            "electrode_centres places every electrode by itself: leave out ring_heights, first_angle and clockwise.",
        )
        count = placing.get("electrodes", len(centres))
        require(count == len(centres), f"There are {len(centres)} centres, but electrodes = {count}. Give one each.")
        return normalised(centres - self.frame.origin, self.frame.unit)[:, None]

    def _ring_centres(self, placing: Placing) -> Array:
        """The (rings, electrodes, 3) centres, evenly spaced round the body's section at each height."""
        unit, middle = self.frame.unit, self.frame.origin[2]
        given = placing.get("ring_heights", middle)
        heights = np.atleast_1d(numbers("ring_heights", given, "a list of heights in m", (), (-1,)))
        count = electrode_number(placing.get("electrodes"))
        rings: list[Array] = []
        angles = ring_angles(placing.get("first_angle", 0.0), len(heights))
        for z, angle in zip(normalised(heights - middle, unit), angles, strict=True):
            if (section := self.surface.section(z)) is None:
                reach = self.surface.points[:, 2].max() * unit
                raise InputError(
                    f"Ring {len(rings) + 1} lies at z = {middle + z * unit:g} m, but the body spans "
                    f"{middle - reach:.4g} m to {middle + reach:.4g} m. Change ring_heights."
                )
            places = section.at(section.even_arcs(count, angle, placing.get("clockwise")))
            rings.append(np.column_stack([places, np.full(count, z)]))
        return np.array(rings)
