"""Boxes and plates, with rectangular electrodes."""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import (
    NO_DEPTH,
    are_points,
    check_electrode_count,
    checked_depth,
    length_each,
    lengths,
    normalised,
    numbers,
    refuse_overlaps,
)
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.mesher import ON_WALL, Entity, Normalisation, generate, spacings, with_points
from cem_fenicsx.geometry.sizes import SMALLEST, Extent, Sizes

# How far a centre may miss its face, relative to the box: people round the coordinates that they type.
_OFF_FACE = 0.01


def box(
    size: ArrayLike,
    *,
    electrode_centres: ArrayLike,
    electrode_width: ArrayLike,
    electrode_height: ArrayLike | None = None,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh a box that is centred at the origin, with rectangular electrodes on its faces. Lengths are in m.

    The mesh sizes and `comm` are as in `disc`.

    Args:
        size: The lengths along x, y and z.
        electrode_centres: The (L, 3) centres of the electrodes, on the faces.
        electrode_width: Their horizontal size on a wall, or that along x on the top and bottom; one, or one each.
            With 0 the electrodes are points, which may lie inside.
        electrode_height: Their size along z on a wall, or along y on the top and bottom. By default it is the width.

    Example:
        >>> ends = [(-0.1, 0, 0), (0.1, 0, 0)]
        >>> bar = cem.box((0.2, 0.1, 0.1), electrode_centres=ends, electrode_width=0.1, conductivity_size=0)
        >>> bar.electrode_count
        2
    """
    sides = lengths("size", size, "three lengths in m, along x, y and z", (3,))
    unit = float(sides.max() / 2)
    half = normalised(sides / 2, unit)
    centres = numbers("electrode_centres", electrode_centres, "a list of points [x, y, z] in m", (-1, 3))
    check_electrode_count(len(centres))
    sizes = Sizes(mesh_size, edge_size, conductivity_size).normalised(unit, comm)
    extent, centres = _rectangle(half[:2]).extruded(2 * half[2]), normalised(centres, unit)

    def bare(occ: Any) -> tuple[Entity, list[list[Entity]]]:
        return (3, occ.addBox(*-half, *2 * half)), []

    def with_electrodes(occ: Any) -> tuple[Entity, list[list[Entity]]]:
        return bare(occ)[0], [[_patch(occ, *corners)] for corners in zip(low, high, strict=True)]

    if are_points(electrode_width):
        require(electrode_height is None, "A point electrode has no height. Leave out electrode_height.")
        _refuse(
            (np.abs(centres) > half + _OFF_FACE).any(axis=1), "lies outside the box, which is centred at the origin"
        )
        centres = np.where(
            np.abs(centres) > half - ON_WALL * spacings(centres)[:, None], np.sign(centres) * half, centres
        )
        forward = partial(generate, with_points(bare, centres), *sizes.for_small_electrodes(extent, spacings(centres)))
    else:
        widths = length_each("electrode_width", electrode_width, len(centres))
        heights = (
            widths if electrode_height is None else length_each("electrode_height", electrode_height, len(centres))
        )
        spans = normalised(np.column_stack([widths, heights]), unit)
        low, high = _on_faces(centres, spans, half, unit)
        _check_apart(low, high)
        far, near = sizes.for_forward(extent, narrowest=spans.min(), edges=2 * spans.sum())
        forward = partial(generate, with_electrodes, far, near)
    return Normalisation(unit).body(forward, partial(generate, bare), sizes.for_conductivity(extent), comm=comm)


def plate(
    size: ArrayLike,
    *,
    electrode_centres: ArrayLike,
    electrode_sizes: ArrayLike,
    depth: float = NO_DEPTH,
    mesh_size: float | None = None,
    edge_size: float | None = None,
    conductivity_size: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Mesh a thin rectangular layer centred at the origin, with electrodes that lie on it. Lengths are in m.

    An electrode short-circuits the layer beneath it. So its rectangle is cut out of the 2D body, as a hole
    or as a notch in the edge, and it makes contact along the cut. The mesh sizes and `comm` are as in
    `disc`.

    Args:
        size: The lengths along x and y.
        electrode_centres: The (L, 2) centres of the electrodes.
        electrode_sizes: Their extents along x and y, as one pair or one for each electrode.
        depth: The layer's thickness. If none is stated, the image is the sheet conductance in S.

    Example:
        >>> cem.plate((0.4, 0.3), electrode_centres=[(-0.1, 0), (0.1, 0)], electrode_sizes=(0.02, 0.04)).electrode_count
        2
    """
    sides, depth = lengths("size", size, "two lengths in m, along x and y", (2,)), checked_depth(depth)
    unit = float(sides.max() / 2)
    half = normalised(sides / 2, unit)
    centres = numbers("electrode_centres", electrode_centres, "a list of points [x, y] in m", (-1, 2))
    check_electrode_count(len(centres))
    form = f"one pair of lengths in m, or a pair for each of the {len(centres)} electrodes"
    spans = lengths("electrode_sizes", electrode_sizes, form, (2,), (1, 2), centres.shape)
    low, high = (_clipped(normalised(centres + side * spans / 2, unit), half) for side in (-1, 1))
    _refuse((high - low < SMALLEST).any(axis=1), "covers nothing of the plate, which is centred at the origin")
    at_edges = (low == -half).astype(int) + (high == half)
    _refuse((at_edges.max(axis=1) == 2) & (at_edges.min(axis=1) == 0), "cuts the plate in two")
    _check_apart(low, high)

    def bare(occ: Any) -> tuple[Entity, list[list[Entity]]]:
        pads = [(2, occ.addRectangle(*start, 0, *(end - start))) for start, end in zip(low, high, strict=True)]
        return occ.cut([(2, occ.addRectangle(*-half, 0, *2 * half))], pads)[0][0], []

    def with_electrodes(occ: Any) -> tuple[Entity, list[list[Entity]]]:
        region, curves = bare(occ)[0], occ.getEntities(1)
        middles = np.array([occ.getCenterOfMass(*curve)[:2] for curve in curves])[:, None]
        along = ((low - SMALLEST / 4 < middles) & (middles < high + SMALLEST / 4)).all(axis=2)
        return region, [[curves[index] for index in np.flatnonzero(cut)] for cut in along.T]

    sizes = Sizes(mesh_size, edge_size, conductivity_size).normalised(unit, comm)
    whole, pads = _rectangle(half), high - low
    extent = Extent(2, whole.measure - pads.prod(axis=1).sum(), whole.boundary + pads.sum())
    far, near = sizes.for_forward(extent, narrowest=pads.sum(axis=1).min(), edges=4 * len(pads))
    forward = partial(generate, with_electrodes, far, near)
    return Normalisation(unit).body(
        forward, partial(generate, bare), sizes.for_conductivity(extent), depth=depth, comm=comm
    )


def _rectangle(half: Array) -> Extent:
    return Extent(2, 4 * half.prod(), 4 * half.sum())


def _clipped(corners: Array, half: Array) -> Array:
    """Move coordinates beyond the body's sides, or just short of them, onto them."""
    return np.where(np.abs(corners) > half - SMALLEST, np.sign(corners) * half, corners)


def _on_faces(centres: Array, spans: Array, half: Array, unit: float) -> tuple[Array, Array]:
    """The (L, 3) lowest and highest corners of the electrodes."""
    gaps = np.abs(np.abs(centres) - half)
    across = gaps.argmin(axis=1)[:, None] == np.arange(3)
    faces = ", ".join(f"{axis} = ±{side * unit:g} m" for axis, side in zip("xyz", half, strict=True))
    _refuse(gaps.min(axis=1) > _OFF_FACE, f"lies on no face of the box, whose faces are at {faces}")
    _refuse(spans.min(axis=1) < SMALLEST, "is a mere point")
    centres, reach = np.where(across, np.sign(centres) * half, centres), np.zeros_like(centres)
    reach[~across] = spans.ravel() / 2
    _refuse((np.abs(centres) + reach > half + SMALLEST).any(axis=1), "reaches over the edge of its face")
    return _clipped(centres - reach, half), _clipped(centres + reach, half)


def _patch(occ: Any, low: Array, high: Array) -> Entity:
    first, second = np.flatnonzero(high > low)[:, None] == np.arange(3)
    points = [occ.addPoint(*at) for at in (low, np.where(first, high, low), high, np.where(second, high, low))]
    lines = [occ.addLine(points[index - 1], points[index]) for index in range(4)]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _check_apart(low: Array, high: Array) -> None:
    meets = (low[:, None] < high + SMALLEST).all(axis=2)
    refuse_overlaps(meets & meets.T)


def _refuse(faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        raise InputError(f"Electrode {faulty.argmax() + 1} {cause}. Check its centre and its size, in m.")
