"""The levels of the preconditioner: the quadratic space, the linear space inside it, and aggregates of vertices."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.blocks import Algebra, Rows
from cem_fenicsx.forward.halo import Halo, localised
from cem_fenicsx.forward.level import Coarser, Coarsest, Level
from cem_fenicsx.forward.matrix import Discretisation, Matrix, petsc_matrix

# PETSc's smoothed aggregation only supplies the prolongations, so its own solvers are made trivial.
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 300,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
# Coarse levels whose coefficients are right within this factor cost less in iterations than making new ones would.
_STALE = 2.0
# The aggregates last until the coefficients' contrast has changed by this factor, by dimension. In 3D a hundredfold
# contrast costs about one iteration, but in 2D it cuts the aggregates through.
_STALE_AGGREGATES = {2: 1.0, 3: 150.0}


class Multigrid:
    """A symmetric approximation of A⁻¹. Collective.

    The spaces are nested, so the linear space's own matrix is the Galerkin product PᵀAP. The aggregates
    follow the conductivity, so they are found anew when it has changed much.

    Attributes:
        finest: The level of the given `matrix`, on the quadratic space.
    """

    def __init__(self, matrix: Matrix, algebra: Algebra) -> None:
        fine, self._algebra = matrix.discretisation, algebra
        self._linear = Matrix(fine, matrix.values.dtype, on_vertices=True)
        vertices = Halo.of(matrix.comm, fine.vertex_space.dofmap.index_map)
        rows = Rows(matrix.starts[:-1], matrix.starts[1:], matrix.columns, matrix.values)
        self.finest = Level(algebra, rows, matrix.halo, _embedding(fine), vertices)
        # The coefficients for which the levels' matrices were made, and those for which the aggregates were.
        self._coefficients: np.ndarray | None = None
        self._aggregated_for: np.ndarray | None = None

    def update(self, conductivity: np.ndarray, admittances: np.ndarray) -> None:
        """Take the values of the matrix, which has just been assembled for these coefficients. Collective."""
        comm, linear = self._algebra.comm, self._linear
        # The change of σ bounds that of the matrix only if the form is linear in it. Otherwise the diagonal tells.
        of_body = conductivity if linear.discretisation.cells.term.linear else self.finest.diagonal
        coefficients, old = np.concatenate([of_body, admittances]), self._coefficients
        change = np.inf if old is None else np.abs(np.log(coefficients / old)).max()
        if comm.allreduce(change, op=MPI.MAX) < np.log(_STALE):
            self.finest.update(self.finest.coarser)
            return
        self._coefficients = None
        linear.assemble(np.abs(conductivity), np.abs(admittances))
        parts = [petsc_matrix(comm, linear.global_rows().real)]
        if not self._aggregates_suit(coefficients):
            self._prolongations, self._aggregated_for = _aggregated(parts[0]), coefficients
        if np.iscomplexobj(linear.values):
            linear.assemble(conductivity, admittances)
            rows = linear.global_rows()
            parts = [petsc_matrix(comm, rows.real), petsc_matrix(comm, rows.imag)]
        self.finest.update(self._levels(comm, parts, self._prolongations))
        self._coefficients = coefficients

    def _aggregates_suit(self, coefficients: np.ndarray) -> bool:
        if self._aggregated_for is None:
            return False
        ratios, dimension = (
            np.abs(coefficients / self._aggregated_for),
            self._linear.discretisation.body.mesh.topology.dim,
        )
        ends = self._algebra.comm.allgather((ratios.min(), ratios.max()))
        return bool(np.max(ends) < _STALE_AGGREGATES[dimension] * np.min(ends))

    def _levels(self, comm: MPI.Comm, parts: list[PETSc.Mat], prolongations: list[PETSc.Mat]) -> Coarser:
        """The solver of the matrix with these real and imaginary parts, over the remaining coarser levels."""
        rows = _rows(parts[0]) if len(parts) == 1 else _rows(parts[0]) + 1j * _rows(parts[1])
        if not prolongations:
            return Coarsest(comm, rows)
        first, *others = prolongations
        matrix, halo = localised(comm, rows, rows.shape[0])
        matrix.sort_indices()
        embedding = localised(comm, _rows(first), first.getLocalSize()[1])
        level = Level(self._algebra, Rows.of(matrix, matrix.dtype), halo, *embedding)
        level.update(self._levels(comm, [part.ptap(first) for part in parts], others))
        return level


def _rows(matrix: PETSc.Mat) -> sparse.csr_array:
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def _aggregated(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """The prolongations of algebraic multigrid, from the finest on."""
    pc, options = PETSc.PC().create(matrix.comm), PETSc.Options("aggregation_for_cem_")
    try:
        for name, value in _AGGREGATION.items():
            options[name] = value
        pc.setOptionsPrefix(options.prefix)
        pc.setOperators(matrix)
        pc.setFromOptions()
        pc.setUp()
        return [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    finally:
        pc.destroy()
        for name in _AGGREGATION:
            del options[name]


def _embedding(fine: Discretisation) -> sparse.csr_array:
    """The (owned dofs, local vertices) matrix that writes a linear function in the quadratic space."""
    dofs, index_map, vertex_map = (
        fine.space.dofmap.list,
        fine.space.dofmap.index_map,
        fine.vertex_space.dofmap.index_map,
    )
    shares = fine.cells.reference.embedding
    found = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    found[dofs.ravel()] = np.arange(dofs.size)
    cell, node = np.divmod(found[: index_map.size_local], dofs.shape[1])
    rows, corners = np.nonzero(shares[node] > 0.1)
    entries = shares[node[rows], corners], (rows, fine.vertex_space.dofmap.list[cell[rows], corners])
    return sparse.csr_array(entries, shape=(index_map.size_local, vertex_map.size_local + vertex_map.num_ghosts))
