"""The ℓ²,¹ norm, which makes isotropic total variation of a gradient."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals.base import Coefficient, Functional


@dataclass(frozen=True)
class GroupNorm(Functional):
    """The sum f(x) = Σ_i weight_i ‖(x_1i, …, x_di)‖₂ of the lengths of vectors with d = `components` entries.

    Of `Field.gradient` it makes isotropic total variation. The weights must be positive.
    """

    components: int
    weight: Coefficient = 1.0

    @property
    def group_size(self) -> int:
        return self.components

    def lengths(self, x: Array) -> Array:
        """The Euclidean norm of each group."""
        groups = x.reshape(self.components, -1)
        return np.sqrt(np.einsum("li,li->i", groups, groups))

    def value(self, x: Array) -> float:
        return float(np.sum(self.weight * self.lengths(x)))

    def prox(self, v: Array, step: Coefficient) -> Array:
        reach = self.weight * np.broadcast_to(step, v.shape).reshape(self.components, -1)[0]
        kept = 1.0 - reach / np.maximum(self.lengths(v), reach)
        return (v.reshape(self.components, -1) * kept).ravel()

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        shrink = self.lengths(v)
        np.divide(self.weight, np.maximum(shrink, self.weight, out=shrink), out=shrink)
        groups = v.reshape(self.components, -1)
        groups *= shrink
        return groups.reshape(-1)

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        return np.tile(self.weight / np.hypot(self.lengths(x), self.lengths(widths)), self.components)
