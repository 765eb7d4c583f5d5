"""Point electrodes, each of which is a node of the mesh."""

from dataclasses import replace
from typing import Any

import numpy as np

from cem_fenicsx.geometry.arguments import refuse_overlaps
from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.geometry.facets import boundary, measures
from cem_fenicsx.geometry.mesher import Drawing, Entity
from cem_fenicsx.geometry.sizes import SMALLEST
from cem_fenicsx.parallel import Array

# A point within this share of its spacing from the wall lies on it. The potential has no slope across the wall, so the
# data change by about the square of this.
ON_WALL = 0.01


def spacings(points: Array) -> Array:
    """The distance from each of (L, d) normalised points to the nearest other one. They must be apart."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    refuse_overlaps(distances < 10 * SMALLEST)
    return np.sort(distances, axis=1)[:, 1]


def with_points(bare: Drawing, points: Array) -> Drawing:
    """A drawing with electrodes at (L, d) points on its boundary or inside it."""

    def draw(occ: Any) -> tuple[Entity, list[list[Entity]]]:
        return bare(occ)[0], [[(0, occ.addPoint(*(*point, 0.0)[:3]))] for point in points]

    return draw


def with_true_volume(mesh: MeshArrays) -> MeshArrays:
    """A unit cylinder's mesh whose wall straddles the true one, and does not lie within it.

    A facet lies on average Σ e²/24 inside, over its edges e as seen along z. That would be most of the data's error.
    """
    facets, normals = boundary(mesh.points, mesh.cells)
    facets = facets[np.abs(normals[:, 2]) < 0.5]
    corners, areas = mesh.points[facets, :2], measures(mesh.points[facets])
    gaps = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2)) / 24
    lost, around = (np.bincount(facets.ravel(), w.repeat(3), len(mesh.points)) for w in (gaps * areas, areas))
    return replace(mesh, points=mesh.points * (1 + np.outer(lost / np.where(around > 0, around, 1), (1, 1, 0))))
