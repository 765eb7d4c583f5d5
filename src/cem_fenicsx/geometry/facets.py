"""Measures and boundaries of simplices, on serial arrays."""

from collections import defaultdict
from itertools import combinations
from math import factorial

import numpy as np
from numpy.typing import NDArray

from cem_fenicsx.arrays import Array


def measures(corners: Array) -> Array:
    """The length, area or volume of each of (n, k, d) simplices."""
    arms = corners[:, 1:] - corners[:, :1]
    if arms.shape[1] == arms.shape[2]:
        return np.abs(np.linalg.det(arms)) / factorial(arms.shape[1])
    return np.sqrt(np.abs(np.linalg.det(arms @ arms.mT))) / factorial(arms.shape[1])


def row_numbers(rows: NDArray) -> NDArray:
    """Number (n, k) simplices from 0 so that those with the same corners get the same number."""
    ordered = np.sort(rows, axis=1)
    order = np.lexsort(ordered.T)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(ordered[order], axis=0).any(axis=1))
    return numbers


def cell_facets(cells: NDArray) -> NDArray:
    """The facets of all cells. Row i lies opposite the corner `cells.ravel()[i]`."""
    corners = cells.shape[1]
    others = [[j for j in range(corners) if j != i] for i in range(corners)]
    return cells[:, others].reshape(-1, corners - 1)


def boundary(points: Array, cells: NDArray) -> tuple[NDArray, Array]:
    """The (f, d) facets that belong to one cell only, and their outward unit normals."""
    facets = cell_facets(cells)
    numbers = row_numbers(facets)
    outer = np.bincount(numbers)[numbers] == 1
    facets, inner = facets[outer], points[cells.ravel()[outer]]
    arms = points[facets[:, 1:]] - points[facets[:, :1]]
    normals = arms[:, 0, ::-1] * (1, -1) if points.shape[1] == 2 else np.cross(arms[:, 0], arms[:, 1])
    normals *= np.sign(np.vecdot(normals, points[facets[:, 0]] - inner))[:, None]
    return facets, normals / np.linalg.norm(normals, axis=1, keepdims=True)


def vector_areas(corners: Array) -> Array:
    """The normals of (n, 3, 3) triangles, each as long as its triangle's area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def pieces(cells: NDArray, joining: NDArray | None = None) -> NDArray:
    """Number from 0 the piece that each cell is in. Cells join at shared facets, or only at those marked `joining`."""
    # The process that draws needs this module, and is quicker without SciPy.
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    facets = row_numbers(cell_facets(cells))
    owners, kept = np.arange(len(facets)) // cells.shape[1], slice(None) if joining is None else joining
    incidence = sparse.csr_array((np.ones(len(facets))[kept], (owners[kept], facets[kept])), (len(cells), len(facets)))
    return connected_components(incidence @ incidence.T, directed=False)[1]


def loops(edges: NDArray) -> list[NDArray]:
    """The nodes of each closed loop that (n, 2) edges make, in order."""
    neighbours = defaultdict(list)
    for one, other in edges.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    found = []
    for start in sorted(neighbours):
        path = [start]
        while neighbours[path[-1]]:
            path.append(neighbours[path[-1]].pop())
            neighbours[path[-1]].remove(path[-2])
        if len(path) > 3:
            found.append(np.array(path[:-1]))
    return found


def closest_points(corners: Array, points: Array) -> tuple[Array, Array]:
    """For pairs of a segment or triangle and a point, the weights of the closest place and its distance."""
    count = corners.shape[1]
    options = []
    for i, j in combinations(range(count), 2):
        edge = corners[:, j] - corners[:, i]
        along = np.clip(np.vecdot(points - corners[:, i], edge) / np.vecdot(edge, edge), 0, 1)
        weights = np.zeros((len(points), count))
        weights[:, i], weights[:, j] = 1 - along, along
        options.append(weights)
    if count == 3:
        arms = corners - points[:, None]
        normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.vecdot(np.cross(arms[:, [1, 2, 0]], arms[:, [2, 0, 1]]), normal[:, None])
        weights = areas / areas.sum(axis=1, keepdims=True)
        # Inside the triangle the plane wins outright: near an edge the distances differ only by round-off.
        within = (weights >= 0).all(axis=1, keepdims=True)
        options = [np.where(within, weights, option) for option in options]
    stacked = np.array(options)
    distances = np.linalg.norm(np.einsum("onk,nkd->ond", stacked, corners) - points, axis=2)
    return stacked[distances.argmin(axis=0), np.arange(len(points))], distances.min(axis=0)
