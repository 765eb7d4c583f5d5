"""The operators inside penalties, such as the gradient in total variation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.functionals import Functional
from cem_fenicsx.runtime.parallel import collective_errors


class PenaltyMap(ABC):
    """A differentiable map between distributed vectors. Its methods are collective."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """This rank's entries of K(x). The next call may overwrite them."""

    @abstractmethod
    def adjoint(self, y: Array, at: Array) -> Array:
        """This rank's entries of K′(at)ᵀ y. The next call may overwrite them."""

    @abstractmethod
    def row_norms(self, metric: Array) -> Array:
        """Bounds on the diagonal of K′ diag(metric) K′ᵀ."""

    @abstractmethod
    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        """A bound on ‖diag(row_weights)^½ K′ diag(metric)^½‖²."""

    @abstractmethod
    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        """K′ᵀ diag(curvature) K′ + Σ slope_i K_i″ at a point, as a new sparse matrix."""

    def curvature_bound(self, functional: Functional, metric: Array) -> float:
        """A bound on ‖Σ y_i K_i″‖ in the metric, for all subgradients y of the functional."""
        return 0.0


class MatrixMap(PenaltyMap):
    """The linear map of a PETSc matrix, sparse or dense."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._argument, self._image = matrix.createVecs()
        self._adjoint_image, self._dual = matrix.createVecs()
        self._views = [v.array for v in (self._argument, self._image, self._dual, self._adjoint_image)]

    @cached_property
    def _transpose(self) -> PETSc.Mat:
        """Stored, because a product that reads rows is faster than one that scatters into them."""
        return self.matrix.transpose(PETSc.Mat())

    def apply(self, x: Array) -> Array:
        self._views[0][:] = x
        self.matrix.mult(self._argument, self._image)
        return self._views[1]

    def adjoint(self, y: Array, at: Array | None = None) -> Array:
        self._views[2][:] = y
        self._transpose.mult(self._dual, self._adjoint_image)
        return self._views[3]

    def _scaled(self, row_weights: Array | float, metric: Array) -> PETSc.Mat:
        scaled = self.matrix.copy()
        self._views[0][:], self._views[1][:] = np.sqrt(metric), np.sqrt(row_weights)
        scaled.diagonalScale(self._image, self._argument)
        return scaled

    def row_norms(self, metric: Array) -> Array:
        scaled = self._scaled(1.0, metric)
        if "dense" in scaled.getType():
            norms = np.square(scaled.getDenseArray(readonly=True)).sum(axis=1)
        else:
            starts, _, values = scaled.getValuesCSR()
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            norms = np.bincount(rows, values**2, minlength=len(starts) - 1).astype(float)
        scaled.destroy()
        return norms

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        """Gershgorin's bound on the smaller Gram matrix: exact for orthogonal rows, whatever the partition."""
        scaled = self._scaled(row_weights, metric)
        rows, columns = scaled.getSize()
        tall = scaled if rows > columns else scaled.transpose(PETSc.Mat())
        gram = tall.transposeMatMult(tall)
        bound = gram.norm(PETSc.NormType.INFINITY)
        for matrix in (gram, tall, scaled):
            matrix.destroy()
        return float(bound)

    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        return self.sandwich(sparse.diags_array(curvature, format="csr"))

    def sandwich(self, middle: sparse.csr_array) -> PETSc.Mat:
        """Kᵀ B K for a B that couples only this rank's rows."""
        comm, (first, end) = self.matrix.comm.tompi4py(), self.matrix.getOwnershipRange()
        shifted = sparse.csr_array(
            (middle.data, middle.indices + first, middle.indptr), shape=(end - first, self.matrix.getSize()[0])
        )
        inner = sparse_matrix(comm, shifted, end - first)
        dense = "dense" in self.matrix.getType()
        half = inner.matMult(self.matrix)
        product = self.matrix.transposeMatMult(half)
        for matrix in (inner, half):
            matrix.destroy()
        return product.convert("aij") if dense else product


def as_map(operator: Any, comm: MPI.Comm, size: int) -> PenaltyMap:
    """A penalty's operator as a map of this rank's `size` unknowns. Collective."""
    if isinstance(operator, PenaltyMap) and not isinstance(operator, MatrixMap):
        return operator
    matrix = operator.matrix if isinstance(operator, MatrixMap) else operator
    with collective_errors(comm):
        if isinstance(matrix, PETSc.Mat):
            require(matrix.isAssembled(), "The penalty's operator is not assembled. Call its assemble().")
            columns = matrix.getLocalSize()[1]
        else:
            known = sparse.issparse(matrix) or isinstance(matrix, np.ndarray)
            require(
                known and matrix.ndim == 2 and matrix.dtype.kind in "biuf",
                f"The penalty's operator must be a real matrix of SciPy, NumPy or PETSc, not {type(matrix).__name__}.",
            )
            matrix = sparse.csr_array(matrix, dtype=float, copy=True)
            require(np.isfinite(matrix.data).all(), "The penalty's operator must be finite.")
            columns = matrix.shape[1]
        require(columns == size, f"The penalty's operator has {columns} columns, but there are {size} unknowns.")
    if isinstance(matrix, PETSc.Mat):
        return operator if isinstance(operator, MatrixMap) else MatrixMap(matrix)
    sizes = comm.allgather(size)
    entries = matrix.data, matrix.indices + sum(sizes[: comm.rank]), matrix.indptr
    return MatrixMap(sparse_matrix(comm, sparse.csr_array(entries, shape=(matrix.shape[0], sum(sizes))), size))


def sparse_matrix(comm: MPI.Comm, rows: sparse.csr_array, local_columns: int) -> PETSc.Mat:
    """The PETSc matrix of which this rank gives its rows, with global column numbers."""
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = PETSc.Mat().createAIJ(((rows.shape[0], None), (local_columns, rows.shape[1])), csr=csr, comm=comm)
    matrix.assemble()
    return matrix


class SmoothedLength(PenaltyMap):
    """f_i(x) = (Σ_l (R_l x)_i² + γ)^½, where each rank holds its rows of R_1, …, R_d one after another."""

    def __init__(self, gradient: MatrixMap, components: int, smoothing: float) -> None:
        self._gradient, self._components, self._smoothing = gradient, components, smoothing

    def _parts(self, x: Array) -> tuple[Array, Array]:
        groups = self._gradient.apply(x).reshape(self._components, -1)
        return groups, np.sqrt(np.einsum("li,li->i", groups, groups) + self._smoothing)

    def _for_each_component(self, weights: Array | float) -> Array | float:
        return np.tile(weights, self._components) if np.ndim(weights) else weights

    def apply(self, x: Array) -> Array:
        return self._parts(x)[1]

    def adjoint(self, y: Array, at: Array) -> Array:
        groups, lengths = self._parts(at)
        return self._gradient.adjoint((groups * (y / lengths)).ravel())

    def row_norms(self, metric: Array) -> Array:
        return self._gradient.row_norms(metric).reshape(self._components, -1).sum(axis=0)

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        return self._gradient.norm_bound(self._for_each_component(row_weights), metric)

    def curvature_bound(self, functional: Functional, metric: Array) -> float:
        largest = np.abs(functional.derivatives(self.apply(np.zeros_like(metric)))[0])
        return self.norm_bound(largest, metric) / np.sqrt(self._smoothing)

    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        groups, lengths = self._parts(at)
        across, units = slope / lengths, groups / lengths
        blocks = [
            [
                sparse.diags_array((curvature - across) * one * other + (i == j) * across)
                for j, other in enumerate(units)
            ]
            for i, one in enumerate(units)
        ]
        return self._gradient.sandwich(sparse.block_array(blocks, format="csr"))


class PartsMap(PenaltyMap):
    """One map of several `parts` of this rank's `size` entries. Its results follow each other, each times a factor.

    Attributes:
        leading: Whether there is one part, whose entries have the same global numbers as in the whole vector.
    """

    def __init__(self, comm: MPI.Comm, inner: PenaltyMap, parts: Sequence[tuple[slice, float]], size: int) -> None:
        self.inner, self._comm, self._parts, self._size = inner, comm, parts, size
        (first, factor), last = parts[0], comm.rank == comm.size - 1
        alone = len(parts) == 1 and factor == 1 and first.start == 0
        self.leading = all(comm.allgather(alone and (last or first.stop == size)))

    def _each(self, rows: Array | float) -> list:
        return np.split(rows, len(self._parts)) if isinstance(rows, np.ndarray) else [rows] * len(self._parts)

    def apply(self, x: Array) -> Array:
        return np.concatenate([factor * self.inner.apply(x[part]) for part, factor in self._parts])

    def adjoint(self, y: Array, at: Array) -> Array:
        product = np.zeros(self._size)
        for (part, factor), rows in zip(self._parts, self._each(y), strict=True):
            product[part] = factor * self.inner.adjoint(rows, at[part])
        return product

    def row_norms(self, metric: Array) -> Array:
        return np.concatenate([factor**2 * self.inner.row_norms(metric[part]) for part, factor in self._parts])

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        pairs = zip(self._parts, self._each(row_weights), strict=True)
        return max(factor**2 * self.inner.norm_bound(own, metric[part]) for (part, factor), own in pairs)

    def curvature_bound(self, functional: Functional, metric: Array) -> float:
        return max(factor * self.inner.curvature_bound(functional, metric[part]) for part, factor in self._parts)

    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        *starts, total = np.cumsum([0, *self._comm.allgather(self._size)])
        whole = sparse.csr_array((self._size, total))
        for (part, factor), slopes, curvatures in zip(self._parts, *map(self._each, (slope, curvature)), strict=True):
            inner = self.inner.hessian(at[part], factor * slopes, factor**2 * curvatures)
            (rows, columns, values), ranges = inner.getValuesCSR(), inner.getOwnershipRanges()
            inner.destroy()
            shifts = np.add(starts, self._comm.allgather(part.start)) - ranges[:-1]
            columns = columns + shifts[np.searchsorted(ranges, columns, side="right") - 1]
            rows = np.pad(rows, (part.start, self._size - part.stop), mode="edge")
            whole = whole + sparse.csr_array((values, columns, rows), shape=whole.shape)
        return sparse_matrix(self._comm, whole, self._size)
