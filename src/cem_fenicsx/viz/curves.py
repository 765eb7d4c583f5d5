"""Curves of a fit, of a sweep's spectra and of a series, and the window that follows a stream.

They use Matplotlib without pyplot, so that no display or global state is touched, and they need no VTK.
"""

import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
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

# The window's curves hold so many of the last frames.
_SHOWN = 2000
# It is drawn at most so often in 1/s, and for at most this share of the time.
_RATE, _BUSY = 15.0, 0.3
_OWN_PANELS = {"void_fraction": "Void fraction", "mixing_index": "Mixing index"}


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


def plot_spectra(summary: dict[str, Any], path: Path, title: str) -> None:
    """Draw the values in a sweep's summary against the frequency into a PNG file."""
    spectra_figure(summary, title).savefig(path, format="png", pil_kwargs={"compress_level": 3})


def spectra_figure(summary: dict[str, Any], title: str) -> Any:
    """The Matplotlib figure of `plot_spectra`. Its legend names the objects, and the marks that are used."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    frequencies = np.array(summary["frequencies"])
    background = summary["background"]
    unit = summary["conductivity_unit"]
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


class _Curves:
    """Three panels: the conductivities, the void fraction and the mixing index."""

    def __init__(self, figure: Any, names: list[str], unit: str, *, timed: bool) -> None:
        self._axes = figure.subplots(3, 1, sharex=True, height_ratios=[2, 1, 1])
        self._along = "time" if timed else "frame"
        top, self._lines = self._axes[0], {}
        conductivities = [name for name in names if name not in ("frame", "time", *_OWN_PANELS)]
        for name in conductivities:
            self._lines[name] = top.plot([], [], linestyle="--" if name == "background" else "-")[0]
        for axes, (name, label) in zip(self._axes[1:], _OWN_PANELS.items(), strict=True):
            self._lines[name] = axes.plot([], [], color="0.2")[0]
            axes.set(ylabel=label)
        labels = [legible("mean" if name == "mean_conductivity" else name) for name in conductivities]
        legend = top.legend(
            top.lines, [words for words, _ in labels], loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False
        )
        for text, (_, font) in zip(legend.get_texts(), labels, strict=True):
            text.set(parse_math=False, font=font, fontsize="medium")
        top.set(ylabel=f"Conductivity ({unit})")
        self._axes[-1].set(xlabel="Time (s)" if timed else "Frame")
        self._axes[-1].xaxis.get_major_locator().set_params(integer=not timed)
        for axes in self._axes:
            axes.grid(alpha=0.3)
            axes.ticklabel_format(useOffset=False)

    def show(self, curves: Mapping[str, Array]) -> None:
        along = curves[self._along]
        for name, line in self._lines.items():
            line.set(data=(along, curves[name]), marker="." if len(along) <= 100 else "")
        for axes in self._axes:
            axes.relim()
            axes.autoscale_view()
        # A figure that stays at zero should look so, and not show its noise at full height.
        for axes, name in zip(self._axes[1:], _OWN_PANELS, strict=True):
            axes.set_ylim(0, 1.1 * np.nanmax(curves[name], initial=0.05))


def plot_series(curves: Mapping[str, Array], unit: str, path: Path, *, timed: bool) -> None:
    """Draw the columns of `series.csv` into a PNG file. Frames without figures are gaps."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), dpi=110, layout="constrained")
    _Curves(figure, list(curves), unit, timed=timed).show(curves)
    figure.savefig(path, format="png", pil_kwargs={"compress_level": 3})


class SeriesFigure:
    """The newest image beside the curves of the last frames.

    Args:
        names: The columns of numbers in `series.csv`.
        unit: That of the conductivity.
        box: (2, 2) the least and the greatest x and y of the image, in m.
        rest: The reference's conductivity, which is drawn white.
    """

    def __init__(self, names: list[str], unit: str, box: Array, rest: float, *, timed: bool) -> None:
        from matplotlib.figure import Figure

        self.figure = Figure(figsize=(11, 5), dpi=90)
        left, right = self.figure.subfigures(1, 2, squeeze=False, width_ratios=[1, 1.1])[0]
        self._curves, self._names, self._rest = _Curves(right, names, unit, timed=timed), names, rest
        self._rows: deque[list[float]] = deque(maxlen=_SHOWN)
        self._axes, self._reach = left.add_axes((0.15, 0.11, 0.62, 0.77)), 0.02
        self._axes.set(xlabel="x (m)", ylabel="y (m)", facecolor="0.8")
        self._axes.locator_params(nbins=5)
        self._image = self._axes.imshow([[0.0]], cmap="RdBu_r", extent=tuple(box.T.ravel()), interpolation="bilinear")
        self._bar = left.colorbar(self._image, cax=left.add_axes((0.79, 0.2, 0.025, 0.6)))
        self._bar.ax.set_title(unit, loc="left", fontsize="medium")

    def add(self, row: Mapping[str, Any]) -> None:
        """Take one frame's figures."""
        self._rows.append([np.nan if row[name] is None else row[name] for name in self._names])

    def show(self, pixels: np.ndarray, title: str) -> None:
        """Bring the figure up to date, with the conductivity as [row, column]. Its colours show the contrast."""
        contrasts = (pixels - self._rest) / (pixels + self._rest)
        # The scale follows a stronger image at once, and a weaker one slowly.
        self._reach = reach = min(max(float(np.nanmax(np.abs(contrasts))), 0.98 * self._reach, 0.02), 0.95)
        self._image.set(data=contrasts, clim=(-reach, reach))
        ticks = np.linspace(-reach, reach, 5)
        self._bar.set_ticks(ticks, labels=[f"{self._rest * (1 + tick) / (1 - tick):.3g}" for tick in ticks])
        self._axes.set_title(title, parse_math=False)
        self._curves.show(dict(zip(self._names, np.array(self._rows).T, strict=True)))


class Window:
    """A window for a `SeriesFigure`, which the caller keeps alive by asking whether it is `due`.

    Attributes:
        closed: Whether the user has closed it.
    """

    def __init__(self, title: str) -> None:
        try:
            import tkinter as tk
        except ImportError:
            raise InputError("--show needs Python's module tkinter. Install it, or leave out --show.") from None
        try:
            self._root = tk.Tk()
        except tk.TclError as error:
            raise InputError(f"--show needs a display ({error}). Set DISPLAY, or leave out --show.") from None
        self._root.title(title)
        self._root.protocol("WM_DELETE_WINDOW", lambda: setattr(self, "closed", True))
        self._canvas: Any = None
        self._next, self.closed = 0.0, False

    def due(self) -> bool:
        """Whether it is time to draw again. If so, the user's actions are taken up."""
        if due := time.monotonic() >= self._next:
            self._root.update()
        return due

    def draw(self, shown: SeriesFigure) -> None:
        """Draw the figure as it stands."""
        from matplotlib.backends.backend_tkagg import FigureCanvasTkAgg

        began = time.monotonic()
        if self._canvas is None:
            self._canvas = FigureCanvasTkAgg(shown.figure, self._root)
            self._canvas.get_tk_widget().pack(fill="both", expand=True)
        self._canvas.draw()
        self._root.update()
        self._next = began + max(1 / _RATE, min((time.monotonic() - began) / _BUSY, 1.0))

    def close(self) -> None:
        """Remove the window."""
        self._root.destroy()
