"""Fields and bodies in Matplotlib's axes, for a figure of the user's or a file for a paper. Serial."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Polygon
from matplotlib.tri import Triangulation

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.facets import boundary
from cem_fenicsx.viz.colours import ColourScale
from cem_fenicsx.viz.overlays import ObjectOverlay, markers

_INK = "0.15"
# A solid is seen from this direction, with these as the picture's right and up.
_EYE, _RIGHT = np.array([0.5, -0.75, 0.433]), np.array([0.832, 0.555, 0.0])
_SCREEN = np.column_stack([_RIGHT, np.cross(_EYE, _RIGHT)])


@contextmanager
def axes_for(path: str | Path | None, ax: Any) -> Iterator[Any]:
    """The given axes or new ones, whose figure is then saved if there is a path, or else shown if it is new."""
    require(ax is None or isinstance(ax, Axes), f"ax must be Matplotlib's axes, not {type(ax).__name__}.")
    shown = path is None and ax is None
    if shown:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").subplots()
    elif ax is None:
        ax = Figure(figsize=(4.8, 4.0), layout="constrained").subplots()
    yield ax
    if shown:
        pyplot.show()
    elif path is not None:
        try:
            ax.figure.figure.savefig(path, dpi=300, bbox_inches="tight")
        except OSError as error:
            raise InputError(f"{path}: the picture cannot be written ({error.strerror}).") from None


def draw_field(
    ax: Any, mesh: MeshArrays, values: Array, scale: ColourScale, label: str, shapes: ObjectOverlay | None = None
) -> None:
    """Colour a 2D mesh by nodal values, or by the `shapes` that stand for them, and add a colour bar."""
    colours = ListedColormap(scale.colours(np.linspace(0, 1, 512)) / 255)
    key = ScalarMappable((LogNorm if scale.logarithmic else Normalize)(scale.low, scale.high, clip=True), colours)
    triangles = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.cells)
    # Thousands of shaded triangles make a large file, in which viewers show seams. So they alone are pixels.
    shading = {"shading": "gouraud", "cmap": colours, "norm": key.norm, "rasterized": True}
    ax.tripcolor(triangles, values if shapes is None else shapes.behind, **shading)
    for shape in shapes.objects if shapes else ():
        colour = key.to_rgba(np.array([shape.value]))[0]
        outline = Polygon.make_compound_path(*(Polygon([*loop, loop[0]], closed=True) for loop in shape.loops()))
        ax.add_patch(PathPatch(outline, facecolor=colour, edgecolor=_INK, linewidth=0.6))
        ink = "white" if colour[:3].mean() < 0.5 else _INK
        ax.text(*shape.inner_point(), shape.words, color=ink, ha="center", va="center", fontsize="x-small")
    bar, ticks = ax.figure.colorbar(key, ax=ax, label=label, shrink=0.85), scale.ticks()
    bar.set_ticks([scale.value(position) for position in ticks], labels=list(ticks.values()))
    bar.minorticks_off()


def draw_wall(ax: Any, mesh: MeshArrays, electrodes: MeshArrays) -> None:
    """Draw a 2D mesh's outline and its numbered electrodes, on axes in m."""
    ax.add_collection(LineCollection([*mesh.points[boundary(mesh.points, mesh.cells)[0]]], colors=_INK, linewidths=0.6))
    places: dict[tuple[float, ...], Any] = {}
    for marker in markers(mesh, electrodes):
        ax.add_collection(LineCollection([*marker.corners], colors=_INK, linewidths=2.5, capstyle="round"))
        if marker.corners.shape[1] == 1:
            ax.plot(*marker.anchor, "o", color=_INK, markersize=3)
        # Electrodes above one another share a place, which shows the first one's number.
        places.setdefault(tuple((100 * marker.anchor / np.ptp(mesh.points)).round()), marker)
    for marker in places.values():
        _number(ax, marker.number, marker.anchor, marker.direction)
    margin = 0.09 * np.ptp(mesh.points, axis=0).max()
    xlim, ylim = zip(mesh.points.min(axis=0) - margin, mesh.points.max(axis=0) + margin, strict=True)
    ax.set(aspect="equal", xlim=xlim, ylim=ylim, xlabel="x (m)", ylabel="y (m)")


def _number(ax: Any, number: int, place: Array, direction: Array) -> None:
    ax.annotate(number, place, 8 * direction, textcoords="offset points", ha="center", va="center", fontsize="x-small")


def draw_body(ax: Any, mesh: MeshArrays) -> None:
    """Draw the cells of a 2D body, or the near side of a solid, with its electrodes."""
    if mesh.dimension == 2:
        ax.triplot(Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.cells), color="0.65", linewidth=0.25)
        draw_wall(ax, mesh, mesh)
        return
    facets, normals = boundary(mesh.points, mesh.cells)
    covered = set(map(frozenset, mesh.electrode_facets.tolist()))
    near = np.flatnonzero(normals @ _EYE > 0)
    near = near[np.argsort(mesh.points[facets[near]].mean(axis=1) @ _EYE)]
    tints = [(0.95, 0.65, 0.2) if frozenset(facet) in covered else (0.95,) * 3 for facet in facets[near].tolist()]
    lit = np.array(tints) * (0.75 + 0.25 * normals[near] @ _EYE)[:, None]
    ax.add_collection(PolyCollection(mesh.points[facets[near]] @ _SCREEN, fc=lit, ec=0.7 * lit, linewidths=0.15))
    for marker in markers(mesh, mesh):
        if marker.direction @ _EYE > 0.1:
            _number(ax, marker.number, marker.corners.mean(axis=(0, 1)) @ _SCREEN, np.zeros(2))
    ax.autoscale()
    ax.set_aspect("equal")
    ax.set_axis_off()
