"""The gradient of a finite element function as groups of rows, whose lengths add up to its total variation."""

import basix.ufl
import numpy as np
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_forms.regularisation import cell_gradients, jumps

_FLUXES = {"interval": "Lagrange", "triangle": "RT", "tetrahedron": "RT", "quadrilateral": "RTCF", "hexahedron": "NCF"}


def gradient_rows(space: fem.FunctionSpace) -> list[sparse.csr_array]:
    """For each member of the groups, a matrix with a row for each of this rank's groups and global columns. Collective.

    There is a group for each quadrature point of a cell, and in a discontinuous space one for each inner facet.
    """
    element = space.ufl_element()
    kinds = [_within_cells(space)] if element.degree else []
    kinds += [_across_facets(space)] if element.discontinuous else []
    return [
        sparse.vstack([rows[k] if k < len(rows) else sparse.csr_array(rows[0].shape) for rows in kinds], format="csr")
        for k in range(max(map(len, kinds)))
    ]


def _within_cells(space: fem.FunctionSpace) -> list[sparse.csr_array]:
    domain, dofs = space.mesh, space.dofmap.index_map
    # The rule integrates the squared gradient, so that no function but a constant escapes it.
    degree = 2 * (space.ufl_element().degree - domain.ufl_cell().is_simplex)
    rule = basix.ufl.quadrature_element(domain.basix_cell(), degree=degree) if degree else ("DG", 0)
    points, direction = fem.functionspace(domain, rule), fem.Constant(domain, np.zeros(domain.geometry.dim))
    own = points.dofmap.list[: domain.topology.index_map(domain.topology.dim).size_local].ravel()
    form, members = fem.form(cell_gradients(space, points, direction)), []
    for direction.value in np.eye(domain.geometry.dim):
        rows = sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[own]
        columns = dofs.local_to_global(rows.indices.astype(np.int32))
        members.append(sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(own), dofs.size_global)))
    return members


def _across_facets(space: fem.FunctionSpace) -> list[sparse.csr_array]:
    """The moments of the jump, whose length is the facet's area times the jump's root mean square."""
    domain, topology, degree = space.mesh, space.mesh.topology, space.ufl_element().degree
    dimension = topology.dim
    options = {"lagrange_variant": basix.LagrangeVariant.legendre} if dimension > 1 else {}
    fluxes = fem.functionspace(
        domain, basix.ufl.element(_FLUXES[topology.cell_name()], domain.basix_cell(), degree + 1, **options)
    )
    matrix = fem_petsc.assemble_matrix(fem.form(jumps(space, fluxes)))
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    matrix.destroy()
    topology.create_connectivity(dimension - 1, dimension)
    facets, layout = topology.index_map(dimension - 1), fluxes.dofmap.dof_layout
    of_cells = topology.connectivity(dimension, dimension - 1).array.reshape(-1, domain.ufl_cell().num_facets)
    places = np.array([layout.entity_dofs(dimension - 1, k) for k in range(of_cells.shape[1])])
    dofs = np.empty((facets.size_local + facets.num_ghosts, places.shape[1]), dtype=np.int32)
    dofs[of_cells] = fluxes.dofmap.list[:, places]
    # DOLFINx takes a vertex between two ranks of an interval for its end, so the cells at each facet are counted.
    cells = la.vector(facets)
    np.add.at(cells.array, of_cells[: topology.index_map(dimension).size_local], 1.0)
    cells.scatter_reverse(la.InsertMode.add)
    inner = np.flatnonzero(cells.array[: facets.size_local] == 2).astype(np.int32)
    # The moments are orthonormal on the reference facet, whose area is 1, or a half for a triangle.
    weights = _areas(domain, inner) * (np.sqrt(2) if topology.cell_name() == "tetrahedron" else 1.0)
    return [sparse.diags_array(weights, format="csr") @ rows[member] for member in dofs[inner].T]


def _areas(domain: mesh.Mesh, facets: np.ndarray) -> Array:
    dimension = domain.topology.dim
    if dimension == 1:
        return np.ones(len(facets))
    x = domain.geometry.x[mesh.entities_to_geometry(domain, dimension - 1, facets)]
    if dimension == 2:
        return np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    last = 2 if domain.ufl_cell().is_simplex else 3
    return np.linalg.norm(np.cross(x[:, last] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2
