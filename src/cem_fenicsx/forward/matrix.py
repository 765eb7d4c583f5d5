"""The assembled matrix A = K(σ) + Σ M_k/ζ_k of one finite element space, and its electrode terms M_k."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.blocks import Halo
from cem_fenicsx.forward.cells import ROUND_OFF, Cells
from cem_fenicsx.forward.tall import Waves
from cem_fenicsx.forward.weak_form import Term, WeakForm
from cem_fenicsx.geometry.arrays import electrode_centres
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.kernels import bind


class Contacts:
    """This rank's facets of the electrodes, with their shares of M_k = ∂A/∂y_k, where y_k = 1/ζ_k. Collective.

    Attributes:
        electrodes: (facets,) is the electrode of each facet, counted from 0 and in rising order.
        cells: (facets,) is the cell of each facet.
        dofs: (facets, m) are the potential's dofs on each facet.
        tensors: (facets, m, m) are the facets' matrices.
        vertex_tensors: (facets, d + 1, d + 1) are those for the linear functions of their cells.
        loads: The sparse (owned dofs, L) matrix has the columns M_k 1, which are ∫_{e_k} φ ds.
        areas: (L,) are the sizes of the electrodes: m² in 3D, m in 2D.
    """

    def __init__(self, term: Term, body: Body, space: fem.FunctionSpace, cells: Cells) -> None:
        self._term, self._body, self._index_map, self._cells = term, body, space.dofmap.index_map, cells
        self.cells, self.electrodes, self._own = self._located()
        self.dofs = cells.dofs[self.cells[:, None], self._own]
        # A dof counts once for each electrode that it lies on.
        size = self._index_map.size_local + self._index_map.num_ghosts
        keys, places = np.unique(size * self.electrodes[:, None] + self.dofs, return_inverse=True)
        self._touching, self._places = np.divmod(keys, size), places.reshape(self.dofs.shape)
        starts = size * np.arange(body.electrode_count + 1)
        self._spans = [slice(*ends) for ends in pairwise(np.searchsorted(keys, starts))]

    def _located(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell and the electrode of each facet, and the (facets, m) places of its dofs in that cell."""
        topology, tags, cells = self._body.mesh.topology, self._body.electrodes, self._cells
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = [
            fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, tags.find(number))
            for number in range(1, self._body.electrode_count + 1)
        ]
        own, self._sides = np.concatenate(facets).reshape(-1, 2).T
        # A facet lies opposite the corner of its number.
        others = (self._sides[:, None] + np.arange(1, topology.dim + 1)) % (topology.dim + 1)
        self._nodes = cells.nodes[own[:, None], others]
        electrodes = np.repeat(np.arange(len(facets)), [len(pairs) // 2 for pairs in facets])
        return own, electrodes, cells.reference.facet_dofs[self._sides]

    def _tabulated(self) -> tuple[Array, Array]:
        """The (facets, n, n) matrices in their cells, and the facets' sizes."""
        whole = self._term.matrices()(self._cells.corners(self.cells), self.cells, 1.0, sides=self._sides)
        arms = self._arms(self._body.mesh.geometry.x)
        return whole, np.linalg.norm(arms[:, 0] if arms.shape[1] == 1 else np.cross(arms[:, 0], arms[:, 1]) / 2, axis=1)

    def measure(self) -> None:
        """Take up the mesh's present coordinates. Collective."""
        whole, sizes = self._tabulated()
        self.tensors, self.vertex_tensors = self._on_facets(whole), self._cells.reference.on_vertices(whole)
        on_facet, in_cell = (np.abs(each).sum(axis=(1, 2)) for each in (self.tensors, whole))
        errors = in_cell - on_facet + np.abs(whole - whole.mT).sum(axis=(1, 2))
        sound = (errors <= ROUND_OFF * in_cell) & (self.tensors.sum(axis=(1, 2)) >= 0)
        require(
            all(self._body.comm.allgather(sound.all())),
            "The contact term must be finite, symmetric and positive, and hold only the potential on the electrode.",
        )
        rows, columns = (v.ravel() for v in np.broadcast_arrays(self._places[:, :, None], self._places[:, None]))
        self._masses = sparse.csr_array((self.tensors.ravel(), (rows, columns)), shape=(len(self._touching[0]),) * 2)
        # The electrodes hold few dofs, so every rank may see them all.
        own = self._index_map.local_to_global(self.dofs.ravel()), self.electrodes.repeat(self.dofs.shape[1])
        shares = self._body.comm.allgather((*own, self.tensors.sum(axis=2).ravel()))
        rows, columns, values = map(np.concatenate, zip(*shares, strict=True))
        (first, end), count = self._index_map.local_range, len(self._spans)
        kept = (first <= rows) & (rows < end)
        self.loads = sparse.csr_array((values[kept], (rows[kept] - first, columns[kept])), shape=(end - first, count))
        self.areas = self._body.comm.allreduce(np.bincount(self.electrodes, sizes, count))

    def rates(self) -> Callable[[np.ndarray, Array], Array]:
        """A function of some facets and the nodes' velocities, which gives the rates of their `tensors`. Collective."""
        tabulate = None if self._term.moves_with_cells else self._term.shape_derivatives()

        def rates(facets: np.ndarray, velocity: Array) -> Array:
            if tabulate is None:
                # The matrices are then in proportion to the facets' sizes.
                arms, moves = self._arms(self._body.mesh.geometry.x, facets), self._arms(velocity, facets)
                growth = np.linalg.trace(np.linalg.solve(arms @ arms.mT, arms @ moves.mT))
                return growth[:, None, None] * self.tensors[facets]
            cells = self.cells[facets]
            moves = velocity[self._cells.nodes[cells]]
            return self._on_facets(
                tabulate(self._cells.corners(cells), cells, 1.0, moves, sides=self._sides[facets]), facets
            )

        return rates

    def _arms(self, points: Array, facets: np.ndarray | slice = slice(None)) -> Array:
        """The (facets, d − 1, 3) vectors from the first corner of each facet to its others."""
        return points[self._nodes[facets, 1:]] - points[self._nodes[facets, :1]]

    def _on_facets(self, whole: Array, facets: np.ndarray | slice = slice(None)) -> Array:
        """The (facets, m, m) parts of the cells' (facets, n, n) matrices."""
        own = self._own[facets]
        return whole[np.arange(len(own))[:, None, None], own[:, :, None], own[:, None]]

    def contract(self, fields: np.ndarray) -> np.ndarray:
        """This rank's (L, L, L) share of ∫_{e_k} (u_p − δ_kp)(u_q − δ_kq) ds, where u_p has electrode p at 1 V."""
        electrodes, dofs = self._touching
        drops = fields.take(dofs, axis=0)
        drops[np.arange(len(dofs)), electrodes] -= 1.0
        currents = self._masses @ drops
        return np.array([drops[span].T @ currents[span] for span in self._spans])


class PointContacts(Contacts):
    """Electrodes whose one facet is a node. Each has a nominal area, on which only its own voltage depends."""

    def _located(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        body, topology, count = self._body, self._body.mesh.topology, len(self._cells.dofs)
        vertices, width = topology.index_map(0), topology.dim + 1
        tagged = body.comm.allgather((vertices.local_to_global(body.electrodes.indices), body.electrodes.values))
        numbers = np.empty(body.electrode_count, np.int64)
        for indices, values in tagged:
            numbers[values - 1] = indices
        corners = vertices.local_to_global(topology.connectivity(topology.dim, 0).array[: count * width])
        _, electrodes, places = np.intersect1d(numbers, corners, return_indices=True)
        # Of the ranks that have a cell at a node, the first takes its electrode.
        earlier = np.concatenate([[], *body.comm.allgather(electrodes)[: body.comm.rank]])
        kept = np.argsort(electrodes)[~np.isin(np.sort(electrodes), earlier)]
        # Any area would do. That of a small electrode keeps the matrix as well scaled as it is with those.
        self._area = (np.ptp(electrode_centres(body), axis=0).max() / 100) ** (topology.dim - 1)
        return places[kept] // width, electrodes[kept], places[kept, None] % width

    def _tabulated(self) -> tuple[Array, Array]:
        values = np.eye(self._cells.dofs.shape[1])[self._own]
        return self._area * values.mT @ values, np.full(len(values), self._area)

    def rates(self) -> Callable[[np.ndarray, Array], Array]:
        """A point does not change as it moves."""
        return lambda facets, _: np.zeros((len(facets), 1, 1))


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
