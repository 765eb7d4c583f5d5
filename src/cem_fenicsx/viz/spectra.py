"""The spectra of a sweep's objects, through Matplotlib without pyplot."""

from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.viz.lettering import legible


def plot_spectra(summary: dict[str, Any], path: Path, title: str) -> None:
    """Draw the values in a sweep's summary against the frequency into a PNG file.

    A marker is hollow where the image does not list the object, and missing where the data give only a bound.
    """
    from matplotlib.figure import Figure

    frequencies, background = np.array(summary["frequencies"]), summary["background"]
    names = {"conductivity": "Conductivity σ", "susceptivity": "Susceptivity ωε"}
    names = {key: name for key, name in names.items() if background[key][0] is not None}
    figure = Figure(figsize=(9, 2 + 2.5 * len(names)), dpi=110, layout="constrained")
    panels = figure.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0]
    for axes, (key, name) in zip(panels, names.items(), strict=True):
        axes.plot(frequencies, background[key], ".--", color="grey", label="background")
        for entry in summary["objects"]:
            values, found = np.array(entry[key], dtype=float), np.array(entry["found"])
            label = f"object at ({', '.join(f'{x:z.3f}' for x in entry['centre'])}) m"
            label += ", only a bound" * all(value is None for value in entry["conductivity"])
            (line,) = axes.plot(frequencies, values, "o-", markerfacecolor="white", label=label)
            axes.plot(frequencies[found], values[found], "o", color=line.get_color())
        axes.set(xscale="log", ylabel=f"{name} ({summary['conductivity_unit']})")
        axes.grid(alpha=0.3)
    if summary["reference_frequency"]:
        title += f": the change from {summary['reference_frequency']:g} Hz"
    words, font = legible(title + ("" if summary["status"] == "converged" else " (see the status in summary.json)"))
    panels[0].set_title(words, parse_math=False, font=font, fontsize="large")
    panels[-1].set(xlabel="Frequency (Hz)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, format="png", pil_kwargs={"compress_level": 3})
