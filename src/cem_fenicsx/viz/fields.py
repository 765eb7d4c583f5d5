"""Pictures and animations of a nodal field, through PyVista. Serial."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.parallel import Array
from cem_fenicsx.viz.offscreen import check_offscreen

__all__ = ["animate_fields", "check_offscreen", "plot_field", "render_field"]

_CONDUCTIVITY = "Conductivity (S/m)"
# Pillow holds every frame of a GIF in memory.
_ANIMATION_PIXELS = 4e8


def plot_field(
    mesh: MeshArrays,
    values: ArrayLike,
    *,
    electrodes: MeshArrays | None = None,
    label: str = _CONDUCTIVITY,
    title: str | None = None,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    path: str | Path | None = None,
) -> None:
    """Draw a field: a plan in 2D, and in 3D isosurfaces and slices through the strongest anomaly.

    Args:
        mesh: The mesh of the field.
        values: One a point of `mesh`.
        electrodes: A mesh whose electrode facets are drawn and numbered; it may be 3D over a 2D field.
            By default those of `mesh`.
        label: Of the colour bar, with the unit.
        title: Above the picture.
        background: The value from which the colours diverge. The scale is then logarithmic if the range is
            wide and positive, and spans at least ±20 %. Without it the colours are sequential.
        limits: The ends of the colour bar.
        path: The PNG file to write, for which no display is needed. Without it the picture is shown.
    """
    if path is not None:
        if Path(path).suffix.lower() != ".png":
            raise InputError(f"{path}: A field is drawn as a PNG file. End the name in .png.")
        pixels = render_field(
            mesh, values, electrodes=electrodes, label=label, title=title, background=background, limits=limits
        )
        Image.fromarray(pixels).save(path, format="PNG", compress_level=3, dpi=(200, 200))
        return
    frames = _checked(mesh, np.asarray(values)[None])
    with _scene(mesh, frames, electrodes, label, background, limits, interactive=True) as scene:
        _update(scene, frames[0], title).show()


def render_field(
    mesh: MeshArrays,
    values: ArrayLike,
    *,
    electrodes: MeshArrays | None = None,
    label: str = _CONDUCTIVITY,
    title: str | None = None,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
) -> NDArray[np.uint8]:
    """The picture of `plot_field` as a (rows, columns, 3) RGB array."""
    frames = _checked(mesh, np.asarray(values)[None])
    with _scene(mesh, frames, electrodes, label, background, limits) as scene:
        return _pixels(_update(scene, frames[0], title))


def animate_fields(
    mesh: MeshArrays,
    frames: ArrayLike,
    *,
    path: str | Path,
    electrodes: MeshArrays | None = None,
    label: str = _CONDUCTIVITY,
    titles: Sequence[str] | None = None,
    background: float | None = None,
    limits: tuple[float, float] | None = None,
    frames_per_second: float = 5.0,
) -> None:
    """Write [frame, point] values as a GIF on one colour scale. The rest is as in `plot_field`."""
    fields = _checked(mesh, frames)
    names = [f"Frame {number + 1}" for number in range(len(fields))] if titles is None else titles
    if len(names) != len(fields) or not frames_per_second > 0:
        raise InputError(f"Give one title for each of the {len(fields)} frames, and a positive frame rate.")
    with _scene(mesh, fields, electrodes, label, background, limits) as scene:
        shrink = min(0.6, np.sqrt(_ANIMATION_PIXELS / len(fields) / np.prod(scene.canvas.size)))
        width, height = (round(shrink * side) for side in scene.canvas.size)
        images: list[Image.Image] = []
        for values, name in zip(fields, names, strict=True):
            image = Image.fromarray(_pixels(_update(scene, values, name)))
            image = image.resize((width, height), Image.Resampling.HAMMING)
            images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE))
    duration = max(20, round(1000 / frames_per_second))
    images[0].save(path, format="GIF", save_all=True, append_images=images[1:], duration=duration, loop=0)


def _checked(mesh: MeshArrays, frames: ArrayLike) -> Array:
    fields = np.asarray(frames, dtype=np.float64)
    if fields.ndim != 2 or fields.shape[1] != len(mesh.points):
        raise InputError(
            f"A frame has shape {fields.shape[1:]}, but the mesh has {len(mesh.points)} points. Give one value a point."
        )
    if np.isinf(fields).any() or np.isnan(fields).all():
        raise InputError("The values to draw are infinite, or all missing.")
    return fields


@contextmanager
def _scene(
    mesh: MeshArrays,
    frames: Array,
    electrodes: MeshArrays | None,
    label: str,
    background: float | None,
    limits: tuple[float, float] | None,
    *,
    interactive: bool = False,
) -> Iterator[Any]:
    # VTK is slow to import, so only a caller who draws pays for it.
    from cem_fenicsx.viz.colours import ColourScale
    from cem_fenicsx.viz.scenes import Plan, Solid

    electrodes = mesh if electrodes is None else electrodes
    if electrodes.dimension < mesh.dimension:
        raise InputError("The electrodes of a 2D body cannot be drawn on a 3D field.")
    layout = Plan if mesh.dimension == 2 else Solid
    scene = layout(mesh, electrodes, ColourScale.of(frames, background, limits), label, interactive=interactive)
    try:
        yield scene
    finally:
        # A notebook's view lives on after the call.
        if not scene.canvas.plotter.notebook:
            scene.canvas.plotter.close()


def _update(scene: Any, values: Array, title: str | None) -> Any:
    scene.show(values)
    scene.canvas.title.SetInput(title or "")
    return scene.canvas.plotter


def _pixels(plotter: Any) -> NDArray[np.uint8]:
    """Render once; PyVista's screenshot renders several times."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

    window, data = plotter.render_window, vtkUnsignedCharArray()
    window.Render()
    width, height = window.GetSize()
    window.GetPixelData(0, 0, width - 1, height - 1, 1, data, 0)
    return vtk_to_numpy(data).reshape(height, width, 3)[::-1].copy()
