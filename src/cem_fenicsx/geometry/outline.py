"""Closed polygons and the unit circle: their checks, and places along them by arc length."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.sizes import SMALLEST

_BATCH = 256
# The share of its size by which simplifying may move an outline.
_DETAIL = 2e-4


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


@dataclass(frozen=True, eq=False)
class Polyline:
    """The loop through (n, 2) `corners` in normalised lengths. Arc length starts at the first of them."""

    corners: Array

    @classmethod
    def through(cls, points: Array, name: str) -> "Polyline":
        """The loop without repeated points, such as a last one that closes it."""
        steps = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)
        if (steps >= SMALLEST).sum() < 3:
            raise InputError(f"The {name} has fewer than three different points. List its corners in order.")
        return cls(points[steps >= SMALLEST])

    @cached_property
    def sides(self) -> Array:
        """(n, 2) vectors from each corner to the next."""
        return np.roll(self.corners, -1, axis=0) - self.corners

    @cached_property
    def _arcs(self) -> Array:
        return np.concatenate([[0], np.cumsum(np.linalg.norm(self.sides, axis=1))])

    @property
    def perimeter(self) -> float:
        """Its length."""
        return float(self._arcs[-1])

    @property
    def area(self) -> float:
        """The area inside it."""
        return float(abs(_cross(self.corners, self.sides).sum()) / 2)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """For (m, 2) points, the distance to the loop and the arc length of the nearest place on it."""
        shares, distances = _projections(points[:, None], self.corners, self.sides)
        side, rows = distances.round(9).argmin(axis=1), np.arange(len(points))
        return distances[rows, side], self._arcs[side] + shares[rows, side] * np.diff(self._arcs)[side]

    def at(self, arcs: Array) -> Array:
        """The (m, 2) points at these arc lengths."""
        return np.column_stack([np.interp(arcs, self._arcs[:-1], x, period=self.perimeter) for x in self.corners.T])

    def even_arcs(self, count: int, first_angle: float | None, clockwise: bool | None) -> Array:
        """The arc lengths of evenly spaced places, from the first corner and in the corners' order by default.

        With `first_angle` they start in that direction from the centroid, and run anticlockwise by default.
        """
        start, along = 0.0 if first_angle is None else self._arc_towards(first_angle), True
        if first_angle is not None or clockwise is not None:
            along = bool(clockwise) == (_cross(self.corners, self.sides).sum() < 0)
        return (start + (1 if along else -1) * self.perimeter * np.arange(count) / count) % self.perimeter

    def _arc_towards(self, angle: float) -> float:
        """Where the ray from the centroid at this angle, in degrees, leaves the loop for the last time."""
        twice = _cross(self.corners, self.sides)
        arms = self.corners - twice @ (2 * self.corners + self.sides) / (3 * twice.sum())
        ray = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        beside = _cross(ray, arms)
        crossed = np.flatnonzero((beside > 0) != (np.roll(beside, -1) > 0))
        shares = beside[crossed] / (beside - np.roll(beside, -1))[crossed]
        distances = (arms[crossed] + shares[:, None] * self.sides[crossed]) @ ray
        if distances.max() <= 0:
            raise InputError(f"At first_angle = {angle:g} there is no outline, seen from its centroid. Choose another.")
        side = crossed[distances.argmax()]
        return float(self._arcs[side] + shares[distances.argmax()] * np.diff(self._arcs)[side])

    def surrounds(self, points: Array) -> np.ndarray:
        """Whether each of (m, 2) points lies inside, by its winding number."""
        arms = self.corners - points[:, None]
        turns = np.arctan2(_cross(arms, self.sides), np.vecdot(arms, arms + self.sides))
        return np.abs(turns.sum(axis=1)) > np.pi

    def draw(self, occ: Any) -> list[int]:
        """Add the whole loop at z = 0 to a Gmsh model, and return its curves."""
        return _polyline(occ, self.corners, 0.0, closed=True)

    def draw_span(self, occ: Any, start: float, width: float, z: float) -> list[int]:
        """Add a part of the loop at height z, and return its curves."""
        if width > self.perimeter - SMALLEST:
            return _polyline(occ, self.corners, z, closed=True)
        arcs = np.concatenate([self._arcs[:-1], self._arcs + self.perimeter])
        corners = np.concatenate([self.corners, self.corners, self.corners[:1]])
        ends = np.array([start, start + width])
        # An end next to a corner moves onto it, since Gmsh cannot mesh the sliver between them.
        closest = arcs[np.abs(arcs - ends[:, None]).argmin(axis=1)]
        first, last = np.where(np.abs(closest - ends) < SMALLEST / 2, closest, ends)
        stops = [first, *arcs[(first < arcs) & (arcs < last)], last]
        points = np.column_stack([np.interp(stops, arcs, column) for column in corners.T])
        return _polyline(occ, points, z, closed=False)


@dataclass(frozen=True)
class UnitCircle:
    """The unit circle, with the methods of a `Polyline`. Its curve in Gmsh starts at the angle `seam`."""

    seam: float
    perimeter: float = 2 * np.pi
    area: float = np.pi

    def nearest(self, points: Array) -> tuple[Array, Array]:
        return np.abs(np.linalg.norm(points, axis=1) - 1), np.arctan2(points[:, 1], points[:, 0])

    def at(self, arcs: Array) -> Array:
        return np.column_stack([np.cos(arcs), np.sin(arcs)])

    def surrounds(self, points: Array) -> np.ndarray:
        return np.linalg.norm(points, axis=1) < 1

    def draw(self, occ: Any) -> list[int]:
        return [occ.addCircle(0, 0, 0, 1, zAxis=[0, 0, 1], xAxis=[np.cos(self.seam), np.sin(self.seam), 0])]

    def draw_span(self, occ: Any, start: float, width: float, z: float) -> list[int]:
        axes = {"zAxis": [0, 0, 1], "xAxis": [np.cos(start), np.sin(start), 0]}
        return [occ.addCircle(0, 0, z, 1, angle1=0, angle2=width, **axes)]


def _polyline(occ: Any, points: Array, z: float, *, closed: bool) -> list[int]:
    tags = [occ.addPoint(x, y, z) for x, y in points]
    return [occ.addLine(*ends) for ends in pairwise(tags + tags[:1] if closed else tags)]


def _projections(points: Array, starts: Array, sides: Array) -> tuple[Array, Array]:
    """How far along each side its nearest place to each point lies, from 0 to 1, and their distance."""
    shares = np.clip(np.vecdot(points - starts, sides) / np.vecdot(sides, sides), 0, 1)
    return shares, np.linalg.norm(starts + shares[..., None] * sides - points, axis=-1)


def simplified(corners: Array) -> Array:
    """A loop of (n, 2) corners without those that hardly change it, each of which would be a node of its mesh."""
    closed, tolerance = np.vstack([corners, corners[:1]]), _DETAIL * np.ptp(corners, axis=0).max()
    # The method of Douglas and Peucker: keep the corner that is furthest from a chord, and go on with both halves.
    opposite = int(np.linalg.norm(corners - corners[0], axis=1).argmax())
    kept, chords = [0, opposite], [(0, opposite), (opposite, len(corners))] if opposite else []
    while chords:
        first, last = chords.pop()
        if last - first > 1 and (chord := closed[last] - closed[first]).any():
            distances = _projections(closed[first + 1 : last], closed[first], chord)[1]
            if distances.max() > tolerance:
                kept.append(first + 1 + int(distances.argmax()))
                chords += [(first, kept[-1]), (kept[-1], last)]
    return corners[np.unique(kept)]


def check_region(loops: list[Polyline], names: list[str]) -> None:
    """Refuse loops that cross or touch, and holes that do not lie in the body."""
    starts, sides = (np.concatenate([getattr(loop, part) for loop in loops]) for part in ("corners", "sides"))
    owners = np.repeat(np.arange(len(loops)), [len(loop.corners) for loop in loops])
    following = np.concatenate([np.roll(np.flatnonzero(owners == k), -1) for k in range(len(loops))])
    low, high = np.minimum(starts, starts + sides), np.maximum(starts, starts + sides) + SMALLEST
    for batch in range(0, len(starts), _BATCH):
        rows = slice(batch, batch + _BATCH)
        one, other = np.nonzero(((low[rows, None] < high) & (low < high[rows, None])).all(axis=2))
        one += batch
        apart = (one != other) & (one != following[other])
        one, other = one[apart], other[apart]
        offset = starts[other] - starts[one]
        crossing = _cross(sides[one], offset) * _cross(sides[one], offset + sides[other]) < -(SMALLEST**4)
        crossing &= _cross(sides[other], offset) * _cross(sides[other], offset - sides[one]) < -(SMALLEST**4)
        faulty = crossing | (_projections(starts[one], starts[other], sides[other])[1] < SMALLEST / 2)
        if faulty.any():
            first, second = owners[one[faulty][0]], owners[other[faulty][0]]
            point = one[faulty][0] - np.searchsorted(owners, first) + 1
            raise InputError(
                f"The {names[first]} crosses or touches {'itself' if first == second else f'the {names[second]}'} "
                f"at the side from its point {point}. List the corners in order, and keep holes apart."
            )
    probes = np.array([loop.corners[0] for loop in loops])
    inside = np.array([loop.surrounds(probes) for loop in loops]) & ~np.eye(len(loops), dtype=bool)
    for hole in range(1, len(loops)):
        if not inside[0, hole] or inside[1:, hole].any():
            raise InputError(f"The {names[hole]} lies outside the outline or in another hole. Move it.")
