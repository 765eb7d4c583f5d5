"""The spectra of a sweep's objects, through Matplotlib without pyplot."""

from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.viz.lettering import legible

_NAMES = {
    "S/m": {"conductivity": "Conductivity σ", "susceptivity": "Susceptivity ωε"},
    "S": {"conductivity": "Sheet conductance", "susceptivity": "Sheet susceptance"},
}
# The marks of an object, with their meanings and their styles.
_MARKS: dict[str, dict[str, Any]] = {
    "value with its 95 % range": {"marker": "o"},
    "value without a range": {"marker": "o", "markerfacecolor": "white"},
    "upper bound": {"marker": "v"},
    "lower bound": {"marker": "^"},
}
# Conductivities beyond this many times the background's would flatten the others on a linear axis.
_WIDE = 10.0


def plot_spectra(summary: dict[str, Any], path: Path, title: str) -> None:
    """Draw the values in a sweep's summary against the frequency into a PNG file."""
    spectra_figure(summary, title).savefig(path, format="png", pil_kwargs={"compress_level": 3})


def spectra_figure(summary: dict[str, Any], title: str) -> Any:
    """The Matplotlib figure of `plot_spectra`. Its legend names the objects, and the marks that are used."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    frequencies, background, unit = (
        np.array(summary["frequencies"]),
        summary["background"],
        summary["conductivity_unit"],
    )
    names = {key: name for key, name in _NAMES[unit].items() if background[key][0] is not None}
    figure, used = Figure(figsize=(9, 2 + 2.5 * len(names)), dpi=110, layout="constrained"), set()
    panels = figure.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0]
    for axes, (key, name) in zip(panels, names.items(), strict=True):
        axes.plot(frequencies, background[key], ".--", color="grey", label="background")
        for index, entry in enumerate(summary["objects"]):
            used |= _draw_object(axes, frequencies, entry, key, f"C{index}")
        # A change from another frequency is not the object's own admittivity.
        shown = f"Apparent {name.lower()}" if summary["reference_frequency"] else name
        axes.set(xscale="log", ylabel=f"{shown} ({unit})")
        axes.grid(alpha=0.3)
    if panels[0].dataLim.ymax > _WIDE * max(background["conductivity"]):
        panels[0].set(yscale="log")
    if summary["reference_frequency"]:
        title += f": the change from {summary['reference_frequency']:g} Hz"
    words, font = legible(title + ("" if summary["status"] == "converged" else " (see the status in summary.json)"))
    panels[0].set_title(words, parse_math=False, font=font, fontsize="large")
    panels[-1].set(xlabel="Frequency (Hz)")
    marks = [Line2D([], [], color="black", ls="", label=mark, **_MARKS[mark]) for mark in _MARKS if mark in used]
    figure.legend(handles=panels[0].get_legend_handles_labels()[0] + marks, loc="outside lower center", ncols=3)
    return figure


def _draw_object(axes: Any, frequencies: Array, entry: dict[str, Any], key: str, colour: str) -> set[str]:
    """Draw one part of an object's spectrum, and return the marks that this took."""
    values, (low, high) = np.array(entry[key], dtype=float), np.array(entry[f"{key}_range"], dtype=float).T
    bounded, open_ended = np.isnan(values), np.isnan(high)
    heights = np.where(bounded, np.where(open_ended, low, high), values)
    label = f"object at ({', '.join(f'{x:z.3f}' for x in entry['centre'])}) m"
    axes.plot(frequencies, heights, ":", color=colour)
    axes.plot(frequencies, values, color=colour, label=label)
    axes.vlines(frequencies[~bounded], low[~bounded], high[~bounded], color=colour, alpha=0.5)
    kinds = (
        ~bounded & ~open_ended,
        ~bounded & open_ended,
        bounded & ~open_ended,
        bounded & open_ended & np.isfinite(low),
    )
    marked = {mark: where for mark, where in zip(_MARKS, kinds, strict=True) if where.any()}
    for mark, where in marked.items():
        axes.plot(frequencies[where], heights[where], color=colour, ls="", **_MARKS[mark])
    return set(marked)
