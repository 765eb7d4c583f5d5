"""What the picture and the page of a recording both show."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.series import ImageSeries
from cem_fenicsx.lungs.ventilation import LungFigures, Period

NOTICE = "This is research software, not a medical device. Do not use it for diagnosis or treatment."
WAVEFORM = "Fall of the mean conductivity (%)"
# Where each word stands in an image of a chest seen from the feet, from 0 to 1 across and up.
SIDES = {"front": (0.5, 1.0), "back": (0.5, 0.0), "right": (0.0, 0.5), "left": (1.0, 0.5)}
_FRAMES_FOR_THE_SCALE = 1000

type Rows = list[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Report:
    """Some series with their images at pixels. Those of a 3D image cut it at its electrodes.

    Attributes:
        problems: The warnings, after a status that is not good.
        is_chest: Whether the sides have names.
        places: The m pixels.
        basis: (r, m) the images that the series' amounts combine.
        lungs: (m,) which pixels are lung.
    """

    series: ImageSeries
    title: str
    problems: list[str]
    is_chest: bool
    places: Places
    basis: Array
    lungs: np.ndarray

    @classmethod
    def of(cls, series: ImageSeries, title: str, problems: list[str], *, chest: bool) -> "Report":
        """The report of some series. `chest` says that the body is one, even if it does not breathe."""
        model, ventilation = series.model, series.ventilation
        places = Places.pixels(model.mesh, model.electrodes[:, -1].mean())
        lungs = np.zeros(len(places.points), dtype=bool)
        if ventilation:
            lungs = ventilation.lungs[KDTree(series.places.points).query(places.points)[1]]
        if series.recordings:
            title = f"Comparison of {len(series.recordings)} recordings"
        basis = series.model.basis(places.points)
        return cls(series, title, problems, chest or ventilation is not None, places, basis, lungs)

    @property
    def time_unit(self) -> str:
        """Seconds, or frames if their rate is unknown."""
        return "s" if self.series.frame_rate else "frames"

    @property
    def periods(self) -> list[Period]:
        """Those of the breaths."""
        return self.series.ventilation.periods if self.series.ventilation else []

    @property
    def waveform(self) -> Array:
        """(n,) the fall of the mean conductivity in per cent, which rises with the air."""
        return -100 * self.series.waveform

    @property
    def end_expiration(self) -> tuple[Array, Array]:
        """The moments between the breaths, and the waveform's levels there."""
        times, levels = self.series.ventilation.resting if self.series.ventilation else np.zeros((2, 0))
        return self.moments(times), -100 * levels

    def moments(self, times: Array) -> Array:
        """Times as they are shown: in s from 0, or in frames from 1."""
        return times + (self.time_unit == "frames")

    def label(self, index: int) -> str:
        """A period's number from 1, and its name."""
        span = self.periods[index].span
        return f"{index + 1}" + (
            f": {span.name}" if span.name else "" if span.peep is None else f": PEEP {span.peep:g}"
        )

    def image(self, amounts: np.ndarray) -> np.ndarray:
        """The 64 × 64 pixels of Δσ/σ in per cent."""
        return self.places.images(100 * amounts @ self.basis)

    def maps(self, figures: LungFigures | None) -> np.ndarray:
        """The (3, 64, 64) tidal image in per cent, delays, and change of the end-expiratory level in per cent."""
        assert self.series.ventilation
        maps = self.series.ventilation.maps(figures, self.basis, self.lungs)
        return self.places.images(maps * np.array([[100], [1], [100]]))

    def limit(self) -> float:
        """The end of the frames' colour scale in per cent, which only a few of them pass."""
        amounts = self.series.amounts
        frames = amounts[np.flatnonzero(np.isfinite(amounts[:, 0]))[:: 1 + len(amounts) // _FRAMES_FOR_THE_SCALE]]
        peaks = np.abs(frames @ self.basis.astype(np.float32)).max(axis=1, initial=0)
        return max(100 * float(np.quantile(peaks, 0.98)), 1e-3)

    def figures(self) -> Rows:
        """The names and the values of the whole recording's figures. Changes have the signs of Δσ/σ."""
        series, heart = self.series, self.series.breathing.heart
        rows = self._breaths(series.ventilation.whole if series.ventilation else None)
        if series.trend:
            slope, error = series.trend
            doubt = f" ± {100 * error:.1f}" if np.isfinite(error) else ""
            rows.append(("End-expiratory Δσ/σ a minute", f"{_signed(100 * slope, 1)}{doubt} %"))
        if series.frame_rate and (self.is_chest or heart):
            rows.append(("Heart", f"{60 * heart.rate:.0f} a minute" if heart else "not seen"))
        if len(apnoeas := series.breathing.apnoeas):
            rows.append(("Apnoeas", f"{len(apnoeas)}, of up to {np.diff(apnoeas).max():.0f} s"))
        if series.ventilation and (trial := series.ventilation.trial) and trial.crossing is not None:
            rows.append(("Collapse equals overdistension", f"at PEEP {trial.crossing:.1f}"))
        rate = f" at {series.frame_rate:.4g} a second" if series.frame_rate and not series.recordings else ""
        return [*rows, ("Frames", f"{len(series.time)}{rate}")]

    def figures_of(self, period: Period) -> Rows:
        """The same for a period."""
        span, figures = period.span, period.figures
        start, end = self.moments(np.array([span.start, span.end]))
        rows = [
            ("Time", f"{start:.1f} to {end:.1f} s" if self.time_unit == "s" else f"frames {start:.0f} to {end:.0f}")
        ]
        rows += self._breaths(figures)
        if figures and self.series.ventilation:
            change = float((figures.level - self.series.ventilation.first_level) @ self.series.means)
            rows.append(("End-expiratory Δσ/σ from the first", f"{_signed(100 * change, 1)} %"))
        if span.peep is not None:
            rows.append(("PEEP", f"{span.peep:g}"))
        if period.collapse is not None and period.overdistension is not None:
            rows += [("Collapse", f"{100 * period.collapse:.0f} %")]
            rows += [("Overdistension", f"{100 * period.overdistension:.0f} %")]
        return rows

    def _breaths(self, figures: LungFigures | None) -> Rows:
        if figures is None:
            return [("Breaths", "none found")]
        distribution, pace = figures.distribution, f" at {60 / figures.period:.1f} a minute"
        (left, right, front, back), (sideways, backwards) = 100 * distribution.shares[0], 100 * distribution.centre[0]
        late_left, late_right, late_front, late_back = figures.delays

        def delay(difference: float) -> str:
            return f"{_signed(difference, 2)} {self.time_unit}" if np.isfinite(difference) else "too little air"

        return [
            ("Breaths", f"{figures.count}" + pace * (self.time_unit == "s")),
            (
                "Tidal Δσ/σ",
                f"{100 * figures.tidal_change:.{1 if figures.tidal_change < -0.01 else 2}f} %".replace("-", "−"),
            ),
            ("Right : left", f"{right:.0f} : {left:.0f}"),
            ("Front : back", f"{front:.0f} : {back:.0f}"),
            ("Centre from the right, front", f"{sideways:.0f} %, {backwards:.0f} %"),
            ("Global inhomogeneity index", f"{distribution.inhomogeneity[0]:.2f}"),
            ("Left fills after right", delay(late_left - late_right)),
            ("Back fills after front", delay(late_back - late_front)),
        ]


def _signed(value: float, digits: int) -> str:
    return f"{value:+.{digits}f}".replace("-", "−") if round(value, digits) else f"{0:.{digits}f}"
