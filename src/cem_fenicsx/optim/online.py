"""The inner solver of RIPGN for problems that follow each other closely. Serial, and in single precision."""

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas, lapack

from cem_fenicsx.arrays import Array
from cem_fenicsx.kernels import bind, load

_RUN = 32
# So much is added to the Gram matrix's diagonal, as a share of it, which outweighs its round-off.
_ROUND_OFF = 2e-5


def padded(count: int) -> int:
    """The least length from `count` on that the kernel takes."""
    return -(-count // _RUN) * _RUN


class OnlinePDPS:
    """Minimises ‖r + J (x − z)‖² / (2λ) + Σ_c |K_c x| + Σ_i pull_i |x_i| within bounds, by primal-dual splitting.

    The duals carry over from one problem to the next. The primal steps T and the cells' steps are diagonal, and take
    half of the stability limit. The data's dual takes the other half with the step (2 J T Jᵀ + λ I)⁻¹, so that
    the number of iterations does not depend on the condition of J.

    Args:
        cells: (m, d + 1) the unknowns at each cell's corners.
        size: The number of unknowns. Those beyond the cells' corners are parameters.
        rank: The most rows that J can have.

    Attributes:
        pull, lower, upper: (size,) arrays, for the caller to fill.
    """

    def __init__(self, cells: np.ndarray, size: int, rank: int) -> None:
        count, d, n, k = len(cells), cells.shape[1] - 1, padded(size), padded(rank)
        self._cells, self._size = cells, size
        self._corners = np.ascontiguousarray(cells.T)

        def zeros(*shape: int) -> np.ndarray:
            # Vectors that straddle two lines of the cache load at half the speed.
            room = np.zeros(np.prod(shape) + 16, np.float32)
            return room[-room.ctypes.data % 64 // 4 :][: np.prod(shape)].reshape(shape)

        self._slopes, self._cell_steps, self._cell_duals = zeros(d, d, count), zeros(count), zeros(d, count)
        (self._columns, self._scaled), self._inverse = zeros(2, n, k), zeros(k, k)
        (self._steps, self._x, *limits), (self._residual, self._dual) = zeros(5, n), zeros(2, k)
        self.pull, self.lower, self.upper = (values[:size] for values in limits)
        self._iterate = bind(
            load("tracking", MPI.COMM_SELF, DIMENSION=d, RANK=k),
            "iterate",
            *(n, count, self._corners.astype(np.int32), self._slopes, self._columns),
            *(self._inverse, self._steps, self._cell_steps, *limits, self._residual, self._x, self._dual),
            *(self._cell_duals, zeros(3 * n + 2 * k + d * count), np.zeros(n + k, np.int32)),
        )

    def set_variation(self, slopes: Array) -> None:
        """Take the (m, d, d) matrices K_c, which act on the differences from a cell's first corner to its others."""
        self._slopes[:] = slopes.transpose(1, 2, 0)
        whole = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
        norms = np.linalg.norm(whole, axis=1)
        self._row_sums = norms.sum(axis=1)
        self._column_sums = np.bincount(self._cells.ravel(), norms.ravel())

    def set_jacobian(self, factor: np.ndarray, mixing: np.ndarray) -> None:
        """Take Jᵀ as the product of a (size, p) and a (p, padded rank) matrix. `set_steps` must follow."""
        np.matmul(factor, mixing, out=self._columns[: self._size])

    def set_steps(self, amplitude: float, level: float) -> None:
        """Choose the steps for an image whose values are about `amplitude`, and for any λ up to `level`."""
        nodes = len(self._column_sums)
        self._steps[:nodes], self._cell_steps[:] = amplitude / 2 / self._column_sums, 1 / amplitude / self._row_sums
        # A parameter moves as the whole image would.
        self._steps[nodes : self._size] = 10 * amplitude / self._column_sums.sum()
        np.multiply(self._columns, np.sqrt(self._steps)[:, None], out=self._scaled)
        gram = blas.ssyrk(2.0, self._scaled.T, lower=1)
        diagonal = gram.diagonal() + np.float32(level)
        for spare in _ROUND_OFF * 10.0 ** np.arange(6):
            np.fill_diagonal(gram, (1 + spare) * diagonal)
            factor, failed = lapack.spotrf(gram, lower=1)
            if not failed:
                break
        root = lapack.strtri(factor, lower=1, overwrite_c=1)[0]
        np.matmul(root.T, root, out=self._inverse)

    def forget(self) -> None:
        """Drop the duals."""
        self._dual[:] = self._cell_duals[:] = 0.0

    def solve(self, point: Array, residual: Array, level: float, iterations: int) -> Array:
        """Iterate from z = `point` with λ = `level`, and return x."""
        self._x[: self._size], self._residual[:] = point, residual
        self._iterate(level, iterations)
        return self._x[: self._size].astype(float)

    def regulariser(self, x: Array) -> float:
        """Σ_c |K_c x| + Σ_i pull_i |x_i|."""
        corners = x.astype(np.float32).take(self._corners)
        slopes = (self._slopes * (corners[1:] - corners[0])).sum(axis=1)
        return float(np.sqrt((slopes * slopes).sum(axis=0)).sum() + self.pull @ np.abs(x))
