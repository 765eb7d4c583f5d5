"""The levels of the noise and of the clutter, as a residual shows them."""

from itertools import product
from typing import NamedTuple

import numpy as np

from cem_fenicsx.parallel import Array

# The ranges of log s, log τ and p. The noise may be well below what the whitening expects, which allows for the model.
_LOWER, _UPPER = np.array([np.log(0.2), np.log(1e-6), 0.3]), np.array([np.log(100.0), np.log(0.5), 2.0])


class Levels(NamedTuple):
    """The `noise` s, the `clutter` τ in log σ, and its `smoothness` p, which is 1 for a white field."""

    noise: float
    clutter: float
    smoothness: float


class Errors:
    """Independent errors with the variances s² + τ² λ₁ (λ/λ₁)ᵖ, where λ₁ is the greatest of the `eigenvalues` λ.

    Those are the variances of a white field whose mean over the body has a standard deviation of 1. The data
    feel long waves most, so a greater p stands for a smoother field, and a lesser one for errors at the electrodes.
    """

    def __init__(self, eigenvalues: Array) -> None:
        self._greatest = eigenvalues.max()
        self._logarithms = np.log(np.maximum(eigenvalues / self._greatest, 1e-30))
        self._grid = np.array(list(product(*map(np.linspace, _LOWER, _UPPER, (9, 14, 6)))))
        variances = np.array([sum(self._parts(point)) for point in self._grid])
        self._sizes, self._precisions = np.log(variances), 1 / variances

    def _parts(self, point: Array) -> tuple[float, Array]:
        return np.exp(2 * point[0]), self._greatest * np.exp(2 * point[1] + point[2] * self._logarithms)

    def deviations(self, levels: Levels) -> Array:
        """The standard deviation of each error."""
        noise, clutter = self._parts(np.append(np.log(levels[:2]), levels.smoothness))
        return np.sqrt(noise + clutter)

    def levels(self, residual: Array, freedom: Array | None = None) -> Levels:
        """The likeliest levels, if a fit has left each entry of the residual this share of its `freedom`."""
        freedom, squares = np.ones_like(residual) if freedom is None else freedom, residual**2
        point = self._grid[np.argmin(self._sizes @ freedom + self._precisions @ squares)]
        for _ in range(6):
            # Fisher's scoring, in which a level that presses on its bound stays there.
            noise, clutter = self._parts(point)
            slopes = np.array([np.full_like(clutter, 2 * noise), 2 * clutter, self._logarithms * clutter])
            slopes /= noise + clutter
            ascent = slopes @ (squares / (noise + clutter) - freedom)
            free = np.where(ascent > 0, point < _UPPER, point > _LOWER)
            step = np.linalg.solve((slopes * freedom) @ slopes.T * np.outer(free, free) + 4 * np.eye(3), free * ascent)
            point = np.clip(point + step / max(1, np.abs(step).max() / 0.5), _LOWER, _UPPER)
        return Levels(np.exp(point[0]), np.exp(point[1]), point[2])
