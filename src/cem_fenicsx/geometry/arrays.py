"""Meshes and nodal values as serial NumPy arrays, and their way to and from the ranks.

Arrays are in *input order*, the order of the nodes from which a mesh was made. It does not depend on the
number of ranks, so files and pictures do not either.
"""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.mesh import Mesh, MeshTags, create_mesh, entities_to_geometry, meshtags_from_entities
from numpy.typing import ArrayLike, NDArray

from cem_fenicsx.arrays import Array, Indices, MeshArrays
from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arguments import NO_DEPTH
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.runtime.parallel import collective_errors


def distribute_mesh(arrays: MeshArrays | None, comm: MPI.Comm) -> Mesh:
    """Partition the mesh that rank 0 holds. Collective."""
    dimension = comm.bcast(None if arrays is None else arrays.dimension)
    if arrays is None or comm.rank > 0:
        arrays = MeshArrays(np.empty((0, dimension)), np.empty(0, np.int64))
    cell = "triangle" if dimension == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dimension,))
    return create_mesh(comm, arrays.cells, element, arrays.points)


def distribute_body(
    arrays: MeshArrays | None, comm: MPI.Comm, *, depth: float = NO_DEPTH, conductivity: MeshArrays | None = None
) -> Body:
    """Partition the mesh, electrodes and optional conductivity mesh that rank 0 holds. Collective."""
    mesh = distribute_mesh(arrays, comm)
    width = comm.bcast(arrays and arrays.electrode_facets.shape[1])
    listed = np.empty((0, width), np.int64), np.empty(0, np.int32)
    if arrays is not None and comm.rank == 0:
        listed = arrays.electrode_facets, arrays.electrode_tags.astype(np.int32)
    facets, tags = distribute_entity_data(mesh, width - 1, *listed)
    mesh.topology.create_connectivity(width - 1, mesh.topology.dim)
    electrodes = meshtags_from_entities(mesh, width - 1, adjacencylist(facets.astype(np.int32)), tags)
    separate = comm.bcast(conductivity is not None)
    return Body(mesh, electrodes, depth, distribute_mesh(conductivity, comm) if separate else None)


def _gather_in_order[T: np.generic](comm: MPI.Comm, keys: NDArray, rows: NDArray[T]) -> NDArray[T] | None:
    parts = comm.gather((keys, rows))
    if parts is None:
        return None
    order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    return np.concatenate([part[1] for part in parts])[order]


def gather_mesh(mesh: Mesh, electrodes: MeshTags | None = None) -> MeshArrays | None:
    """The whole mesh in input order on rank 0, and None on the others. Collective."""
    comm, geometry, topology = mesh.comm, mesh.geometry, mesh.topology
    dimension = topology.dim
    inputs = np.asarray(geometry.input_global_indices, dtype=np.int64)
    nodes, count = geometry.index_map().size_local, topology.index_map(dimension).size_local
    used = _gather_in_order(comm, inputs[:nodes], inputs[:nodes])
    points = _gather_in_order(comm, inputs[:nodes], geometry.x[:nodes, :dimension])
    cells = _gather_in_order(
        comm, topology.original_cell_index[:count], inputs[geometry.dofmaps[0][:count, : dimension + 1]]
    )
    tagged = np.empty((0, dimension + 1), dtype=np.int64)
    if electrodes is not None:
        topology.create_connectivity(electrodes.dim, dimension)
        # A cell of higher order lists its corners first.
        corners = inputs[entities_to_geometry(mesh, electrodes.dim, electrodes.indices)[:, : electrodes.dim + 1]]
        tagged = np.column_stack([electrodes.values, np.sort(corners.reshape(-1, electrodes.dim + 1), axis=1)])
    parts = comm.gather(tagged)
    if used is None or points is None or cells is None:
        return None
    tagged = np.unique(np.concatenate(parts), axis=0)
    # A mesh forgets the input nodes that no cell uses, which leaves gaps in the numbers.
    return MeshArrays(points, np.searchsorted(used, cells), np.searchsorted(used, tagged[:, 1:]), tagged[:, 0])


def gather_electrodes(body: Body) -> MeshArrays | None:
    """The electrodes' facets without any cell on rank 0, and None on the others. Collective."""
    mesh, dimension, own = body.mesh, body.mesh.topology.dim, body.electrodes.dim
    mesh.topology.create_connectivity(own, dimension)
    owned = body.electrodes.indices < mesh.topology.index_map(own).size_local
    nodes = entities_to_geometry(mesh, own, body.electrodes.indices[owned]).ravel()
    parts = body.comm.gather((mesh.geometry.x[nodes, :dimension], body.electrodes.values[owned]))
    if parts is None:
        return None
    corners, numbers = map(np.concatenate, zip(*parts, strict=True))
    points, facets = np.unique(corners, axis=0, return_inverse=True)
    return MeshArrays(points, np.empty(0, np.int64), facets.reshape(-1, own + 1), numbers)


def electrode_centres(body: Body) -> Array:
    """The (L, d) middles of the electrodes' bounding boxes in m, on every rank. Collective."""
    return body.comm.bcast(gather_electrodes(body)).electrode_centres


def replicate_body(body: Body) -> Body:
    """A whole copy of a body on each rank, for ranks that work apart. Collective."""
    coarse = body.conductivity_mesh and gather_mesh(body.conductivity_mesh)
    arrays, coarse = body.comm.bcast((gather_mesh(body.mesh, body.electrodes), coarse))
    copy = distribute_body(arrays, MPI.COMM_SELF, depth=body.depth, conductivity=coarse)
    return replace(body, mesh=copy.mesh, electrodes=copy.electrodes, conductivity_mesh=copy.conductivity_mesh)


def input_indices(space: fem.FunctionSpace) -> Indices:
    """The input node number of each dof of a P1 space that this rank owns."""
    geometry, dofs = space.mesh.geometry, space.dofmap.index_map
    indices = np.empty(dofs.size_local + dofs.num_ghosts, dtype=np.int64)
    indices[space.dofmap.list] = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
    return indices[: dofs.size_local]


def gather_nodal(function: fem.Function) -> Array | None:
    """The values of a P1 function in input order on rank 0, and None on the others. Collective."""
    indices = input_indices(function.function_space)
    return _gather_in_order(function.function_space.mesh.comm, indices, function.x.array[: len(indices)])


def scatter_nodal(space: fem.FunctionSpace, values: ArrayLike | None) -> fem.Function:
    """The P1 function with the values that rank 0 holds in input order. Collective."""
    comm = space.mesh.comm
    wanted = comm.gather(input_indices(space))
    parts = None
    with collective_errors(comm):
        if wanted is not None:
            used, nodal = np.sort(np.concatenate(wanted)), np.asarray(values, dtype=np.float64)
            if nodal.shape != used.shape:
                raise InputError(
                    f"The values have shape {nodal.shape}, but the mesh has {len(used)} nodes. Give one value a node."
                )
            parts = [nodal[np.searchsorted(used, indices)] for indices in wanted]
    function = fem.Function(space)
    function.x.array[: space.dofmap.index_map.size_local] = comm.scatter(parts)
    function.x.scatter_forward()
    return function
