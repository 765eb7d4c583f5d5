"""Maps from a block's real unknowns to an input of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError


class RangeError(InputError):
    """A map's entries are not allowed for these unknowns. A fit that steps there takes a shorter step."""


class Map(Protocol):
    """A differentiable map from k real unknowns to n real or complex entries of an input."""

    def __call__(self, x: Array) -> np.ndarray:
        """The (n,) entries."""

    def derivative(self, x: Array) -> np.ndarray:
        """Their (k, n) derivatives, or the (k,) diagonal if each unknown gives one entry."""


@dataclass(frozen=True, eq=False)
class Affine:
    """x ↦ x · slope + offset, where the slope is a (k, n) matrix, or a factor for each unknown or for all."""

    slope: Any = 1.0
    offset: Any = 0.0

    def __call__(self, x: Array) -> np.ndarray:
        return (x @ self.slope if np.ndim(self.slope) == 2 else x * self.slope) + self.offset

    def derivative(self, x: Array) -> np.ndarray:
        return self.slope if np.ndim(self.slope) == 2 else self.slope * np.ones_like(x)


@dataclass(frozen=True, eq=False)
class Pointwise:
    """x ↦ function(x) / unit, entry by entry. `slope` is the derivative of `function`."""

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    unit: Any = 1.0

    def __call__(self, x: Array) -> np.ndarray:
        return self.function(x) / self.unit

    def derivative(self, x: Array) -> np.ndarray:
        return self.slope(x) / self.unit
