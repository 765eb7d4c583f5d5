"""Where electrodes and their numbers go in a picture."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import boundary, measures


@dataclass(frozen=True)
class Marker:
    """One electrode: its facets' corners (f, k, d), their normals (f, d), and a place for its number.

    `direction` points away from the body. It is zero for an electrode that fills a hole. A point electrode has one
    facet of one corner.
    """

    number: int
    corners: Array
    normals: Array
    anchor: Array
    direction: Array


def markers(mesh: MeshArrays, electrodes: MeshArrays) -> list[Marker]:
    """The electrodes as seen on `mesh`, which may be coarser than their own, and 2D under 3D."""
    if not len(electrodes.electrode_tags):
        return []
    facets, normals = boundary(mesh.points, mesh.cells)
    middles = mesh.points[facets].mean(axis=1)
    found = []
    for number in np.unique(electrodes.electrode_tags):
        corners = electrodes.points[electrodes.electrode_facets[electrodes.electrode_tags == number]]
        weights, corners = measures(corners), corners[..., : mesh.dimension]
        centres = corners.mean(axis=1)
        nearest = ((middles**2).sum(axis=1) - 2 * centres @ middles.T).argmin(axis=1)
        anchor, mean = (np.average(rows, axis=0, weights=weights) for rows in (centres, normals[nearest]))
        direction = mean / np.linalg.norm(mean) if np.linalg.norm(mean) > 0.25 else 0 * mean
        if (
            corners.shape[1] == 1
            and np.linalg.norm(anchor - middles[nearest[0]]) > 3 * np.ptp(mesh.points[facets[nearest[0]]], axis=0).max()
        ):
            # The number of a point inside stands above it.
            direction = np.eye(mesh.dimension)[-1]
        anchor = anchor + direction * ((corners - anchor) @ direction).max()
        found.append(Marker(int(number), corners, normals[nearest], anchor, direction))
    return found
