"""The connected regions in which a nodal image leaves its background. Serial."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import measures

# In contrast: where a candidate ends, and the least peak of an object.
FOOT, LEAST_PEAK = 0.08, 0.15
# An outline lies at this share of its object's peak.
CUT = 0.55
# The least integral of an object's contrast, as a share of the body's area. In 3D it has the power 3/2.
LEAST_MASS = 0.002
# The ripples of a linear image reach this share of its peak.
RIPPLE = 0.4


@dataclass(frozen=True, eq=False)
class ImageRegion:
    """Some `nodes` of a mesh, with their mean contrast, area or volume, centre and (d, d) second moments."""

    nodes: np.ndarray
    contrast: float
    size: float
    centre: Array
    moments: Array


def nodal_volumes(mesh: MeshArrays) -> Array:
    """The area or volume that belongs to each node."""
    corners = mesh.dimension + 1
    return np.bincount(mesh.cells.ravel(), np.repeat(measures(mesh.points[mesh.cells]) / corners, corners))


def regions(mesh: MeshArrays, contrast: Array) -> list[ImageRegion]:
    """Cut each anomaly at about half its own peak, strongest first."""
    volumes, found = nodal_volumes(mesh), []
    first, second = (mesh.cells[:, corners].ravel() for corners in np.triu_indices(mesh.dimension + 1, 1))
    edges = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(volumes),) * 2)

    def pieces(nodes: np.ndarray) -> list[np.ndarray]:
        count, labels = connected_components(edges[nodes][:, nodes], directed=False)
        return [nodes[labels == label] for label in range(count)]

    for strength in (-contrast, contrast):
        for hill in pieces(np.flatnonzero(strength > FOOT)):
            peak = strength[hill].max()
            for nodes in pieces(hill[strength[hill] > CUT * peak]) if peak > LEAST_PEAK else []:
                size, weights = volumes[nodes].sum(), volumes[nodes] / volumes[nodes].sum()
                centre = weights @ mesh.points[nodes]
                arms, cell = mesh.points[nodes] - centre, (size / len(nodes)) ** (2 / mesh.dimension) / 12
                moments = (weights * arms.T) @ arms + cell * np.eye(mesh.dimension)
                found.append(ImageRegion(nodes, float(weights @ contrast[nodes]), float(size), centre, moments))
    return sorted(found, key=lambda region: -abs(region.contrast) * region.size)


def objects_in(mesh: MeshArrays, contrast: Array, *, rings: bool = False) -> list[ImageRegion]:
    """The regions that are large enough to be objects. An image that `rings` has none but its strong ones."""
    least = LEAST_MASS ** (mesh.dimension / 2) * nodal_volumes(mesh).sum()
    ripple = RIPPLE * np.abs(contrast).max() * rings
    found = regions(mesh, contrast)
    return [r for r in found if abs(r.contrast) * r.size > least and np.abs(contrast[r.nodes]).max() > ripple]
