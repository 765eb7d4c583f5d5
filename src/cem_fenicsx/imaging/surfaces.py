"""The outlines or surfaces of the objects of an image, as plain arrays. Pickled results name this module."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cem_fenicsx.arrays import Array


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The outlines of all objects in 2D, or their surfaces in 3D.

    Attributes:
        points: (n, d) in m.
        facets: (f, d) indices into `points`.
        objects: (f,) the object of each facet, from 0.
        values: Each object's conductivity in the image, in S/m. There are none if the image is made of pixels.
    """

    points: Array
    facets: np.ndarray
    objects: np.ndarray
    values: Array

    @classmethod
    def joined(cls, parts: Sequence[tuple[Array, np.ndarray]], dimension: int, values: Sequence[float] = ()) -> Self:
        """Join the points and the facets of one object after another."""
        starts = np.cumsum([0, *(len(points) for points, _ in parts)])
        return cls(
            np.concatenate([np.empty((0, dimension)), *(points for points, _ in parts)]),
            np.concatenate([np.empty((0, dimension), int), *(f + s for (_, f), s in zip(parts, starts, strict=False))]),
            np.repeat(np.arange(len(parts)), [len(facets) for _, facets in parts]),
            np.array(values, dtype=float),
        )

    def corners(self, index: int) -> Array:
        """(f, d, d) the corners of the facets of one object."""
        return self.points[self.facets[self.objects == index]]
