"""Panels, text and a colour bar on a PyVista plotter."""

from typing import Any

import numpy as np
import pyvista as pv
from numpy.typing import ArrayLike
from vtkmodules.vtkCommonCore import VTK_FONT_FILE
from vtkmodules.vtkRenderingCore import vtkTextActor, vtkTextRenderer

from cem_fenicsx.arrays import Array
from cem_fenicsx.viz.colours import ColourScale
from cem_fenicsx.viz.lettering import legible, plain_font
from cem_fenicsx.viz.offscreen import new_plotter

INK = (0.12, 0.12, 0.12)
_BAR_WIDTH = 230
_TITLE_HEIGHT = 70
_SHADES = 255

# Left, bottom, right and top in pixels.
type Box = tuple[int, int, int, int]


class Canvas:
    """A picture `width` by `height` pixels holding `panels`, with a title above and a colour bar beside it."""

    def __init__(
        self, width: int, height: int, panels: list[Box], scale: ColourScale, label: str, *, interactive: bool
    ) -> None:
        self.size = (width + _BAR_WIDTH, height + _TITLE_HEIGHT)
        self.boxes = [*panels, (width, 0, self.size[0], height), (0, height, *self.size)]
        self.plotter = new_plotter(
            interactive=interactive, shape=(1, len(self.boxes)), border=False, window_size=list(self.size)
        )
        self.plotter.render_window.SetMultiSamples(4)
        for index, box in enumerate(self.boxes):
            self.plotter.renderers[index].viewport = tuple(np.divide(box, self.size * 2))
            self.plotter.renderers[index].SetInteractive(index < len(panels))
        shades = scale.colours(np.linspace(0, 1, _SHADES))
        self._table = pv.LookupTable(values=shades, scalar_range=(0, 1), nan_color="lightgrey")
        self._colour_bar(scale, label, height)
        self.select(len(panels) + 1)
        self.title = self.text("", (width / 2, 28), size=32)

    def set_title(self, words: str) -> None:
        """Write a title as it is typed, in a font that has its letters."""
        words, font = legible(words)
        # VTK would take $ and | for mathematics.
        vtkTextRenderer.GetInstance().SetDefaultBackend(vtkTextRenderer.FreeType)
        self.title.GetTextProperty().SetFontFile(str(font))
        self.title.SetInput(words)

    def select(self, panel: int) -> Any:
        """Make a panel the one to draw in, and return its renderer."""
        self.plotter.subplot(0, panel)
        self._box = self.boxes[panel]
        return self.plotter.renderer

    def text(self, words: str, at: ArrayLike, *, size: int = 24, colour: tuple = INK, align: str = "Centered") -> Any:
        """Write at a point (x, y, z) of the scene, or at a pixel (x, y) of the panel."""
        actor, position = vtkTextActor(), np.asarray(at, dtype=float)
        actor.SetInput(words)
        style = actor.GetTextProperty()
        style.SetFontFamily(VTK_FONT_FILE)
        style.SetFontFile(str(plain_font()))
        style.SetFontSize(size)
        style.SetColor(*colour)
        style.SetVerticalJustificationToCentered()
        getattr(style, f"SetJustificationTo{align}")()
        if len(position) == 3:
            actor.GetPositionCoordinate().SetCoordinateSystemToWorld()
        actor.GetPositionCoordinate().SetValue(*position)
        self.plotter.renderer.AddViewProp(actor)
        return actor

    def add(self, mesh: Any, *, colour: tuple | None = None, **properties: Any) -> Any:
        """Draw a mesh in one colour, or by its point array of positions on the colour bar."""
        mapper = pv.DataSetMapper(mesh)
        mapper.SetScalarVisibility(colour is None)
        mapper.SetLookupTable(self._table)
        mapper.UseLookupTableScalarRangeOn()
        mapper.InterpolateScalarsBeforeMappingOn()
        actor = pv.Actor(mapper=mapper)
        for name, value in ({"lighting": False, "color": colour or "white"} | properties).items():
            setattr(actor.prop, name, value)
        self.plotter.renderer.AddActor(actor)
        return actor

    def lines(self, segments: Array, *, width: float = 2.0, colour: tuple = INK) -> Any:
        """Draw (n, 2, 3) segments."""
        pairs = np.arange(2 * len(segments)).reshape(-1, 2)
        mesh = pv.PolyData(segments.reshape(-1, 3), lines=np.insert(pairs, 0, 2, axis=1).ravel())
        return self.add(mesh, colour=colour, line_width=width)

    def look(self, centre: ArrayLike, towards: ArrayLike, up: ArrayLike, pixel: float) -> None:
        """View the panel without perspective from a direction, so that a pixel has the given length."""
        camera, half = self.plotter.camera, pixel * (self._box[3] - self._box[1]) / 2
        camera.enable_parallel_projection()
        camera.focal_point, camera.up = tuple(np.asarray(centre)), tuple(np.asarray(up))
        camera.position = tuple(np.add(centre, 20 * half * np.asarray(towards)))
        camera.parallel_scale, camera.clipping_range = half, (half, 40 * half)

    def _colour_bar(self, scale: ColourScale, label: str, height: int) -> None:
        self.select(len(self.boxes) - 2)
        left, right, bottom, top = 15.0, 51.0, 0.1 * height, 0.9 * height
        corners = np.array([[left, bottom, 0], [right, bottom, 0], [right, top, 0], [left, top, 0]])
        bar = pv.PolyData(corners, faces=[4, 0, 1, 2, 3])
        bar.point_data["position"] = [0.0, 0.0, 1.0, 1.0]
        self.add(bar)
        segments = list(np.stack([corners, np.roll(corners, 1, axis=0)], axis=1))
        ticks = scale.ticks()
        for position, words in ticks.items():
            y = bottom + position * (top - bottom)
            segments.append(np.array([[right, y, 0], [right + 8, y, 0]]))
            self.text(words, (right + 14, y, 0), align="Left")
        self.lines(np.array(segments) + np.array([0, 0, 1]), width=1.5)
        beside = min(right + 50 + 15 * max(map(len, ticks.values()), default=0), _BAR_WIDTH - 18)
        self.text(label, (beside, height / 2, 0), size=28).GetTextProperty().SetOrientation(90)
        self.look((_BAR_WIDTH / 2, height / 2, 0), (0, 0, 1), (0, 1, 0), 1.0)
