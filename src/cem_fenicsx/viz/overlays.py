"""What a picture draws over a field: the electrodes with their numbers, and objects with sharp outlines."""

from collections.abc import Sequence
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


@dataclass(frozen=True, eq=False)
class Shape:
    """One object: the (n, d) points of its outline, its (f, d) facets, the `value` within, and `words` for that."""

    points: Array
    facets: np.ndarray
    value: float
    words: str

    def loops(self) -> list[Array]:
        """In 2D, the points of each closed curve in the order of its directed edges. A ring has two."""
        following, loops = dict(self.facets.tolist()), []
        while following:
            order = [next(iter(following))]
            while order[-1] in following:
                order.append(following.pop(order[-1]))
            loops.append(self.points[order[:-1]])
        return loops

    def contains(self, points: Array) -> np.ndarray:
        """In 2D, whether each of (n, 2) points lies inside, by the number of edges that a ray from it crosses."""
        first, second = (self.points[end] - points[:, None] for end in self.facets.T)
        turns = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
        crossing = ((first[..., 1] > 0) != (second[..., 1] > 0)) & ((turns > 0) == (second[..., 1] > 0))
        return crossing.sum(axis=1) % 2 == 1

    def inner_point(self) -> Array:
        """In 2D, a place for its words: the middle or, where that lies outside, the point that is deepest inside."""
        if self.contains(middle := self.points.mean(axis=0, keepdims=True)):
            return middle[0]
        grid = np.stack(np.meshgrid(*np.linspace(self.points.min(axis=0), self.points.max(axis=0), 30).T), axis=-1)
        grid = grid.reshape(-1, 2)
        return grid[(np.linalg.norm(grid[:, None] - self.points, axis=2).min(axis=1) * self.contains(grid)).argmax()]


@dataclass(frozen=True, eq=False)
class ObjectOverlay:
    """Some objects, largest first, and the nodal values `behind` them."""

    objects: Sequence[Shape]
    behind: Array
