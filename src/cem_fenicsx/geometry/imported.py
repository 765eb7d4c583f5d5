"""Meshes and surfaces that the user brings: their checks, and the bodies made by placing electrodes on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypedDict, Unpack

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array, Indices, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import (
    are_points,
    check_electrode_count,
    electrode_number,
    length_each,
    normalised,
    numbers,
    refuse_depth,
    refuse_overlaps,
    ring_angles,
    ring_widths,
)
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.facets import cell_facets, loops, measures, pieces, row_numbers
from cem_fenicsx.geometry.mesher import Normalisation
from cem_fenicsx.geometry.outline import Polyline, simplified
from cem_fenicsx.geometry.prisms import polygon
from cem_fenicsx.geometry.remeshing import Pad, fill
from cem_fenicsx.geometry.section import OFF_BOUNDARY
from cem_fenicsx.geometry.sizes import SMALLEST, Sizes
from cem_fenicsx.geometry.surface import Surface
from cem_fenicsx.runtime.limits import MAX_MESH_CELLS

# A cell's measure over that of a cube with its extent, below which it counts as flat.
_FLAT = 1e-10


def check_mesh(mesh: MeshArrays) -> None:
    """Refuse degenerate cells, separate pieces, and electrodes that overlap or lie inside."""
    require(
        len(mesh.cells) <= MAX_MESH_CELLS,
        f"The mesh has {len(mesh.cells):,} cells, and the limit is {MAX_MESH_CELLS:,}. Use a coarser one.",
    )
    require(np.isfinite(mesh.points).all(), "Some coordinates are not finite. Save the mesh again.")
    corners = mesh.points[mesh.cells]
    flat = np.flatnonzero(measures(corners) <= _FLAT * np.ptp(corners, axis=1).max(axis=1) ** mesh.dimension)
    if len(flat):
        raise InputError(f"{len(flat)} cell(s) are degenerate, the first at {_place(corners[flat[0]])}. Mesh it again.")
    _check_connected(corners, pieces(mesh.cells))
    if (nodes := mesh.electrode_facets).shape[1] == 1:
        require(len(nodes) == mesh.electrode_tags.max(), "A point electrode has several nodes. Give each of them one.")
        require(nodes.min() >= 0, f"Electrode {nodes.argmin() + 1} is a node that no cell uses. Choose another.")
        refuse_overlaps(nodes == nodes.T)
        return
    sides = cell_facets(mesh.cells)
    numbers = row_numbers(np.concatenate([sides, mesh.electrode_facets]))
    neighbours = np.bincount(numbers[: len(sides)], minlength=numbers.max() + 1)
    _check_electrodes(mesh.electrode_tags, numbers[len(sides) :], neighbours)


def _place(corners: Array) -> str:
    return f"({', '.join(f'{x:.4g}' for x in corners.mean(axis=0))}) m"


def _check_connected(corners: Array, labels: np.ndarray) -> None:
    if (count := labels.max() + 1) > 1:
        smallest = np.argmax(labels == np.bincount(labels).argmin())
        raise InputError(
            f"The mesh is disconnected: it has {count} pieces, the smallest at {_place(corners[smallest])}. "
            "Remove stray pieces, and make parts that touch share their nodes (in Gmsh: Coherence)."
        )


def _check_electrodes(tags: np.ndarray, facets: np.ndarray, neighbours: np.ndarray) -> None:
    astray = tags[neighbours[facets] != 1]
    if len(astray):
        raise InputError(
            f"Electrode {astray[0]} has facets that are not on the boundary. "
            "For an electrode inside the body, cut a hole and tag its rim."
        )
    facets, tags = np.unique(np.column_stack([facets, tags]), axis=0).T
    shared = np.flatnonzero(np.diff(facets) == 0)
    if len(shared):
        raise InputError(
            f"Electrodes {tags[shared[0]]} and {tags[shared[0] + 1]} overlap. Give each facet to one of them."
        )


class ElectrodeLayout(TypedDict, total=False):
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


def imported_shape(points: Array, cells: Indices) -> "ImportedOutline | ImportedSolid":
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
        return ImportedOutline(sorted(outlines, key=lambda corners: -Polyline(corners).area))
    frame = Normalisation(float((high - low).max() / 2), tuple((low + high) / 2))
    return ImportedSolid(Surface.through(normalised(points - frame.origin, frame.unit), triangles), frame)


def _rim(cells: Indices) -> Indices:
    """The facets that belong to one cell only. Cells that are listed twice count once."""
    facets = cell_facets(cells[np.unique(row_numbers(cells), return_index=True)[1]])
    numbers = row_numbers(facets)
    return facets[np.bincount(numbers)[numbers] == 1]


@dataclass(frozen=True, eq=False)
class ImportedOutline:
    """The corners of an outline and then of its holes, in m."""

    outlines: list[Array]

    def body(self, depth: float, comm: MPI.Comm, **layout: Unpack[ElectrodeLayout]) -> Body:
        """Mesh it as a polygon. Collective."""
        if "electrode_centres" not in layout:
            # A mesh has no first corner, so the numbers start as on a disc.
            layout.setdefault("first_angle", 0.0)
        return polygon(self.outlines[0], holes=self.outlines[1:], depth=depth, comm=comm, **layout)  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class ImportedSolid:
    """A closed surface, and where its normalised points lie."""

    surface: Surface
    frame: Normalisation

    def body(self, depth: float, comm: MPI.Comm, **layout: Unpack[ElectrodeLayout]) -> Body:
        """Mesh its inside. Collective."""
        flat_only = "depth, height and planar_conductivity apply to a flat mesh, and this is 3D. Leave them out."
        require("height" not in layout and not layout.get("planar_conductivity"), flat_only)
        refuse_depth(depth, flat_only)
        require(
            not are_points(layout["electrode_width"]),
            "Point electrodes cannot be placed on a 3D surface from a file. Give them a small electrode_width.",
        )
        pads, extent = self._pads(layout), self.surface.extent
        given = Sizes(layout.get("mesh_size"), layout.get("edge_size"), layout.get("conductivity_size"))
        sizes, narrowest = given.normalised(self.frame.unit, comm), 2 * min(pad.half.min() for pad in pads)
        require(narrowest > 100 * SMALLEST, "An electrode is a mere point on this body. Give electrode_width in m.")
        far, near = sizes.for_forward(extent, narrowest=narrowest, edges=sum(pad.perimeter for pad in pads))
        # An outline is found where it crosses the edges, so these must be shorter than the electrode.
        forward = partial(fill, self.surface, far, pads, min(near, narrowest / 3))
        return self.frame.body(forward, partial(fill, self.surface), sizes.for_conductivity(extent), comm=comm)

    def _pads(self, layout: ElectrodeLayout) -> list[Pad]:
        unit = self.frame.unit
        rings = self._given_centres(layout) if "electrode_centres" in layout else self._ring_centres(layout)
        centres = rings.reshape(-1, 3)
        check_electrode_count(len(centres))
        widths = ring_widths(layout["electrode_width"], rings.shape[1], len(rings)) / unit
        heights: Sequence[float | None] = [None] * len(centres)
        if "electrode_height" in layout:
            of = "electrodes" if "electrode_centres" in layout else "rings"
            tall = length_each("electrode_height", layout["electrode_height"], len(rings), of) / unit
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

    def _given_centres(self, layout: ElectrodeLayout) -> Array:
        """The (L, 1, 3) centres: each electrode is a ring of its own."""
        centres = numbers("electrode_centres", layout["electrode_centres"], "a list of points [x, y, z] in m", (-1, 3))
        require(
            not layout.keys() & {"ring_heights", "first_angle", "clockwise"},
            "electrode_centres places every electrode by itself: leave out ring_heights, first_angle and clockwise.",
        )
        count = layout.get("electrodes", len(centres))
        require(count == len(centres), f"There are {len(centres)} centres, but electrodes = {count}. Give one each.")
        return normalised(centres - self.frame.origin, self.frame.unit)[:, None]

    def _ring_centres(self, layout: ElectrodeLayout) -> Array:
        """The (rings, electrodes, 3) centres, evenly spaced round the body's section at each height."""
        unit, middle = self.frame.unit, self.frame.origin[2]
        given = layout.get("ring_heights", middle)
        heights = np.atleast_1d(numbers("ring_heights", given, "a list of heights in m", (), (-1,)))
        count = electrode_number(layout.get("electrodes"))
        rings: list[Array] = []
        angles = ring_angles(layout.get("first_angle", 0.0), len(heights))
        for z, angle in zip(normalised(heights - middle, unit), angles, strict=True):
            if (section := self.surface.section(z)) is None:
                reach = self.surface.points[:, 2].max() * unit
                raise InputError(
                    f"Ring {len(rings) + 1} lies at z = {middle + z * unit:g} m, but the body spans "
                    f"{middle - reach:.4g} m to {middle + reach:.4g} m. Change ring_heights."
                )
            places = section.at(section.even_arcs(count, angle, layout.get("clockwise")))
            rings.append(np.column_stack([places, np.full(count, z)]))
        return np.array(rings)
