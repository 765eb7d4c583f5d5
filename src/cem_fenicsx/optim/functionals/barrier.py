"""Quadratic barriers, which stand in for bounds in smooth problems."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient, Functional


@dataclass(frozen=True)
class Barrier(Functional):
    """Soft bounds with the strengths l: f(x) = ½ l_lower² ‖min(x − lower, 0)‖² + ½ l_upper² ‖max(x − upper, 0)‖²."""

    lower: Coefficient = -np.inf
    upper: Coefficient = np.inf
    lower_strength: Coefficient = 1.0
    upper_strength: Coefficient = 1.0

    def _violation(self, x: Array) -> tuple[Array, Array]:
        """The signed distance from the interval, and the curvature of f on that side."""
        excess = x - np.clip(x, self.lower, self.upper)
        return excess, np.where(excess < 0, self.lower_strength**2, self.upper_strength**2)

    def value(self, x: Array) -> float:
        excess, curvature = self._violation(x)
        return 0.5 * float(np.sum(curvature * excess**2))

    def prox(self, v: Array, step: Coefficient) -> Array:
        excess, curvature = self._violation(v)
        return v - excess + excess / (1.0 + step * curvature)

    def rise(self, change: Array) -> float:
        return 0.0

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        excess, curvature = self._violation(x)
        return curvature * excess, curvature * (excess != 0)
