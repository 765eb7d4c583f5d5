"""Bodies with any outline, flat or extruded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arguments import (
    are_points,
    check_electrode_count,
    electrode_number,
    is_tall,
    length,
    normalised,
    numbers,
    ring_angles,
    ring_widths,
)
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.frame import Normalisation
from cem_fenicsx.geometry.outline import Polyline, check_region
from cem_fenicsx.geometry.section import Section, Span, ring_levels
from cem_fenicsx.geometry.sizes import Sizes

_POINTS = "a list of points [x, y] in m"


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
        depth: The thickness of a 2D body, which is 1 by default.
        height: The height of a 3D prism, with 0 ≤ z ≤ height. With `"tall"` it is as in `disc`.

    Example:
        >>> corners = [(0.15, 0), (0, 0.1), (-0.15, 0), (0, -0.1)]
        >>> cem.polygon(corners, electrodes=8, electrode_width=0.02, first_angle=90, clockwise=True).electrode_count
        8
    """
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
        return section.flat_body(spans(1), depth=1.0 if depth is None else depth, sizes=sizes, comm=comm)
    if depth is not None:
        raise InputError("Give depth for a 2D body or height for a 3D one, not both.")
    height = length("height", height)
    if centres is not None and centres.shape[1] == 3:
        levels = ring_levels(height, electrode_height, centres[:, 2], frame.unit, of="electrode", points=points)
    else:
        levels = np.repeat(
            ring_levels(height, electrode_height, ring_heights, frame.unit, points=points), count, axis=0
        )
    placed = zip(spans(len(levels) // count), levels, strict=True)
    return section.extruded_body(
        [replace(span, bottom=bottom, top=top) for span, (bottom, top) in placed],
        height=float(normalised(height, frame.unit)),
        planar=planar_conductivity,
        sizes=sizes,
        comm=comm,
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
