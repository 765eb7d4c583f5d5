"""Hard bounds."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient, Functional


@dataclass(frozen=True)
class Box(Functional):
    """Hard bounds are the function that is 0 where lower ≤ x ≤ upper, and infinite elsewhere."""

    lower: Coefficient = -np.inf
    upper: Coefficient = np.inf

    def value(self, x: Array) -> float:
        return 0.0 if ((self.lower <= x) & (x <= self.upper)).all() else np.inf

    def prox(self, v: Array, step: Coefficient = 1.0) -> Array:
        return np.minimum(np.maximum(v, self.lower, out=v), self.upper, out=v)
