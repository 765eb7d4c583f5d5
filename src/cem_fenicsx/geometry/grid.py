"""A regular grid of pixels over a mesh, and the maps between its values and the nodes'."""

from itertools import product
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.transfer import checked_nodal, interpolation_matrix

# The grid's own arrays then take a few GB.
_MOST_PIXELS = 2**24


class Grid:
    """Pixels over the bounding box of a model's conductivity, as [row, column] with row 0 at +y. Collective.

    In 3D they are voxels, as [layer, row, column] with layer 0 at −z. Every rank holds all pixels.

    Args:
        model: The forward model, or a piecewise linear function space.
        size: The number of pixels along every axis, or the grid's shape.

    Attributes:
        inside: Whether the centre of each pixel lies in the body.
        points: The coordinates in m of those centres, as [row, column, axis].

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> pixels = cem.Grid(model, 4).to_pixels(model.points[:, 1])
        >>> pixels[:, 1].round(3)
        array([ 0.075,  0.025, -0.025, -0.075])
    """

    def __init__(self, model: Any, size: int | tuple[int, ...] = 64) -> None:
        space = getattr(model, "conductivity_space", model)
        require(isinstance(space, fem.FunctionSpace), f"model must be a ForwardModel, not {type(model).__name__}.")
        self._space, self._comm, d = space, space.mesh.comm, space.mesh.topology.dim
        whole = np.asarray(size).dtype.kind in "iu" and np.shape(size) in ((), (d,)) and np.min(size) > 0
        require(whole, f"size must be a positive whole number, or {d} of them, not {size!r}.")
        shape = tuple(np.broadcast_to(size, d).tolist())
        require(np.prod(shape, dtype=float) <= _MOST_PIXELS, f"size {size} gives more than {_MOST_PIXELS} pixels.")
        own = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :d]
        nodes = np.concatenate(self._comm.allgather(own))
        # The arrays' axes are the coordinates in reverse, and y falls along its own.
        first, last = nodes.min(axis=0), nodes.max(axis=0)
        first[1], last[1] = last[1], first[1]
        steps = (last - first) / shape[::-1]
        self.points: Array = first + (np.moveaxis(np.indices(shape), 0, -1)[..., ::-1] + 0.5) * steps
        centres = self.points.reshape(-1, d)
        rows = interpolation_matrix(space, centres, strict=False)
        # A centre just outside the mesh was given the nearest point on it.
        inside = (rows.sum(axis=1) > 0) & (np.abs((rows @ nodes - centres) / steps).max(axis=1) < 1e-6)
        require(inside.any(), f"size {size} is too small: no pixel has its centre in the body.")
        self.inside = inside.reshape(shape)
        self._to_pixels = rows[inside][:, slice(*space.dofmap.index_map.local_range)]
        self._to_nodes = _multilinear(((own - first) / steps - 0.5)[:, ::-1], self.inside)

    def __repr__(self) -> str:
        return f"<Grid of {' × '.join(map(str, self.inside.shape))} pixels, {self.inside.sum()} of them in the body>"

    def to_pixels(self, values: ArrayLike | fem.Function) -> np.ndarray:
        """Interpolate nodal values, or [sample, node], at the pixels' centres. Those outside the body get NaN."""
        nodal = checked_nodal(values, self._space, "values", batch=True)
        pixels = np.full((*nodal.shape[:-1], *self.inside.shape), np.nan, nodal.dtype)
        pixels[..., self.inside] = self._comm.allreduce((self._to_pixels @ nodal.T).T)
        return pixels

    def to_nodes(self, pixels: ArrayLike) -> np.ndarray:
        """Interpolate pixels, or [sample, row, column], at the nodes. Those outside the body are not read."""
        given, shape = np.asarray(pixels), self.inside.shape
        require(
            given.dtype.kind in "biufc" and shape in (given.shape, given.shape[1:]),
            f"pixels must be numbers of the shape {shape}, or a batch of such, not of the shape {given.shape}.",
        )
        require(np.isfinite(used := given[..., self.inside]).all(), "pixels must be finite within the body.")
        return (self._to_nodes @ used.T).T


def _multilinear(places: Array, inside: np.ndarray) -> sparse.csr_array:
    """The (n, pixels inside) weights of the pixels around (n, d) fractional indices, or else of the nearest one."""
    indices, numbers = np.argwhere(inside), np.full(np.add(inside.shape, 2), -1)
    numbers[*(indices.T + 1)] = np.arange(len(indices))
    corners = np.floor(places).astype(int)[:, None] + list(product((0, 1), repeat=inside.ndim))
    columns = numbers[*np.moveaxis(corners + 1, -1, 0)]
    weights = np.prod(1 - np.abs(corners - places[:, None]), axis=2) * (columns >= 0)
    if (alone := weights.sum(axis=1) < 1e-9).any():
        columns[alone, 0], weights[alone, 0] = KDTree(indices).query(places[alone])[1], 1.0
    entries = (weights / weights.sum(axis=1, keepdims=True)).ravel(), np.maximum(columns, 0).ravel()
    return sparse.csr_array((*entries, np.arange(len(places) + 1) * weights.shape[1]), (len(places), len(indices)))
