"""The images of a recording, with all that is read from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.breaths import Breathing
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.regions import HALVES, halves
from cem_fenicsx.lungs.ventilation import Ventilation


@dataclass(frozen=True, eq=False)
class ImageSeries:
    """The n images `amounts @ basis` at some places.

    Attributes:
        time: (n,) in s from 0, or in frames if their rate is unknown.
        frame_rate: In 1/s, if it is known.
        amounts: (n, r) with NaN for a frame that is left out.
        basis: (r, m) the images that they combine.
        baseline: What the changes are taken from, in words.
        unexplained: The share of the main change that no body makes, if there is such a change.
        recordings: The span of each recording, if several are compared.
        ventilation: None without breaths.
    """

    time: Array
    frame_rate: float | None
    amounts: np.ndarray
    basis: Array
    change_map: ChangeMap
    places: Places
    baseline: str
    unexplained: float | None
    recordings: list[TimeSpan]
    breathing: Breathing
    ventilation: Ventilation | None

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
