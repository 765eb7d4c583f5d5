"""Flat and extruded bodies: a 2D section, with electrodes as spans along its boundary loops."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import (
    check_electrode_count,
    checked_depth,
    length_each,
    normalised,
    numbers,
    refuse_overlaps,
)
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.mesher import (
    ON_WALL,
    Drawing,
    Entity,
    Normalisation,
    extrude,
    generate,
    spacings,
    with_points,
    with_true_volume,
)
from cem_fenicsx.geometry.outline import Polyline, UnitCircle
from cem_fenicsx.geometry.sizes import SMALLEST, Extent, Sizes

logger = logging.getLogger(__name__)

# With full-height electrodes and a planar conductivity nothing varies with z, so layers can be thick.
_PLANAR_LAYER_ASPECT = 4
_LAYERED_NODES = 4500
# How far a centre may miss the boundary, relative to the body: measured positions are rough.
OFF_BOUNDARY = 0.1
# An even current over a larger share of the way to the next electrode is more than about 1 % from the complete model.
_SMALL = 0.25
_NO_HEIGHT = "A point electrode has no height. Leave out electrode_height, or give a width."


@dataclass(frozen=True)
class Span:
    """An electrode on loop number `loop`, from arc length `start`, and from `bottom` to `top` in 3D.

    One of no width is a point, which lies off the loop if it has a place `inside` the section.
    """

    loop: int
    start: float
    width: float
    bottom: float = 0.0
    top: float = 0.0
    inside: Array | None = None


@dataclass(frozen=True)
class Section:
    """The region inside the first loop and outside the others."""

    loops: Sequence[Polyline | UnitCircle]
    frame: Normalisation

    @property
    def extent(self) -> Extent:
        """Its area and perimeter."""
        area = self.loops[0].area - sum(hole.area for hole in self.loops[1:])
        return Extent(2, area, sum(loop.perimeter for loop in self.loops))

    def span(self, loop: int, centre: float, width: float) -> Span:
        """The electrode that is centred at an arc length. One as wide as a hole's perimeter lines that hole."""
        perimeter = self.loops[loop].perimeter
        if loop and width > perimeter - SMALLEST:
            return Span(loop, 0.0, perimeter)
        return Span(loop, (centre - width / 2) % perimeter, width)

    def spans_at(self, centres: Array, widths: Array) -> list[Span]:
        """Electrodes of normalised widths at the places on the wall nearest to (L, 2 or 3) centres in m, ring by ring.

        Points that lie inside stay there.
        """
        points = normalised(centres[:, :2] - self.frame.origin, self.frame.unit)
        distances, arcs = np.array([loop.nearest(points) for loop in self.loops]).swapaxes(0, 1)
        within = np.array([loop.surrounds(points) for loop in self.loops])
        inside = within[0] & ~within[1:].any(axis=0) & ~widths.any()
        if inside.any():
            inside &= distances.min(axis=0) > ON_WALL * spacings(centres / self.frame.unit)
        distances[1:][within[1:]] = 0.0
        misses = distances.min(axis=0) * ~inside
        require(
            misses.max() <= OFF_BOUNDARY,
            f"The centre of electrode {misses.argmax() + 1} lies {misses.max() * self.frame.unit:.3g} m from the "
            "boundary. Give it in the coordinates of the body, in m."
            + " An electrode inside must be a point, with electrode_width = 0."
            * bool(within[0, misses.argmax()]),
        )
        loops = distances.argmin(axis=0)
        return [
            replace(self.span(int(loops[k]), arcs[loops[k], k], width), inside=points[k] if inside[k] else None)
            for k, width in zip(np.resize(np.arange(len(points)), len(widths)), widths, strict=True)
        ]

    def _centres(self, spans: Sequence[Span]) -> Array:
        """The (L, 3) normalised centres."""
        check_electrode_count(len(spans))
        places = [
            self.loops[span.loop].at(np.array([span.start + span.width / 2]))[0] if span.inside is None else span.inside
            for span in spans
        ]
        return np.column_stack([places, [(span.bottom + span.top) / 2 for span in spans]])

    def drawing(self, spans: Sequence[Span] = (), height: float = 0.0) -> Drawing:
        """The section, or the prism of some height over it, with electrodes."""
        if spans and not spans[0].width:
            return with_points(self.drawing(height=height), self._centres(spans))

        def raised(occ: Any, entities: list[Entity], by: float) -> list[Entity]:
            if not height:
                return entities
            return [new for new in occ.extrude(entities, 0, 0, by) if new[0] > entities[0][0]]

        def draw(occ: Any) -> tuple[Entity, list[list[Entity]]]:
            surface = occ.addPlaneSurface([occ.addCurveLoop(loop.draw(occ)) for loop in self.loops])
            patches = []
            for span in spans:
                curves = self.loops[span.loop].draw_span(occ, span.start, span.width, span.bottom)
                patches.append(raised(occ, [(1, curve) for curve in curves], span.top - span.bottom))
            return raised(occ, [(2, surface)], height)[0], patches

        return draw

    def flat_body(self, spans: Sequence[Span], *, depth: float, sizes: Sizes, comm: MPI.Comm) -> Body:
        """Mesh the section as a 2D body."""
        depth, sizes = checked_depth(depth), sizes.normalised(self.frame.unit, comm)
        self._check(spans)
        if spans[0].width:
            graded: tuple[float, ...] = sizes.for_forward(
                self.extent, narrowest=_narrowest(spans), edges=2 * len(spans)
            )
        else:
            graded = sizes.for_small_electrodes(self.extent, spacings(self._centres(spans)))
        forward, coarse = (partial(generate, self.drawing(spans), *graded), sizes.for_conductivity(self.extent))
        return self.frame.body(forward, partial(generate, self.drawing()), coarse, depth=depth, comm=comm)

    def tall_body(self, spans: Sequence[Span], *, heights: ArrayLike | None, sizes: Sizes, comm: MPI.Comm) -> Body:
        """Mesh the section of a tall body, whose electrodes have `heights` in m, or are square."""
        sizes, widths = sizes.normalised(self.frame.unit, comm), np.array([span.width for span in spans])
        self._check(spans)
        require(heights is None or widths.any(), _NO_HEIGHT)
        given = None if heights is None else length_each("electrode_height", heights, len(spans))
        apart = spacings(self._centres(spans))
        if (share := (np.maximum(widths, 0 if given is None else given / self.frame.unit) / apart).max()) > _SMALL:
            logger.warning(
                "An electrode spans %.0f %% of the way to the next. A tall body spreads the current evenly over it, "
                "which can be several per cent off. For large electrodes, give the body a height in m.",
                100 * share,
            )
        far, near, growth = sizes.for_small_electrodes(self.extent, apart, tall=True)
        forward = partial(generate, self.drawing(spans), far, min(near, 4 * widths.min() or near), growth)
        coarse = sizes.for_conductivity(self.extent, tall=True)
        body = self.frame.body(forward, partial(generate, self.drawing()), coarse, comm=comm)
        return replace(body, tall=True, electrode_heights=given)

    def extruded_body(
        self, spans: Sequence[Span], levels: Array, *, height: float, planar: bool, sizes: Sizes, comm: MPI.Comm
    ) -> Body:
        """Mesh the prism of `height` in m over the section. The spans fill the `ring_levels` one after another."""
        levels, height = levels.repeat(len(spans) // len(levels), axis=0), float(normalised(height, self.frame.unit))
        spans = [replace(span, bottom=bottom, top=top) for span, (bottom, top) in zip(spans, levels, strict=True)]
        sizes, solid = sizes.normalised(self.frame.unit, comm), self.extent.extruded(height)
        self._check(spans)
        coarse = sizes.for_conductivity(self.extent if planar else solid, under_3d=planar)
        if not spans[0].width:
            graded = sizes.for_small_electrodes(solid, spacings(self._centres(spans)))
            forward = partial(self._mesh_with_points, self.drawing(spans, height), *graded)
        elif all(span.bottom == 0 and span.top == height for span in spans):
            forward = partial(self._layered_mesh, spans, height, sizes, _PLANAR_LAYER_ASPECT if planar else 1)
        else:
            far, near = sizes.for_forward(
                solid,
                narrowest=min(_narrowest(spans), *(span.top - span.bottom for span in spans)),
                edges=sum(2 * (span.width + span.top - span.bottom) for span in spans),
            )
            forward = partial(generate, self.drawing(spans, height), far, near)
        bare = partial(generate, self.drawing(height=0 if planar else height))
        return self.frame.body(forward, bare, coarse, comm=comm)

    def _mesh_with_points(self, drawing: Drawing, *sizes: float) -> MeshArrays:
        mesh = generate(drawing, *sizes)
        return with_true_volume(mesh) if isinstance(self.loops[0], UnitCircle) else mesh

    def _layered_mesh(self, spans: Sequence[Span], height: float, sizes: Sizes, aspect: float) -> MeshArrays:
        """Full-height electrodes are singular only along z, so grading the plane alone saves most dofs."""

        def layers(size: float) -> int:
            return int(np.ceil(height / (aspect * size)))

        def nodes(size: float) -> float:
            return (self.extent.nodes(size) + 22 * len(spans)) * (layers(size) + 1)

        default = next((size for size in np.geomspace(0.01, 0.2, 300) if nodes(size) <= _LAYERED_NODES), 0.2)
        far, near = sizes.for_forward(
            self.extent, narrowest=_narrowest(spans), edges=2 * len(spans), default=float(default)
        )
        sizes.budget.check(3, nodes(far), "mesh_size")
        plane = generate(self.drawing(spans), far, near)
        return extrude(plane, height, layers(far))

    def _check(self, spans: Sequence[Span]) -> None:
        check_electrode_count(len(spans))
        if not spans[0].width:
            return
        loop, start, width, bottom, top = np.array([[s.loop, s.start, s.width, s.bottom, s.top] for s in spans]).T
        perimeter = np.array([self.loops[span.loop].perimeter for span in spans])
        for faulty, cause in (
            (width > perimeter, "longer than its boundary"),
            (width < SMALLEST, "a mere point, for which the width is 0"),
        ):
            if faulty.any():
                raise InputError(
                    f"Electrode {faulty.argmax() + 1} is {width[faulty.argmax()] * self.frame.unit:g} m wide, which is "
                    f"{cause}. Give electrode_width in m."
                )
        reaches = (start - start[:, None]) % perimeter < width[:, None] + SMALLEST
        level = (bottom < top[:, None] + SMALLEST) & (bottom[:, None] < top + SMALLEST)
        refuse_overlaps((reaches | reaches.T) & level & (loop == loop[:, None]))


def _narrowest(spans: Sequence[Span]) -> float:
    return min(span.width for span in spans)


def ring_levels(
    height: float,
    electrode_height: ArrayLike | None,
    ring_heights: ArrayLike | None,
    places: Array | None,
    unit: float,
    *,
    points: bool,
) -> tuple[int, Array]:
    """The number of rings, and the normalised (bottom, top) of each, from the user's lengths in m.

    Electrodes with (L, 3) `places` make one ring, in which each has a level of its own.
    """
    of = "ring"
    if places is not None and places.shape[1] == 3:
        of, ring_heights = "electrode", places[:, 2]
    centres = np.array([height / 2])
    if ring_heights is not None:
        centres = np.atleast_1d(numbers("ring_heights", ring_heights, "a list of heights in m", (), (-1,)))
        if electrode_height is None and not points:
            raise InputError("Electrodes at given heights need electrode_height, the height of one electrode in m.")
    tall = length_each(
        "electrode_height", height if electrode_height is None else electrode_height, len(centres), f"{of}s"
    )
    require(electrode_height is None or not points, _NO_HEIGHT)
    tall = tall * (not points)
    levels = normalised(np.column_stack([centres - tall / 2, centres + tall / 2]), unit)
    lid = float(normalised(height, unit))
    levels[np.abs(levels) < SMALLEST] = 0.0
    levels[np.abs(levels - lid) < SMALLEST] = lid
    for ring, (bottom, top) in enumerate(levels, start=1):
        if bottom < 0 or top > lid or (top - bottom < SMALLEST and not points):
            raise InputError(
                f"{of.capitalize()} {ring} spans z = {bottom * unit:g} m to {top * unit:g} m, but the body spans "
                f"0 to {height:g} m. Change the height of its centre, or electrode_height."
            )
    return len(levels) if of == "ring" else 1, levels
