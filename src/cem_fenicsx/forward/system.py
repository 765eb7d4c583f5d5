"""The linear system of the electrode model, condensed to the electrodes, and the choice of its solver."""

import logging
from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.blocks import BlockAlgebra, SparseRows
from cem_fenicsx.forward.linear_solvers import LinearSolver, PlaneFactor
from cem_fenicsx.forward.matrix import Discretisation, Matrix
from cem_fenicsx.forward.memory import forward_bytes
from cem_fenicsx.forward.multigrid import ConjugateGradients
from cem_fenicsx.runtime.machine import available_bytes, require_memory

logger = logging.getLogger(__name__)

# From so many real unknowns on, conjugate gradients are faster than a factorisation, by dimension.
FEWEST_ITERATIVE = {2: 100_000, 3: 10_000}
_BATCH = 2048


class ElectrodeSystem:
    """A X = B with A = K(σ) + Σ M_k/ζ_k and B_k = M_k 1/ζ_k, for unit depth in 2D. Collective.

    Args:
        discretisation: The space of the potential.
        dtype: The real or complex type of the coefficients.
        direct: Whether PETSc factorises, if it has to solve and its options do not say otherwise.
        given: The user's PETSc options. If there are any, PETSc solves.
        prefix: Their prefix, for messages.
    """

    _iterates = True

    def __init__(
        self, discretisation: Discretisation, dtype: np.dtype, *, direct: bool, given: dict[str, str], prefix: str
    ) -> None:
        body, space = discretisation.body, discretisation.space
        self._discretisation, self._prefix, self._count = discretisation, prefix, body.electrode_count
        self._matrix = Matrix(discretisation, dtype)
        self._fields, self._started = self._matrix.halo.zeros(self._count, dtype), False
        self._degree, dimension = space.element.basix_element.degree, body.mesh.topology.dim
        self.solver: ConjugateGradients | LinearSolver | PlaneFactor
        unknowns = space.dofmap.index_map.size_global * (2 if dtype.kind == "c" else 1)
        small = unknowns < FEWEST_ITERATIVE[dimension] or not self._iterates
        if small and direct and dimension == 2 and body.comm.size == 1 and not given:
            self.solver = PlaneFactor(self._matrix, self._count)
        elif given or self._degree == 1 or small:
            self.solver = self._petsc_solver(direct, given)
        else:
            self.solver = ConjugateGradients(self._matrix, self._count)

    def start_from(self, fields: np.ndarray) -> None:
        """Let the next iteration start from these potentials."""
        self._fields[: len(fields)], self._started = fields, True

    def solve(
        self, conductivity: np.ndarray, contact_impedance: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The potentials X, (local dofs, L), with one electrode at 1 V, and the (L, L) admittance."""
        admittances, fields, admittance = 1.0 / contact_impedance, self._fields, None
        self._matrix.assemble(conductivity, admittances)
        loads = self._discretisation.contacts.loads @ sparse.diags_array(admittances)
        if isinstance(self.solver, ConjugateGradients):
            if not self._started:
                self._guess()
            self._started = False
            # Aggregation can break down on extreme coefficients, which a factorisation still takes.
            with suppress(PETSc.Error, np.linalg.LinAlgError):
                self.solver.preconditioner.update(conductivity, admittances)
                admittance = self.solver.solve(fields, lambda residual: self._admittance(loads, residual), tolerance)
            self._started = True
            if admittance is None:
                self._give_up_iterating()
        if admittance is None:
            assert not isinstance(self.solver, ConjugateGradients)
            self.solver.update()
            fields[: self._matrix.size] = self.solver.solve(loads)
            admittance = self._admittance(loads, None if self.solver.exact else np.empty_like(fields))
        index_map = self._discretisation.space.dofmap.index_map
        return fields[: index_map.size_local + index_map.num_ghosts].copy(), admittance

    def _guess(self) -> None:
        """Start from the electrodes' voltages on them, which spares the large residuals of a small ζ."""
        touching, owned = self._discretisation.contacts.loads.tocoo(), self._fields[: self._matrix.size]
        owned[:] = 1 / self._count
        owned[touching.row] = 0.0
        owned[touching.row, touching.col] = 1.0

    def _petsc_solver(self, direct: bool, given: dict[str, str]) -> LinearSolver:
        body = self._discretisation.body
        if np.iscomplexobj(self._matrix.values):
            # PETSc's multigrid needs a definite matrix. The factor has four entries for each one of the real system.
            needed, direct = 4 * forward_bytes(body, self._degree, direct=True), True
            require_memory(needed, available_bytes(body.comm), "Use a larger [mesh] size")
        return LinearSolver(self._matrix, {"pc_type": "cholesky" if direct else "gamg"} | given, self._prefix)

    def _give_up_iterating(self) -> None:
        body = self._discretisation.body
        direct = forward_bytes(body, self._degree, direct=True) < 0.8 * available_bytes(body.comm)
        logger.info("The forward iteration stalled, so %s takes over.", "a factorisation" if direct else "PETSc")
        self.solver = self._petsc_solver(direct, {})

    def _admittance(self, loads: sparse.csr_array, residual: np.ndarray | None) -> np.ndarray:
        """Y from the present X. An inexact X needs room for its `residual` B − AX, which is written there."""
        matrix, fields = self._matrix, self._fields
        matrix.halo.update_ghosts(fields)
        coupling = loads.T @ fields[: matrix.size]
        if residual is not None:
            algebra, entries = BlockAlgebra(matrix.comm, self._count, matrix.values.dtype), loads.tocoo()
            for start in range(0, matrix.size, _BATCH):
                rows = slice(start, min(start + _BATCH, matrix.size))
                part, own = np.empty_like(fields[rows]), slice(*loads.indptr[[rows.start, rows.stop]])
                some = SparseRows(matrix.starts[rows], matrix.starts[1:][rows], matrix.columns, matrix.values)
                algebra.apply(some, fields, part, -1.0)
                part[entries.row[own] - start, entries.col[own]] += entries.data[own]
                # Adding Xᵀ(B − AX) leaves an error of second order in the error of X.
                coupling += fields[rows].T @ part
                residual[rows] = part
        admittance = np.ascontiguousarray(-coupling)
        matrix.comm.Allreduce(MPI.IN_PLACE, admittance)
        # The diagonal comes from Kirchhoff's law: computed directly it cancels digits when ζ is small.
        np.fill_diagonal(admittance, 0.0)
        np.fill_diagonal(admittance, -admittance.sum(axis=0))
        return admittance


class TallSystem(ElectrodeSystem):
    """The plane problems (K + k²M) X = B of a tall body, which share one pattern and so one analysis. Collective."""

    _iterates = False

    def start_from(self, fields: np.ndarray) -> None:
        """A factorisation needs no start."""

    def solve(
        self, conductivity: np.ndarray, contact_impedance: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (local dofs · J, L) potentials of unit currents, numbered as in `Waves`, and the (L, L) resistance."""
        matrix, waves, solver, one = self._matrix, self._discretisation.waves, self.solver, self._fields
        assert waves is not None
        assert not isinstance(solver, ConjugateGradients)
        matrix.assemble(conductivity, np.zeros(self._count))
        plane = matrix.values.copy()
        matrix.assemble(conductivity, np.zeros(self._count), waves.axial)
        axial, index_map = matrix.values.copy(), self._discretisation.space.dofmap.index_map
        fields = np.empty((index_map.size_local + index_map.num_ghosts, len(waves.loads), self._count), one.dtype)
        resistance = np.zeros((self._count, self._count), one.dtype)
        for index, (square, loads) in enumerate(zip(waves.squares, waves.loads, strict=True)):
            matrix.values[:] = plane + square * axial
            solver.update()
            one[: matrix.size] = solver.solve(loads)
            matrix.halo.update_ghosts(one)
            fields[:, index] = one[: len(fields)]
            resistance += loads.T @ one[: matrix.size]
        return fields.reshape(-1, self._count), matrix.comm.allreduce(resistance + resistance.T) / 2
