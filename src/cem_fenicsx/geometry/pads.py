"""Round and rectangular electrodes on a curved surface, whose outlines are cut into its triangles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import Indices
from cem_fenicsx.geometry.facets import cell_facets, measures, pieces, vector_areas
from cem_fenicsx.parallel import Array

# A node moves onto an outline that passes within this share of its edge, since a cut there would leave slivers.
_SNAP = 0.3
# How far the surface beneath an electrode may differ from its area before the electrode counts as not fitting.
_MISFIT = 0.15
# The least cosine between an electrode's normal and that of a triangle that it covers.
_FACING = 0.2

# The signed distance of (n, 2) points in an electrode's plane from a part of its outline.
type Level = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Pad:
    """An electrode, as the shadow that a flat shape casts on the surface along its normal.

    Attributes:
        centre: Its place on the surface.
        axes: The rows are unit vectors along the width, along the height, and across the surface.
        half: Half the width and half the height.
        rounded: The shape is a disc if this is true, and otherwise a rectangle.
    """

    centre: Array
    axes: Array
    half: Array
    rounded: bool

    @classmethod
    def at(cls, centre: Array, normal: Array, width: float, height: float | None) -> "Pad":
        """Its width is horizontal, or along x where the surface is. Without a height it is round."""
        along = np.cross((0, 0, 1) if abs(normal[2]) < 0.99 else (0, 1, 0), normal)
        along /= np.linalg.norm(along)
        half = np.array([width, height or width]) / 2
        return cls(centre, np.array([along, np.cross(normal, along), normal]), half, height is None)

    @property
    def area(self) -> float:
        """The area of the flat shape."""
        return float((np.pi if self.rounded else 4) * self.half.prod())

    @property
    def perimeter(self) -> float:
        """The length of its outline."""
        return float((np.pi if self.rounded else 4) * self.half.sum())

    @property
    def levels(self) -> list[Level]:
        """The functions that are all negative inside it."""
        if self.rounded:
            return [lambda flat: np.linalg.norm(flat, axis=1) - self.half[0]]
        return [lambda flat: np.abs(flat[:, 0]) - self.half[0], lambda flat: np.abs(flat[:, 1]) - self.half[1]]

    def rim(self, spacing: float) -> Array:
        """(n, 3) points along its outline."""
        turns = np.linspace(0, 2 * np.pi, int(self.perimeter / spacing) + 8, endpoint=False)
        flat = np.column_stack([np.cos(turns), np.sin(turns)])
        if not self.rounded:
            flat /= np.abs(flat).max(axis=1, keepdims=True)
        return self.centre + flat * self.half @ self.axes[:2]

    def flat(self, points: Array) -> Array:
        """The (n, 2) coordinates of points in its plane."""
        return (points - self.centre) @ self.axes[:2].T

    def outside(self, points: Array) -> Array:
        """About how far the shadows of (n, 3) points lie outside it."""
        return np.maximum.reduce([level(self.flat(points)) for level in self.levels])


@dataclass(frozen=True, eq=False)
class Skin:
    """A closed mesh of triangles on (n, 3) points. `tags` gives each triangle's electrode from 1, or else 0."""

    points: Array
    triangles: Indices
    tags: Indices

    def with_electrodes(self, pads: Sequence[Pad]) -> "Skin":
        """The mesh with the pads' outlines among its edges, and the triangles inside them tagged."""
        skin = self
        for number, pad in enumerate(pads, start=1):
            skin = skin._imprinted(pad, number)._with_true_area(pad, number)
        return skin

    def _with_true_area(self, pad: Pad, number: int) -> "Skin":
        """Stretch and centre an electrode, of whose area straight sides lose some and a curved surface adds some."""
        own = self.triangles[self.tags == number]
        areas = measures(self.points[own])
        share = areas.sum() / pad.area
        require(
            abs(share - 1) < _MISFIT,
            f"Electrode {number} does not fit on the surface: it reaches over an edge or round a tight bend. "
            "Move it, or make it smaller.",
        )
        nodes, points = np.unique(own), self.points.copy()
        flat, centroid = pad.flat(points[nodes]), areas @ pad.flat(points[own].mean(axis=1)) / areas.sum()
        points[nodes] += ((flat - centroid) / np.sqrt(share) - flat) @ pad.axes[:2]
        return self if _crushes(self.points[self.triangles], points[self.triangles]) else replace(self, points=points)

    def _imprinted(self, pad: Pad, number: int) -> "Skin":
        skin, pinned = self, np.empty(0, dtype=np.int64)
        for level in pad.levels:
            skin, pinned = skin._cut(pad, level, pinned)
        inside = skin._beneath(pad, reach=1e-3)
        touched = skin.tags[np.isin(skin.triangles, skin.triangles[inside]).any(axis=1)].max(initial=0)
        require(
            not touched, f"Electrodes {touched} and {number} overlap or touch. Make them smaller or move them apart."
        )
        return replace(skin, tags=np.where(inside, number, skin.tags))

    def _beneath(self, pad: Pad, reach: float) -> np.ndarray:
        """Which triangles face the pad on its own side of the body, and lie within `reach` of their sizes from it."""
        corners = self.points[self.triangles]
        normals, middles = vector_areas(corners), corners.mean(axis=1)
        covered = np.abs(normals @ pad.axes[2]) > _FACING * np.linalg.norm(normals, axis=1)
        covered &= pad.outside(self.points)[self.triangles].max(axis=1) < reach * np.ptp(corners, axis=1).max(axis=1)
        if covered.any():
            labels = pieces(self.triangles[covered])
            covered[covered] = labels == labels[np.linalg.norm(middles[covered] - pad.centre, axis=1).argmin()]
        return covered

    def _cut(self, pad: Pad, level: Level, pinned: Indices) -> tuple["Skin", Indices]:
        """Make the zeros of `level` near the pad edges, and return their nodes. `pinned` lie on an earlier cut."""
        values = level(pad.flat(self.points))
        values[np.abs(values) < 1e-6 * pad.half.min()] = 0.0
        edges = cell_facets(self.triangles[self._beneath(pad, reach=2.0)])
        edges = np.unique(np.sort(edges[values[edges].prod(axis=1) < 0], axis=1), axis=0)
        start, end = self.points[edges.T]
        shares = values[edges[:, 0]] / (values[edges[:, 0]] - values[edges[:, 1]])
        crossings = start + shares[:, None] * (end - start)
        points, triangles, tags = self.points.copy(), self.triangles, self.tags
        taken = set(triangles[tags > 0].ravel())
        for index in np.argsort(np.minimum(shares, 1 - shares)):
            node, other = edges[index] if shares[index] < 0.5 else edges[index, ::-1]
            free = node not in taken and (node not in pinned or other in pinned)
            if free and values[node] * values[other] and min(shares[index], 1 - shares[index]) < _SNAP:
                around = triangles[(triangles == node).any(axis=1)]
                moved = np.where((around == node)[..., None], crossings[index], points[around])
                if not _crushes(self.points[around], moved):
                    points[node], values[node] = crossings[index], 0.0
        crossed = values[edges].prod(axis=1) < 0
        for new, (one, other) in enumerate(edges[crossed], start=len(points)):
            sides = np.flatnonzero((triangles == one).any(axis=1))
            sides = sides[(triangles[sides] == other).any(axis=1)]
            halves = triangles[sides]
            triangles = np.vstack([triangles, np.where(halves == one, new, halves)])
            triangles[sides], tags = np.where(halves == other, new, halves), np.concatenate([tags, tags[sides]])
        on_cut = np.flatnonzero(np.concatenate([values == 0, np.ones(crossed.sum(), dtype=bool)]))
        return Skin(np.vstack([points, crossings[crossed]]), triangles, tags), on_cut


def _crushes(corners: Array, moved: Array) -> bool:
    """Whether moving the corners of triangles flattens or overturns one of them."""
    before, after = vector_areas(corners), vector_areas(moved)
    return bool((np.vecdot(before, after) < 0.2 * np.vecdot(before, before)).any())
