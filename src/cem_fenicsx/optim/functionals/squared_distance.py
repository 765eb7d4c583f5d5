"""The squared Euclidean distance."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient, Functional


@dataclass(frozen=True)
class SquaredDistance(Functional):
    """The weighted squared distance f(x) = ½ Σ weight_i (x_i − centre_i)², as in a Gaussian prior.

    The weight and the centre are each one number, or one for every entry.

    Example:
        >>> cem.SquaredDistance(centre=1.0).value(np.array([1.0, 3.0]))
        2.0
    """

    weight: Coefficient = 1.0
    centre: Coefficient = 0.0

    def value(self, x: Array) -> float:
        return 0.5 * float(np.sum(self.weight * (x - self.centre) ** 2))

    def prox(self, v: Array, step: Coefficient) -> Array:
        pull = step * self.weight
        return (v + pull * self.centre) / (1.0 + pull)

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        return (v - step * self.centre) * (self.weight / (self.weight + step))

    def rise(self, change: Array) -> float:
        return self.value(self.centre + change)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        return self.weight * (x - self.centre), np.full_like(x, self.weight)
