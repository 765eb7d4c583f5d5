"""The assembled matrix A = K(σ) + Σ M_k/ζ_k of one finite element space."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from cem_fenicsx.forward.cells import Cells
from cem_fenicsx.forward.contacts import Contacts, PointContacts
from cem_fenicsx.forward.halo import Halo
from cem_fenicsx.forward.tall import Waves
from cem_fenicsx.forward.weak_form import WeakForm
from cem_fenicsx.geometry.arrays import electrode_centres
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.kernels import bind


class Discretisation:
    """A space for the potential, with its cells and the facets of its electrodes. Collective.

    Attributes:
        waves: The plane problems of a tall body, or None.
    """

    def __init__(self, form: WeakForm, body: Body, space: fem.FunctionSpace, vertex_space: fem.FunctionSpace) -> None:
        self.form, self.body, self.space, self.vertex_space = form, body, space, vertex_space
        self.cells = Cells(form.conduction, space, vertex_space)
        self.contacts = (PointContacts if body.has_points else Contacts)(form.contact, body, space, self.cells)
        self.revision = -1
        self.follow_form()
        self.waves: Waves | None = None
        if form.axial is not None:
            widths = self.contacts.areas
            heights = widths * (not body.has_points) if body.electrode_heights is None else body.electrode_heights
            axial, means = Cells(form.axial, space, vertex_space), self.contacts.loads @ sparse.diags_array(1 / widths)
            anisotropy = np.eye(3) if body.anisotropy is None else body.anisotropy
            self.waves = Waves(self.cells, axial, means, electrode_centres(body), heights, anisotropy)

    def follow_form(self) -> bool:
        """Take up the present values of the form's functions and constants, and tell if they are new. Collective."""
        revision = self.form.revision()
        if revision == self.revision:
            return False
        self.cells.choose_path()
        self.contacts.measure()
        self.revision = revision
        return True

    def measure(self) -> None:
        """Take up the mesh's present coordinates. Collective."""
        self.cells.measure()
        (self.waves or self.contacts).measure()


class Matrix:
    """This rank's rows of A, real or complex, for unit depth in 2D. Collective.

    With `on_vertices` it is the matrix of the linear potentials alone.

    Attributes:
        starts, columns, values: The compressed rows. The columns rise within a row, with the ghosts last.
        halo: The numbering of the columns: the space's own dofs, its ghosts, and then further ghosts.
    """

    def __init__(self, discretisation: Discretisation, dtype: np.dtype, *, on_vertices: bool = False) -> None:
        self.discretisation, self.comm, self._on_vertices = discretisation, discretisation.body.comm, on_vertices
        self._space = space = discretisation.vertex_space if on_vertices else discretisation.space
        self._local = la.matrix_csr(_pattern(space), dtype=dtype)
        self.halo, self.size = Halo.of(self.comm, self._local.index_map(1)), space.dofmap.index_map.size_local
        self.starts = self._local.indptr[: self.size + 1]
        self.columns, self.values = self._local.indices[: self.starts[-1]], self._local.data[: self.starts[-1]]

    def assemble(self, conductivity: np.ndarray, admittances: np.ndarray, cells: Cells | None = None) -> None:
        """Take σ at the local vertices, the (L,) contact admittances, and perhaps another term's cells. Collective."""
        cells, contacts, local = cells or self.discretisation.cells, self.discretisation.contacts, self._local
        loops, place = cells.kernels(self.values.dtype, len(admittances)), np.empty(self.halo.size, dtype=np.int32)
        scatter = bind(loops, "scatter", local.indptr, local.indices, local.data, place)

        def add(dofs: np.ndarray, tensors: np.ndarray) -> None:
            scatter(*dofs.shape, dofs, tensors.astype(self.values.dtype, copy=False))

        local.data[:] = 0.0
        for dofs, tensors in cells.tensors(conductivity, on_vertices=self._on_vertices):
            add(dofs, tensors)
        dofs, tensors = contacts.dofs, contacts.tensors
        if self._on_vertices:
            dofs, tensors = cells.vertices[contacts.cells], contacts.vertex_tensors
        add(dofs, admittances[contacts.electrodes, None, None] * tensors)
        local.scatter_reverse()

    def global_rows(self) -> sparse.csr_array:
        """The rows, with the columns numbered as on all ranks together."""
        shape = self.size, self._space.dofmap.index_map.size_global
        return sparse.csr_array((self.values, self.halo.numbers[self.columns], self.starts), shape=shape)


def _pattern(space: fem.FunctionSpace) -> Any:
    """The sparsity pattern that joins the dofs of each cell. DOLFINx takes it from a form, which needs no kernel."""
    mesh = space.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, 0, cells, np.empty(0, dtype=np.int8))]}
    form = fem.form_cpp_class(float)([space._cpp_object] * 2, integrals, [], [], False, [], mesh=mesh._cpp_object)
    pattern = fem.create_sparsity_pattern(fem.Form(form))
    pattern.finalize()
    return pattern


def petsc_matrix(comm: MPI.Comm, rows: sparse.csr_array, old: PETSc.Mat | None = None) -> PETSc.Mat:
    """The symmetric matrix of each rank's real rows, or an `old` one of that pattern with these values. Collective."""
    compressed = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), np.ascontiguousarray(rows.data)
    matrix = old or PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=compressed[:2], comm=comm)
    matrix.setValuesCSR(*compressed)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix
