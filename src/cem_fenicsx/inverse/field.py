"""The unknown field x on a mesh, and the coefficient σ(x) that it stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import ArrayLike
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.geometry.arrays import gather_nodal, input_indices
from cem_fenicsx.geometry.transfer import is_piecewise_linear
from cem_fenicsx.optim.maps import MatrixMap, sparse_matrix
from cem_fenicsx.runtime.parallel import global_sum
from cem_forms.regularisation import cell_gradients, jumps, nodal_areas, nodal_squares, nodal_volumes

type Unknown = Literal["linear", "log", "contrast"]


@dataclass(frozen=True)
class Transform:
    """Turns the unknown x of the solver into the positive coefficient σ, for a background σ₀.

    The kinds are σ = x (`"linear"`), σ = σ₀ eˣ (`"log"`) and σ = σ₀ (1 + x)/(1 − x) (`"contrast"`).
    The contrast x = (σ − σ₀)/(σ + σ₀) is −1 for an insulator and 1 for a metal. The response of a small
    object is proportional to it in 2D, so the problem is nearly linear in it.
    Under `"linear"`, σ may have either sign, and `change` is then the size of its typical change.
    """

    kind: Unknown
    background: float
    change: float = 0.0

    def coefficient(self, x: Array) -> Array:
        """The coefficient σ that the unknown x stands for."""
        if self.kind == "linear":
            return x
        return self.background * (np.exp(x) if self.kind == "log" else (1 + x) / (1 - x))

    def slope(self, x: Array) -> Array:
        """The derivative dσ/dx of the coefficient by the unknown."""
        if self.kind == "linear":
            return np.ones_like(x)
        return self.background * (np.exp(x) if self.kind == "log" else 2 / (1 - x) ** 2)

    def unknown(self, coefficient: ArrayLike) -> Array:
        """The unknown x that stands for a coefficient σ."""
        if self.kind == "linear":
            return np.asarray(coefficient, dtype=float)
        ratio = np.divide(coefficient, self.background)
        return np.log(ratio) if self.kind == "log" else 1 - 2 / (1 + ratio)

    @property
    def centre(self) -> float:
        """The value of x that stands for the background."""
        return self.background if self.kind == "linear" else 0.0

    @property
    def unit(self) -> float:
        """The x that an insulator has less than the background, to first order."""
        return {"linear": 2 * (self.change or abs(self.background)), "log": 2.0, "contrast": 1.0}[self.kind]


class Field:
    """The scalar functions of a Lagrange or DG space, with the operators that priors are made of.

    Attributes:
        space: The space that holds the functions.
        size: The number of dofs that this rank owns.

    Example:
        The mean of x over the unit square is a half:

        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> field = cem.Field(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1)))
        >>> round(field.mean(field.points[:, 0]), 6)
        0.5
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.size: int = space.dofmap.index_map.size_local
        self.dimension: int = space.mesh.topology.dim
        self._cells = space.mesh.topology.index_map(self.dimension).size_local
        self._is_linear = is_piecewise_linear(space) and space.mesh.ufl_cell().is_simplex

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the mesh."""
        return self.space.mesh.comm

    @cached_property
    def points(self) -> Array:
        """The coordinates in m of this rank's dofs, with shape (size, dimension)."""
        return self.space.tabulate_dof_coordinates()[: self.size, : self.space.mesh.geometry.dim]

    @cached_property
    def volumes(self) -> Array:
        """The area or volume ∫ φ_i dx that belongs to each of this rank's dofs.

        Above degree 1 those can vanish, so the shares are in proportion to ∫ φ_i² dx.
        """
        return self._shares(nodal_volumes(self.space), ufl.dx)

    @cached_property
    def areas(self) -> Array:
        """The share ∫ φ_i ds of the boundary that belongs to each of this rank's dofs."""
        return self._shares(nodal_areas(self.space), ufl.ds)

    def _shares(self, form: ufl.Form, measure: ufl.Measure) -> Array:
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        shares = vector.array[: self.size].copy()
        if self.space.ufl_element().degree <= 1:
            return shares
        matrix = fem.assemble_matrix(fem.form(nodal_squares(self.space, measure)))
        matrix.scatter_reverse()
        squares = matrix.to_scipy().diagonal()
        return squares * global_sum(self.comm, shares.sum()) / global_sum(self.comm, squares.sum())

    @cached_property
    def measure(self) -> float:
        """The area or volume of the mesh."""
        return float(global_sum(self.comm, self.volumes.sum()))

    def mean(self, values: np.ndarray) -> float:
        """Return the mean over the mesh of a function with this rank's dofs."""
        return float(global_sum(self.comm, self.volumes @ values)) / self.measure

    def median(self, values: Array) -> float:
        """Return the value that a function with this rank's dofs exceeds on half of the mesh."""
        whole, volumes = (np.concatenate(self.comm.allgather(part)) for part in (values, self.volumes))
        return float(np.quantile(whole, 0.5, weights=volumes, method="inverted_cdf"))

    def gathered(self, values: np.ndarray) -> Any:
        """Return real or complex dofs in the order of the mesh's input on rank 0, and None on the others."""
        real = gather_nodal(self.function(values.real))
        imaginary = gather_nodal(self.function(values.imag)) if np.iscomplexobj(values) else None
        return real if real is None or imaginary is None else real + 1j * imaginary

    @cached_property
    def labels(self) -> np.ndarray:
        """A number for each of this rank's dofs. In a piecewise linear space it does not depend on the partition."""
        return input_indices(self.space) if self._is_linear else np.arange(*self.space.dofmap.index_map.local_range)

    @cached_property
    def _gradient(self) -> tuple[MatrixMap, int]:
        members = _gradient_rows(self.space)
        return MatrixMap(sparse_matrix(self.comm, sparse.vstack(members, format="csr"), self.size)), len(members)

    @property
    def gradient(self) -> MatrixMap:
        """The matrix R that integrates the gradient over each cell: (R x)_li = ∫_{cell i} ∂x/∂χ_l dx.

        Each rank holds the rows of its own cells, first for l = 1, then for l = 2, and so on. Unless the space is
        piecewise linear, i counts quadrature points and the facets with a jump, in `cell_means` and `cell_labels` too.
        """
        return self._gradient[0]

    @property
    def components(self) -> int:
        """The number of rows of `gradient` for each i: the dimension, unless the space is discontinuous."""
        return self._gradient[1]

    def cell_labels(self, components: int) -> np.ndarray:
        """Number the rows of an operator like `gradient`, in the manner of `labels`."""
        cells = np.asarray(self.space.mesh.topology.original_cell_index[: self._cells])
        if not self._is_linear:
            cells = np.arange(*self.gradient.matrix.getOwnershipRange())[:: self.components] // self.components
        return (components * cells + np.arange(components)[:, None]).ravel()

    def cell_means(self, values: Array) -> Array:
        """Return the mean over each of this rank's cells of a function with this rank's dofs."""
        if self._is_linear:
            return self._by_cell(values).mean(axis=1)
        starts, columns, entries = self.gradient.matrix.getValuesCSR()
        sizes = sparse.csr_array((np.abs(entries), columns, starts), (len(starts) - 1, self.gradient.matrix.size[1]))
        sizes = MatrixMap(sparse_matrix(self.comm, sizes, self.size))
        total, weight = (sizes.apply(x).reshape(self.components, -1).sum(axis=0) for x in (values, np.ones(self.size)))
        return total / weight

    def density(self, shares: Array) -> Array:
        """Return the function with about these integrals |∫ f φ_i dx|, of which some vanish at a higher degree."""
        if self.space.ufl_element().degree <= 1:
            return shares / self.volumes
        ratios, sums = self._by_cell(shares).sum(axis=1) / self._by_cell(self.volumes).sum(axis=1), []
        for weights in (ratios, np.ones_like(ratios)):
            vector = fem.Function(self.space).x
            np.add.at(vector.array, self.space.dofmap.list[: self._cells], weights[:, None])
            vector.scatter_reverse(la.InsertMode.add)
            sums.append(vector.array[: self.size].copy())
        return sums[0] / sums[1]

    def _by_cell(self, values: Array) -> Array:
        return self.function(values).x.array[self.space.dofmap.list[: self._cells]]

    def function(self, values: Array | float, name: str = "f") -> fem.Function:
        """Make the DOLFINx function that has these values at this rank's dofs. Collective."""
        function = fem.Function(self.space, name=name)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function


_FLUXES = {"interval": "Lagrange", "triangle": "RT", "tetrahedron": "RT", "quadrilateral": "RTCF", "hexahedron": "NCF"}


def _gradient_rows(space: fem.FunctionSpace) -> list[sparse.csr_array]:
    """The gradient as groups of rows, whose lengths add up to the total variation. Collective.

    For each member of the groups there is a matrix, with a row for each of this rank's groups and global columns.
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
