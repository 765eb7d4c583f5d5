"""A plug-and-play prior, as regularisation by denoising (Romano, Elad and Milanfar 2017)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.grid import Grid
from cem_fenicsx.geometry.transfer import is_piecewise_linear
from cem_fenicsx.inverse.priors.base import Context, Prior, Regulariser
from cem_fenicsx.optim.functionals import SquaredDistance
from cem_fenicsx.runtime.parallel import on_root


@dataclass(frozen=True)
class Denoiser(Prior):
    """A plug-and-play prior, from any function D that removes noise from a picture.

    The image x is a fixed point: it minimises the misfit plus ½ weight ∫ (x − c)² dx, where c is D(x). The solver
    needs that D moves two pictures no further apart, as filters nearly do. Otherwise `status` may tell that it has not
    converged. There is no posterior, and so no uncertainty.

    Attributes:
        function: Takes pixels of log(σ/σ₀) as a `Grid` has them, with 0 outside the body, and returns such pixels.
        weight: The strength of the prior. By default it follows from the sensitivity and the noise.
        pixels: The number of square pixels along the body's longest side; by default 64, or 32 in 3D.

    Example:
        >>> from scipy.ndimage import median_filter
        >>> prior = cem.Denoiser(lambda pixels: median_filter(pixels, 5))
    """

    function: Callable[[Array], ArrayLike]
    weight: float | None = field(default=None, kw_only=True)
    pixels: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(callable(self.function), "function must be a function that takes pixels and returns pixels.")
        require(
            self.unknown == "log" and not self.signed,
            'A denoiser works on log(σ/σ₀). It needs unknown = "log", and a coefficient that stays positive.',
        )
        require(isinstance(self.pixels, int | np.integer | None), f"pixels must be a whole number, not {self.pixels}.")

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        nodes = context.field
        linear = is_piecewise_linear(nodes.space) and nodes.space.mesh.ufl_cell().is_simplex
        require(linear and nodes.dimension > 1, 'A denoiser needs a ("Lagrange", 1) space on triangles or tetrahedra.')
        sides = np.ptp(np.concatenate(nodes.comm.allgather(nodes.points)), axis=0)[: nodes.dimension]
        pixel = sides.max() / (self.pixels or (64 if nodes.dimension == 2 else 32))
        grid = Grid(nodes.space, tuple(np.maximum(sides[::-1] / pixel, 1).round().astype(int)))
        # A step that the denoiser removes over one pixel then costs about what it does under total variation.
        weight = self.weight or context.automatic_weight / pixel
        pull = SquaredDistance(weight * nodes.volumes)
        plain = Regulariser(pointwise=pull, report={"weight": weight}, fixed_point=True)

        def towards_denoised(x: Array) -> Regulariser:
            pixels = np.nan_to_num(grid.to_pixels(x))
            denoised = on_root(nodes.comm, lambda: self._checked(pixels, grid.inside))
            return replace(plain, pointwise=replace(pull, centre=grid.to_nodes(denoised)))

        return [replace(plain, majorise=towards_denoised)]

    def _checked(self, pixels: Array, inside: np.ndarray) -> Array:
        found = np.asarray(self.function(pixels))
        require(
            found.dtype.kind in "fiu" and found.shape == inside.shape,
            f"The denoiser's function must return real pixels of the shape {inside.shape}, not {found.shape}.",
        )
        require(np.isfinite(found[inside]).all(), "The denoiser's function must return finite pixels, not NaN or inf.")
        return found
