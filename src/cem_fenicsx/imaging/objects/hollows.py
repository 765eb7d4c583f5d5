"""The strips and rings that a compact outline may stand for."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.outline import SOLID, Outline

# An outline is tried as a strip if it is so many times longer than wide.
_SLENDER = 2.5
# A hole shows only in an object whose radius is this share of the body, and never in a solid. An opening shows sooner.
_LARGE, _OPENED = 0.2, 0.15
# The turn in rad with which a C starts.
_TURN = 4.6


def bands(index: int, outlines: Sequence[Outline], length: float) -> Iterator[tuple[tuple[int, ...], list[Outline]]]:
    """The indices of one 2D outline and of what hollows it out, each time with a band to put in their place."""
    outline = outlines[index]
    if isinstance(outline, Band):
        if outline.closed:
            radius = outline.length / (2 * np.pi)
            yield (index,), [_arc(outline.contrast, outline.size, outline.centre, radius, outline.thinnest, 5.4)]
        return
    points, (values, axes) = outline.surface[0], np.linalg.eigh(outline.moments)
    holes = [
        k
        for k, other in enumerate(outlines)
        if other.sign != outline.sign
        and other.radius < outline.radius
        and np.linalg.norm(other.centre - outline.centre) < outline.radius
    ]
    dented = outline.lobed and outline.radius > _OPENED * length
    large = outline.radius > _LARGE * length and abs(outline.contrast) < SOLID
    if values[1] > _SLENDER**2 * values[0] and not holes:
        yield (index,), [_strip(outline, axes[:, 1], np.sqrt(12 * values[1]))]
    elif holes or dented or large:
        mass = outline.mass - sum(outlines[k].mass for k in holes) / 2
        size = 0.55 * outline.size
        contrast = outline.sign * np.clip(mass / size, abs(outline.contrast), 0.95)
        # A C opens where the edge of its stand-in comes nearest to the hole, or to the centre.
        dent = points[cdist(points, [outlines[holes[0]].centre if holes else outline.centre]).argmin()]
        opening = float(np.arctan2(*(dent - outline.centre)[::-1]))
        for turn in [2 * np.pi] * bool(holes or large) + [_TURN] * bool(holes or dented):
            yield (index, *holes), [_arc(contrast, size, outline.centre, 0.85 * outline.radius, opening, turn)]


def _arc(contrast: float, size: float, centre: Array, radius: float, opening: float, turn: float) -> Band:
    """The part of a ring about a centre, whose gap lies in the direction `opening`."""
    offset = radius * np.sinc(turn / (2 * np.pi)) * np.array([np.cos(opening), np.sin(opening)])
    return Band.along(contrast, size * turn / (2 * np.pi), centre - offset, radius * turn, opening - np.pi / 2, turn)


def _strip(outline: Outline, axis: Array, length: float) -> Band:
    """The strip along an outline's axis, bent as a parabola through that outline is."""
    along, across = ((outline.surface[0] - outline.centre) @ np.array([axis, axis[::-1] * (-1, 1)]).T).T
    turn = np.clip(2 * np.polyfit(along, across, 2)[0] * length, -3, 3)
    contrast = outline.sign * min(1.2 * abs(outline.contrast), 0.98)
    return Band.along(contrast, 0.8 * outline.size, outline.centre, length, np.arctan2(*axis[::-1]), turn)
