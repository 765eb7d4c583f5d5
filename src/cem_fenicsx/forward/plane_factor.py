"""A sparse factorisation for plane meshes on one rank, where it is faster than MUMPS.

Their factors consist of many small dense blocks, on which a general solver spends its time in bookkeeping.
"""

import ctypes
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import spilu

from cem_fenicsx.forward.matrix import Matrix
from cem_fenicsx.kernels import bind, load

# So many rows of a column are summed at once, in a few vector registers.
_RUN = 12


class SerialMatrix(NamedTuple):
    """The compressed rows of a matrix that one process holds whole."""

    size: int
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    comm: MPI.Comm = MPI.COMM_SELF


class PlaneFactor:
    """Solves for `width` loads at once, with a matrix whose values change while its pattern stays.

    The matrix may be complex. Its real part is definite, so it needs no pivoting.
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
