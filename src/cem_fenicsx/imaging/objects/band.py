"""Long objects in 2D, such as a crack, a bar, a C or a ring, and the compact outlines that may stand for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.outline import FIXED, RADIUS, SOLID, Outline, ShapePrior, point_normals, sphere

# The points along each side, and those across each end.
_ALONG, _ACROSS = 81, 6
# Where the parameters of the shape are.
_LENGTH, _ANGLE, _TURN, _BENDS, _SWELLS = 4, 5, 6, slice(7, 11), slice(11, 15)
# It has as many parameters as any outline. The last ones are idle.
_COUNT = _LENGTH + len(sphere(2).degrees)
_PLACES = np.linspace(-0.5, 0.5, _ALONG)
# The usual length, over the usual radius of an object.
_USUAL_LENGTH = 7.0
# A strip that is less than so many times longer than wide is a compact object.
_STUBBY = 4.0
_STEP = 1e-6


def _waves(*periods: int) -> Array:
    return np.array([wave(2 * np.pi * count * _PLACES) for count in periods for wave in (np.cos, np.sin)])


@dataclass(frozen=True, eq=False)
class Band(Outline):
    """A strip of length ℓ, whose direction at the place s from −½ to ½ is angle + turn · s plus two waves.

    Its `amplitudes` are log ℓ, the angle and the turn in rad, those waves, and two waves in the log of its width.
    The mean width is its size over ℓ, and its `centre` is the mean of the middle line.

    Attributes:
        closed: Whether it is a ring, whose turn is 2π whatever the parameter.
    """

    closed: bool = False

    @classmethod
    def along(cls, contrast: float, size: float, centre: Array, length: float, angle: float, turn: float) -> Self:
        """The arc of even width and curvature. A full turn gives a ring."""
        parameters = np.zeros(_COUNT)
        parameters[:2] = np.log([min(abs(contrast), SOLID), np.sqrt(size / np.pi)])
        parameters[2 : _TURN + 1] = *centre, np.log(length), angle, turn
        closed = turn >= 2 * np.pi
        parameters[_ANGLE : _TURN + 1] *= not closed
        return cls(2, 1 if contrast > 0 else -1, parameters, (0.3, 0.3), closed=closed)

    @property
    def length(self) -> float:
        """That of the middle line, in m."""
        return float(np.exp(self.parameters[_LENGTH]))

    @property
    def breadth(self) -> float:
        return self.size / self.length

    @property
    def turn(self) -> float:
        """The angle in rad by which it turns from end to end."""
        return 2 * np.pi if self.closed else abs(float(self.parameters[_TURN]))

    @property
    def sound(self) -> bool:
        middle, right = (line[0] for line in self._sides(self.parameters[None]))
        # A side runs backwards where the strip bends more tightly than its width allows.
        forwards = (np.diff([middle + right, middle - right]) * np.diff(middle).conj()).real > 0
        return bool(self.length > _STUBBY * self.breadth and forwards.mean() > 0.95)

    @property
    def thinnest(self) -> float:
        """The direction in rad from the centre of a ring to its narrowest place."""
        widths = self.parameters[_SWELLS][:2] @ _waves(1)
        return float(2 * np.pi * _PLACES[widths.argmin()] - np.pi / 2)

    def shape_prior(self, log_radius: float) -> ShapePrior:
        mean, usual, groups = np.zeros(_COUNT), np.ones(_COUNT), np.full(_COUNT, FIXED)
        mean[_LENGTH] = log_radius + np.log(_USUAL_LENGTH)
        usual[_BENDS], groups[_BENDS], usual[_SWELLS], groups[_SWELLS] = 0.3, 0, 0.3, 1
        if not self.closed:
            # All angles are alike, and half a turn gives the same strip again.
            mean[_ANGLE], usual[_ANGLE], usual[_TURN] = self.parameters[_ANGLE], np.sqrt(np.pi / 2), np.pi
        return ShapePrior(mean[_LENGTH:], usual[_LENGTH:], groups[_LENGTH:])

    @property
    def strides(self) -> Array:
        return np.append([0.5, 0.3, *[self.radius / 2] * 2, 0.2, 0.3, 0.6], np.full(_COUNT - _BENDS.start, 0.25))

    @property
    def facets(self) -> np.ndarray:
        loops = [np.arange(_ALONG - 1) + k * (_ALONG - 1) for k in (0, 1)]
        loops = loops if self.closed else [np.arange(2 * (_ALONG + _ACROSS))]
        return np.concatenate([np.column_stack([loop, np.roll(loop, -1)]) for loop in loops])

    def _sides(self, parameters: Array) -> tuple[np.ndarray, np.ndarray]:
        """For (k, parameters), the complex (k, n) middle lines, and the steps from them to the right side."""
        length, angle, turn = np.exp(parameters[:, _LENGTH, None]), *parameters.T[_ANGLE : _TURN + 1, :, None]
        if self.closed:
            angles = 2 * np.pi * _PLACES + parameters[:, _BENDS] @ _waves(2, 3)
        else:
            angles = angle + turn * _PLACES + parameters[:, _BENDS] @ _waves(1, 2)
        tangents = np.exp(1j * angles)
        middle = length * (np.cumsum(tangents, axis=1) - (tangents + tangents[:, :1]) / 2) / (_ALONG - 1)
        middle -= self.closed * middle[:, -1:] * (_PLACES + 0.5)
        middle += parameters[:, 2:4] @ [[1], [1j]] - (middle[:, 1:] + middle[:, :-1]).mean(axis=1, keepdims=True) / 2
        widths = np.exp(parameters[:, _SWELLS] @ _waves(1, 2))
        widths *= np.pi * np.exp(2 * parameters[:, RADIUS, None]) / length / widths[:, 1:].mean(axis=1, keepdims=True)
        return middle, -0.5j * widths * tangents

    def _points(self, parameters: Array) -> Array:
        middle, right = self._sides(parameters)
        if self.closed:
            parts = [(middle + right)[:, 1:], (middle - right)[:, :0:-1]]
        else:
            across = np.linspace(1, -1, _ACROSS + 2)[1:-1]
            ends = middle[:, -1:] + across * right[:, -1:], middle[:, :1] - across * right[:, :1]
            parts = [middle + right, ends[0], (middle - right)[:, ::-1], ends[1]]
        return np.hstack(parts)[..., None].view(float)

    @cached_property
    def surface(self) -> tuple[Array, Array, float]:
        points = self._points(self.parameters[None])[0]
        return points, point_normals(points, self.facets), 1.0

    @property
    def middle(self) -> Array:
        """(n, 2) the points of the middle line in m."""
        return self._sides(self.parameters[None])[0][0, :, None].view(float)

    @property
    def interior(self) -> Array:
        return self.middle[::2]

    def sweeps(self) -> Array:
        points, normals, _ = self.surface
        moved = self._points(self.parameters + _STEP * np.eye(len(self.parameters))[1:])
        return np.vecdot(moved - points, normals).T / _STEP


# An outline is tried as a strip if it is so many times longer than wide.
_SLENDER = 2.5
# A hole shows only in an object whose radius is this share of the body, and never in a solid. An opening shows sooner.
_LARGE, _OPENED = 0.2, 0.15
# The turn in rad with which a C starts.
_TURN_OF_C = 4.6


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
        for turn in [2 * np.pi] * bool(holes or large) + [_TURN_OF_C] * bool(holes or dented):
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
