"""Cuts round and rectangular electrodes into a closed surface, and fills it with tetrahedra through Gmsh."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array, Indices, MeshArrays
from cem_fenicsx.errors import SolverError, require
from cem_fenicsx.geometry.facets import cell_facets, measures, pieces, vector_areas
from cem_fenicsx.geometry.mesher import extract, grade_from, meshing, model_nodes
from cem_fenicsx.geometry.surface import Surface

# A node moves onto an outline that passes within this share of its edge, since a cut there would leave slivers.
_SNAP = 0.3
# How far the surface beneath an electrode may differ from its area before the electrode counts as not fitting.
_MISFIT = 0.15
# The least cosine between an electrode's normal and that of a triangle that it covers.
_FACING = 0.2

# The signed distance of (n, 2) points in an electrode's plane from a part of its outline.
type Level = Callable[[Array], Array]

_LINE, _TRIANGLE = 1, 2
# Gmsh flattens the surface patch by patch. Large patches leave the fewest seams, and smaller ones distort less.
# New triangles may also fold at a sharp tip. So each attempt has its own most triangles a patch, and share of the size.
_ATTEMPTS = ((250_000, 1.0), (1500, 0.95), (700, 0.9), (300, 0.85))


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
class TaggedSurface:
    """A closed mesh of triangles on (n, 3) points. `tags` gives each triangle's electrode from 1, or else 0."""

    points: Array
    triangles: Indices
    tags: Indices

    def with_electrodes(self, pads: Sequence[Pad]) -> "TaggedSurface":
        """The mesh with the pads' outlines among its edges, and the triangles inside them tagged."""
        tagged = self
        for number, pad in enumerate(pads, start=1):
            tagged = tagged._imprinted(pad, number)._with_true_area(pad, number)
        return tagged

    def _with_true_area(self, pad: Pad, number: int) -> "TaggedSurface":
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

    def _imprinted(self, pad: Pad, number: int) -> "TaggedSurface":
        tagged, pinned = self, np.empty(0, dtype=np.int64)
        for level in pad.levels:
            tagged, pinned = tagged._cut(pad, level, pinned)
        inside = tagged._beneath(pad, reach=1e-3)
        touched = tagged.tags[np.isin(tagged.triangles, tagged.triangles[inside]).any(axis=1)].max(initial=0)
        require(
            not touched, f"Electrodes {touched} and {number} overlap or touch. Make them smaller or move them apart."
        )
        return replace(tagged, tags=np.where(inside, number, tagged.tags))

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

    def _cut(self, pad: Pad, level: Level, pinned: Indices) -> tuple["TaggedSurface", Indices]:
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
        return TaggedSurface(np.vstack([points, crossings[crossed]]), triangles, tags), on_cut


def _crushes(corners: Array, moved: Array) -> bool:
    """Whether moving the corners of triangles flattens or overturns one of them."""
    before, after = vector_areas(corners), vector_areas(moved)
    return bool((np.vecdot(before, after) < 0.2 * np.vecdot(before, before)).any())


def fill(surface: Surface, size: float, pads: Sequence[Pad] = (), edge_size: float | None = None) -> MeshArrays:
    """Mesh the inside with cells of `size`, which shrink to `edge_size` at the outlines of the pads."""
    for patch, share in _ATTEMPTS[:-1]:
        with suppress(SolverError):
            return _fill(surface, share * size, pads, edge_size, patch)
    patch, share = _ATTEMPTS[-1]
    return _fill(surface, share * size, pads, edge_size, patch)


def _fill(surface: Surface, size: float, pads: Sequence[Pad], edge_size: float | None, patch: int) -> MeshArrays:
    def grade(model: Any) -> None:
        if edge_size is not None and edge_size < size:
            rims = [model.geo.addPoint(*point) for pad in pads for point in pad.rim(edge_size / 2)]
            model.geo.synchronize()
            # No nodes lie on an outline yet, so the cells that cross it are kept small by a band round it.
            grade_from(model, rims, 3, size, edge_size, start=edge_size / 2)

    with meshing(size, ReparamMaxTriangles=patch) as gmsh:
        model = gmsh.model
        _add(model, TaggedSurface(surface.points, surface.triangles, np.zeros(len(surface.triangles), dtype=np.int64)))
        model.mesh.addElementsByType(model.addDiscreteEntity(1), _LINE, [], surface.sharp_edges.ravel() + 1)
        model.mesh.classifySurfaces(np.pi, forReparametrization=True)
        model.mesh.createGeometry()
        grade(model)
        model.mesh.generate(2)
        tags, points = model_nodes(gmsh)
        used, triangles = np.unique(model.mesh.getElementsByType(_TRIANGLE)[1].astype(np.int64), return_inverse=True)
    bare = TaggedSurface(
        points[np.searchsorted(tags, used)], triangles.reshape(-1, 3), np.zeros(len(triangles) // 3, dtype=int)
    )
    tagged = bare.with_electrodes(pads)
    with meshing(size) as gmsh:
        model = gmsh.model
        faces = _add(model, tagged)
        model.geo.addVolume([model.geo.addSurfaceLoop(faces)])
        model.geo.synchronize()
        grade(model)
        model.mesh.generate(3)
        return extract(gmsh, 3, [[(2, face)] for face in faces[1:]])


def _add(model: Any, tagged: TaggedSurface) -> list[int]:
    """Add the triangles of each tag as a face of their own."""
    faces = [model.addDiscreteEntity(2) for _ in range(tagged.tags.max() + 1)]
    model.mesh.addNodes(2, faces[0], np.arange(1, len(tagged.points) + 1), tagged.points.ravel())
    for tag, face in enumerate(faces):
        model.mesh.addElementsByType(face, _TRIANGLE, [], tagged.triangles[tagged.tags == tag].ravel() + 1)
    return faces
