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

    def loops(self) -> list[Array]:
        """In 2D, the points of each closed curve in the order of its directed edges. A ring has two."""
        following, loops = dict(self.facets.tolist()), []
        while following:
            order = [next(iter(following))]
            while order[-1] in following:
                order.append(following.pop(order[-1]))
            loops.append(self.points[order[:-1]])
        return loops

    def contains(self, points: Array) -> np.ndarray:
        """In 2D, whether each of (n, 2) points lies inside, by the number of edges that a ray from it crosses."""
        first, second = (self.points[end] - points[:, None] for end in self.facets.T)
        turns = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
        crossing = ((first[..., 1] > 0) != (second[..., 1] > 0)) & ((turns > 0) == (second[..., 1] > 0))
        return crossing.sum(axis=1) % 2 == 1

    def inner_point(self) -> Array:
        """In 2D, a place for its words: the middle or, where that lies outside, the point that is deepest inside."""
        if self.contains(middle := self.points.mean(axis=0, keepdims=True)):
            return middle[0]
        grid = np.stack(np.meshgrid(*np.linspace(self.points.min(axis=0), self.points.max(axis=0), 30).T), axis=-1)
        grid = grid.reshape(-1, 2)
        return grid[(np.linalg.norm(grid[:, None] - self.points, axis=2).min(axis=1) * self.contains(grid)).argmax()]


@dataclass(frozen=True, eq=False)
class Shapes:
    """Some objects, largest first, and the nodal values `behind` them."""

    objects: Sequence[Shape]
    behind: Array
