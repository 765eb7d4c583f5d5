"""The images of a recording, with all that is read from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.change_model import ChangeModel
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.breaths import Breathing
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.regions import HALVES, halves
from cem_fenicsx.lungs.ventilation import Spirometry, Ventilation, resting_frames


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
