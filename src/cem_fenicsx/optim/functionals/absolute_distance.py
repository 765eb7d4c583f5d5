"""The ℓ¹ distance."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient, Functional


@dataclass(frozen=True)
class AbsoluteDistance(Functional):
    """The weighted ℓ¹ distance f(x) = Σ weight_i |x_i − centre_i|, which draws entries exactly to the centre.

    The weight and the centre are each one number, or one for every entry.

    Example:
        >>> cem.AbsoluteDistance(weight=2.0).prox(np.array([0.5, 3.0]), step=0.5)
        array([0., 2.])
    """

    weight: Coefficient = 1.0
    centre: Coefficient = 0.0

    def value(self, x: Array) -> float:
        return float(np.sum(self.weight * np.abs(x - self.centre)))

    def prox(self, v: Array, step: Coefficient) -> Array:
        reach = step * self.weight
        v -= np.minimum(np.maximum(v - self.centre, -reach), reach)
        return v

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        return np.clip(v - step * self.centre, -self.weight, self.weight)

    def rise(self, change: Array) -> float:
        return self.value(self.centre + change)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """They exist away from the centre, as for the positive lengths of smoothed total variation."""
        return self.weight * np.sign(x - self.centre), np.zeros_like(x)

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        return self.weight / np.hypot(x - self.centre, widths)
