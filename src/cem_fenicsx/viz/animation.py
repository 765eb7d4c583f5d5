"""Animations of a nodal field, as GIF files on one colour scale. Serial."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.viz.fields import FieldView, pixels
from cem_fenicsx.viz.lettering import legible

_FRAME_MILLISECONDS = 200
_SHRINK = 0.5
# A GIF has 256 colours: these shades of the colour bar, and greys.
_SHADES = 200


def most_frames(view: FieldView) -> int:
    """How many frames are worth animating. Each one of a 3D body has to be rendered."""
    return 150 if view.mesh.dimension == 2 else 20


def animate(view: FieldView, frames: Array, path: str | Path, titles: Sequence[str]) -> None:
    """Write [frame, point] values as a GIF, with a title for each frame."""
    with view.scene(frames) as scene:
        size = round(_SHRINK * scene.canvas.size[0]), round(_SHRINK * scene.canvas.size[1])
        images = list((_painted if view.mesh.dimension == 2 else _rendered)(scene, frames, titles, size))
    options = {"duration": _FRAME_MILLISECONDS, "loop": 0, "optimize": False}
    images[0].save(path, format="GIF", save_all=True, append_images=images[1:], **options)


def _render(scene: Any, values: Array, title: str, size: tuple[int, int]) -> Image.Image:
    scene.show(values)
    scene.canvas.set_title(title)
    return Image.fromarray(pixels(scene.canvas.plotter)).resize(size, Image.Resampling.HAMMING)


def _rendered(scene: Any, frames: Array, titles: Sequence[str], size: tuple[int, int]) -> Iterator[Image.Image]:
    for values, title in zip(frames, titles, strict=True):
        image = _render(scene, values, title, size)
        yield image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


def _painted(scene: Any, frames: Array, titles: Sequence[str], size: tuple[int, int]) -> Iterator[Image.Image]:
    """Render the plan once, and then only recolour the body's pixels, which is twenty times faster."""
    greys = np.linspace(0, 255, 256 - _SHADES)[:, None].repeat(3, axis=1)
    palette = Image.new("P", (1, 1))
    palette.putpalette(
        np.vstack([scene.scale.colours(np.linspace(0, 1, _SHADES))[:, :3], greys]).astype("u1").tobytes()
    )
    plain = _render(scene, np.full(frames.shape[1], scene.scale.low), "", size)
    # What is drawn over the body, such as electrodes, has another colour than the end of the bar.
    uncovered = np.abs(np.asarray(plain, int) - scene.scale.colours(np.zeros(1))[0, :3]).max(axis=2) < 4
    inside, interpolation = _interpolation(scene, uncovered)
    base = plain.quantize(palette=palette, dither=Image.Dither.NONE)
    white = np.asarray(plain).min(axis=2) == 255
    for values, title in zip(frames, titles, strict=True):
        # Pillow's search of the palette is too coarse to find pure white.
        indices = np.where(white, np.uint8(255), np.asarray(base))
        indices.flat[inside] = np.rint((_SHADES - 1) * (interpolation @ np.clip(scene.scale.position(values), 0, 1)))
        image = base.copy()
        image.frombytes(indices.tobytes())
        words, font = legible(title)
        ImageDraw.Draw(image).text((0.4 * size[0], 20), words, _SHADES, ImageFont.truetype(font, 16), anchor="mm")
        yield image


def _interpolation(scene: Any, chosen: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The flat indices of those `chosen` pixels that lie in the mesh, and the matrix from nodal values to theirs."""
    from matplotlib.tri import Triangulation

    renderer, corners = scene.canvas.plotter.renderers[0], []
    for point in ((0, 0, 0, 1), (1, 1, 0, 1)):
        renderer.SetWorldPoint(*point)
        renderer.WorldToDisplay()
        corners.append(np.array(renderer.GetDisplayPoint()[:2]))
    points, cells = _SHRINK * (corners[0] + scene.mesh.points * (corners[1] - corners[0])), scene.mesh.cells
    rows, columns = np.nonzero(chosen)
    centres = np.column_stack([columns + 0.5, len(chosen) - rows - 0.5, np.ones(len(rows))])
    found = np.asarray(Triangulation(points[:, 0], points[:, 1], cells).get_trifinder()(*centres.T[:2]))
    inside, found = found >= 0, found[found >= 0]
    to_weights = np.linalg.inv(np.concatenate([points[cells], np.ones((len(cells), 3, 1))], axis=2))
    weights = np.einsum("pk,pkc->pc", centres[inside], to_weights[found])
    entries = weights.ravel(), cells[found].ravel(), 3 * np.arange(len(found) + 1)
    return np.flatnonzero(chosen)[inside], sparse.csr_array(entries, shape=(len(found), len(points)))
