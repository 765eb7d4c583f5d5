"""Pictures of a nodal field, through PyVista. Serial."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import require
from cem_fenicsx.viz.overlays import ObjectOverlay


@dataclass(frozen=True, eq=False)
class FieldView:
    """Draws nodal values on a mesh: as a plan in 2D, and in 3D as isosurfaces and slices through the strongest anomaly.

    Attributes:
        mesh: The mesh of the values.
        electrodes: A mesh whose electrode facets are drawn and numbered; it may be 3D over a 2D field.
            By default they are those of `mesh`.
        background: The value from which the colours diverge. The scale is then logarithmic if the range is
            wide and positive, and spans at least ±20 %. Without it the colours are sequential.
        label: The text of the colour bar, with the unit.
        limits: The ends of the colour bar.
        shapes: Objects with sharp outlines. They are drawn in place of the values, which still set the colours.
    """

    mesh: MeshArrays
    electrodes: MeshArrays | None = None
    background: float | None = None
    label: str = "Conductivity (S/m)"
    limits: tuple[float, float] | None = None
    shapes: ObjectOverlay | None = None

    def plot(self, values: Array, path: str | Path | None = None, title: str | None = None, ax: Any = None) -> None:
        """Draw one value a point into a file, which needs no display, or into axes, or else onto the screen."""
        if by_matplotlib(path, ax):
            self._plot_in_axes(values, path, title, ax)
        elif path is None:
            self._show(values, title)
        else:
            Image.fromarray(self.render(values, title)).save(path, format="PNG", compress_level=3, dpi=(200, 200))

    def _show(self, values: Array, title: str | None) -> None:
        with warnings.catch_warnings():
            # PyVista imports a progress bar that it does not show here, and which misses a notebook's widgets.
            warnings.filterwarnings("ignore", "IProgress not found")
            with self.scene(values[None], interactive=True) as scene:
                # It also warns if it has to fall back on a still picture.
                still = scene.canvas.plotter.notebook and not find_spec("trame")
                self._update(scene, values, title).show(jupyter_backend="static" if still else None)

    def _plot_in_axes(self, values: Array, path: str | Path | None, title: str | None, given: Any) -> None:
        from cem_fenicsx.viz.axes import axes_for, draw_field, draw_wall
        from cem_fenicsx.viz.colours import ColourScale

        with axes_for(path, given) as ax:
            if self.mesh.dimension == 2:
                scale = ColourScale.of(values, self.background, self.limits)
                draw_field(ax, self.mesh, values, scale, self.label, self.shapes)
                draw_wall(ax, self.mesh, self.electrodes or self.mesh)
            else:
                ax.imshow(self.render(values))
                ax.set_axis_off()
            if title:
                ax.set_title(title)

    def render(self, values: Array, title: str | None = None) -> NDArray[np.uint8]:
        """The picture of `plot` as a (rows, columns, 3) RGB array."""
        with self.scene(values[None]) as scene:
            return pixels(self._update(scene, values, title))

    @contextmanager
    def scene(self, frames: Array, *, interactive: bool = False) -> Iterator[Any]:
        """The layout of the picture, on a colour scale that covers all [frame, point] values."""
        # VTK is slow to import, so only a caller who draws pays for it.
        from cem_fenicsx.viz.colours import ColourScale
        from cem_fenicsx.viz.scenes import PlaneScene, SolidScene

        require(not (np.isinf(frames).any() or np.isnan(frames).all()), "The values to draw are infinite, or missing.")
        layout = PlaneScene if self.mesh.dimension == 2 else SolidScene
        scale = ColourScale.of(frames, self.background, self.limits)
        scene = layout(self.mesh, self.electrodes or self.mesh, scale, self.label, interactive=interactive)
        try:
            yield scene
        finally:
            # A notebook's view lives on after the call.
            if not scene.canvas.plotter.notebook:
                scene.canvas.plotter.close()

    def _update(self, scene: Any, values: Array, title: str | None) -> Any:
        if self.shapes is None:
            scene.show(values)
        else:
            scene.show_shapes(self.shapes)
        scene.canvas.set_title(title or "")
        return scene.canvas.plotter


def by_matplotlib(path: str | Path | None, ax: Any) -> bool:
    """Whether a picture goes into axes, or into a PDF or SVG file. A file of no such kind, and no PNG, is refused."""
    ending = ".png" if path is None else Path(path).suffix.lower()
    require(ending in (".png", ".pdf", ".svg"), f"{path}: End the name of a picture in .png, .pdf or .svg.")
    return ax is not None or ending != ".png"


def pixels(plotter: Any) -> NDArray[np.uint8]:
    """Render once; PyVista's screenshot renders several times."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

    window, data = plotter.render_window, vtkUnsignedCharArray()
    window.Render()
    width, height = window.GetSize()
    window.GetPixelData(0, 0, width - 1, height - 1, 1, data, 0)
    return vtk_to_numpy(data).reshape(height, width, 3)[::-1].copy()
