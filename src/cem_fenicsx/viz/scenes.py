"""The layout of a field's picture: a plan in 2D, and a view with three slices in 3D."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.tri import Triangulation
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import boundary
from cem_fenicsx.viz.canvas import INK, Canvas
from cem_fenicsx.viz.colours import ColourScale
from cem_fenicsx.viz.overlays import Marker, ObjectOverlay, Shape, markers

_GREY = (0.55, 0.55, 0.55)
_SIDE = 1002
_SLICE_WIDTH = 430
_SHADING = {"lighting": True, "interpolation": "phong", "ambient": 0.3, "diffuse": 0.8}


def _in_space(points: Array) -> Array:
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], axis=-1)


def _triangles(corners: Array) -> Any:
    return pv.PolyData.from_regular_faces(corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(-1, 3))


def _rim(surface: Any, *, creases: bool = False) -> Any:
    return surface.extract_feature_edges(
        50, non_manifold_edges=False, manifold_edges=False, feature_edges=creases, clear_data=True
    )


class _Scene:
    """What both layouts share. They give the body the size 1, since VTK's tolerances are absolute."""

    canvas: Canvas

    def __init__(self, mesh: MeshArrays, electrodes: MeshArrays, scale: ColourScale) -> None:
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        self.centre, self.unit, self.scale = (low + high) / 2, float((high - low).max()), scale
        self.extent = (high - low) / self.unit
        self.mesh = replace(mesh, points=(mesh.points - self.centre) / self.unit)
        shift = _in_space(self.centre)[: electrodes.dimension]
        self.markers = markers(self.mesh, replace(electrodes, points=(electrodes.points - shift) / self.unit))

    def _colour(self, shape: Shape, strength: float = 1.0) -> tuple[float, ...]:
        """The colour of a shape's value or, with a `strength` below 1, a paler one."""
        middle = self.scale.position(shape.value if self.scale.background is None else self.scale.background)
        position = middle + strength * (self.scale.position(shape.value) - middle)
        return tuple(self.scale.colours(np.clip([position], 0, 1))[0, :3] / 255)


class PlaneScene(_Scene):
    """A 2D field with its outline, electrodes and a scale bar."""

    def __init__(
        self, mesh: MeshArrays, electrodes: MeshArrays, scale: ColourScale, label: str, *, interactive: bool
    ) -> None:
        super().__init__(mesh, electrodes, scale)
        pixel = 1 / (_SIDE - 180)
        width, height = (max(round(side / pixel) + 180, 500) for side in self.extent)
        canvas = self.canvas = Canvas(width, height, [(0, 0, width, height)], scale, label, interactive=interactive)
        canvas.select(0)
        points = _in_space(self.mesh.points)
        self.surface = pv.PolyData.from_regular_faces(points, mesh.cells)
        self.surface.point_data["position"] = np.zeros(len(points))
        canvas.add(self.surface)
        lift = np.array([0, 0, 0.01])
        canvas.lines(points[boundary(self.mesh.points, mesh.cells)[0]] + lift, width=1.5)
        if self.markers:
            bands = np.concatenate([self._band(marker, 9 * pixel) for marker in self.markers])
            canvas.add(_triangles(_in_space(bands) + lift), colour=INK)
            self._numbers(pixel)
        decade = 10 ** np.floor(np.log10(self.unit / 5))
        bar = max(step * decade for step in (1, 2, 5) if step * decade <= self.unit / 4.99)
        start = np.array([(30 - width / 2) * pixel, (22 - height / 2) * pixel, 0])
        end = start + np.array([bar / self.unit, 0, 0])
        canvas.lines(np.array([[start, end]]), width=4)
        canvas.text(f"{bar:g} m", end + np.array([10 * pixel, 0, 0]), size=22, align="Left")
        canvas.look((0, 0, 0), (0, 0, 1), (0, 1, 0), pixel)

    @staticmethod
    def _band(marker: Marker, thickness: float) -> Array:
        """Triangles that thicken an electrode outwards. A wall's triangle is seen edge-on. A point is a dot."""
        if marker.corners.shape[1] == 1:
            rim = 0.7 * thickness * np.exp(2j * np.pi * np.arange(17) / 16)[:, None].view(float)
            return marker.anchor + np.stack([0 * rim[1:], rim[:-1], rim[1:]], axis=1)
        starts, ends = marker.corners, np.roll(marker.corners, 1, axis=1)
        along = ends - starts
        along /= np.maximum(np.linalg.norm(along, axis=2, keepdims=True), 1e-12)
        out = along[..., ::-1] * (1, -1)
        out *= thickness * np.sign(np.vecdot(out, marker.normals[:, None]))[..., None]
        # A small overlap closes the wedges between the facets of a curved electrode.
        starts, ends = starts - 0.06 * thickness * along, ends + 0.06 * thickness * along
        halves = [starts, ends, ends + out], [starts, ends + out, starts + out]
        return np.concatenate([np.stack(half, axis=2).reshape(-1, 3, 2) for half in halves])

    def _numbers(self, pixel: float) -> None:
        size = 26 if len(self.markers) <= 32 else 19 if len(self.markers) <= 64 else 13
        # Electrodes above one another share a place.
        places: list[tuple[Marker, list[str]]] = []
        for marker in self.markers:
            near = (names for other, names in places if np.linalg.norm(other.anchor - marker.anchor) < 8 * pixel)
            names = next(near, None)
            if names is None:
                places.append((marker, names := []))
            names.append(str(marker.number))
        for marker, names in places:
            words = ", ".join(names) if len(names) < 3 else f"{names[0]}, …"
            letter = size if len(names) == 1 and marker.direction.any() else min(size, 19)
            clearance = 16 + letter * np.abs(marker.direction) @ (0.32 * len(words), 0.5)
            self.canvas.text(words, _in_space(marker.anchor + clearance * pixel * marker.direction), size=letter)

    def show(self, values: Array) -> None:
        """Colour the plan by nodal values."""
        self.surface.point_data["position"] = self.scale.position(values)

    def show_shapes(self, shapes: ObjectOverlay) -> None:
        """Fill each outline with its colour, and write its value on it."""
        self.show(shapes.behind)
        for index, shape in enumerate(shapes.objects, start=1):
            points = np.column_stack(
                [(shape.points - self.centre) / self.unit, np.full(len(shape.points), index / 2e3)]
            )
            # Delaunay's triangles that lie inside fill even an outline that touches itself.
            cells = Triangulation(points[:, 0], points[:, 1]).triangles
            inside = shape.contains(shape.points[cells].mean(axis=1))
            self.canvas.add(_triangles(points[cells[inside]]), colour=(colour := self._colour(shape)))
            self.canvas.lines(points[shape.facets] + (0, 0, 1e-4), width=1.5)
            if np.ptp(points[:, :2], axis=0).min() > 0.08:
                place = np.append((shape.inner_point() - self.centre) / self.unit, points[0, 2])
                self.canvas.text(shape.words, place, size=21, colour=INK if sum(colour) > 1.6 else (1, 1, 1))


class SolidScene(_Scene):
    """A 3D field: isosurfaces inside a see-through wall, and slices through the strongest anomaly."""

    def __init__(
        self, mesh: MeshArrays, electrodes: MeshArrays, scale: ColourScale, label: str, *, interactive: bool
    ) -> None:
        super().__init__(mesh, electrodes, scale)
        width, third = _SIDE + _SLICE_WIDTH, _SIDE // 3
        slices = [(_SIDE, row * third, width, (row + 1) * third) for row in range(3)]
        canvas = self.canvas = Canvas(
            width, _SIDE, [*slices, (0, 0, _SIDE, _SIDE)], scale, label, interactive=interactive
        )
        points = self.mesh.points
        self.grid = pv.UnstructuredGrid({pv.CellType.TETRA: mesh.cells}, points)
        self.changing: list[tuple[int, Any]] = []
        facets, normals = boundary(points, mesh.cells)
        arms = points[facets[:, 1:]] - points[facets[:, :1]]
        inward = np.vecdot(np.cross(arms[:, 0], arms[:, 1]), normals) < 0
        wall = pv.PolyData.from_regular_faces(points, np.where(inward[:, None], facets[:, ::-1], facets))

        canvas.select(3)
        towards = np.array([0.47, -0.75, 0.465])
        right = np.cross((0, 0, 1), towards) / np.linalg.norm(towards[:2])
        up = np.cross(towards, right)
        pixel = 2 * np.abs(points @ np.column_stack([right, up])).max() / (_SIDE - 190)
        canvas.add(wall, colour=(0.6, 0.68, 0.75), opacity=0.09)
        if (creases := _rim(wall, creases=True)).n_cells:
            canvas.add(creases, colour=_GREY, line_width=1.5)
        for marker in self.markers:
            front = marker.direction @ towards >= 0
            if marker.corners.shape[1] == 1:
                canvas.add(pv.Sphere(5 * pixel, marker.anchor), colour=INK if front else _GREY)
                canvas.text(
                    str(marker.number), marker.anchor + 20 * pixel * up, size=17, colour=INK if front else _GREY
                )
                continue
            patch = _triangles(marker.corners + 0.002 * marker.normals[:, None])
            canvas.add(patch, colour=(0.35, 0.35, 0.35), opacity=0.13 if front else 0.05)
            rim = _rim(_triangles(marker.corners).clean())
            canvas.add(rim, colour=(0.35,) * 3 if front else (0.8,) * 3, line_width=1.2)
            canvas.text(str(marker.number), marker.anchor, size=22 if front else 17, colour=INK if front else _GREY)
        origin = -(_SIDE / 2 - 60) * pixel * right - (_SIDE / 2 - 60) * pixel * up
        for axis, name in zip(np.eye(3), "xyz", strict=True):
            canvas.lines(np.array([[origin, origin + 45 * pixel * axis]]))
            canvas.text(name, origin + 64 * pixel * axis, size=22)
        canvas.look((0, 0, 0), towards, (0, 0, 1), pixel)

    def show(self, values: Array) -> None:
        """Replace the isosurfaces and slices."""
        for panel, actor in self.changing:
            self.canvas.select(panel).RemoveViewProp(actor)
        self.changing.clear()
        usual = float(np.nanmedian(values)) if self.scale.background is None else self.scale.background
        positions, middle = self.scale.position(values), float(self.scale.position(usual))
        self.grid.point_data["position"] = positions
        deviation = np.nan_to_num(positions - middle)
        strongest = np.abs(deviation).max()
        # A flat image has no anomaly to aim at.
        visible = strongest > 0.1
        self._isosurfaces(deviation, middle, max(0.35 * strongest, 0.1))
        self._slices(self._anomaly(deviation) if visible else np.zeros(3))

    def show_shapes(self, shapes: ObjectOverlay) -> None:
        """Draw the surfaces, and slices through the largest."""
        self.grid.point_data["position"] = self.scale.position(shapes.behind)
        skins = [pv.PolyData.from_regular_faces((s.points - self.centre) / self.unit, s.facets) for s in shapes.objects]
        self.canvas.select(3)
        for skin, shape in zip(skins, shapes.objects, strict=True):
            self.canvas.add(skin.compute_normals(), colour=self._colour(shape, 0.75), **_SHADING)
        self.canvas.text(", ".join(shape.words for shape in shapes.objects[:6]), (_SIDE / 2, 28), size=22)
        focus = skins[0].points.mean(axis=0)
        self._slices(focus)
        for panel, towards in enumerate(np.diag([1.0, -1.0, 1.0])):
            self.canvas.select(panel)
            for index, (skin, shape) in enumerate(zip(skins, shapes.objects, strict=True), start=1):
                if (rim := skin.slice(normal=towards, origin=focus)).n_cells:
                    rim = rim.translate(0.002 * index * towards)
                    corners = rim.points[rim.lines.reshape(-1, 3)[:, 1:]]
                    fan = np.insert(corners, 0, rim.points.mean(axis=0), axis=1)
                    self.canvas.add(_triangles(fan), colour=self._colour(shape))
                    self.canvas.lines(corners + 0.001 * towards, width=1.5)

    def _anomaly(self, deviation: Array) -> Array:
        """The centre of the region around the peak where the deviation is at least half of the peak's."""
        peak = np.abs(deviation).argmax()
        strong = deviation / deviation[peak] >= 0.5
        region, cells = np.arange(len(deviation)) == peak, self.mesh.cells
        cells = cells[strong[cells].any(axis=1)]
        size = 0
        while region.sum() > size:
            size = region.sum()
            region[cells[region[cells].any(axis=1)]] = True
            region &= strong
        return np.average(self.mesh.points[region], axis=0, weights=deviation[region] ** 2)

    def _isosurfaces(self, deviation: Array, middle: float, least: float) -> None:
        self.canvas.select(3)
        levels = []
        for peak in (deviation.min(), deviation.max()):
            if abs(peak) < least:
                continue
            level = middle + peak / 2
            inside = self.grid.clip_scalar(scalars="position", value=level, invert=bool(peak < 0))
            skin = vtkGeometryFilter()
            skin.SetInputData(inside)
            skin.Update()
            surface = pv.wrap(skin.GetOutput()).compute_normals(split_vertices=True, feature_angle=60)
            colour = self.scale.colours(np.clip([middle + 0.75 * peak], 0, 1))[0, :3] / 255
            self.changing.append((3, self.canvas.add(surface, colour=tuple(colour), **_SHADING)))
            levels.append(f"{self.scale.value(level):.3g}")
        if levels:
            caption = f"Isosurface{'s' * (len(levels) - 1)} at {' and '.join(levels)}"
            self.changing.append((3, self.canvas.text(caption, (_SIDE / 2, 28), size=22)))

    def _slices(self, focus: Array) -> None:
        canvas, axes = self.canvas, np.eye(3)
        focus = np.clip(focus, -0.495 * self.extent, 0.495 * self.extent)
        pixel = max(self.extent[:2].max() / (_SLICE_WIDTH - 80), self.extent[1:].max() / (_SIDE // 3 - 60))
        for normal, (right, up) in enumerate([(1, 2), (0, 2), (0, 1)]):
            canvas.select(normal)
            towards = np.cross(axes[right], axes[up])
            cut = self.grid.slice(normal=axes[normal], origin=focus)
            level = round(focus[normal] + self.centre[normal] / self.unit, 4) * self.unit + 0.0
            heading = f"{'xyz'[normal]} = {level:.3g} m".replace("-", "−")
            heading += f"   ({'xyz'[right]} →, {'xyz'[up]} ↑)"
            actors = [canvas.text(heading, (self.extent[up] / 2 + 22 * pixel) * axes[up], size=21)]
            if cut.n_cells:
                rim = _rim(cut).translate(0.01 * towards)
                actors += [canvas.add(cut), canvas.add(rim, colour=INK, line_width=1.5)]
            self.changing += [(normal, actor) for actor in actors]
            canvas.look(18 * pixel * axes[up], towards, axes[up], pixel)
