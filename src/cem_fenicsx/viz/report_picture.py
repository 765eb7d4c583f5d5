"""The picture of a recording: its waveform, some of its images and its figures."""

from textwrap import shorten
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
_PERIODS_IN_A_ROW, _MOST_PERIODS = 8, 24
# In inches: the picture's width, and the heights of its parts.
_WIDTH, _TOP, _MIDDLE, _STRIP, _ROW, _CURVES, _FOOT = 12.0, 2.9, 3.7, 2.0, 2.2, 2.8, 0.35


class _Sheet:
    """A figure on which things are placed in inches from its top left corner."""

    def __init__(self, height: float) -> None:
        self.figure, self._height = Figure(figsize=(_WIDTH, height), dpi=100), height

    def axes(self, left: float, top: float, width: float, height: float) -> Any:
        """New axes."""
        box = (left / _WIDTH, 1 - (top + height) / self._height, width / _WIDTH, height / self._height)
        return self.figure.add_axes(box)

    def text(self, left: float, top: float, words: str, size: float = 10, ha: str = "center", **style: Any) -> None:
        """Words, which may be a user's."""
        words, font = legible(words)
        if not style:
            style = {"fontproperties": FontProperties(fname=font, size=size)}
        self.figure.text(left / _WIDTH, 1 - top / self._height, words, size=size, ha=ha, parse_math=False, **style)


def picture_of(report: Report) -> Image.Image:
    """Draw a report, through Matplotlib without pyplot."""
    shown = np.unique(np.linspace(0, len(report.periods) - 1, _MOST_PERIODS).round().astype(int))
    rows = -(-len(shown) // _PERIODS_IN_A_ROW) if len(report.periods) > 1 else 0
    lower = 0.3 + rows * _ROW + _CURVES if rows else _STRIP
    sheet = _Sheet(_TOP + _MIDDLE + lower + _FOOT)
    sheet.text(0.85, 0.32, report.title, 14, "left")
    sheet.text(_WIDTH / 2, _TOP + _MIDDLE + lower + _FOOT - 0.12, NOTICE, color="dimgrey")
    frames = _frames_shown(report)
    _draw_waveform(sheet.axes(0.85, 0.5, 10.8, 1.9), report, frames[: 0 if rows else None])
    _draw_main_images(sheet, report, frames)
    for row, (name, value) in enumerate([*report.figures(), ("Baseline", report.series.baseline.split(" in ")[0])]):
        sheet.text(7.9, _TOP + 0.25 + 0.255 * row, name, ha="left")
        sheet.text(11.65, _TOP + 0.25 + 0.255 * row, value, ha="right", weight="bold")
    if rows:
        _draw_periods(sheet, report, shown, _TOP + _MIDDLE)
        _draw_curves(sheet, report, _TOP + _MIDDLE + lower - _CURVES)
    else:
        _draw_frames(sheet, report, frames, _TOP + _MIDDLE)
    canvas = FigureCanvasAgg(sheet.figure)
    canvas.draw()
    return with_warnings(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), report.problems)


def _frames_shown(report: Report) -> np.ndarray:
    """Frames through the middle breath, or else through the whole recording."""
    frames = np.flatnonzero(np.isfinite(report.waveform))
    turns = np.array([0, len(frames) - 1])
    if breaths := report.series.breathing.breaths:
        (start, end), peak = breaths.ends[len(breaths) // 2], breaths.peaks[len(breaths) // 2]
        turns = np.minimum(np.searchsorted(frames, [start, peak, end]), len(frames) - 1)
    places = np.interp(np.linspace(0, len(turns) - 1, _FRAMES_SHOWN), np.arange(len(turns)), turns)
    return frames[np.unique(places.round().astype(int))]


def _moment(report: Report, frame: int) -> str:
    return f"{report.series.time[frame]:.2f} s" if report.time_unit == "s" else f"frame {frame + 1}"


def _draw_waveform(axes: Any, report: Report, frames: np.ndarray) -> None:
    time, waveform = report.moments(report.series.time), report.waveform
    axes.plot(time, waveform, linewidth=0.9)
    if report.periods:
        axes.plot(*report.end_expiration, ".", markersize=4, label="end of expiration")
    if len(frames):
        axes.plot(time[frames], waveform[frames], "ko", markersize=4, fillstyle="none", label="frames below")
    for index, period in enumerate(report.periods if len(report.periods) > 1 else ()):
        start, end = report.moments(np.array([period.span.start, min(period.span.end, report.series.time[-1])]))
        axes.axvspan(start, end, color="0.86" if index % 2 else "0.94", linewidth=0, zorder=0)
        if end - start > np.ptp(time) / 60:
            axes.text((start + end) / 2, 0.98, index + 1, transform=axes.get_xaxis_transform(), ha="center", va="top")
    for index, pause in enumerate(report.series.breathing.apnoeas):
        axes.axvspan(*pause, color="#ffe2d6", linewidth=0, zorder=0, label=None if index else "apnoea")
    axes.set_xlabel("Time (s)" if report.time_unit == "s" else "Frame")
    axes.set_ylabel(WAVEFORM, size=8)
    axes.margins(x=0.005, y=0.14)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)


def _draw_main_images(sheet: _Sheet, report: Report, frames: np.ndarray) -> None:
    series, others = report.series, []
    if series.ventilation:
        main, delays, _ = report.maps(series.ventilation.whole)
        heading = "Tidal image, and the lung region"
        # A scale of less than a twentieth of a breath would make noise look like delay.
        others.append((f"Delay ({report.time_unit})", delays, "PuOr_r", series.ventilation.whole.period / 20))
    else:
        frame = frames[np.abs(series.amounts[frames] @ report.basis).max(axis=1, initial=0).argmax()]
        main, heading = report.image(series.amounts[frame]), f"Change at {_moment(report, frame)}"
    if heart := series.breathing.heart:
        others.append(("Heartbeat (%)", report.image(heart.beat), "RdBu_r", 0.0))
    axes = sheet.axes(0.75, _TOP + 0.6, 3.3, 2.7)
    shown = _draw_image(axes, report, main, _limit(main))
    _mark_body(axes, report)
    sheet.text(2.4, _TOP + 0.25, heading, 12)
    sheet.figure.colorbar(shown, sheet.axes(4.55, _TOP + 0.75, 0.12, 2.4), label="Δσ/σ (%)")
    for row, (heading, image, colours, least) in enumerate(others):
        top = _TOP + 0.35 + 1.7 * row
        axes = sheet.axes(5.45, top, 1.55, 1.3)
        axes.imshow(np.where(report.places.inside, 0.9, np.nan), cmap="gray", vmin=0, vmax=1, extent=_extent(report))
        shown = _draw_image(axes, report, image, max(_limit(image), least), colours)
        sheet.text(6.22, top - 0.1, heading, 11)
        sheet.figure.colorbar(shown, sheet.axes(7.08, top + 0.1, 0.08, 1.1)).ax.tick_params(labelsize=8)


def _draw_frames(sheet: _Sheet, report: Report, frames: np.ndarray, top: float) -> None:
    amounts, breathing = report.series.amounts, bool(report.periods)
    # A drift would hide the breath, so its frames are shown against its start.
    images = report.image(amounts[frames] - (amounts[frames[0]] if breathing else 0))
    sheet.text(5.8, top + 0.2, "One breath, against its first frame" * breathing, 12)
    for column, (frame, image) in enumerate(zip(frames, images, strict=True)):
        axes = sheet.axes(0.5 + 1.5 * column, top + 0.55, 1.4, 1.3)
        shown = _draw_image(axes, report, image, _limit(images))
        axes.set_title(_moment(report, frame), size=10)
    sheet.figure.colorbar(shown, sheet.axes(11.1, top + 0.6, 0.1, 1.2), label="Δσ/σ (%)")


def _draw_periods(sheet: _Sheet, report: Report, indices: np.ndarray, top: float) -> None:
    images = np.array([report.maps(report.periods[index].figures)[0] for index in indices])
    some = f", {len(indices)} of {len(report.periods)}" * (len(indices) < len(report.periods))
    sheet.text(5.8, top + 0.2, f"Tidal images of the periods{some}", 12)
    for place, (index, image) in enumerate(zip(indices, images, strict=True)):
        row, column = divmod(place, _PERIODS_IN_A_ROW)
        left, upper = 0.4 + 1.33 * column + 0.665 * max(_PERIODS_IN_A_ROW - len(indices), 0), top + 0.65 + _ROW * row
        shown = _draw_image(sheet.axes(left, upper, 1.25, 1.05), report, image, _limit(images))
        sheet.text(left + 0.62, upper - 0.08, shorten(report.label(index), 60)[:18], 9)
        values = dict(report.figures_of(report.periods[index]))
        names = {"R : L": "Right : left", "F : B": "Front : back", "GI": "Global inhomogeneity index"}
        lines = [f"{short}  {values[name]}" for short, name in names.items() if name in values] or ["no breaths"]
        for line, words in enumerate(lines):
            sheet.text(left + 0.62, upper + 1.22 + 0.17 * line, words, 9)
    sheet.figure.colorbar(shown, sheet.axes(11.15, top + 0.6, 0.1, 1.2), label="Δσ/σ (%)")


def _draw_curves(sheet: _Sheet, report: Report, top: float) -> None:
    ventilation = report.series.ventilation
    assert ventilation
    measured = [(number, period.figures) for number, period in enumerate(report.periods, start=1) if period.figures]
    numbers, count = [number for number, _ in measured], 3 if ventilation.trial else 2
    plots = [sheet.axes(0.85 + 11.6 / count * k, top + 0.1, 11.6 / count - 0.8, 2.1) for k in range(count)]
    for half, name in ((0, "left"), (2, "front")):
        plots[0].plot(numbers, [100 * each.distribution.shares[0, half] for _, each in measured], ".-", label=name)
    plots[0].set(xlabel="Period", ylabel="Share of the air (%)", ylim=(0, 100))
    levels = [-100 * (each.level - ventilation.first_level) @ report.series.means for _, each in measured]
    plots[1].plot(numbers, levels, ".-", label="end-expiratory, from the first")
    plots[1].plot(numbers, [-100 * each.tidal_change for _, each in measured], ".-", label="tidal")
    plots[1].set_xlabel("Period")
    plots[1].set_ylabel(WAVEFORM, size=8)
    for axes in plots[:2]:
        axes.locator_params(axis="x", integer=True)
    if trial := ventilation.trial:
        plots[2].plot(trial.peeps, 100 * trial.collapse, ".-", label="collapse")
        plots[2].plot(trial.peeps, 100 * trial.overdistension, ".-", label="overdistension")
        plots[2].set(xlabel="PEEP", ylabel="Compliance lost (%)")
    for axes in plots:
        axes.legend(frameon=False, fontsize=9)


def _limit(images: np.ndarray) -> float:
    return float(np.nanmax(np.abs(images), initial=1e-3))


def _extent(report: Report) -> np.ndarray:
    return report.places.box[:, :2].T.ravel()


def _draw_image(axes: Any, report: Report, pixels: np.ndarray, limit: float, colours: str = "RdBu_r") -> Any:
    axes.set_axis_off()
    return axes.imshow(pixels, cmap=colours, vmin=-limit, vmax=limit, extent=_extent(report))


def _mark_body(axes: Any, report: Report) -> None:
    """Draw the electrodes, the names of the sides and the outline of the lungs."""
    series, style = report.series, {"clip_on": False, "scalex": False, "scaley": False}
    electrodes, middle = series.model.electrodes[:, :2], report.places.box[:, :2].mean(axis=0)
    axes.plot(*np.delete(electrodes, series.left_out, axis=0).T, "o", color="dimgrey", markersize=4, **style)
    axes.plot(*electrodes[series.left_out].T, "X", color="red", markersize=8, **style)
    for index in {0, 1, *series.left_out}:
        axes.text(
            *(electrodes[index] + 0.12 * (middle - electrodes[index])), index + 1, ha="center", va="center", size=8
        )
    if report.lungs.any():
        axes.contour(*report.places.axes, report.places.images(report.lungs) == 1, [0.5], colors="k", linewidths=0.5)
    for side, (x, y) in SIDES.items() if report.is_chest else ():
        away = (40 * (x - 0.5), 24 * (y - 0.5))
        axes.annotate(side, (x, y), away, "axes fraction", "offset points", ha="center", va="center")
