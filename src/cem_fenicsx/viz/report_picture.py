"""The picture of a recording: its waveform, some of its images and its figures."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from PIL import Image

from cem_fenicsx.viz.lettering import legible, with_warnings
from cem_fenicsx.viz.report import NOTICE, SIDES, WAVEFORM, Report

# An odd number, so that the end of inspiration stands in the middle.
_FRAMES_SHOWN = 7


def picture_of(report: Report) -> Image.Image:
    """Draw a report, through Matplotlib without pyplot."""
    figure = Figure(figsize=(12, 9), dpi=100)
    title, font = legible(report.title)
    figure.text(0.07, 0.965, title, fontproperties=FontProperties(fname=font, size=14), parse_math=False)
    figure.text(0.5, 0.012, NOTICE, ha="center", color="dimgrey")
    frames = _frames_shown(report)
    _draw_waveform(figure.add_axes((0.07, 0.73, 0.9, 0.22)), report, frames)

    if report.breaths is None:
        frame = frames[np.abs(report.amounts[frames] @ report.basis).max(axis=1, initial=0).argmax()]
        main, heading = report.image(report.amounts[frame]), f"Change at {_moment(report, frame)}"
    else:
        main, heading = report.image(report.breaths.tidal), "Tidal image: inspiration against expiration"
    axes = figure.add_axes((0.07, 0.28, 0.36, 0.33))
    shown = _draw_image(axes, report, main, max(np.nanmax(np.abs(main), initial=0), 1e-3))
    _mark_sides(axes, report)
    figure.text(0.25, 0.648, heading, ha="center", size=12)
    figure.colorbar(shown, figure.add_axes((0.48, 0.3, 0.012, 0.29)), label="Δσ/σ (%)")
    for row, (name, value) in enumerate(report.figures()):
        figure.text(0.58, 0.61 - 0.034 * row, name)
        figure.text(0.97, 0.61 - 0.034 * row, value, ha="right", weight="bold")

    # A drift would hide the breath, so its frames are shown against its start.
    images = report.image(report.amounts[frames] - (report.amounts[frames[0]] if report.breaths else 0))
    limit = max(np.nanmax(np.abs(images), initial=0), 1e-3)
    figure.text(0.48, 0.222, "One breath, against its first frame" * bool(report.breaths), ha="center", size=12)
    for column, (frame, image) in enumerate(zip(frames, images, strict=True)):
        axes = figure.add_axes((0.04 + 0.126 * column, 0.045, 0.118, 0.145))
        shown = _draw_image(axes, report, image, limit)
        axes.set_title(_moment(report, frame), size=10)
    figure.colorbar(shown, figure.add_axes((0.928, 0.05, 0.008, 0.135)), label="Δσ/σ (%)")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return with_warnings(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), report.problems)


def _frames_shown(report: Report) -> np.ndarray:
    """Frames through the middle breath, or else through the whole recording."""
    frames = np.flatnonzero(np.isfinite(report.waveform))
    turns = np.array([0, len(frames) - 1])
    if (breaths := report.breaths) is not None:
        middle = len(breaths.peaks) // 2
        turns = np.searchsorted(frames, [breaths.troughs[middle], breaths.peaks[middle], breaths.troughs[middle + 1]])
    places = np.interp(np.linspace(0, len(turns) - 1, _FRAMES_SHOWN), np.arange(len(turns)), turns)
    return frames[np.unique(places.round().astype(int))]


def _moment(report: Report, frame: int) -> str:
    return f"{report.time[frame]:.2f} s" if report.time_unit == "s" else f"frame {frame + 1}"


def _draw_waveform(axes: Any, report: Report, frames: np.ndarray) -> None:
    time, waveform = report.time, report.waveform
    axes.plot(time, waveform, linewidth=0.9)
    if report.breaths is not None:
        axes.plot(*report.end_expiration, ".-", linewidth=0.8, markersize=4, label="end of expiration")
    axes.plot(time[frames], waveform[frames], "ko", markersize=4, fillstyle="none", label="frames below")
    axes.set_xlabel(f"Time ({report.time_unit})")
    axes.set_ylabel(WAVEFORM, size=9)
    axes.margins(x=0.005)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)


def _draw_image(axes: Any, report: Report, pixels: np.ndarray, limit: float) -> Any:
    axes.set_axis_off()
    return axes.imshow(pixels, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=report.places.box[:, :2].T.ravel())


def _mark_sides(axes: Any, report: Report) -> None:
    axes.plot(*report.electrodes.T, "o", color="dimgrey", markersize=4, clip_on=False, scalex=False, scaley=False)
    middle = report.places.box[:, :2].mean(axis=0)
    for number, place in enumerate(report.electrodes[:2], start=1):
        axes.text(*(place + 0.1 * (middle - place)), number, ha="center", va="center", size=8)
    for side, (x, y) in SIDES.items() if report.is_chest else ():
        away = (40 * (x - 0.5), 24 * (y - 0.5))
        axes.annotate(side, (x, y), away, "axes fraction", "offset points", ha="center", va="center")
