"""Solves the symmetric positive definite system for all electrodes at once."""

import itertools
from collections.abc import Callable

from petsc4py import PETSc

from cem_fenicsx.errors import SolverError
from cem_fenicsx.parallel import Array, solve_columns

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# The data's error is about the square of this tolerance.
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": "1e-6", "ksp_max_it": "1000"}
_ALGEBRAIC = {"pc_type": "gamg"}
# Smoothing on the quadratic space, and algebraic multigrid on the linear space inside it.
_TWO_DEGREES = {
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_serial_numbers = itertools.count()


class LinearSolver:
    """A PETSc KSP for one matrix whose values change while its pattern, and so its analysis, stays.

    Options in PETSc's database that start with `prefix` override the defaults. `prolongation` makes the
    matrix that embeds the linear space in a quadratic one, if multigrid asks for it.
    """

    def __init__(
        self, matrix: PETSc.Mat, *, direct: bool, prefix: str, prolongation: Callable[[], PETSc.Mat] | None
    ) -> None:
        self._prefix = prefix
        user = PETSc.Options(prefix)
        # Reading an option by its name tells PETSc that it is used.
        given = {name: user.getString(name, "") for name in user.getAll()}
        multigrid = _TWO_DEGREES if prolongation else _ALGEBRAIC
        kind = given.get("pc_type", "cholesky" if direct else multigrid["pc_type"])
        defaults = (
            _DIRECT if kind in ("cholesky", "lu") else _ITERATIVE | (multigrid if kind == multigrid["pc_type"] else {})
        )
        self._options = defaults | given
        self._ksp = PETSc.KSP().create(matrix.comm)
        # A prefix of its own keeps this solver's defaults from other solvers.
        self._own_prefix = f"{prefix}{next(_serial_numbers)}_"
        self._ksp.setOptionsPrefix(self._own_prefix)
        self._ksp.setOperators(matrix)
        if kind == "mg" and prolongation:
            self._ksp.pc.setType("mg")
            self._ksp.pc.setMGLevels(2)
            self._ksp.pc.setMGInterpolation(1, prolongation())
        self._configured = False

    @property
    def exact(self) -> bool:
        """Whether a solve leaves only round-off."""
        return self._options["ksp_type"] == "preonly"

    def solve(self, loads: Array) -> Array:
        """A⁻¹ times this rank's rows of the (dofs, L) right-hand sides."""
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
            f"The forward solve failed ({reason}) with {self._options}. Check the PETSc options that start "
            f"with -{self._prefix}, the free memory, and that the mesh has no degenerate cells."
        )
