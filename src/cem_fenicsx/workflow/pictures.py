"""The pictures of a result. Serial."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.objects import conductivity_words, inverted, other_readings
from cem_fenicsx.viz.curves import plot_fit
from cem_fenicsx.viz.fields import FieldView, by_matplotlib
from cem_fenicsx.viz.lettering import add_remark, add_warnings
from cem_fenicsx.viz.overlays import ObjectOverlay, Shape
from cem_fenicsx.viz.renderer import draw, meanwhile

_UNCERTAINTY = "Standard deviation (% of max(σ, background))"


def conductivity_view(stored: files.Stored, summary: dict[str, Any]) -> FieldView:
    """How a result's conductivity is drawn."""
    label = "Sheet conductance (S)" if summary.get("conductivity_unit") == "S" else "Conductivity (S/m)"
    return FieldView(stored.mesh, stored.electrodes, summary["background"], label=label)


def _shapes(stored: files.Stored, summary: dict[str, Any]) -> ObjectOverlay | None:
    """The outlined objects with their conductivities, if the image has any."""
    if stored.surfaces is None or not stored.outlined:
        return None
    objects = []
    for index, entry in enumerate(summary["objects"]):
        used, facets = np.unique(stored.surfaces.facets[stored.surfaces.objects == index], return_inverse=True)
        value, words = stored.surfaces.values[index], conductivity_words(entry)
        objects.append(Shape(stored.surfaces.points[used], facets.reshape(-1, stored.mesh.dimension), value, words))
    return ObjectOverlay(
        objects, stored.fields.get("surroundings", np.full(len(stored.mesh.points), summary["background"]))
    )


def _susceptive_shapes(stored: files.Stored, summary: dict[str, Any]) -> ObjectOverlay | None:
    """The same with their susceptivities. Unless the outlines were given phases, only the pixels hold those."""
    shapes, entries = _shapes(stored, summary), summary["objects"]
    if shapes is None or all(entry["phase"] is None for entry in entries):
        return None
    background = summary["background_susceptivity"]
    objects = [
        replace(shape, value=background, words="not measured")
        if (value := entry["susceptivity"]) is None
        else replace(shape, value=value, words=f"{value:.3g}")
        for shape, entry in zip(shapes.objects, entries, strict=True)
    ]
    return ObjectOverlay(objects, background / summary["background"] * shapes.behind)


def _as_resistivity(view: FieldView, summary: dict[str, Any]) -> FieldView:
    """The view of the conductivity's inverse."""
    label = "Sheet resistance (Ω)" if summary.get("conductivity_unit") == "S" else "Resistivity (Ω·m)"
    if shapes := view.shapes:
        pairs = zip(shapes.objects, summary["objects"], strict=True)
        objects = [replace(s, value=1 / s.value, words=conductivity_words(inverted(entry))) for s, entry in pairs]
        shapes = ObjectOverlay(objects, 1 / shapes.behind)
    return replace(view, background=1 / summary["background"], label=label, shapes=shapes)


def draw_conductivity(
    stored: files.Stored,
    summary: dict[str, Any],
    path: str | Path | None,
    title: str = "",
    ax: Any = None,
    *,
    resistivity: bool | None = None,
) -> None:
    """Draw the conductivity with the result's warnings, as `FieldView.plot` does.

    The setup tells whether its inverse is drawn, unless `resistivity` does.
    """
    view = replace(conductivity_view(stored, summary), shapes=_shapes(stored, summary))
    values, chosen = stored.fields["conductivity"], summary.get("setup", {}).get("units", {}).get("image")
    if chosen == "resistivity" if resistivity is None else resistivity:
        view, values = _as_resistivity(view, summary), 1 / values
    if path is None or by_matplotlib(path, ax):
        lines = [title, "This image has warnings" * bool(_warnings(summary))]
        lines.append("The data allow other readings too" * bool(summary.get("alternatives")))
        view.plot(values, path, ": ".join(filter(None, lines)), ax)
    else:
        draw(partial(view.plot, values, path, title))
        if readings := other_readings(summary):
            draw(partial(add_remark, path, " ".join(readings)))
        _mark(path, summary)


def _warnings(summary: dict[str, Any]) -> list[str]:
    return list(summary.get("warnings", ())) or [f"The image is {summary['status']}."] * (
        summary["status"] != "converged"
    )


def _mark(path: str | Path, summary: dict[str, Any]) -> None:
    """Add the result's warnings to a picture."""
    if warnings := _warnings(summary):
        draw(partial(add_warnings, path, warnings))


def _draw_susceptivity(stored: files.Stored, summary: dict[str, Any], path: Path, title: str) -> None:
    """The scale is linear, and spans at least a phase of 10 mrad to either side."""
    values, background = stored.fields["susceptivity"], summary["background_susceptivity"]
    shapes = _susceptive_shapes(stored, summary)
    shown = values if shapes is None else np.append(shapes.behind, [shape.value for shape in shapes.objects])
    span = max(np.abs(shown - background).max(), 0.01 * summary["background"])
    label = "Sheet susceptance ωε (S)" if summary.get("conductivity_unit") == "S" else "Susceptivity ωε (S/m)"
    limits = min(background - span / 4, shown.min(), 0.0), max(background + span / 4, shown.max())
    if not summary["imaginary"]["above_noise"]:
        title = f"{title}: only noise, so the phase is drawn uniform"
    draw(
        partial(FieldView(stored.mesh, stored.electrodes, background, label, limits, shapes).plot, values, path, title)
    )
    _mark(path, summary)


def draw_all(stored: files.Stored, summary: dict[str, Any], folder: Path) -> None:
    """Draw the conductivity, its uncertainty and the fit, each into its file."""
    title = folder.absolute().name

    def draw_fit() -> None:
        with atomic_path(folder / files.FIT_PICTURE) as path:
            plot_fit(stored.data, stored.fit, unit=summary["data_unit"], path=path, title=title)

    with meanwhile(draw_fit):
        _draw_fields(stored, summary, folder, title)


def _draw_fields(stored: files.Stored, summary: dict[str, Any], folder: Path, title: str) -> None:
    background = summary["background"]
    with atomic_path(folder / files.PICTURE) as path:
        draw_conductivity(stored, summary, path, title)
    for number, (entry, other) in enumerate(zip(summary.get("alternatives", ()), stored.alternatives, strict=False), 1):
        reading = replace(stored, fields=stored.fields | {"conductivity": other[0]}, surfaces=other[1])
        told: dict[str, Any] = summary | {"objects": entry["objects"], "alternatives": []}
        with atomic_path(folder / files.ALTERNATIVE_PICTURES[number - 1]) as path:
            draw_conductivity(reading, told, path, f"{title}: alternative {number}")
            draw(partial(add_remark, path, entry["description"]))
    if "susceptivity" in stored.fields:
        with atomic_path(folder / files.SUSCEPTIVITY_PICTURE) as path:
            _draw_susceptivity(stored, summary, path, title)
    if "standard_deviation" in stored.fields:
        share = 100 * stored.fields["standard_deviation"] / np.maximum(stored.fields["conductivity"], background)
        limits = 0.0, float(np.clip(share.max(), 1e-6, 100))
        view = FieldView(stored.mesh, stored.electrodes, label=_UNCERTAINTY, limits=limits)
        with atomic_path(folder / files.UNCERTAINTY_PICTURE) as path:
            draw(partial(view.plot, share, path, title))
