"""Derivatives of the residual: few rows, held by every rank, and many columns, held by their owners."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_fenicsx.parallel import Array, global_sum, on_root

# The singular directions that a matrix-free Jacobian balances one by one.
_SKETCH_SIZE = 96
_CHUNK = 4096
# With more rows, finding the strong directions alone is quicker than finding all.
MANY_ROWS = 1300


@dataclass(frozen=True)
class Rotation:
    """The term ½‖r + K h‖² as ½‖residual + jacobian h‖², with rows that are orthogonal, but for its weakest rows.

    Attributes:
        curvatures: λ with jacobian diag(metric) jacobianᵀ ≤ diag(λ).
    """

    residual: Array
    jacobian: "Jacobian"
    curvatures: Array


@dataclass(frozen=True)
class DenseJacobian:
    """The m × n matrix K, of which this rank holds `columns`, with shape (its unknowns, m)."""

    comm: MPI.Comm
    columns: Array

    def apply(self, x: Array) -> Array:
        """K x, the same on every rank, from this rank's entries of x."""
        product = x @ self.columns
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, product)
        return product

    def adjoint(self, y: Array) -> Array:
        """This rank's entries of Kᵀ y."""
        return self.columns @ y

    def column_norms(self) -> Array:
        """The Euclidean norm of each of this rank's columns."""
        return np.sqrt(np.vecdot(self.columns, self.columns))

    def gram(self, metric: Array) -> Array:
        """K diag(metric) Kᵀ, with shape (m, m)."""
        share = np.zeros((self.columns.shape[1],) * 2)
        for start in range(0, len(metric), _CHUNK):
            scaled = self.columns[start : start + _CHUNK] * np.sqrt(metric[start : start + _CHUNK, None])
            share += scaled.T @ scaled
        return global_sum(self.comm, share)

    def squared_norm(self, metric: Array) -> float:
        """‖K diag(metric)^½‖²."""
        gram = self.gram(metric)
        return float(scipy.linalg.eigvalsh(gram, subset_by_index=[len(gram) - 1] * 2)[0])

    def rotated(self, residual: Array, metric: Array, negligible: float) -> Rotation:
        """Rotate to the eigenvectors of `gram`. Those with a `negligible` eigenvalue keep only their slope."""
        if len(residual) > MANY_ROWS:
            values, vectors = self._strong_directions(metric, negligible)
        else:
            values, vectors = _spectrum(self.comm, self.gram(metric))
        rank = max(1, int(np.count_nonzero(values > max(negligible, 1e-14 * values[0]))))
        basis = np.ascontiguousarray(vectors[:, :rank])
        return Rotation(residual @ basis, DenseJacobian(self.comm, self.columns @ basis), values[:rank])

    def _strong_directions(self, metric: Array, negligible: float) -> tuple[Array, Array]:
        """Ritz pairs of `gram` on a random sketch of its range, which grows until the weakest is negligible."""
        rows, random = self.columns.shape[1], np.random.default_rng(0)
        basis, images = np.empty((rows, 0)), np.empty((len(metric), 0))
        while True:
            block = random.standard_normal((rows, min(max(256, basis.shape[1] // 2), rows - basis.shape[1])))
            block = self.columns @ (block - basis @ (basis.T @ block))
            block = global_sum(self.comm, self.columns.T @ (metric[:, None] * block))
            for _ in range(2):
                block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
            basis, images = np.hstack([basis, block]), np.hstack([images, self.columns @ block])
            values, vectors = _spectrum(self.comm, DenseJacobian(self.comm, images).gram(metric))
            if values[-1] <= max(negligible, 1e-14 * values[0]) or basis.shape[1] == rows:
                return values, basis @ vectors


@dataclass(frozen=True)
class FreeJacobian:
    """A matrix K with `rows` rows that is known only by its products, which are as in `DenseJacobian`."""

    comm: MPI.Comm
    rows: int
    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def _probes(self, count: int) -> Array:
        return np.random.default_rng(0).choice(np.array([-1.0, 1.0]), (min(count, self.rows), self.rows))

    def column_norms(self) -> Array:
        """An estimate, to about 10 %, of the norm of each of this rank's columns."""
        probes = self._probes(64)
        return np.sqrt(sum(self.adjoint(probe) ** 2 for probe in probes) / len(probes))

    def _gram_times(self, vector: Array, metric: Array) -> Array:
        return self.apply(metric * self.adjoint(vector))

    def squared_norm(self, metric: Array) -> float:
        """An estimate of ‖K diag(metric)^½‖² by the power method, with a margin."""
        vector = self._probes(1)[0]
        for _ in range(15):
            vector = self._gram_times(vector / np.linalg.norm(vector), metric)
        return 1.2 * float(np.linalg.norm(vector))

    def rotated(self, residual: Array, metric: Array, negligible: float) -> Rotation:
        """Split off the strongest directions, found by a random sketch. The others share one curvature."""
        sketch = np.linalg.qr(np.array([self._gram_times(p, metric) for p in self._probes(_SKETCH_SIZE)]).T)[0]
        images = np.array([self._gram_times(column, metric) for column in sketch.T]).T
        # Nyström's approximation gains the accuracy of one more product for free.
        values, vectors = _spectrum(self.comm, sketch.T @ images)
        kept = values > 1e-13 * values[0]
        basis, roots, _ = np.linalg.svd(images @ (vectors[:, kept] / np.sqrt(values[kept])), full_matrices=False)
        basis, count = self.comm.bcast(basis), len(roots)

        def split(rows: Array) -> Array:
            strong = rows @ basis
            return np.concatenate([strong, rows - basis @ strong])

        def merge(y: Array) -> Array:
            return y[count:] + basis @ (y[:count] - y[count:] @ basis)

        def scaled(weights: Array | float) -> FreeJacobian:
            return FreeJacobian(
                self.comm,
                count + self.rows,
                lambda x: weights * split(self.apply(x)),
                lambda y: self.adjoint(merge(weights * y)),
            )

        rest = scaled(np.repeat([0.0, 1.0], [count, self.rows])).squared_norm(metric)
        curvatures = np.maximum(np.pad(roots**2, (0, self.rows)), max(rest, negligible))
        curvatures *= scaled(curvatures**-0.5).squared_norm(metric)
        return Rotation(split(residual), scaled(1.0), curvatures)


type Jacobian = DenseJacobian | FreeJacobian


def _spectrum(comm: MPI.Comm, matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, largest first, and its eigenvectors as columns."""
    # One rank decides, since LAPACK on different processors may choose different eigenvectors.
    values, vectors = on_root(comm, lambda: scipy.linalg.eigh(matrix, driver="evd", overwrite_a=True))
    return values[::-1], vectors[:, ::-1]
