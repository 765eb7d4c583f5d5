"""The types of plain arrays, which need neither MPI nor DOLFINx."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.int64]


def _no_indices() -> Indices:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """A mesh of triangles (d = 2) or tetrahedra (d = 3), whole on one process.

    Attributes:
        points: (n, d) coordinates in m.
        cells: (m, d + 1) indices into `points`.
        electrode_facets: (f, d) indices into `points`, or (L, 1) for point electrodes.
        electrode_tags: (f,) the electrode of each facet, from 1.
    """

    points: Array
    cells: Indices
    electrode_facets: Indices = field(default_factory=_no_indices)
    electrode_tags: Indices = field(default_factory=_no_indices)

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.ascontiguousarray(self.points, dtype=np.float64))
        d = self.dimension
        for name, shape in (("cells", (0, d + 1)), ("electrode_facets", (0, d)), ("electrode_tags", (0,))):
            indices = np.ascontiguousarray(getattr(self, name), dtype=np.int64)
            object.__setattr__(self, name, indices if indices.size else indices.reshape(shape))

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.points.shape[1]

    @property
    def electrode_centres(self) -> Array:
        """The (L, d) middles of the electrodes' bounding boxes, in m."""
        corners, tags = self.points[self.electrode_facets], self.electrode_tags
        each = (corners[tags == k + 1] for k in range(tags.max()))
        return np.array([own.min(axis=(0, 1)) + own.max(axis=(0, 1)) for own in each]) / 2
