"""Measures and boundaries of simplices, on serial arrays."""

from math import factorial

import numpy as np
from numpy.typing import NDArray

from cem_fenicsx.parallel import Array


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
