"""A functional plus a linear term."""

from dataclasses import dataclass

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient, Functional


@dataclass(frozen=True)
class Tilted(Functional):
    """The sum f(x) = inner(x) + slope·x, which arises when the concave part of a penalty is linearised."""

    inner: Functional
    slope: Array

    def value(self, x: Array) -> float:
        return self.inner.value(x) + float(self.slope @ x)

    def prox(self, v: Array, step: Coefficient) -> Array:
        v -= step * self.slope
        return self.inner.prox(v, step)

    def rise(self, change: Array) -> float:
        return self.inner.rise(change)

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        return self.inner.rounded_curvature(x, widths)
