"""The closed surface of a 3D body that the user brings: its checks, its sections and the places on it."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array, Indices
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.facets import cell_facets, closest_points, loops, pieces, row_numbers, vector_areas
from cem_fenicsx.geometry.outline import Polyline
from cem_fenicsx.geometry.sizes import Extent

_log = logging.getLogger(__name__)

# So many triangles hold a shape about as well as its mesh will, and more would only slow Gmsh down.
_MOST_TRIANGLES = 4000
# A face of the body is bounded by creases of so many degrees, and has at least this share of the area.
_SHARP = 40
_SMALLEST_FACE = 2e-3
# The rim of an opening may stray so far from a plane, in normalised lengths.
_FLAT_RIM = 0.15
# Voxels are smaller than this, in normalised lengths.
_STEP = 0.1
_NUDGES = 20


@dataclass(frozen=True, eq=False)
class Surface:
    """One closed surface of (m, 3) triangles that all turn the same way, on (n, 3) points in normalised lengths."""

    points: Array
    triangles: Indices

    @classmethod
    def through(cls, points: Array, triangles: Indices) -> "Surface":
        """Check the triangles, close their openings with lids, smooth away steps, and thin out very many."""
        import pyvista as pv

        edges = cell_facets(triangles)
        numbers = row_numbers(edges)
        uses = np.bincount(numbers)[numbers]
        require(
            uses.max() <= 2,
            "The surface branches: some edges belong to more than two triangles. Keep the outer skin alone.",
        )
        count = pieces(triangles).max() + 1
        require(
            count == 1,
            f"The surface has {count} separate pieces. Keep only the outer skin, as PyVista's extract_largest() does.",
        )
        openings = loops(edges[uses == 1])
        for rim in openings:
            arms = points[rim] - points[rim].mean(axis=0)
            require(
                np.abs(arms @ np.linalg.eigh(arms.T @ arms)[1][:, 0]).max() < _FLAT_RIM,
                "The surface has a large opening that no flat lid would close. Mend it, or cut it off with a plane.",
            )
            lid = np.column_stack([rim, np.roll(rim, -1), np.full(len(rim), len(points))])
            points, triangles = np.vstack([points, points[rim].mean(axis=0)]), np.vstack([triangles, lid])
        skin = pv.PolyData.from_regular_faces(points, triangles).compute_normals(split_vertices=False)
        if _is_stepped(skin):
            skin = skin.smooth_taubin(n_iter=30, pass_band=0.05)
        if len(triangles) > _MOST_TRIANGLES:
            thinned = skin.decimate(1 - _MOST_TRIANGLES / len(triangles), volume_preservation=True)
            # On flat faces, thinning may fold the surface or leave triangles without area.
            if thinned.is_manifold and _flaws(thinned) <= _flaws(skin):
                skin = thinned
        triangles = skin.regular_faces.astype(np.int64)
        surface = cls(_without_needles(np.array(skin.points, dtype=np.float64), triangles), triangles)
        require(
            surface.extent.measure > 1e-3 * surface.extent.boundary,
            "The triangles enclose no volume, and do not lie in a plane of constant z. "
            "Give the whole surface of a 3D body, or draw a 2D body in the xy plane.",
        )
        if openings:
            _log.warning("The surface has %d opening(s), which are closed with insulating lids.", len(openings))
        return surface

    @cached_property
    def vector_areas(self) -> Array:
        """The (m, 3) normals of the triangles, each as long as its triangle's area."""
        return vector_areas(self.points[self.triangles])

    @cached_property
    def extent(self) -> Extent:
        """The volume inside it, and its area."""
        volume = np.vecdot(self.points[self.triangles[:, 0]], self.vector_areas).sum() / 3
        return Extent(3, float(abs(volume)), float(np.linalg.norm(self.vector_areas, axis=1).sum()))

    @cached_property
    def sharp_edges(self) -> Indices:
        """The (n, 2) edges between its large faces, which a new mesh must keep. Other creases are mere roughness."""
        numbers, creases = _creases(self.points, self.triangles)
        faces = pieces(self.triangles, creases[numbers] < _SHARP)
        areas = np.bincount(faces, np.linalg.norm(self.vector_areas, axis=1))
        faces[areas[faces] < min(_SMALLEST_FACE * areas.sum(), areas.max())] = -1
        sides = np.argsort(numbers).reshape(-1, 2)
        one, other = np.vstack([sides, sides[:, ::-1]]).T // 3
        # The large faces grow over the small ones.
        while (growing := (faces[one] < 0) & (faces[other] >= 0)).any():
            faces[one[growing]] = faces[other[growing]]
        return cell_facets(self.triangles)[sides[np.ptp(faces[sides // 3], axis=1) > 0, 0]]

    def section(self, z: float) -> Polyline | None:
        """The largest loop in which the plane at height z cuts it, if it does."""
        edges = cell_facets(self.triangles)
        above = self.points[edges, 2] > z
        # A triangle that is cut has two edges that are cut, and these follow each other here.
        cut, segments = np.unique(np.sort(edges[above[:, 0] != above[:, 1]], axis=1), axis=0, return_inverse=True)
        start, end = self.points[cut.T]
        crossings = (start + (z - start[:, 2:]) / (end - start)[:, 2:] * (end - start))[:, :2]
        outlines = [Polyline(crossings[loop]) for loop in loops(segments.reshape(-1, 2))]
        largest = max(outlines, key=lambda outline: outline.area, default=None)
        return Polyline.through(largest.corners, "section") if largest and largest.area > 1e-6 else None

    def nearest(self, point: Array, radius: float) -> tuple[Array, Array]:
        """The place on it that is nearest to a point, and its mean unit normal within `radius` of that place."""
        corners = self.points[self.triangles]
        middles = corners.mean(axis=1)
        apart, reach = np.linalg.norm(middles - point, axis=1), np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        areas = np.linalg.norm(self.vector_areas, axis=1)
        near = np.flatnonzero((apart - reach <= apart.min()) & (areas > 1e-14))
        weights, distances = closest_points(corners[near], np.tile(point, (len(near), 1)))
        best = near[distances.argmin()]
        place = weights[distances.argmin()] @ corners[best]
        around = (np.linalg.norm(corners - place, axis=2).max(axis=1) < radius) & (
            self.vector_areas @ self.vector_areas[best] > -0.5 * areas * areas[best]
        )
        around[best] = True
        normal = self.vector_areas[around].sum(axis=0)
        return place, normal / np.linalg.norm(normal)


def _needles(corners: Array) -> np.ndarray:
    return np.linalg.norm(vector_areas(corners), axis=1) <= 1e-6 * np.ptp(corners, axis=1).max(axis=1)


def _flaws(skin: Any) -> int:
    points, triangles = np.asarray(skin.points), skin.regular_faces
    return int(_needles(points[triangles]).sum() + (_creases(points, triangles)[1] > 170).sum())


def _without_needles(points: Array, triangles: Indices) -> Array:
    """Nudge the corners of triangles without area towards their neighbours, since Gmsh loops for ever on those."""
    for _ in range(_NUDGES):
        corners = points[triangles]
        flat = _needles(corners)
        if not flat.any():
            return points
        pulls = np.zeros_like(points)
        np.add.at(pulls, triangles, corners.mean(axis=1, keepdims=True) - corners)
        nodes = np.unique(triangles[flat])
        points[nodes] += 1e-4 * pulls[nodes] / np.linalg.norm(pulls[nodes], axis=1, keepdims=True).clip(min=1e-12)
    raise InputError("Some triangles of the surface have no area. Mend it, as MeshLab's cleaning filters do.")


def _creases(points: Array, triangles: Indices) -> tuple[Indices, Array]:
    """The numbers of the triangles' edges, and the angle in degrees by which the surface bends at each number."""
    numbers = row_numbers(cell_facets(triangles))
    normals = vector_areas(points[triangles])
    one, other = normals[np.argsort(numbers).reshape(-1, 2).T // 3]
    return numbers, np.degrees(np.arctan2(np.linalg.norm(np.cross(one, other), axis=1), np.vecdot(one, other)))


def _is_stepped(skin: Any) -> bool:
    """Whether the surface bends sharply all over at a small scale, as one drawn round voxels does."""
    points, triangles = np.asarray(skin.points), skin.regular_faces
    numbers, creases = _creases(points, triangles)
    small = np.ptp(points[triangles], axis=1).max(axis=1) < _STEP
    return bool(small.mean() > 0.9 and (creases[numbers] > 25).mean() > 0.04)
