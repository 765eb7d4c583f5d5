"""Where an image is shown: at 64 × 64 pixels in 2D, and at the mesh's nodes in 3D."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import measures

PIXELS = 64


@dataclass(frozen=True, eq=False)
class Places:
    """The n places of an image that lie in the body.

    Attributes:
        points: (n, d) in m.
        shares: (n,) each one's share of the body.
        inside: Which entries of an image they are; this has the image's shape.
        box: (2, d) the least and the greatest coordinates of the body, which the pixels span.
    """

    points: Array
    shares: Array
    inside: np.ndarray
    box: Array

    @classmethod
    def of(cls, mesh: MeshArrays) -> "Places":
        """The pixels of a 2D mesh, or the nodes of a 3D one."""
        if mesh.dimension == 2:
            return cls.pixels(mesh)
        shares = np.bincount(mesh.cells.ravel(), np.repeat(measures(mesh.points[mesh.cells]), 4))
        return cls(mesh.points, shares / shares.sum(), np.ones(len(shares), bool), _box(mesh))

    @classmethod
    def pixels(cls, mesh: MeshArrays, height: float = 0.0) -> "Places":
        """The pixels over the bounding box, with row 0 at +y. They cut a 3D mesh at a height in m."""
        box = _box(mesh)
        x, y = np.meshgrid(*_axes(box))
        points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, height)])[:, : mesh.dimension]
        inside = _within(mesh, points)
        return cls(points[inside], np.full(inside.sum(), 1 / max(inside.sum(), 1)), inside.reshape(x.shape), box)

    @property
    def axes(self) -> tuple[Array, Array]:
        """The x of each column of pixels and the y of each row, in m."""
        return _axes(self.box)

    @cached_property
    def relative(self) -> Array:
        """The (n, 2) places from 0 to 1 across the box, along x and y."""
        return ((self.points - self.box[0]) / np.ptp(self.box, axis=0))[:, :2]

    @cached_property
    def mirrored(self) -> np.ndarray:
        """(n,) the index of the place that is nearest to each one's mirror image between left and right."""
        opposite = self.points.copy()
        opposite[:, 0] = self.box[:, 0].sum() - opposite[:, 0]
        return KDTree(self.points).query(opposite)[1]

    def images(self, values: np.ndarray) -> np.ndarray:
        """The float32 images, with NaN outside, of (..., n) values."""
        images = np.full((*values.shape[:-1], *self.inside.shape), np.nan, dtype=np.float32)
        images[..., self.inside] = values
        return images


def _axes(box: Array) -> tuple[Array, Array]:
    steps = (np.arange(PIXELS) + 0.5) / PIXELS
    return box[0, 0] + steps * np.ptp(box[:, 0]), box[1, 1] - steps * np.ptp(box[:, 1])


def _box(mesh: MeshArrays) -> Array:
    return np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])


def _within(mesh: MeshArrays, points: Array) -> np.ndarray:
    """Whether a cell holds each point, which all lie at one height."""
    corners = mesh.points[mesh.cells]
    if mesh.dimension == 3:
        corners = corners[(corners[..., 2].min(axis=1) <= points[0, 2]) & (points[0, 2] <= corners[..., 2].max(axis=1))]
    middles = corners.mean(axis=1)
    near = KDTree(points).query_ball_point(middles, np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1))
    cells, found = np.repeat(np.arange(len(near)), [len(each) for each in near]), np.concatenate(near).astype(int)
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    weights = np.einsum("nd,ndk->nk", points[found] - corners[cells, 0], inverses[cells])
    held = (weights.min(axis=1) >= -1e-9) & (weights.sum(axis=1) <= 1 + 1e-9)
    return np.bincount(found[held], minlength=len(points)) > 0
