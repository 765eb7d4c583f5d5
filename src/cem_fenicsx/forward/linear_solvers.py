"""Two solvers of the symmetric system for all electrodes at once: PETSc, and a factorisation for plane meshes."""

import ctypes
import itertools
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import spilu

from cem_fenicsx.errors import SolverError
from cem_fenicsx.forward.matrix import Matrix, petsc_matrix
from cem_fenicsx.kernels import bind, load
from cem_fenicsx.runtime.petsc import factorise_with_best, solve_columns, temporary_options

# The data's error is about the square of this tolerance.
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": "1e-6", "ksp_max_it": "1000"}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_serial_numbers = itertools.count()

# So many rows of a column are summed at once, in a few vector registers.
_RUN = 12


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
            real, imaginary = rows.data.real, rows.data.imag
            blocks = np.column_stack([real, -imaginary, -imaginary, -real]).reshape(-1, 2, 2)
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
        try:
            # Preconditioners read their options as late as the first solve.
            with temporary_options(self._own_prefix, self._options):
                if not self._configured:
                    self._ksp.setFromOptions()
                    self._configured = True
                solution = solve_columns(self._ksp, loads)
        except PETSc.Error as error:
            raise self._failure(f"PETSc error {error.ierr}") from error
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise self._failure(_REASONS.get(reason, str(reason)))
        return solution

    def _failure(self, reason: str) -> SolverError:
        return SolverError(
            f"The forward solve failed ({reason}) with {self._options or 'a factorisation'}. Check the PETSc options "
            f"that start with -{self._prefix}, the free memory, and that the mesh has no degenerate cells."
        )


class SerialMatrix(NamedTuple):
    """The compressed rows of a matrix that one process holds whole."""

    size: int
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    comm: MPI.Comm = MPI.COMM_SELF


class PlaneFactor:
    """A sparse factorisation for plane meshes on one rank, which solves for `width` loads at once.

    Such factors consist of many small dense blocks, on which MUMPS spends its time in bookkeeping. The matrix's values
    may change while its pattern stays. It may be complex: its real part is definite, so it needs no pivoting.
    """

    exact = True

    def __init__(self, matrix: Matrix | SerialMatrix, width: int) -> None:
        size, dtype = matrix.size, matrix.values.dtype
        loops = load("factorisation", matrix.comm, scalar=dtype, WIDTH=width, RUN=_RUN)
        self._places, starts, rows = _analysed(matrix, loops)
        heights = np.diff(starts)
        follows = (heights[:-1] == heights[1:] + 1) & (rows[starts[:-2] + 1] == np.arange(1, size))
        firsts = np.flatnonzero(np.r_[True, ~follows, True]).astype(np.int32)
        # The factor's entries are sorted by these keys, which tell where each entry of the lower triangle goes.
        row, column = self._places.repeat(np.diff(matrix.starts)), self._places[matrix.columns]
        self._lower = np.flatnonzero(row >= column)
        keys = np.arange(size).repeat(heights) * size + rows
        self._targets = np.searchsorted(keys, (column * size + row)[self._lower])
        self._matrix, self._values = matrix, np.empty(len(rows) + _RUN, dtype)
        scratch = np.empty(size + _RUN, dtype), *np.empty((2, size), np.int32)
        self._factorise = bind(loops, "factorise", len(firsts) - 1, firsts, starts, rows, self._values, *scratch)
        self._solve = bind(loops, "solve", size, starts, rows, self._values)

    def update(self) -> None:
        """Take the matrix's present values."""
        self._values[:] = 0.0
        self._values[self._targets] = self._matrix.values[self._lower]
        self._factorise()

    def solve(self, loads: sparse.csr_array | sparse.coo_array) -> np.ndarray:
        """A⁻¹ times the (dofs, width) right-hand sides."""
        x, entries = np.zeros(loads.shape, self._values.dtype), loads.tocoo()
        x[self._places[entries.row], entries.col] = entries.data
        self._solve(x)
        return x.take(self._places, axis=0)


def _analysed(matrix: Matrix | SerialMatrix, loops: ctypes.CDLL) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place of each dof in an order of minimum degree, and the starts and the rows of the factor's columns."""
    size, pattern = matrix.size, (matrix.columns.copy(), matrix.starts.astype(np.int32))
    own = np.arange(size).repeat(np.diff(matrix.starts)) == matrix.columns
    graph = sparse.csr_array((1.0 + size * own, *pattern))
    # SciPy gives SuperLU's order only with a factor, so that one drops all that it can.
    options = {"permc_spec": "MMD_AT_PLUS_A", "drop_rule": "basic", "options": {"SymmetricMode": True}}
    order = np.argsort(spilu(graph.T, drop_tol=0.5, panel_size=1, relax=1, **options).perm_c)
    parents, seen, heights = np.zeros((3, size), np.int32)

    def fill(ends: np.ndarray, rows: np.ndarray | None = None) -> None:
        ordered, room = graph[order][:, order], np.empty(1, np.int32) if rows is None else rows
        loops.fill(size, ordered.indptr, ordered.indices, parents, seen, ends, rows is not None, room)

    fill(heights)
    # With each subtree's columns together, the factor has the same entries, and its work stays in the cache.
    tree = sparse.csr_array((np.ones(size), (parents, np.arange(size))), shape=(size + 1, size + 1))
    together = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    order, starts = order[together], np.append(0, np.cumsum(heights[together])).astype(np.int32)
    fill(starts[:-1].copy(), rows := np.empty(starts[-1], np.int32))
    return np.argsort(order), starts, rows
