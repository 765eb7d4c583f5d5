"""Piecewise linear functions: the check of their nodal values, and their values at any points on any ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.facets import closest_points
from cem_fenicsx.runtime.parallel import collective_errors

# Round-off in barycentric coordinates, and in lengths relative to the mesh.
_ROUND_OFF = 1e-10
# How far outside the mesh a point may lie, relative to the longest edge on the boundary.
_REACH = 0.5
_BATCH = 10_000

# For pairs of simplex corners (n, k, d) and points (n, d): the weights (n, k), and the distance or infinity.
type Projection = Callable[[Array, Array], tuple[Array, Array]]


def is_piecewise_linear(space: fem.FunctionSpace) -> bool:
    """Whether the space is scalar, continuous and of degree 1."""
    element = space.ufl_element()
    return element.degree == 1 and not element.discontinuous and space.value_shape == ()


def interpolation_matrix(source: fem.FunctionSpace, points: ArrayLike, *, strict: bool = True) -> sparse.csr_array:
    """The (n, global dofs) matrix that evaluates a P1 function at this rank's (n, 3) points. Collective.

    A 2D source ignores z. A point just outside the mesh, as on a curved wall, takes the value at the closest
    point of the mesh. So every row is non-negative and sums to one. A point far outside is refused or,
    without `strict`, gets an empty row.
    """
    mesh = source.mesh
    comm, dimension = mesh.comm, mesh.topology.dim
    with collective_errors(comm):
        targets = _checked_points(points, dimension)
        if source.dofmap.list.shape[1] != dimension + 1 or source.ufl_element().discontinuous:
            raise InputError('Only a ("Lagrange", 1) function can be transferred. Interpolate it into one.')
    node_dofs = np.empty(len(mesh.geometry.x), dtype=np.int32)
    node_dofs[mesh.geometry.dofmaps[0]] = source.dofmap.list
    node_dofs = source.dofmap.index_map.local_to_global(node_dofs)

    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = exterior_facet_indices(mesh.topology)
    corners = mesh.geometry.x[entities_to_geometry(mesh, dimension - 1, facets).reshape(-1, dimension)]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(initial=0)
    reach = _REACH * comm.allreduce(longest, op=MPI.MAX)

    columns = np.zeros((len(targets), dimension + 1), dtype=np.int64)
    weights = np.zeros((len(targets), dimension + 1))
    missing = np.arange(len(targets))
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    for dim, entities, padding, project in (
        (dimension, cells, _ROUND_OFF * reach, _inside),
        (dimension - 1, facets, reach, closest_points),
    ):
        found, nodes, shares = _Search(source, dim, entities, node_dofs, padding, project).run(targets[missing])
        columns[missing[found], : dim + 1], weights[missing[found], : dim + 1] = nodes, shares
        missing = np.delete(missing, found)
    with collective_errors(comm):
        if strict and len(missing):
            where = ", ".join(f"{x:.4g}" for x in targets[missing[0], :dimension])
            raise InputError(
                f"The point ({where}) lies outside the mesh whose values are wanted there. "
                "Check that both describe the same body, in m."
            )
    rows = np.repeat(np.arange(len(targets)), dimension + 1)
    shape = (len(targets), source.dofmap.index_map.size_global)
    matrix = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def evaluate(function: fem.Function, points: ArrayLike) -> Array:
    """The values of a real or complex P1 function at this rank's (n, 3) points. Collective."""
    space = function.function_space
    comm, dofs = space.mesh.comm, space.dofmap.index_map
    matrix = interpolation_matrix(space, points)
    needed = np.unique(matrix.indices)
    starts = comm.allgather(dofs.local_range[0])
    asked = comm.alltoall(np.split(needed, np.searchsorted(needed, starts[1:])))
    answers = comm.alltoall([function.x.array[indices - starts[comm.rank]] for indices in asked])
    return matrix[:, needed] @ np.concatenate(answers)


def _checked_points(points: ArrayLike, dimension: int) -> Array:
    given = np.asarray(points, dtype=np.float64)
    if given.ndim != 2 or given.shape[1] not in (dimension, 3) or not np.isfinite(given).all():
        raise InputError(f"Points must be finite, one a row, with {dimension} coordinates; got shape {given.shape}.")
    padded = np.zeros((len(given), 3))
    padded[:, :dimension] = given[:, :dimension]
    return padded


class _Search:
    """Finds for each point the nearest of the simplices within `padding`, over all ranks."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        dim: int,
        entities: NDArray[np.int32],
        node_dofs: NDArray,
        padding: float,
        project: Projection,
    ) -> None:
        mesh = space.mesh
        self.comm, self.padding, self.project, self.node_dofs = mesh.comm, padding, project, node_dofs
        self.x = mesh.geometry.x[:, : mesh.topology.dim]
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        nodes = entities_to_geometry(mesh, dim, entities).reshape(-1, dim + 1)
        self.nodes = np.zeros((entities.max(initial=-1) + 1, dim + 1), dtype=np.int32)
        self.nodes[entities] = nodes
        self.tree = bb_tree(mesh, dim, padding=padding, entities=entities)
        corners = mesh.geometry.x[np.unique(nodes)]
        box = corners.min(axis=0, initial=np.inf) - padding, corners.max(axis=0, initial=-np.inf) + padding
        self.boxes = self.comm.allgather(box)

    def run(self, points: Array) -> tuple[NDArray, NDArray, Array]:
        """The indices of the points that were found, and their global dofs and weights. Collective."""
        sent = [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in self.boxes]
        received = self.comm.alltoall([points[indices] for indices in sent])
        replies = self.comm.alltoall([self._local(batch) for batch in received])
        found = np.concatenate([indices[reply[0]] for indices, reply in zip(sent, replies, strict=True)])
        keys, dofs, weights = (np.concatenate([reply[part] for reply in replies]) for part in (1, 2, 3))
        best = _first_by(found, keys)
        return found[best], dofs[best], weights[best]

    def _local(self, points: Array) -> list[NDArray]:
        batches = [self._batch(points, start) for start in range(0, max(len(points), 1), _BATCH)]
        return [np.concatenate(part) for part in zip(*batches, strict=True)]

    def _batch(self, points: Array, start: int) -> tuple[NDArray, Array, NDArray, Array]:
        points = points[start : start + _BATCH]
        candidates = compute_collisions_points(self.tree, points)
        found = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        nodes = self.nodes[candidates.array]
        weights, distance = self.project(self.x[nodes], points[found, : self.x.shape[1]])
        near = distance <= self.padding
        found, nodes, weights = found[near], nodes[near], weights[near]
        # Equally close facets are told apart by position, which no partition changes.
        position = np.einsum("nk,nkd->nd", weights, self.x[nodes])
        keys = np.column_stack([np.round(distance[near] / self.padding, 12), position])
        best = _first_by(found, keys)
        return start + found[best], keys[best], self.node_dofs[nodes[best]], weights[best]


def _first_by(groups: NDArray, keys: Array) -> NDArray:
    """The row with the lexicographically least key in each group."""
    order = np.lexsort((*keys.T[::-1], groups))
    return order[np.diff(groups[order], prepend=-1) != 0]


def _inside(corners: Array, points: Array) -> tuple[Array, Array]:
    """Barycentric coordinates in cells, as the signed volumes that the point spans with the facets."""
    arms = np.moveaxis(corners - points[:, None], 0, -1).copy()
    if len(arms) == 3:
        volumes = [arms[i - 2, 0] * arms[i - 1, 1] - arms[i - 2, 1] * arms[i - 1, 0] for i in range(3)]
    else:
        ab, cd = np.cross(arms[0], arms[1], axis=0), np.cross(arms[2], arms[3], axis=0)
        volumes = [
            (arm * normal).sum(axis=0) for arm, normal in zip(arms[[1, 0, 3, 2]], (cd, -cd, ab, -ab), strict=True)
        ]
    weights = np.array(volumes) / sum(volumes)
    distance = np.where(weights.min(axis=0) >= -_ROUND_OFF, 0.0, np.inf)
    weights[weights < 1e-14] = 0.0
    return (weights / weights.sum(axis=0)).T, distance


def checked_nodal(given: Any, space: fem.FunctionSpace, name: str, *, batch: bool = False) -> np.ndarray:
    """The argument `name` as finite real or complex values at this rank's dofs, or as a `batch` of such. Collective."""
    size = space.dofmap.index_map.size_local
    with collective_errors(space.mesh.comm):
        if isinstance(given, fem.Function):
            if given.function_space.mesh is not space.mesh or given.ufl_element() != space.ufl_element():
                raise InputError(f"{name} is a Function of another mesh or space. Give its values at model.points.")
            given = given.x.array[:size]
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.asarray(None)
        if values.dtype.kind not in "biufc":
            raise InputError(f"{name} must be an array of numbers, with one for each node.")
        if values.shape[-1:] != (size,) or values.ndim > 1 + batch:
            shapes = f"({size},)" + f" or (samples, {size})" * batch
            raise InputError(
                f"{name} must have one value for each node, and so the shape {shapes}, not {values.shape}."
            )
        if bad := np.count_nonzero(~np.isfinite(values)):
            raise InputError(f"{name} must be finite, but at {bad} nodes it is not.")
    return np.ascontiguousarray(values, complex if np.iscomplexobj(values) else float)
