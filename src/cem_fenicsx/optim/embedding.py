"""An operator that sees only some entries of a vector, whose other unknowns belong to a prior."""

from dataclasses import dataclass, replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.jacobians import DenseJacobian, FreeJacobian, Rotation
from cem_fenicsx.optim.problem import Linearisation, Operator


@dataclass(frozen=True, eq=False)
class Embedded:
    """The `inner` operator of those of this rank's entries that are `seen`."""

    inner: Operator
    seen: np.ndarray

    def shortened(self, x: PETSc.Vec) -> PETSc.Vec:
        """The inner operator's vector."""
        return PETSc.Vec().createWithArray(x.array_r[self.seen], comm=x.comm)

    def residual(self, x: PETSc.Vec) -> Array:
        return self.inner.residual(self.shortened(x))

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        linear, seen = self.inner.linearise(self.shortened(x)), self.seen
        if isinstance(inner := linear.jacobian, DenseJacobian):
            return replace(linear, jacobian=_PaddedJacobian(inner, seen))
        products = lambda x: inner.apply(x[seen]), lambda y: padded(inner.adjoint(y), seen)
        return replace(linear, jacobian=FreeJacobian(inner.comm, inner.rows, *products))


def padded(rows: Array, seen: np.ndarray, others: float = 0.0) -> Array:
    """The array that has these rows where `seen` is true."""
    whole = np.full((len(seen), *rows.shape[1:]), others, rows.dtype)
    whole[seen] = rows
    return whole


class _PaddedJacobian(DenseJacobian):
    """A Jacobian with further columns of zeros, which its products skip."""

    def __init__(self, inner: DenseJacobian, seen: np.ndarray) -> None:
        self.comm, self._inner, self._seen = inner.comm, inner, seen

    @cached_property
    def columns(self) -> Array:
        return padded(self._inner.columns, self._seen)

    def apply(self, x: Array) -> Array:
        return self._inner.apply(x[self._seen])

    def adjoint(self, y: Array) -> Array:
        return padded(self._inner.adjoint(y), self._seen)

    def gram(self, metric: Array, kind: type = np.float64) -> Array:
        return self._inner.gram(metric[self._seen], kind)

    def rotated(self, residual: Array, metric: Array, negligible: float) -> Rotation:
        rotation = self._inner.rotated(residual, metric[self._seen], negligible)
        assert isinstance(rotation.jacobian, DenseJacobian)
        return replace(rotation, jacobian=_PaddedJacobian(rotation.jacobian, self._seen))
