"""How the nodes of a mesh move when an electrode slides along the wall, or grows. Serial.

The velocity is V = φ D. The direction D follows the wall. The share φ is 1 on the electrode, and falls linearly
to 0 at the other electrodes, at the corners that D would leave the wall by, and some way into the body.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import boundary, measures, row_numbers

# The sine of the angle between a direction and a facet beyond which the facet is a corner in its way.
_CORNER = 0.35
# The cosine of the angle within which a facet counts as part of an electrode's own wall.
_OWN_WALL = 0.5
# How far into the body a motion reaches, in gaps to the nearest electrode.
_REACH = 1.0
# The share of any cell that one shift, and one growth, may squeeze out.
_SQUEEZE = {False: 0.7, True: 0.4}


@dataclass(frozen=True, eq=False)
class Motions:
    """The K ways in which the electrodes can move. The amount of each is a length in m.

    An electrode shifts by that amount along an axis, or each of its two edges across that axis moves outwards
    by it. An electrode that a corner holds in one direction has no motions in that direction.

    Attributes:
        electrodes: (K,) the electrode that moves, from 0.
        grows: (K,) whether it grows, and does not shift.
        axes: (K, d) unit vectors along the wall.
        spacings: (K,) the distance in m from the electrode's centre to the nearest other one's.
        lower: (K,) the least amount that the mesh has room for.
        upper: (K,) the greatest.
        velocities: (K, nodes · d) the displacement of the nodes by a unit amount.
    """

    electrodes: NDArray[np.intp]
    grows: NDArray[np.bool]
    axes: Array
    spacings: Array
    lower: Array
    upper: Array
    velocities: sparse.csr_array


def electrode_motions(mesh: MeshArrays, *, growing: bool = True) -> Motions:
    """Find the motions of all electrodes of a mesh. Points inside it have none, and points must not be `growing`."""
    wall = _Wall(mesh)
    spacings = KDTree(wall.centres).query(wall.centres, 2)[0][:, 1]
    found, rows = [], [sparse.csr_array((0, mesh.points.size))]
    for electrode in range(len(spacings)):
        for grows, axis, velocity in wall.velocities(electrode, growing=growing):
            found.append((electrode, grows, *axis))
            moving = np.flatnonzero(velocity != 0)
            rows.append(sparse.csr_array((velocity.take(moving), moving, [0, len(moving)]), shape=(1, velocity.size)))
    table, velocities = np.reshape(found, (-1, 2 + mesh.dimension)), sparse.vstack(rows, format="csr")
    electrodes, growths, swelling = table[:, 0].astype(np.intp), table[:, 1] > 0, velocities @ _divergence(mesh)
    rates = [(sign * swelling).max(axis=1).toarray().ravel() for sign in (1, -1)]
    back, forth = np.where(growths, _SQUEEZE[True], _SQUEEZE[False]) / np.maximum(rates, 1 / spacings[electrodes])
    return Motions(electrodes, growths, table[:, 2:], spacings[electrodes], -back, forth, velocities)


class _Wall:
    """The boundary facets of a mesh, with their normals, and those that each electrode covers or touches."""

    def __init__(self, mesh: MeshArrays) -> None:
        self._points, self._tree = mesh.points, KDTree(mesh.points)
        self._facets, self._normals = boundary(mesh.points, mesh.cells)
        self._areas = measures(mesh.points[self._facets])
        self._nodes, self._owners = mesh.electrode_facets, mesh.electrode_tags - 1
        electrodes = [self._owners == k for k in range(mesh.electrode_tags.max())]
        if self._nodes.shape[1] == 1:
            self._own = [np.isin(self._facets, self._nodes[own]).any(axis=1) for own in electrodes]
            self.centres = mesh.points[self._nodes[np.argsort(self._owners), 0]]
        else:
            numbers, listed = np.split(row_numbers(np.vstack([self._facets, self._nodes])), [len(self._facets)])
            self._own = [np.isin(numbers, listed[own]) for own in electrodes]
            middles = mesh.points[self._facets].mean(axis=1)
            self.centres = np.array([self._mean(middles, k) for k in range(len(electrodes))])

    def _mean(self, values: Array, electrode: int) -> Array:
        own = self._own[electrode]
        return np.average(values[own], axis=0, weights=self._areas[own]) if own.any() else 0 * values[0]

    def _distances(self, nodes: NDArray, targets: NDArray) -> Array:
        tree = KDTree(self._points[targets], balanced_tree=False, compact_nodes=False)
        return tree.query(self._points[nodes])[0]

    def velocities(self, electrode: int, *, growing: bool) -> Iterator[tuple[bool, Array, Array]]:
        """For each motion of an electrode: whether it is a growth, its axis, and its (nodes, d) velocity."""
        points, facets, centre = self._points, self._facets, self.centres[electrode]
        own = np.unique(self._nodes[self._owners == electrode])
        others = np.flatnonzero(np.bincount(self._nodes[self._owners != electrode].ravel()))
        normal = self._mean(self._normals, electrode)
        # An electrode around a hole or a rod faces no one way.
        if (size := np.linalg.norm(normal)) < _OWN_WALL:
            return
        normal /= size
        radius = np.linalg.norm(points[own] - centre, axis=1).max()
        reach = min(_REACH * self._distances(own, others).min(), radius + np.ptp(points, axis=0).max() / 5)
        near = np.array(self._tree.query_ball_point(centre, 1.001 * radius + reach, return_sorted=True))
        distances = self._distances(near, own)
        near, distances = near[distances < reach], distances[distances < reach]
        if not len(near):
            return
        around = np.isin(facets, near).any(axis=1)
        normals = self._wall_normals(near, around & (self._normals @ normal > _OWN_WALL), normal)
        for axis in _tangents(normal):
            directions = np.zeros_like(points)
            directions[near] = _unit(axis - normals * (normals @ axis)[:, None])
            leaving = np.abs(np.vecdot(directions[facets[around]], self._normals[around, None])) > _CORNER
            held = np.union1d(facets[around][leaving], others)
            if np.isin(own, held).any():
                continue
            room = self._distances(near, held)
            directions[near] *= np.minimum(room / (room + distances), 1 - distances / reach)[:, None]
            yield False, axis, directions
            if growing:
                along = (points - centre) @ axis
                ends = along[own].min(), along[own].max()
                yield True, axis, directions * np.interp(along, ends, (-1, 1))[:, None]

    def _wall_normals(self, nodes: NDArray, chosen: NDArray[np.bool], normal: Array) -> Array:
        """For each node, the mean normal of the `chosen` facets at the nearest of their corners."""
        corners, numbers = np.unique(self._facets[chosen], return_inverse=True)
        if not len(corners):
            return np.tile(normal, (len(nodes), 1))
        sums = np.zeros((len(corners), len(normal)))
        np.add.at(sums, numbers.reshape(-1, len(normal)), self._normals[chosen, None])
        return _unit(sums)[KDTree(self._points[corners]).query(self._points[nodes])[1]]


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _tangents(normal: Array) -> list[Array]:
    """The axes of a wall: anticlockwise about z and, in 3D, upwards. On a floor or a lid the first is x."""
    if len(normal) == 2:
        return [normal[::-1] * (-1, 1)]
    first = _unit(np.cross((0, 0, 1) if abs(normal[2]) < 0.9 else (0, 1, 0), normal))
    return [first, np.cross(normal, first)]


def _divergence(mesh: MeshArrays) -> sparse.csr_array:
    """The (nodes · d, cells) rates at which the nodes' velocities swell the cells."""
    slopes = np.linalg.inv(mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]).mT
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    places = mesh.dimension * mesh.cells[:, :, None] + np.arange(mesh.dimension)
    entries = slopes.ravel(), places.ravel(), slopes[0].size * np.arange(len(slopes) + 1)
    return sparse.csc_array(entries, shape=(mesh.points.size, len(slopes))).tocsr()
