"""Closed polygons: their checks, and places along them by arc length."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.sizes import SMALLEST
from cem_fenicsx.parallel import Array

_BATCH = 256


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


@dataclass(frozen=True, eq=False)
class Outline:
    """The loop through (n, 2) `corners` in normalised lengths. Arc length starts at the first of them."""

    corners: Array

    @classmethod
    def through(cls, points: Array, name: str) -> "Outline":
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


def _polyline(occ: Any, points: Array, z: float, *, closed: bool) -> list[int]:
    tags = [occ.addPoint(x, y, z) for x, y in points]
    return [occ.addLine(*ends) for ends in pairwise(tags + tags[:1] if closed else tags)]


def _projections(points: Array, starts: Array, sides: Array) -> tuple[Array, Array]:
    """How far along each side its nearest place to each point lies, from 0 to 1, and their distance."""
    shares = np.clip(np.vecdot(points - starts, sides) / np.vecdot(sides, sides), 0, 1)
    return shares, np.linalg.norm(starts + shares[..., None] * sides - points, axis=-1)


def check_region(loops: list[Outline], names: list[str]) -> None:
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
