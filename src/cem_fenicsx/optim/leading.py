"""Terms that see only the leading entries of a vector, such as a field before a few scalar unknowns."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from cem_fenicsx.optim.functionals import Functional
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.maps import Map, sparse_matrix
from cem_fenicsx.parallel import Array


class LeadingMap(Map):
    """A map of this rank's first `count` of `size` entries. Only the last rank may have more than `count`."""

    def __init__(self, inner: Map, count: int, size: int) -> None:
        self.inner, self._count, self._padded = inner, count, np.zeros(size)

    def apply(self, x: Array) -> Array:
        return self.inner.apply(x[: self._count])

    def adjoint(self, y: Array, at: Array) -> Array:
        self._padded[: self._count] = self.inner.adjoint(y, at[: self._count])
        return self._padded

    def row_norms(self, metric: Array) -> Array:
        return self.inner.row_norms(metric[: self._count])

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        return self.inner.norm_bound(row_weights, metric[: self._count])

    def curvature_bound(self, functional: Functional, metric: Array) -> float:
        return self.inner.curvature_bound(functional, metric[: self._count])

    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        inner = self.inner.hessian(at[: self._count], slope, curvature)
        comm, (starts, columns, values) = inner.comm.tompi4py(), inner.getValuesCSR()
        starts = np.pad(starts, (0, len(at) - self._count), mode="edge")
        rows = sparse.csr_array((values, columns, starts), shape=(len(at), comm.allreduce(len(at))))
        padded = sparse_matrix(comm, rows, len(at))
        inner.destroy()
        return padded


@dataclass(frozen=True)
class LeadingFunctional(Functional):
    """A pointwise functional of this rank's first `count` entries."""

    inner: Functional
    count: int

    def value(self, x: Array) -> float:
        return self.inner.value(x[: self.count])

    def prox(self, v: Array, step: Coefficient) -> Array:
        v[: self.count] = self.inner.prox(v[: self.count], step[: self.count] if isinstance(step, np.ndarray) else step)
        return v

    def rise(self, change: Array) -> float:
        return self.inner.rise(change[: self.count])

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        slope, curvature = self.inner.derivatives(x[: self.count])
        return np.pad(slope, (0, len(x) - self.count)), np.pad(curvature, (0, len(x) - self.count))

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        curvature = self.inner.rounded_curvature(x[: self.count], widths[: self.count])
        return np.pad(curvature, (0, len(x) - self.count))
