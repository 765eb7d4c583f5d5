"""The assembled matrix A = K(σ) + Σ M_k/ζ_k of one finite element space."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from cem_fenicsx.forward.cells import Cells
from cem_fenicsx.forward.contacts import Contacts
from cem_fenicsx.forward.halo import Halo
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.kernels import bind

# So many cells' tensors stay in the cache between their making and their use.
_BATCH = 512


class Discretisation:
    """A space for the potential, with its cells and the facets of its electrodes. Collective."""

    def __init__(self, body: Body, space: fem.FunctionSpace, vertex_space: fem.FunctionSpace) -> None:
        self.body, self.space, self.vertex_space = body, space, vertex_space
        self.cells = Cells(space, vertex_space)
        self.contacts = Contacts(body, space, self.cells.reference)

    def measure(self) -> None:
        """Take up the mesh's present coordinates. Collective."""
        self.cells.measure()
        self.contacts.measure()


class Matrix:
    """This rank's rows of A, real or complex, for unit depth in 2D. Collective.

    Attributes:
        starts, columns, values: They are the compressed rows. The columns rise within a row, with the ghosts last.
        halo: It numbers the columns: the space's own dofs, its ghosts, and then further ghosts.
    """

    def __init__(self, discretisation: Discretisation, dtype: np.dtype) -> None:
        self.discretisation, self.comm = discretisation, discretisation.body.comm
        space = discretisation.space
        pattern = fem.create_sparsity_pattern(discretisation.cells.reference.bind(space, discretisation.vertex_space))
        pattern.finalize()
        self._local = la.matrix_csr(pattern, dtype=dtype)
        self.halo, self.size = Halo.of(self.comm, self._local.index_map(1)), space.dofmap.index_map.size_local
        self.starts = self._local.indptr[: self.size + 1]
        self.columns, self.values = self._local.indices[: self.starts[-1]], self._local.data[: self.starts[-1]]

    def assemble(self, conductivity: np.ndarray, admittances: np.ndarray) -> None:
        """Take σ at the local vertices, and the (L,) contact admittances. Collective."""
        cells, contacts, local = self.discretisation.cells, self.discretisation.contacts, self._local
        loops, place = cells.kernels(self.values.dtype, len(admittances)), np.empty(self.halo.size, dtype=np.int32)
        scatter = bind(loops, "scatter", local.indptr, local.indices, local.data, place)

        def add(dofs: np.ndarray, tensors: np.ndarray) -> None:
            scatter(*dofs.shape, dofs, tensors.astype(self.values.dtype, copy=False))

        local.data[:] = 0.0
        for start in range(0, len(cells.dofs), _BATCH):
            batch = slice(start, start + _BATCH)
            add(cells.dofs[batch], cells.tensors(conductivity, batch))
        add(contacts.dofs, admittances[contacts.electrodes, None, None] * contacts.tensors)
        local.scatter_reverse()

    def global_rows(self) -> sparse.csr_array:
        """The rows, with the columns numbered as on all ranks together."""
        shape = self.size, self.discretisation.space.dofmap.index_map.size_global
        return sparse.csr_array((self.values, self.halo.numbers[self.columns], self.starts), shape=shape)


def petsc_matrix(comm: MPI.Comm, rows: sparse.csr_array, old: PETSc.Mat | None = None) -> PETSc.Mat:
    """The symmetric matrix of each rank's real rows, or an `old` one of that pattern with these values. Collective."""
    compressed = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), np.ascontiguousarray(rows.data)
    matrix = old or PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=compressed[:2], comm=comm)
    matrix.setValuesCSR(*compressed)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix
