"""Discs and polygons, and the cylinders and prisms over them."""

from collections.abc import Sequence
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import (
    NO_DEPTH,
    are_points,
    check_electrode_count,
    electrode_number,
    is_tall,
    length,
    normalised,
    numbers,
    refuse_depth,
    ring_angles,
    ring_widths,
)
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.mesher import Normalisation
from cem_fenicsx.geometry.outline import Polyline, UnitCircle, check_region
from cem_fenicsx.geometry.section import Section, Span, ring_levels
from cem_fenicsx.geometry.sizes import Sizes

_CENTRES = "a list of points in m"
_POINTS = "a list of points [x, y] in m"


def disc(
    radius: float,
    *,
    electrodes: int | None = None,
    electrode_width: float | Sequence[float],
    first_angle: float = 0.0,
    clockwise: bool = False,
    angles: Sequence[float] | None = None,
    electrode_centres: ArrayLike | None = None,
    depth: float = NO_DEPTH,
    height: Literal["tall"] | None = None,
    electrode_height: float | Sequence[float] | None = None,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh a disc that is centred at the origin, with electrodes on its rim. Lengths are in m.

    Like all functions that make a body, it is collective.

    Args:
        radius: The disc's radius.
        electrodes: The number of electrodes: 16 by default, or as many as `angles`.
        electrode_width: Their length along the rim, as one number or one for each electrode. With 0 they
            are points.
        first_angle: The angle of electrode 1's centre, in degrees anticlockwise from +x.
        clockwise: Whether the numbers run clockwise, seen from +z.
        angles: The angles of unevenly spaced electrodes, in place of `first_angle` and `clockwise`.
        electrode_centres: The (L, 2) places of the electrodes, in place of `angles`. Points may lie inside.
        depth: The body's thickness, which the electrodes span. If none is stated, the model takes 1 m and the image is
            a sheet conductance in S.
        height: With `"tall"`, the disc is the section of a body much taller than its electrodes.
        electrode_height: The height of a tall body's electrodes, which are square by default.
        mesh_size: The size of the forward mesh's cells away from the electrodes.
        edge_size: Their size at the edges of the electrodes.
        conductivity_size: The size of the conductivity's cells. With 0 it uses the forward mesh.
        comm: The ranks that share the body.

    Example:
        >>> tank = cem.disc(0.14, electrode_width=0.025, first_angle=90, clockwise=True, depth=0.07)
        >>> tank.electrode_count
        16
    """
    radius = length("radius", radius)
    centres = None if electrode_centres is None else numbers("electrode_centres", electrode_centres, _CENTRES, (-1, 2))
    spans = _spans(radius, 1, electrodes, electrode_width, first_angle, clockwise, angles, centres)
    section, sizes = _section(radius, spans), Sizes(mesh_size, edge_size, conductivity_size)
    if is_tall(height, depth):
        return section.tall_body(spans, heights=electrode_height, sizes=sizes, comm=comm)
    require(height is None, 'The height of a disc can only be "tall". For a height in m, use a cylinder.')
    require(electrode_height is None, 'electrode_height needs height = "tall", or a cylinder.')
    return section.flat_body(spans, depth=depth, sizes=sizes, comm=comm)


def cylinder(
    radius: float,
    height: float,
    *,
    electrodes: int | None = None,
    electrode_width: float | Sequence[float],
    electrode_height: float | Sequence[float] | None = None,
    ring_heights: Sequence[float] | None = None,
    first_angle: float | Sequence[float] = 0.0,
    clockwise: bool = False,
    angles: Sequence[float] | None = None,
    electrode_centres: ArrayLike | None = None,
    planar_conductivity: bool = False,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh a cylinder about the z axis, 0 ≤ z ≤ height, with rings of rectangular electrodes. Lengths are in m.

    The electrodes are numbered ring by ring. The arguments that are not listed describe one ring as in `disc`.

    Args:
        electrode_height: One number, or one for each ring. By default the electrodes have the full height.
        ring_heights: The z of each ring's centre. By default there is one ring, half-way up.
        first_angle: One number, or one for each ring.
        electrode_centres: The (L, 2) places in each ring, or (L, 3) places without `ring_heights`.
        planar_conductivity: Whether the conductivity is the same at every z, and so has a 2D mesh.

    Example:
        >>> rings = {"electrodes": 4, "ring_heights": [0.05, 0.15], "mesh_size": 0.05, "conductivity_size": 0}
        >>> cem.cylinder(0.1, 0.2, electrode_width=0.04, electrode_height=0.04, **rings).electrode_count
        8
    """
    require(not is_tall(height), 'A tall cylinder is imaged as its section. Use a disc with height = "tall".')
    radius, height, points = length("radius", radius), length("height", height), are_points(electrode_width)
    shapes = [(-1, 2), (-1, 3)][: 1 + (ring_heights is None)]
    centres = None if electrode_centres is None else numbers("electrode_centres", electrode_centres, _CENTRES, *shapes)
    rings, levels = ring_levels(height, electrode_height, ring_heights, centres, radius, points=points)
    spans = _spans(radius, rings, electrodes, electrode_width, first_angle, clockwise, angles, centres)
    section, sizes = _section(radius, spans), Sizes(mesh_size, edge_size, conductivity_size)
    return section.extruded_body(spans, levels, height=height, planar=planar_conductivity, sizes=sizes, comm=comm)


def _section(radius: float, spans: Sequence[Span]) -> Section:
    # The seam lies on an electrode's edge, where the mesh has nodes anyway.
    seam = next((span.start for span in spans if span.inside is None), 0.0)
    return Section([UnitCircle(seam)], Normalisation(radius))


def _spans(
    radius: float,
    rings: int,
    count: int | None,
    width: float | Sequence[float],
    first_angle: float | Sequence[float],
    clockwise: bool,
    angles: Sequence[float] | None,
    places: Array | None,
) -> list[Span]:
    first = ring_angles(first_angle, rings)
    if places is not None:
        require(
            angles is None and not (first.any() or clockwise),
            "electrode_centres places every electrode by itself: leave out angles, first_angle and clockwise.",
        )
        require(count in (None, len(places)), f"There are {len(places)} centres, but electrodes = {count}.")
        check_electrode_count(rings * len(places))
        return _section(radius, ()).spans_at(places, normalised(ring_widths(width, len(places), rings), radius))
    if angles is None:
        count = electrode_number(count)
        ring = (-360 if clockwise else 360) * np.arange(count) / count
    else:
        ring = numbers("angles", angles, "a list of angles in degrees", (-1,))
        if first.any() or clockwise:
            raise InputError("angles places every electrode by itself: leave out first_angle and clockwise.")
        if count not in (None, len(ring)):
            raise InputError(f"There are {len(ring)} angles, but electrodes = {count}. Give one angle each.")
    centres = np.radians(first[:, None] + ring).ravel()
    check_electrode_count(len(centres))
    widths = normalised(ring_widths(width, len(ring), rings), radius)
    return [Span(0, (centre - arc / 2) % (2 * np.pi), arc) for centre, arc in zip(centres, widths, strict=True)]


def polygon(
    outline: ArrayLike,
    *,
    holes: Sequence[ArrayLike] = (),
    electrodes: int | None = None,
    electrode_centres: ArrayLike | None = None,
    electrode_width: float | Sequence[float],
    first_angle: float | Sequence[float] | None = None,
    clockwise: bool | None = None,
    depth: float | None = None,
    height: float | Literal["tall"] | None = None,
    electrode_height: float | Sequence[float] | None = None,
    ring_heights: Sequence[float] | None = None,
    planar_conductivity: bool = False,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh the 2D body inside an outline, or with `height` the 3D prism over it. Lengths are in m.

    The arguments that are not listed are as in `disc` and `cylinder`.

    Args:
        outline: The (n, 2) corners in order, either way round.
        holes: The corners of each hole.
        electrodes: The number of evenly spaced electrodes, 16 by default. Unless `first_angle` or
            `clockwise` says otherwise, electrode 1 is centred at the first corner and the numbers follow the corners.
        electrode_centres: In place of that, (L, 2) points, each of which is moved to the nearest place on the
            outline or a hole. In 3D they are repeated in each ring; or give (L, 3) points and no `ring_heights`.
        electrode_width: Their length along the boundary and round its corners. An electrode that is at least
            as wide as a hole's perimeter lines that hole. With 0 the electrodes are points, which may lie inside.
        first_angle: The direction of electrode 1 from the outline's centroid, in degrees anticlockwise
            from +x. The numbers then run anticlockwise by default.
        clockwise: Whether the numbers run clockwise, seen from +z.
        depth: The thickness of a 2D body, as in `disc`.
        height: The height of a 3D prism, with 0 ≤ z ≤ height. With `"tall"` it is as in `disc`.

    Example:
        >>> corners = [(0.15, 0), (0, 0.1), (-0.15, 0), (0, -0.1)]
        >>> cem.polygon(corners, electrodes=8, electrode_width=0.02, first_angle=90, clockwise=True).electrode_count
        8
    """
    depth = NO_DEPTH if depth is None else depth
    loops, frame = _loops(outline, holes)
    section, sizes = Section(loops, frame), Sizes(mesh_size, edge_size, conductivity_size)
    centres, tall, points = None, is_tall(height, depth), are_points(electrode_width)
    if electrode_centres is not None:
        shapes = [(-1, 2), (-1, 3)] if height is not None and not tall and ring_heights is None else [(-1, 2)]
        centres = numbers("electrode_centres", electrode_centres, _POINTS, *shapes)
        if electrodes not in (None, len(centres)):
            raise InputError(f"There are {len(centres)} centres, but electrodes = {electrodes}. Give one each.")
        if first_angle is not None or clockwise is not None:
            raise InputError("electrode_centres places every electrode by itself: leave out first_angle and clockwise.")
    count = electrode_number(electrodes) if centres is None else len(centres)

    def spans(rings: int) -> list[Span]:
        check_electrode_count(rings * count)
        widths = normalised(ring_widths(electrode_width, count, rings), frame.unit)
        if centres is not None:
            return section.spans_at(centres, widths)
        angles = [None] * rings if first_angle is None else ring_angles(first_angle, rings).tolist()
        arcs = [arc for angle in angles for arc in loops[0].even_arcs(count, angle, clockwise)]
        return [section.span(0, arc, width) for arc, width in zip(arcs, widths, strict=True)]

    if tall:
        if ring_heights is not None:
            raise InputError("A tall body has one ring of electrodes. Leave out ring_heights, or give a height in m.")
        return section.tall_body(spans(1), heights=electrode_height, sizes=sizes, comm=comm)
    if height is None:
        if electrode_height is not None or ring_heights is not None or planar_conductivity:
            raise InputError(
                "electrode_height, ring_heights and planar_conductivity describe a 3D body. Give its height."
            )
        return section.flat_body(spans(1), depth=depth, sizes=sizes, comm=comm)
    refuse_depth(depth, "Give depth for a 2D body or height for a 3D one, not both.")
    height = length("height", height)
    rings, levels = ring_levels(height, electrode_height, ring_heights, centres, frame.unit, points=points)
    return section.extruded_body(
        spans(rings), levels, height=height, planar=planar_conductivity, sizes=sizes, comm=comm
    )


def _loops(outline: ArrayLike, holes: Sequence[ArrayLike]) -> tuple[list[Polyline], Normalisation]:
    if not isinstance(holes, Sequence | np.ndarray):
        raise InputError(f"holes must be a list of holes, each {_POINTS}.")
    names = ["outline", *(f"hole {number + 1}" for number in range(len(holes)))]
    given = [numbers(name, points, _POINTS, (-1, 2)) for name, points in zip(names, [outline, *holes], strict=True)]
    low, high = given[0].min(axis=0), given[0].max(axis=0)
    frame = Normalisation(float((high - low).max() / 2) or 1.0, tuple((low + high) / 2))
    loops = [
        Polyline.through(normalised(points - frame.origin, frame.unit), name)
        for name, points in zip(names, given, strict=True)
    ]
    check_region(loops, names)
    return loops, frame
