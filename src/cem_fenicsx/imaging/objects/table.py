"""What is reported of the objects: their kind, centre, size and conductivity, and their surfaces. Serial."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.geometry.facets import boundary
from cem_fenicsx.imaging.objects.outline import SOLID, Outline, facet_normals, sphere
from cem_fenicsx.imaging.objects.painting import enclosed
from cem_fenicsx.imaging.objects.regions import Region
from cem_fenicsx.imaging.objects.strength import Strength
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.parallel import Array

RESISTIVE, CONDUCTIVE = 1, 2
# Interpolation between nodes moves an edge by so many cells: a resistive one inwards, and a conductive one
# outwards for each factor e of its conductivity. That was measured on discs with a conforming mesh.
_INWARDS, _OUTWARDS = 0.12, 0.085
# A fit bends an outline by up to so many cells, in the root mean square, only to make up for the mesh.
_RIPPLE = 0.12


def _entry(sign: float, centre: Array, size: float, value: float | None, ends: Sequence[float]) -> dict[str, Any]:
    return {
        "kind": "conductive" if sign > 0 else "resistive",
        "centre": centre.tolist(),
        "size": float(size),
        "conductivity": value,
        "conductivity_range": [float(end) if np.isfinite(end) else None for end in sorted(ends)],
    }


def _ratio(contrast: float) -> float:
    return float((1 + contrast) / (1 - contrast)) if contrast < 1 else np.inf


def _resolved(outline: Outline, cell: float) -> Outline:
    """The outline without as much of its elongation, and of its other modes, as the mesh gives to a ball."""
    groups = sphere(outline.dimension).groups
    squares = np.bincount(groups, (outline.radius * outline.amplitudes) ** 2)
    kept = 1 - (_RIPPLE * cell) ** 2 / np.maximum(squares, (_RIPPLE * cell) ** 2)
    parameters = outline.parameters.copy()
    parameters[-len(groups) :] *= kept[groups]
    return replace(outline, parameters=parameters)


def describe_outlines(
    mesh: MeshArrays,
    surroundings: Array,
    found: Sequence[tuple[Outline, float, float]],
    cell: float,
    *,
    moderate: bool = False,
) -> tuple[list[dict[str, Any]], Surfaces]:
    """The table and the surfaces of fitted outlines, largest first.

    Args:
        mesh: The mesh of the image.
        surroundings: The conductivity at its nodes without the objects.
        found: Each outline, with the estimate of its log |contrast| and the standard deviation of that.
        cell: The size of the mesh's cells in m.
        moderate: Whether the surfaces' values are held below `Strength.ceiling`.
    """
    d, facets, nodes = mesh.dimension, sphere(mesh.dimension).facets, KDTree(mesh.points)
    wall, outwards = boundary(mesh.points, mesh.cells)
    middles = mesh.points[wall].mean(axis=1)
    table, parts, values, tree = [], [], [], KDTree(middles)
    found = sorted(found, key=lambda entry: -entry[0].radius)
    for index, (outline, estimate, spread) in enumerate(found):
        weakest, strongest, growth, shrink = strength = Strength.of(outline, estimate, spread, cell)
        ratio, sign = _ratio(max(outline.contrast, -SOLID) / shrink), outline.sign
        points, normals, _ = _resolved(outline, cell).surface
        shift = _OUTWARDS * np.log(ratio) * cell if sign > 0 else -min(_INWARDS * cell, 0.2 * outline.radius)
        points = outline.centre + growth ** (1 / d) * (points - outline.centre)
        points += shift * normals / np.linalg.norm(normals, axis=1, keepdims=True)
        nearest = tree.query(points)[1]
        points -= np.maximum(np.vecdot(points - middles[nearest], outwards[nearest]), 0)[:, None] * outwards[nearest]
        arms = points[facets] - outline.centre
        cones = np.vecdot(arms[:, 0], facet_normals(arms)) / d
        if cones.sum() < 0.05 * outline.size:
            continue
        centre = outline.centre + cones @ arms.sum(axis=1) / ((d + 1) * cones.sum())
        around = float(surroundings[nodes.query(centre)[1]])
        around *= np.prod([_ratio(other.contrast) for other, *_ in found[:index] if enclosed(outline, other) > 0.8])
        ends = [around * _ratio(sign * end) for end in (min(weakest / shrink, SOLID), min(strongest / shrink, 1))]
        table.append(_entry(sign, centre, cones.sum(), None if np.isinf(strongest) else float(around * ratio), ends))
        parts.append((points, facets))
        shown = min(np.exp(estimate), SOLID, strength.ceiling) / shrink
        values.append(around * (_ratio(sign * shown) if moderate else ratio))
    return table, Surfaces.joined(parts, d, values)


def describe_regions(
    mesh: MeshArrays, found: Sequence[Region], background: float
) -> tuple[list[dict[str, Any]], Surfaces]:
    """The table and the surfaces of the regions of a pixel image, whose prior decides too much of their values."""
    table, parts = [], []
    for region in found:
        corners = np.isin(mesh.cells, region.nodes).sum(axis=1)
        facets = boundary(mesh.points, mesh.cells[corners >= min(mesh.dimension, int(corners.max()))])[0]
        used, facets = np.unique(facets, return_inverse=True)
        parts.append((mesh.points[used], facets.reshape(-1, mesh.dimension)))
        ends = background, np.inf if region.contrast > 0 else 0.0
        table.append(_entry(region.contrast, region.centre, region.size, None, ends))
    return table, Surfaces.joined(parts, mesh.dimension)


def label_of(entry: dict[str, Any]) -> int:
    """The number that stands for an object's kind in a segmentation."""
    return CONDUCTIVE if entry["kind"] == "conductive" else RESISTIVE


def conductivity_words(entry: dict[str, Any]) -> str:
    """An object's conductivity in short, or the bound that the data give for it."""
    low, high = entry["conductivity_range"]
    if entry["conductivity"] is not None:
        return f"{entry['conductivity']:.3g}"
    return f"> {low:.2g}" if high is None else f"< {high:.2g}"


def table_lines(objects: Sequence[dict[str, Any]], unit: str) -> list[str]:
    """The objects as the lines of a table for the terminal, with conductivities in a `unit`."""
    if not objects:
        return ["No objects."]
    size = "Area (m²)" if len(objects[0]["centre"]) == 2 else "Volume (m³)"
    rows = [["", "Kind", "Centre (m)", size, f"Conductivity ({unit})"]]
    for number, entry in enumerate(objects, start=1):
        decimals = max(0, 2 - int(np.log10(entry["size"]) // len(entry["centre"])) - 1)
        centre = ", ".join(f"{coordinate:z.{decimals}f}" for coordinate in entry["centre"])
        measured = entry["conductivity"] is not None
        remark = "95 %: {:.3g} to {:.3g}".format(*entry["conductivity_range"]) if measured else "only a bound"
        rows.append(
            [str(number), entry["kind"], centre, f"{entry['size']:.3g}", f"{conductivity_words(entry)} ({remark})"]
        )
    if "susceptivity" in objects[0]:
        rows[0].append(f"Susceptivity ({unit})")
        for row, entry in zip(rows[1:], objects, strict=True):
            value, ends = entry["susceptivity"], entry["susceptivity_range"]
            remark = "" if None in ends else " (95 %: {:.3g} to {:.3g})".format(*ends)
            row.append(("not measured" if value is None else f"{value:.3g}") + remark)
    widths = np.max([[len(cell) for cell in row] for row in rows], axis=0)
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
