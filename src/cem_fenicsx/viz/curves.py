"""Curves, through Matplotlib without pyplot, so that no display or global state is touched."""

from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.viz.lettering import legible


def plot_fit(data: Array, fit: Array, *, unit: str, path: str | Path, title: str) -> None:
    """Draw (P, M) data over their fit, and what is left, into a PNG file. Of complex ones it draws both parts."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), dpi=110)
    figure.subplots_adjust(0.085, 0.09, 0.98, 0.93, hspace=0.08)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])
    numbers = 1 + np.arange(data.size) / data.shape[1]
    parts: list[tuple[Any, ...]] = [(np.real, "", "tab:orange", "tab:blue", "tab:red")]
    if np.iscomplexobj(data):
        parts.append((np.imag, ", imaginary", "tab:olive", "tab:green", "tab:green"))
    known, fit = (np.where(np.isfinite(data), values, np.nan * data).ravel() for values in (data, fit))
    for part, name, line, dots, left in parts:
        top.plot(numbers, part(fit), color=line, linewidth=0.8, label=f"model{name}")
        top.plot(numbers, part(known), ".", color=dots, markersize=3, label=f"measured{name}")
        bottom.plot(numbers, part(known - fit), ".", color=left, markersize=3)
    words, font = legible(title)
    top.set_title(words, parse_math=False, font=font, fontsize="large")
    top.set(ylabel=f"Value ({unit})")
    top.legend(loc="upper right", ncols=2)
    bottom.axhline(0, color="grey", linewidth=0.6)
    bottom.set(xlabel="Pattern, with its measurements in order", ylabel=f"Measured − model ({unit})")
    figure.savefig(path, format="png", pil_kwargs={"compress_level": 3})
