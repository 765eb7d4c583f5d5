"""Discs and cylinders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arguments import (
    check_electrode_count,
    electrode_number,
    length,
    normalised,
    numbers,
    ring_angles,
    ring_widths,
)
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.frame import Normalisation
from cem_fenicsx.geometry.section import Section, Span, ring_levels
from cem_fenicsx.geometry.sizes import Sizes


@dataclass(frozen=True)
class _UnitCircle:
    """Its seam lies on an electrode's edge, where the mesh has nodes anyway."""

    seam: float
    perimeter: float = 2 * np.pi
    area: float = np.pi

    def draw(self, occ: Any) -> list[int]:
        return [occ.addCircle(0, 0, 0, 1, zAxis=[0, 0, 1], xAxis=[np.cos(self.seam), np.sin(self.seam), 0])]

    def draw_span(self, occ: Any, start: float, width: float, z: float) -> list[int]:
        axes = {"zAxis": [0, 0, 1], "xAxis": [np.cos(start), np.sin(start), 0]}
        return [occ.addCircle(0, 0, z, 1, angle1=0, angle2=width, **axes)]


def disc(
    radius: float,
    *,
    electrodes: int | None = None,
    electrode_width: float | Sequence[float],
    first_angle: float = 0.0,
    clockwise: bool = False,
    angles: Sequence[float] | None = None,
    depth: float = 1.0,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh a disc that is centred at the origin, with electrodes on its rim. Lengths are in m.

    Like all functions that make a body, it is collective.

    Args:
        radius: The disc has this radius.
        electrodes: There are so many electrodes: 16 by default, or as many as `angles`.
        electrode_width: This is their length along the rim, as one number or one for each electrode.
        first_angle: Electrode 1 is centred at this angle, in degrees anticlockwise from +x.
        clockwise: This says whether the numbers run clockwise, seen from +z.
        angles: Unevenly spaced electrodes are centred at these angles, in place of `first_angle` and `clockwise`.
        depth: The body has this thickness, which the electrodes span.
        mesh_size: The forward mesh has cells of this size away from the electrodes.
        edge_size: Its cells shrink to this size at the edges of the electrodes.
        conductivity_size: The conductivity's mesh has cells of this size. With 0 it is the forward mesh.
        comm: These ranks share the body.

    Example:
        >>> tank = cem.disc(0.14, electrode_width=0.025, first_angle=90, clockwise=True, depth=0.07)
        >>> tank.electrode_count
        16
    """
    radius = length("radius", radius)
    spans = _spans(radius, 1, electrodes, electrode_width, first_angle, clockwise, angles)
    sizes = Sizes(mesh_size, edge_size, conductivity_size)
    return Section([_UnitCircle(spans[0].start)], Normalisation(radius)).flat_body(
        spans, depth=depth, sizes=sizes, comm=comm
    )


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
    planar_conductivity: bool = False,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh a cylinder about the z axis, 0 ≤ z ≤ height, with rings of rectangular electrodes. Lengths are in m.

    The electrodes are numbered ring by ring. The arguments that are not listed describe one ring as in `disc`.

    Args:
        electrode_height: This is one number, or one for each ring. By default the electrodes have the full height.
        ring_heights: The rings are centred at these z. By default there is one ring, half-way up.
        first_angle: This is one number, or one for each ring.
        planar_conductivity: If true, the conductivity is the same at every z, and so has a 2D mesh.

    Example:
        >>> rings = {"electrodes": 4, "ring_heights": [0.05, 0.15], "mesh_size": 0.05, "conductivity_size": 0}
        >>> cem.cylinder(0.1, 0.2, electrode_width=0.04, electrode_height=0.04, **rings).electrode_count
        8
    """
    radius, height = length("radius", radius), length("height", height)
    levels = ring_levels(height, electrode_height, ring_heights, radius)
    spans = _spans(radius, len(levels), electrodes, electrode_width, first_angle, clockwise, angles)
    levels = np.repeat(levels, len(spans) // len(levels), axis=0)
    return Section([_UnitCircle(spans[0].start)], Normalisation(radius)).extruded_body(
        [replace(span, bottom=bottom, top=top) for span, (bottom, top) in zip(spans, levels, strict=True)],
        height=float(normalised(height, radius)),
        planar=planar_conductivity,
        sizes=Sizes(mesh_size, edge_size, conductivity_size),
        comm=comm,
    )


def _spans(
    radius: float,
    rings: int,
    count: int | None,
    width: float | Sequence[float],
    first_angle: float | Sequence[float],
    clockwise: bool,
    angles: Sequence[float] | None,
) -> list[Span]:
    first = ring_angles(first_angle, rings)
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
