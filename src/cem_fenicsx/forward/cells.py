"""The local tensors of the forms, as fixed reference tensors times a few numbers that describe each cell.

On a straight-sided cell the conduction term is linear in σ and in the metric |det J| J⁻¹J⁻ᵀ, and the contact
term is proportional to the facet's size. So assembling the forms on a few sample cells gives them on all.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from cem_fenicsx import kernels
from cem_fenicsx.forward.compiled import BilinearForm
from cem_fenicsx.parallel import Array
from cem_forms.electrode_model import ElectrodeModel


def corner_points(domain: mesh.Mesh, cells: np.ndarray | slice) -> Array:
    """The (cells, d + 1, d) coordinates of the corners."""
    return domain.geometry.x[:, : domain.topology.dim][domain.geometry.dofmaps[0][cells]]


def metrics(corners: Array) -> Array:
    """The upper triangle of |det J| J⁻¹J⁻ᵀ for each cell, as (cells, d(d + 1)/2)."""
    arms = corners[:, 1:] - corners[:, :1]
    if arms.shape[1] == 2:
        normals = arms[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        normals = np.cross(arms[:, [1, 2, 0]], arms[:, [2, 0, 1]])
    products = [
        np.einsum("ck,ck->c", normals[:, a], normals[:, b]) for a, b in np.transpose(np.triu_indices(arms.shape[1]))
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.column_stack(products) / np.abs(np.einsum("ck,ck->c", normals[:, 0], arms[:, 0]))[:, None]


def facet_nodes(domain: mesh.Mesh, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The (facets, d) nodes of one facet of each cell: the one opposite the corner `sides`."""
    count = domain.topology.dim + 1
    return domain.geometry.dofmaps[0][cells[:, None], (sides[:, None] + np.arange(1, count)) % count]


def facet_sizes(domain: mesh.Mesh, nodes: np.ndarray) -> Array:
    """The lengths or areas of the facets with these (facets, d) nodes."""
    arms = domain.geometry.x[nodes[:, 1:]] - domain.geometry.x[nodes[:, :1]]
    return np.linalg.norm(arms[:, 0] if arms.shape[1] == 1 else np.cross(arms[:, 0], arms[:, 1]) / 2, axis=1)


@dataclass(frozen=True)
class Reference:
    """The reference tensors of an element with n dofs, of which m lie on a facet.

    Attributes:
        conduction: (d + 1, d(d + 1)/2, n, n) is a cell's matrix for a unit of σ at each corner and of each metric.
        facet_dofs: (d + 1, m) are the cell's dofs on each of its facets.
        contact: (d + 1, m, m) is the matrix of each facet, for a unit of size and of admittance.
        bind: It gives the conduction form on a space of potentials and one of conductivities.
    """

    conduction: Array
    facet_dofs: np.ndarray
    contact: Array
    bind: Callable[[fem.FunctionSpace, fem.FunctionSpace], fem.Form]


_references: dict[tuple[int, int], Reference] = {}


def reference_tensors(comm: MPI.Comm, dimension: int, degree: int) -> Reference:
    """The reference tensors of the forms' derivatives by σ and by the contact admittance. Collective."""
    if not all(comm.allgather((dimension, degree) in _references)):
        _references[dimension, degree] = _sampled(comm, ElectrodeModel(dimension, degree), dimension)
    return _references[dimension, degree]


def _sampled(comm: MPI.Comm, forms: ElectrodeModel, dimension: int) -> Reference:
    # The unit cell, stretched or sheared so that the metrics are independent. The samples share no vertex.
    unit, pairs = np.eye(dimension + 1, dimension, -1), np.transpose(np.triu_indices(dimension))
    points = np.vstack([unit + np.outer(unit[:, a], unit[b + 1]) for a, b in pairs])
    cells = np.arange(len(points)).reshape(len(pairs), -1)
    samples = mesh.create_mesh(MPI.COMM_SELF, cells, forms.conduction().ufl_domain().ufl_coordinate_element(), points)
    samples.topology.create_connectivity(dimension - 1, dimension)
    space = fem.functionspace(samples, forms.potential_element)
    direction = fem.Function(fem.functionspace(samples, forms.conductivity_element))
    corners, dofs = corner_points(samples, slice(None)), space.dofmap.list

    by_conductivity = BilinearForm(comm, forms.conductivity_derivative())
    by_admittance = BilinearForm(comm, forms.admittance_derivative())
    facet_dofs = np.array(space.element.basix_element.entity_closure_dofs[dimension - 1])
    conduction, contact = [], []
    for corner in range(dimension + 1):
        direction.x.array[:] = 0.0
        direction.x.array[direction.function_space.dofmap.list[:, corner]] = 1.0
        whole = fem.assemble_matrix(by_conductivity.bind(space, {forms.direction: direction})).to_dense()
        tensors = whole[dofs[:, :, None], dofs[:, None]]
        conduction.append(np.tensordot(np.linalg.inv(metrics(corners)), tensors, axes=1))
        facet, own = np.array([0, corner], dtype=np.int32), dofs[0, facet_dofs[corner]]
        tensor = fem.assemble_matrix(by_admittance.bind(space, electrode=facet)).to_dense()[np.ix_(own, own)]
        contact.append(tensor / facet_sizes(samples, facet_nodes(samples, facet[:1], facet[1:])))

    def bind(space: fem.FunctionSpace, vertex_space: fem.FunctionSpace) -> fem.Form:
        return by_conductivity.bind(space, {forms.direction: fem.Function(vertex_space)})

    return Reference(np.array(conduction), facet_dofs, np.array(contact), bind)


class Cells:
    """This rank's cells, with the tensors of ∫ σ ∇u·∇v dx. Collective.

    Attributes:
        dofs: (cells, n) are the potential's dofs.
        vertices: (cells, d + 1) are the dofs of the piecewise linear σ.
        metrics: (cells, d(d + 1)/2) describe the cells' shapes, as of the last call of `measure`.
    """

    def __init__(self, space: fem.FunctionSpace, vertex_space: fem.FunctionSpace) -> None:
        self.mesh = space.mesh
        dimension = self.mesh.topology.dim
        self.reference = reference_tensors(self.mesh.comm, dimension, space.element.basix_element.degree)
        count = self.mesh.topology.index_map(dimension).size_local
        self.dofs, self.vertices = space.dofmap.list[:count], vertex_space.dofmap.list[:count]
        self.measure()

    def measure(self) -> None:
        """Take up the mesh's present coordinates."""
        starts, count = range(0, len(self.dofs) + 1, 2**14), len(self.dofs)
        parts = (corner_points(self.mesh, slice(start, min(start + starts.step, count))) for start in starts)
        self.metrics = np.vstack([metrics(part) for part in parts])

    def tensors(self, conductivity: np.ndarray, cells: slice) -> np.ndarray:
        """The (cells, n, n) matrices for σ at the local vertices."""
        reference, size = self.reference.conduction, self.dofs.shape[1]
        factors = conductivity[self.vertices[cells]][:, :, None] * self.metrics[cells, None]
        return (factors.reshape(len(factors), -1) @ reference.reshape(-1, size * size)).reshape(-1, size, size)

    def kernels(self, dtype: np.dtype, width: int) -> ctypes.CDLL:
        """The loops of `assembly.c` for these cells, and for blocks of `width` potentials. Collective."""
        sizes = {"DIMENSION": self.mesh.topology.dim, "NODES": self.dofs.shape[1], "WIDTH": width}
        return kernels.load("assembly", self.mesh.comm, scalar=dtype, **sizes)
