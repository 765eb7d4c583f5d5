"""Pictures of a nodal field, through PyVista. Serial."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import require
from cem_fenicsx.viz.shapes import Shapes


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
    shapes: Shapes | None = None

    def plot(self, values: Array, path: str | Path | None = None, title: str | None = None) -> None:
        """Draw one value a point into a PNG file, which needs no display, or without a path onto the screen."""
        if path is None:
            with self.scene(values[None], interactive=True) as scene:
                self._update(scene, values, title).show()
            return
        require(Path(path).suffix.lower() == ".png", f"{path}: A field is drawn as a PNG file. End the name in .png.")
        Image.fromarray(self.render(values, title)).save(path, format="PNG", compress_level=3, dpi=(200, 200))

    def render(self, values: Array, title: str | None = None) -> NDArray[np.uint8]:
        """The picture of `plot` as a (rows, columns, 3) RGB array."""
        with self.scene(values[None]) as scene:
            return pixels(self._update(scene, values, title))

    @contextmanager
    def scene(self, frames: Array, *, interactive: bool = False) -> Iterator[Any]:
        """The layout of the picture, on a colour scale that covers all [frame, point] values."""
        # VTK is slow to import, so only a caller who draws pays for it.
        from cem_fenicsx.viz.colours import ColourScale
        from cem_fenicsx.viz.scenes import Plan, Solid

        require(not (np.isinf(frames).any() or np.isnan(frames).all()), "The values to draw are infinite, or missing.")
        layout, scale = (
            Plan if self.mesh.dimension == 2 else Solid,
            ColourScale.of(frames, self.background, self.limits),
        )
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


def pixels(plotter: Any) -> NDArray[np.uint8]:
    """Render once; PyVista's screenshot renders several times."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

    window, data = plotter.render_window, vtkUnsignedCharArray()
    window.Render()
    width, height = window.GetSize()
    window.GetPixelData(0, 0, width - 1, height - 1, 1, data, 0)
    return vtk_to_numpy(data).reshape(height, width, 3)[::-1].copy()
