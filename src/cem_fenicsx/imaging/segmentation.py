"""The objects of an image as labels: on pixels in 2D or at the nodes in 3D."""

from collections.abc import Sequence

import numpy as np
import scipy

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import require
from cem_fenicsx.imaging.objects.outline import facet_normals
from cem_fenicsx.imaging.objects.painting import coverage, nearby
from cem_fenicsx.imaging.objects.regions import CUT, FOOT, LEAST_MASS, LEAST_PEAK, RIPPLE, objects_in
from cem_fenicsx.imaging.surfaces import Surfaces

RESISTIVE, CONDUCTIVE = 1, 2
PIXELS = 256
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


def segment(mesh: MeshArrays, conductivity: Array, background: float, *, rings: bool = False) -> np.ndarray:
    """Cut each object at about half its own peak contrast. Faint or tiny ones are dropped, so there may be none.

    Where the image holds a solid, a fainter object is taken for a blurred one, and shrunk to the solid's area.
    An image that `rings`, as a linear one does, has no objects but its strong ones.
    """
    if mesh.dimension == 3:
        labels = np.zeros(len(conductivity), dtype=np.uint8)
        for region in objects_in(mesh, 1 - 2 / (1 + conductivity / background), rings=rings):
            labels[region.nodes] = CONDUCTIVE if region.contrast > 0 else RESISTIVE
        return labels
    contrast = contrast_pixels(mesh, conductivity, background)
    least = max(LEAST_PEAK, RIPPLE * np.nanmax(np.abs(contrast)) * rings)
    labels, area = np.zeros(contrast.shape, dtype=np.uint8), np.isfinite(contrast).sum()
    solids = np.nanmax(np.abs(contrast)) > _SOLID
    for label, sign in ((RESISTIVE, -1), (CONDUCTIVE, 1)):
        strength = sign * np.nan_to_num(contrast)
        regions, count = scipy.ndimage.label(strength > FOOT)
        for number in range(1, count + 1):
            inside = np.where(regions == number, strength, 0.0)
            if inside.max() > least and inside.sum() > LEAST_MASS * area:
                labels[_outline(inside, inside.max() / _SOLID if solids else 1.0)] = label
    return labels


def fill(mesh: MeshArrays, surfaces: Surfaces, kinds: Sequence[int]) -> np.ndarray:
    """The labels of what lies within fitted outlines, of which each has a label among the `kinds`."""
    low, high, points = mesh.points.min(axis=0), mesh.points.max(axis=0), mesh.points
    if mesh.dimension == 2:
        centres = (np.arange(PIXELS) + 0.5) / PIXELS
        points = low + (high - low) * np.stack(np.meshgrid(centres, centres[::-1]), axis=-1).reshape(-1, 2)
    labels = np.zeros(len(points), dtype=np.uint8)
    for index, kind in enumerate(kinds):
        corners = surfaces.corners(index)
        near, reach = nearby(points, np.concatenate(corners), 0.0), np.median(np.ptp(corners, axis=1).max(axis=1))
        labels[near[coverage(points[near], corners.mean(axis=1), facet_normals(corners), reach)[:, 0] > 0.5]] = kind
    return labels.reshape(PIXELS, PIXELS) if mesh.dimension == 2 else labels


def _outline(strength: Array, share: float) -> np.ndarray:
    """The pixels of one object, or if `share` is below 1, that share of them around its core."""
    whole = strength > CUT * strength.max()
    if share >= 1:
        return whole
    core = scipy.ndimage.gaussian_filter(strength, PIXELS / 40)
    return whole & (core > np.quantile(core[whole], 1 - share))
