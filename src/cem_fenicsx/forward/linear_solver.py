"""Solves the symmetric system by PETSc, for all electrodes at once."""

import itertools

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.errors import SolverError
from cem_fenicsx.forward.matrix import Matrix, petsc_matrix
from cem_fenicsx.parallel import solve_columns
from cem_fenicsx.petsc import factorise_with_best

# The data's error is about the square of this tolerance.
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": "1e-6", "ksp_max_it": "1000"}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_serial_numbers = itertools.count()


def given_options(prefix: str) -> dict[str, str]:
    """The options in PETSc's database that start with `prefix`, without it."""
    user = PETSc.Options(prefix)
    # Reading an option by its name tells PETSc that it is used.
    return {name: user.getString(name, "") for name in user.getAll()}


class LinearSolver:
    """A PETSc KSP for one matrix whose values change while its pattern, and so its analysis, stays. Collective.

    A complex matrix R + iS becomes the real symmetric one with blocks [[R, −S], [−S, −R]]. That is
    quasi-definite, so it has an LDLᵀ factor in any order.

    Args:
        matrix: The matrix whose values `update` reads.
        options: PETSc's options without a prefix, with a `pc_type` among them.
        prefix: The prefix of the user's options, for messages.
    """

    def __init__(self, matrix: Matrix, options: dict[str, str], prefix: str) -> None:
        self._source, self._prefix, self._complex = matrix, prefix, np.iscomplexobj(matrix.values)
        self._matrix: PETSc.Mat | None = None
        self._ksp = PETSc.KSP().create(matrix.comm)
        # A prefix of its own keeps this solver's options from other solvers.
        self._own_prefix = f"{prefix}{next(_serial_numbers)}_"
        self._ksp.setOptionsPrefix(self._own_prefix)
        if options["pc_type"] in ("cholesky", "lu"):
            self._options = {name: value for name, value in options.items() if name != "pc_type"}
            factorise_with_best(self._ksp, symmetric=options["pc_type"] == "cholesky")
        else:
            self._options = _ITERATIVE | options
        self._configured = False

    def update(self) -> None:
        """Take the matrix's present values."""
        rows = self._source.global_rows()
        if self._complex:
            blocks = rows.data.real[:, None, None] * [[1, 0], [0, -1]] - rows.data.imag[:, None, None] * [
                [0, 1],
                [1, 0],
            ]
            rows = sparse.bsr_array((blocks, rows.indices, rows.indptr), shape=2 * np.array(rows.shape)).tocsr()
        self._matrix = petsc_matrix(self._source.comm, rows, self._matrix)
        self._matrix.setOption(PETSc.Mat.Option.SPD, not self._complex)
        self._ksp.setOperators(self._matrix)

    @property
    def exact(self) -> bool:
        """Whether a solve leaves only round-off."""
        return "pc_type" not in self._options

    def solve(self, loads: sparse.csr_array) -> np.ndarray:
        """A⁻¹ times this rank's rows of the (dofs, L) right-hand sides."""
        if not self._complex:
            return self._solve(loads.toarray(order="F"))
        parts = self._solve(np.ascontiguousarray(loads.toarray().T.conj(), dtype=complex).view(float).T)
        return parts.T.view(complex).T

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        # Preconditioners read their options as late as the first solve.
        database = PETSc.Options(self._own_prefix)
        for name, value in self._options.items():
            database[name] = value
        try:
            if not self._configured:
                self._ksp.setFromOptions()
                self._configured = True
            solution = solve_columns(self._ksp, loads)
        except PETSc.Error as error:
            raise self._failure(f"PETSc error {error.ierr}") from error
        finally:
            for name in self._options:
                del database[name]
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise self._failure(_REASONS.get(reason, str(reason)))
        return solution

    def _failure(self, reason: str) -> SolverError:
        return SolverError(
            f"The forward solve failed ({reason}) with {self._options or 'a factorisation'}. Check the PETSc options "
            f"that start with -{self._prefix}, the free memory, and that the mesh has no degenerate cells."
        )
