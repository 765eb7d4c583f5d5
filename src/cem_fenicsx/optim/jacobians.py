"""Derivatives of the residual: few rows, held by every rank, and many columns, held by their owners."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.runtime.parallel import global_sum, on_root

# The singular directions that a matrix-free Jacobian balances one by one.
_SKETCH_SIZE = 96
_CHUNK = 4096
# With more rows, finding the strong directions alone is quicker than finding all.
MANY_ROWS = 1300
# With more rows the rotation is dear, and is done in single precision if that resolves a negligible curvature. It does
# while all curvatures add up to less than so many negligible ones.
_SINGLE_ROWS, _SINGLE_RANGE = 600, 3e7
# So many vectors are multiplied at once, which keeps BLAS near its peak and the work arrays small.
_BLOCK = 128
# What a sketch misses is spread over many directions. Their curvatures may add up to so many negligible ones.
_MISSED = 100.0


@dataclass(frozen=True)
class Rotation:
    """The term ½‖r + K h‖² as ½‖residual + jacobian h‖², with rows that are orthogonal, but for its weakest rows.

    Attributes:
        curvatures: λ with jacobian diag(metric) jacobianᵀ ≤ diag(λ).
    """

    residual: Array
    jacobian: "Jacobian"
    curvatures: Array


class DenseJacobian:
    """The m × n matrix K, of which this rank holds `columns`, with shape (its unknowns, m).

    Its products take a vector, or several as the columns of an array.
    """

    # The precision in which a sketch of the strong directions multiplies.
    _sketch_type: type = np.float64

    def __init__(self, comm: MPI.Comm, columns: Array) -> None:
        self.comm, self._stored = comm, columns

    @property
    def columns(self) -> Array:
        """This rank's columns of K, as rows."""
        return self._stored

    def apply(self, x: Array) -> Array:
        """K x, the same on every rank, from this rank's entries of x."""
        product = self._stored.T @ x
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, product)
        return product

    def adjoint(self, y: Array) -> Array:
        """This rank's entries of Kᵀ y."""
        return self._stored @ y

    def some_rows(self, chosen: np.ndarray) -> Array:
        """`columns[:, chosen]`."""
        return self.columns[:, chosen]

    def column_norms(self, *, exact: bool = False) -> Array:
        """The Euclidean norm of each of this rank's columns. Unless they are to be `exact`, an estimate may do."""
        return np.sqrt(np.vecdot(self.columns, self.columns))

    def gram(self, metric: Array, kind: type = np.float64) -> Array:
        """K diag(metric) Kᵀ, with shape (m, m), from products in the precision `kind`."""
        share = np.zeros((self.columns.shape[1],) * 2)
        for start in range(0, len(metric), _CHUNK):
            part = slice(start, start + _CHUNK)
            scaled = np.multiply(self.columns[part], np.sqrt(metric[part, None]), dtype=kind)
            share += scaled.T @ scaled
        return global_sum(self.comm, share)

    def squared_norm(self, metric: Array) -> float:
        """‖K diag(metric)^½‖²."""
        gram = self.gram(metric)
        return float(scipy.linalg.eigvalsh(gram, subset_by_index=[len(gram) - 1] * 2)[0])

    def rotated(self, residual: Array, metric: Array, negligible: float) -> Rotation:
        """Rotate to the eigenvectors of `gram`. Those with a `negligible` eigenvalue keep only their slope."""
        if len(residual) > MANY_ROWS:
            return self._rotated_sketch(residual, metric, negligible)
        total = global_sum(self.comm, metric @ self.column_norms() ** 2) if len(residual) > _SINGLE_ROWS else np.inf
        kind: Any = np.float32 if total < _SINGLE_RANGE * negligible else np.float64
        values, vectors = _strong_pairs(self.comm, self.gram(metric, kind), negligible)
        columns, turn = np.empty((len(metric), len(values))), vectors.astype(kind)
        for start in range(0, len(metric), _CHUNK):
            columns[start : start + _CHUNK] = self.columns[start : start + _CHUNK].astype(kind, copy=False) @ turn
        return Rotation(residual @ vectors, DenseJacobian(self.comm, columns), values)

    def _rotated_sketch(self, residual: Array, metric: Array, negligible: float) -> Rotation:
        """The same for K restricted to the unknowns' strong directions V, which takes two passes over K."""
        root = np.sqrt(metric)[:, None]
        basis = self._strong_directions(len(residual), root, negligible)
        images: np.ndarray = np.empty((len(residual), basis.shape[1]), self._sketch_type)
        for part in _blocks(basis.shape[1]):
            images[:, part] = self.apply((root * basis[:, part]).astype(self._sketch_type))
        # The columns of K V fall in size, so even in single precision their products keep the weak directions.
        values, vectors = _strong_pairs(self.comm, (images.T @ images).astype(float), negligible)
        sizes, columns = np.sqrt(values), basis @ vectors
        columns *= sizes
        columns /= root
        rotated = residual.astype(self._sketch_type) @ images @ vectors / np.maximum(sizes, np.finfo(float).tiny)
        return Rotation(rotated, DenseJacobian(self.comm, columns), values)

    def _strong_directions(self, rows: int, root: Array, negligible: float) -> Array:
        """This rank's rows of an orthonormal basis outside which K diag(root) is negligible.

        It spans random sums of the rows. What a new sum adds to the earlier ones measures all that those miss.
        """
        random, basis, floor = np.random.default_rng(0), np.empty((len(root), 0)), 0.0
        for _ in _blocks(rows):
            signs = np.unpackbits(random.integers(256, size=(rows, _BLOCK // 8), dtype=np.uint8), axis=1)
            block = root * self.adjoint(2 * signs.astype(self._sketch_type) - 1)
            block -= basis @ global_sum(self.comm, basis.T @ block)
            gram = global_sum(self.comm, block.T @ block)
            missed = float(gram.diagonal().mean())
            floor = floor or max(_MISSED * negligible, 1e-10 * missed)
            if basis.shape[1] and missed < floor:
                break
            values, vectors = _strong_pairs(self.comm, gram, floor)
            block = block @ (vectors / np.sqrt(np.maximum(values, np.finfo(float).tiny)))
            basis = np.hstack([basis, block])
            if len(values) < _BLOCK - 16:
                break
        return basis


class FactoredJacobian(DenseJacobian):
    """K = B D for a stored D with fewer rows, and a map B that is cheap to apply. K is formed only on demand.

    Args:
        factor: This rank's columns of D, as rows.
        mix: Multiplies by B, in the precision of its argument.
        mix_adjoint: Multiplies by Bᵀ.
    """

    _sketch_type = np.float32

    def __init__(
        self, comm: MPI.Comm, factor: Array, mix: Callable[[Array], Array], mix_adjoint: Callable[[Array], Array]
    ) -> None:
        super().__init__(comm, factor)
        self._mix, self._mix_adjoint = mix, mix_adjoint

    @cached_property
    def _single(self) -> DenseJacobian:
        return DenseJacobian(self.comm, self._stored.astype(np.float32))  # type: ignore[arg-type]

    def _pieces(self, kind: type = np.float64) -> Iterator[Array]:
        for part in _blocks(max(len(self._stored), 1)):
            yield self._mix(np.ascontiguousarray(self._stored[part].T, kind)).T

    @cached_property
    def columns(self) -> Array:
        return np.concatenate(list(self._pieces()))

    def apply(self, x: Array) -> Array:
        return self._mix(self._single.apply(x) if x.dtype == np.float32 else super().apply(x))

    def adjoint(self, y: Array) -> Array:
        mixed = self._mix_adjoint(y)
        return self._single.adjoint(mixed) if y.dtype == np.float32 else super().adjoint(mixed)

    def some_rows(self, chosen: np.ndarray) -> Array:
        return np.concatenate([piece[:, chosen] for piece in self._pieces()])

    def column_norms(self, *, exact: bool = False) -> Array:
        pieces = self._pieces(np.float64 if exact else np.float32)
        squares = (np.einsum("nm,nm->n", piece, piece, dtype=float) for piece in pieces)
        return np.sqrt(np.concatenate(list(squares)))


@dataclass(frozen=True)
class FreeJacobian:
    """A matrix K with `rows` rows that is known only by its products, which are as in `DenseJacobian`."""

    comm: MPI.Comm
    rows: int
    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]

    def _probes(self, count: int) -> Array:
        return np.random.default_rng(0).choice(np.array([-1.0, 1.0]), (min(count, self.rows), self.rows))

    def column_norms(self, *, exact: bool = False) -> Array:
        """The norm of each of this rank's columns: to about 10 %, or `exact` at one product a row."""
        return self._norms(np.sqrt(self.rows) * np.eye(self.rows)) if exact else self._estimated_norms.copy()

    @cached_property
    def _estimated_norms(self) -> Array:
        return self._norms(self._probes(64))

    def _norms(self, probes: Array) -> Array:
        return np.sqrt(sum(self.adjoint(probe) ** 2 for probe in probes) / len(probes))

    def gram(self, metric: Array) -> Array:
        """K diag(metric) Kᵀ, at two products a row."""
        return np.array([self._gram_times(unit, metric) for unit in np.eye(self.rows)])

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


def _strong_pairs(comm: MPI.Comm, matrix: Array, negligible: float) -> tuple[Array, Array]:
    """`_spectrum` without the negligible eigenvalues, but with one at least."""
    values, vectors = _spectrum(comm, matrix)
    rank = max(1, int(np.count_nonzero(values > max(negligible, 1e-14 * values[0]))))
    return values[:rank], np.ascontiguousarray(vectors[:, :rank])


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))
