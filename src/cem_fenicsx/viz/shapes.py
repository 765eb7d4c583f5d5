"""Objects with sharp outlines, which a picture draws in place of their nodal values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array


@dataclass(frozen=True, eq=False)
class Shape:
    """One object: the (n, d) points of its outline, its (f, d) facets, the `value` within, and `words` for that."""

    points: Array
    facets: np.ndarray
    value: float
    words: str


@dataclass(frozen=True, eq=False)
class Shapes:
    """Some objects, largest first, and the nodal values `behind` them."""

    objects: Sequence[Shape]
    behind: Array
