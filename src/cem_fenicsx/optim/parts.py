"""Terms that see only parts of a vector, such as one field before another, or before a few scalar unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals import Functional
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.maps import PenaltyMap, sparse_matrix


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


@dataclass(frozen=True)
class PartsFunctional(Functional):
    """The sum of pointwise functionals, each of its own part of this rank's entries."""

    terms: Sequence[tuple[slice, Functional]]

    def value(self, x: Array) -> float:
        return sum(term.value(x[part]) for part, term in self.terms)

    def prox(self, v: Array, step: Coefficient) -> Array:
        for part, term in self.terms:
            v[part] = term.prox(v[part], step[part] if isinstance(step, np.ndarray) else step)
        return v

    def rise(self, change: Array) -> float:
        return sum(term.rise(change[part]) for part, term in self.terms)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        slope, curvature = np.zeros((2, len(x)))
        for part, term in self.terms:
            slope[part], curvature[part] = term.derivatives(x[part])
        return slope, curvature

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        curvature = np.zeros(len(x))
        for part, term in self.terms:
            curvature[part] = term.rounded_curvature(x[part], widths[part])
        return curvature
