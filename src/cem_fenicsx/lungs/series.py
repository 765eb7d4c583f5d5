"""The images of a recording, with all that is read from them and what is doubtful in that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.change_model import ChangeModel
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.inverse.verdict import listed, numbered
from cem_fenicsx.lungs.breaths import Breathing
from cem_fenicsx.lungs.periods import FEWEST_BREATHS, TimeSpan
from cem_fenicsx.lungs.regions import HALVES, halves
from cem_fenicsx.lungs.ventilation import Spirometry, Ventilation, resting_frames

# The tidal images of real chests have up to 0.16 of the wrong sign.
_MOST_WRONG_SIGN = 0.2
# With this much noise in a simulated tidal image, a share of 0.1 reads 0.05 too high.
_MOST_NOISE = 0.08
# Periods whose shares differ by this much have no common distribution.
_UNLIKE_SHARES = 0.15
# Quartiles of a heart's rate that differ by this factor are no mere variation from beat to beat.
_UNLIKE_RATES = 1.3


@dataclass(frozen=True, eq=False)
class ImageSeries:
    """The n images `amounts @ basis` at some places.

    Attributes:
        time: (n,) in s from 0, or in frames if their rate is unknown.
        frame_rate: In 1/s, if it is known.
        amounts: (n, r) with NaN for a frame that is left out.
        basis: (r, m) the images that they combine.
        model: The linear model that gave them.
        left_out: The electrodes, from 0, of which values are left out throughout.
        baseline: What the changes are taken from, in words.
        recordings: The span of each recording, if several are compared.
        ventilation: None without breaths.
    """

    time: Array
    frame_rate: float | None
    amounts: np.ndarray
    basis: Array
    model: ChangeModel
    places: Places
    left_out: list[int]
    breathing: Breathing
    baseline: str = "median"
    recordings: Sequence[TimeSpan] = ()
    ventilation: Ventilation | None = None

    def rebased(self, level: np.ndarray, baseline: str, frames: slice = slice(None)) -> Self:
        """Take (r,) amounts off some frames in place, and name the baseline that results."""
        self.amounts[frames] -= level
        self.breathing.amounts[frames] -= level
        return replace(self, baseline=baseline)

    def from_expiration(self, baseline: str, end: int) -> Self:
        """Make the mean end of expiration in the frames before `end` the baseline, if they hold a breath."""
        breaths = self.breathing.breaths
        if not breaths or not (breaths := breaths[breaths.peaks < end]):
            return self
        return self.rebased(resting_frames(breaths, self.breathing.amounts)[1].mean(axis=0), baseline)

    def measured(self, periods: Sequence[TimeSpan] | None) -> Self:
        """The series with the figures of its breaths, for some periods or else for those of steady breathing."""
        if self.breathing.breaths is None:
            return self
        images = self.breathing.amounts, self.basis, self.places, self.time
        spirometry = Spirometry(self.breathing.breaths, *images, timed=self.frame_rate is not None)
        return replace(self, ventilation=spirometry.measure(periods))

    @cached_property
    def means(self) -> Array:
        """(r,) the mean over the body of each image of the basis."""
        return self.basis @ self.places.shares

    @property
    def waveform(self) -> Array:
        """(n,) each frame's mean of Δσ/σ over the body."""
        return (self.amounts @ self.means.astype(np.float32)).astype(np.float64)

    @property
    def trend(self) -> tuple[float, float] | None:
        """The change of the end-expiratory Δσ/σ in a minute, and its standard error. A comparison has none."""
        if not (self.frame_rate and self.ventilation and self.ventilation.trend) or self.recordings:
            return None
        slope, error = self.ventilation.trend
        return 60 * slope, 60 * error

    def regional_waveforms(self) -> dict[str, Array]:
        """The (n,) parts of the waveform that come from the lungs in each half, without the heart, and the heart's."""
        waveform, curves = self.waveform, {}
        if self.ventilation:
            weights = halves(self.places) * self.ventilation.lungs * self.places.shares
            parts = self.breathing.amounts @ (self.basis @ weights.T).astype(np.float32)
            curves = dict(zip(HALVES, np.where(np.isfinite(waveform), parts.T, np.nan), strict=True))
        if self.breathing.heart:
            curves["heart"] = waveform - self.breathing.amounts @ self.means.astype(np.float32)
        return curves


def _are(indices: Sequence[int], noun: str) -> str:
    return f"{numbered(noun, indices)} {'is' if len(indices) == 1 else 'are'}"


def doubts_about(series: ImageSeries, named: Sequence[TimeSpan]) -> Iterator[str]:
    """Sentences about what is left out or doubtful, given the periods that the user has named."""
    if series.left_out and series.ventilation:
        yield "The image fades beside an electrode that is left out, so the shares may be off by 0.1 or more."
    if spoilt := np.flatnonzero(np.isnan(series.amounts[:, 0])).tolist():
        yield f"{_are(spoilt, 'Frame')} spoilt or missing, and left out."
    if series.frame_rate is None and len(series.time) > 1:
        without = " and the breaths have no rate" * bool(series.ventilation)
        remedy = "Set [data] frame_rate, or pass frame_rate."
        yield f"The frame rate is not known, so the time counts frames{without}. {remedy}"
    if pauses := [f"from {start:.1f} to {end:.1f} s" for start, end in series.breathing.apnoeas]:
        yield f"There {'is an apnoea' if len(pauses) == 1 else 'are apnoeas'}: no air moves {listed(pauses)}."
    if (heart := series.breathing.heart) and not series.recordings:
        slow, fast = 60 * np.quantile(heart.rates, [0.25, 0.75])
        if fast > _UNLIKE_RATES * slow:
            yield f"The heart's rate is not steady, or not clear: its quartiles are {slow:.0f} and {fast:.0f} a minute."
    if series.ventilation:
        yield from _doubts(series.ventilation, compared=bool(series.recordings))
        yield from _trial_doubts(series.ventilation)
    elif named:
        yield "No breaths are found, so the periods have no figures."
    if late := [k for k, span in enumerate(named) if span.end > series.time[-1] + 1 + 1 / (series.frame_rate or 1)]:
        yield f"{_are(late, 'Period')} cut short by the end of the recording, at {series.time[-1]:.1f} s."


def _doubts(ventilation: Ventilation, compared: bool) -> Iterator[str]:
    whole, periods = ventilation.whole, dict(enumerate(period.figures for period in ventilation.periods))
    if whole.count == 1:
        yield "There is only one breath, so its rate and its figures are rough."
    if empty := [k for k, figures in periods.items() if figures is None]:
        yield f"{_are(empty, 'Period')} without a breath, and so without figures."
    measured = {k: figures for k, figures in periods.items() if figures}
    advice = "Check the electrodes' order and contact, and whether the subject moved."
    if (wrong := whole.distribution.wrong_sign[0]) > _MOST_WRONG_SIGN:
        yield f"Distrust the tidal image and its figures: {100 * wrong:.0f} % of it has the wrong sign. {advice}"
    elif doubtful := [k for k, figures in measured.items() if figures.distribution.wrong_sign[0] > _MOST_WRONG_SIGN]:
        yield f"{_are(doubtful, 'Period')} not to be trusted: over a fifth of the image has the wrong sign. {advice}"
    shares = [figures.distribution.shares[0] for figures in measured.values() if figures.count >= FEWEST_BREATHS]
    spreads = np.ptp(shares, axis=0) if shares else np.zeros(4)
    if spreads.max() > _UNLIKE_SHARES:
        half = 0 if spreads[0] >= spreads[2] else 2
        least, most = (100 * bound(np.array(shares)[:, half]) for bound in (np.min, np.max))
        if not compared:
            yield (
                f"The air moves between the periods: the {'front' if half else 'left'} takes from {least:.0f} to "
                f"{most:.0f} % of it. The figures of the whole recording average that away, so read each period's."
            )
    elif ventilation.noise > _MOST_NOISE:
        yield (
            f"The breaths are noisy or unlike each other, so the tidal image is uncertain by "
            f"{100 * ventilation.noise:.0f} %. A weak lung's share may read too high."
        )


def _trial_doubts(ventilation: Ventilation) -> Iterator[str]:
    steps = [period.span for period in ventilation.periods if period.span.peep is not None]
    if ventilation.trial is None:
        if steps:
            yield "Collapse and overdistension need breaths at two or more levels of PEEP, so there are none."
        return
    if steps[0].driving_pressure is None:
        yield "No driving_pressure is given, so collapse and overdistension hold only if it never changed."
    if not ventilation.trial.one_way:
        yield (
            "The PEEP both rises and falls. Collapse and overdistension are defined for falling steps, "
            "so give a peep only for those."
        )
