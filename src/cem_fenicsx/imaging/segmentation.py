"""Labels for the resistive and the conductive objects of a 2D image."""

import numpy as np
from scipy import ndimage

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.parallel import Array

PIXELS = 256
RESISTIVE, CONDUCTIVE = 1, 2
# In contrast: where a candidate ends, and the least peak of an object.
_FOOT, _LEAST_PEAK = 0.08, 0.15
# An outline lies at this share of its object's peak.
_CUT = 0.55
# The least integral of an object's contrast, as a share of the body's area.
_LEAST_MASS = 0.002
# The contrast that an insulator or a metal reaches where the data resolve it.
_SOLID = 0.8


def contrast_pixels(mesh: MeshArrays, conductivity: Array, background: float) -> Array:
    """(σ − σ₀)/(σ + σ₀) at the pixel centres over the bounding box, row 0 at +y; NaN outside the body."""
    # Matplotlib is slow to import.
    from matplotlib.tri import LinearTriInterpolator, Triangulation

    require(mesh.dimension == 2, "Only a 2D image can be segmented.")
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    centres = (np.arange(PIXELS) + 0.5) / PIXELS
    x, y = ((mesh.points - low) / (high - low)).T
    triangles = Triangulation(x, y, mesh.cells)
    values = LinearTriInterpolator(triangles, conductivity / background)(*np.meshgrid(centres, centres[::-1]))
    return 1 - 2 / (1 + values.filled(np.nan))


def segment(mesh: MeshArrays, conductivity: Array, background: float) -> np.ndarray:
    """Cut each object at about half its own peak contrast. Faint or tiny ones are dropped, so there may be none.

    Where the image holds a solid, a fainter object is taken for a blurred one, and shrunk to the solid's area.
    """
    return segment_contrast(contrast_pixels(mesh, conductivity, background))


def segment_contrast(contrast: Array) -> np.ndarray:
    """The labels of `segment`, from `contrast_pixels`."""
    labels, area = np.zeros(contrast.shape, dtype=np.uint8), np.isfinite(contrast).sum()
    solids = np.nanmax(np.abs(contrast)) > _SOLID
    for label, sign in ((RESISTIVE, -1), (CONDUCTIVE, 1)):
        strength = sign * np.nan_to_num(contrast)
        regions, count = ndimage.label(strength > _FOOT)
        for number in range(1, count + 1):
            inside = np.where(regions == number, strength, 0.0)
            if inside.max() > _LEAST_PEAK and inside.sum() > _LEAST_MASS * area:
                labels[_outline(inside, inside.max() / _SOLID if solids else 1.0)] = label
    return labels


def _outline(strength: Array, share: float) -> np.ndarray:
    """The pixels of one object, or if `share` is below 1, that share of them around its core."""
    whole = strength > _CUT * strength.max()
    if share >= 1:
        return whole
    core = ndimage.gaussian_filter(strength, PIXELS / 40)
    return whole & (core > np.quantile(core[whole], 1 - share))
