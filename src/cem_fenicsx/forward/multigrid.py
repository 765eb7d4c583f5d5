"""Conjugate gradients with a multigrid preconditioner, for the potentials of all electrodes at once.

The levels are the quadratic space, the linear space inside it, and aggregates of vertices. They have single precision.
"""

import logging
from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.blocks import BlockAlgebra, Halo, SparseRows, localised
from cem_fenicsx.forward.matrix import Discretisation, Matrix, petsc_matrix
from cem_fenicsx.runtime.petsc import temporary_options

logger = logging.getLogger(__name__)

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

# The energy of each potential's error, as a share of its own. That is also the relative error of the admittance.
# A caller may allow more, up to where the Jacobian, whose error is about the root of it, keeps three digits.
TOLERANCE, LOOSEST = 1e-10, 1e-6
MOST_ITERATIONS = 60


class CoarseSolver(Protocol):
    """What solves approximately on the next coarser level."""

    def solve(self, loads: np.ndarray) -> np.ndarray: ...


class Level:
    """A sweep of Gauss–Seidel, a correction from a coarser level, and a sweep back. Together they are symmetric.

    Args:
        algebra: The loops for blocks of this level's width and type.
        matrix: This rank's rows, with rising columns and the ghosts last. `update` reads their values.
        halo: The numbering of the columns of `matrix`.
        prolongation: The (owned dofs, local coarse dofs) matrix that embeds the coarser level.
        coarse_halo: The numbering of the columns of `prolongation`.
    """

    coarser: CoarseSolver

    def __init__(
        self,
        algebra: BlockAlgebra,
        matrix: SparseRows,
        halo: Halo,
        prolongation: sparse.csr_array,
        coarse_halo: Halo,
    ) -> None:
        self._algebra, self._matrix, self.halo = algebra, matrix, halo
        self._coarse_halo, self._correction = coarse_halo, coarse_halo.zeros(algebra.width, algebra.dtype)
        self._up, self._down = (SparseRows.of(m, algebra.dtype) for m in (prolongation, prolongation.T.tocsr()))
        begins, ends, columns, size = matrix.begins, matrix.ends, matrix.columns, halo.owned
        rows = np.arange(size, dtype=np.int32).repeat(ends - begins)
        self._diagonal, self._remote = np.flatnonzero(columns == rows), np.flatnonzero(columns >= size)
        self._remote_rows = rows[self._remote]
        values = np.empty(len(columns), algebra.dtype)
        self._whole = SparseRows(begins, ends, columns, values)
        self._lower = SparseRows(begins, self._diagonal, columns, values)
        self._upper = SparseRows(self._diagonal, ends, columns, values)

    @property
    def diagonal(self) -> np.ndarray:
        """The present diagonal of this rank's rows."""
        return self._matrix.values[self._diagonal]

    def update(self, coarser: CoarseSolver) -> None:
        """Take the matrix's present values, and the solver of its Galerkin product."""
        self.coarser, values, dtype = coarser, self._matrix.values, self._algebra.dtype
        diagonal = self.diagonal
        # A sweep sees old values on other ranks. Larger pivots there keep it convergent (ℓ¹ Gauss–Seidel).
        remote = np.bincount(self._remote_rows, np.abs(values[self._remote]), len(diagonal))
        pivots = diagonal * np.maximum(1, 2 / 3 + remote / np.abs(2 * diagonal))
        self._inverse = (1 / pivots).astype(dtype)
        # The rows hold A less the pivots.
        self._whole.values[:] = values
        self._whole.values[self._diagonal] = diagonal - pivots
        self._sums = np.add.reduceat(values, self._matrix.begins).astype(dtype)

    def multiply(self, p: np.ndarray, out: np.ndarray) -> None:
        """Set out = A p, where p has room for ghosts. Collective."""
        self.halo.update_ghosts(p)
        self._algebra.multiply(self._whole, self._sums, p, out)

    def cycle(self, r: np.ndarray, z: np.ndarray, scratch: np.ndarray) -> None:
        """Set z ≈ A⁻¹ r, where z has room for ghosts. Collective."""
        apply, coarse, correction, inverse = self._algebra.apply, self._coarse_halo, self._correction, self._inverse
        apply(self._lower, z, z, -inverse, inverse, r)
        self.halo.update_ghosts(z)
        # After a sweep from zero, only the upper triangle leaves a residual.
        apply(self._upper, z, scratch, -1.0)
        apply(self._down, scratch, correction)
        coarse.add_ghosts(correction)
        correction[: coarse.owned] = self.coarser.solve(correction[: coarse.owned])
        coarse.update_ghosts(correction)
        apply(self._up, correction, z, keep=1.0)
        self.halo.update_ghosts(z)
        apply(self._whole, z, z, -inverse, inverse, r, backward=True)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """One cycle, as the coarser level of another. Collective."""
        z = self.halo.zeros(self._algebra.width, self._algebra.dtype)
        self.cycle(loads, z, np.empty_like(loads))
        return z[: self.halo.owned]


class DenseInverse:
    """The dense inverse of a small matrix, of which each rank gives its rows. Collective."""

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array) -> None:
        self._comm, parts = comm, comm.allgather(rows)
        first = sum(part.shape[0] for part in parts[: comm.rank])
        self._inverse = np.linalg.inv(sparse.vstack(parts).toarray())[first : first + rows.shape[0]]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """This rank's rows of the solution. Collective."""
        return self._inverse @ (loads if self._comm.size == 1 else np.vstack(self._comm.allgather(loads)))


class Multigrid:
    """A symmetric approximation of A⁻¹. Collective.

    The spaces are nested, so the linear space's own matrix is the Galerkin product PᵀAP. The aggregates
    follow the conductivity, so they are found anew when it has changed much.

    Attributes:
        finest: The level of the given `matrix`, on the quadratic space.
    """

    def __init__(self, matrix: Matrix, algebra: BlockAlgebra) -> None:
        fine, self._algebra = matrix.discretisation, algebra
        self._linear = Matrix(fine, matrix.values.dtype, on_vertices=True)
        vertices = Halo.of(matrix.comm, fine.vertex_space.dofmap.index_map)
        rows = SparseRows(matrix.starts[:-1], matrix.starts[1:], matrix.columns, matrix.values)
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
        ratios = np.abs(coefficients / self._aggregated_for)
        dimension = self._linear.discretisation.body.mesh.topology.dim
        ends = self._algebra.comm.allgather((ratios.min(), ratios.max()))
        return bool(np.max(ends) < _STALE_AGGREGATES[dimension] * np.min(ends))

    def _levels(self, comm: MPI.Comm, parts: list[PETSc.Mat], prolongations: list[PETSc.Mat]) -> CoarseSolver:
        """The solver of the matrix with these real and imaginary parts, over the remaining coarser levels."""
        rows = _rows(parts[0]) if len(parts) == 1 else _rows(parts[0]) + 1j * _rows(parts[1])
        if not prolongations:
            return DenseInverse(comm, rows)
        first, *others = prolongations
        matrix, halo = localised(comm, rows, rows.shape[0])
        matrix.sort_indices()
        embedding = localised(comm, _rows(first), first.getLocalSize()[1])
        level = Level(self._algebra, SparseRows.of(matrix, matrix.dtype), halo, *embedding)
        level.update(self._levels(comm, [part.ptap(first) for part in parts], others))
        return level


def _rows(matrix: PETSc.Mat) -> sparse.csr_array:
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def _aggregated(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """The prolongations of algebraic multigrid, from the finest on."""
    pc, prefix = PETSc.PC().create(matrix.comm), "aggregation_for_cem_"
    try:
        with temporary_options(prefix, _AGGREGATION):
            pc.setOptionsPrefix(prefix)
            pc.setOperators(matrix)
            pc.setFromOptions()
            pc.setUp()
        return [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    finally:
        pc.destroy()


def _embedding(fine: Discretisation) -> sparse.csr_array:
    """The (owned dofs, local vertices) matrix that writes a linear function in the quadratic space."""
    dofs = fine.space.dofmap.list
    index_map = fine.space.dofmap.index_map
    vertex_map = fine.vertex_space.dofmap.index_map
    shares = fine.cells.reference.embedding
    found = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    found[dofs.ravel()] = np.arange(dofs.size)
    cell, node = np.divmod(found[: index_map.size_local], dofs.shape[1])
    rows, corners = np.nonzero(shares[node] > 0.1)
    entries = shares[node[rows], corners], (rows, fine.vertex_space.dofmap.list[cell[rows], corners])
    return sparse.csr_array(entries, shape=(index_map.size_local, vertex_map.size_local + vertex_map.num_ghosts))


class ConjugateGradients:
    """Solves A X = B, with each column's own step lengths. Collective.

    Only X and the residuals that decide the end have double precision. No product has a conjugate, so the
    method also serves a complex symmetric A.

    Attributes:
        iterations: The number that the last solve took.
    """

    def __init__(self, matrix: Matrix, width: int) -> None:
        self.iterations = 0
        self._algebra = BlockAlgebra(
            matrix.comm, width, np.dtype("complex64" if np.iscomplexobj(matrix.values) else "float32")
        )
        self.preconditioner = Multigrid(matrix, self._algebra)

    def solve(self, x: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray], tolerance: float) -> np.ndarray | None:
        """Improve x from where it is, and return the admittance, or None if the iteration stalls.

        `evaluate` writes the residual B − AX into its argument, and returns the (L, L) admittance of X.
        """
        algebra, level = self._algebra, self.preconditioner.finest
        z, p = (level.halo.zeros(algebra.width, algebra.dtype) for _ in range(2))
        r, q = np.empty((2, level.halo.owned, algebra.width), algebra.dtype)
        admittance, fresh = evaluate(r), True
        last = expected = np.zeros(algebra.width)
        for iteration in range(MOST_ITERATIONS):
            level.cycle(r, z, q)
            error, allowed = algebra.dots(r, z), tolerance * np.abs(admittance.diagonal())
            if not np.isfinite(error).all():
                break
            if fresh and (np.abs(error) <= allowed).all():
                self.iterations = iteration
                logger.debug("The forward solve took %d iterations.", iteration)
                return admittance
            # A true residual that is not the expected one does not suit the old direction.
            shares = np.where(fresh & (np.abs(error) > 10 * expected), 0, _ratio(error, last))
            algebra.turn(shares, z, p)
            level.multiply(p, q)
            algebra.advance(_ratio(error, algebra.dots(q, p)), p, q, x, r)
            # The updated residual drifts, so the true one replaces it once the end seems near.
            expected = np.abs(error) * (np.minimum(np.abs(_ratio(error, last)), 1) if iteration else 0.01)
            fresh, last = bool((expected <= 3 * allowed).all()), error
            if fresh:
                admittance = evaluate(r)
        return None


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The quotient, or 0 for a column that has nothing left to do."""
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)
