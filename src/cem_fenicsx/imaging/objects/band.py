"""A long object in 2D, drawn along its middle line: a crack, a bar, a C or a ring."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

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
