"""The course of the images through a breath, from which each place gets its own swing and timing.

The breaths are lined up where they are half in and half out. Since each place has its own swing, a late lung keeps its
share.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cem_fenicsx.arrays import Array

PHASES = 64
# A place counts as filled at this share of its own swing, as in the regional ventilation delay.
_FILLED = 0.4
# A place that correlates with the whole by less than this, as a sine does that is a third of a cycle late, is no late
# lung but has the wrong sign.
_OPPOSED = -0.5
_BREATHS_AT_ONCE = 256


def interpolated(rows: np.ndarray, frames: Array) -> np.ndarray:
    """The (n, r) rows at any array of fractional frames."""
    before = np.clip(frames.astype(int), 0, len(rows) - 2)
    share = np.clip(frames - before, 0, 1).astype(rows.dtype)[..., None]
    return (1 - share) * rows[before] + share * rows[before + 1]


def courses(amounts: np.ndarray, knots: Array, usual: Array, closed: np.ndarray) -> np.ndarray:
    """The (k, PHASES, r) amounts through k breaths, each against its own end of expiration.

    Args:
        amounts: (n, r) the frames, none of them missing.
        knots: (k, 4) the frames at which each breath starts, is half in, is half out, and ends.
        usual: (4,) the phases, from 0 to 1, to which those are stretched.
        closed: (k,) whether both ends are ends of expiration, so that the drift between them can be taken off.
    """
    phases = np.arange(PHASES + 1) / PHASES
    stretch = np.array([np.interp(phases, usual, unit) for unit in np.eye(4)])
    values = interpolated(amounts, knots @ stretch)
    drift = (values[:, -1:] - values[:, :1]) * closed[:, None, None]
    return (values - values[:, :1] - drift * phases[:, None].astype(np.float32))[:, :-1]


def batches(indices: np.ndarray) -> list[np.ndarray]:
    """Some breaths in groups whose courses fit in memory."""
    return [indices[start : start + _BREATHS_AT_ONCE] for start in range(0, len(indices), _BREATHS_AT_ONCE)]


def usual_phases(knots: Array) -> Array:
    """The (4,) mean phases of (k, 4) knots."""
    return np.mean((knots - knots[:, :1]) / (knots[:, 3:] - knots[:, :1]), axis=0)


@dataclass(frozen=True, eq=False)
class MeanBreath:
    """The mean course of some breaths.

    Attributes:
        amounts: (PHASES, r) at even steps from the start of inspiration.
        air: (PHASES,) the fall of the body's mean Δσ/σ then.
        phases: (4,) those of the knots.
        duration: In the unit of the times.
    """

    amounts: Array
    air: Array
    phases: Array
    duration: float

    def _extremes(self, images: Array) -> np.ndarray:
        """The (2, m) phases at which each place of (PHASES, m) images ends its expiration and its inspiration."""
        air, whole = images.mean(axis=0) - images, self.air - self.air.mean()
        opposed = whole @ air < _OPPOSED * np.linalg.norm(whole) * np.linalg.norm(air, axis=0)
        extremes = np.array([air.argmin(axis=0), air.argmax(axis=0)])
        return np.where(opposed, extremes[::-1], extremes)

    def tidal(self, basis: Array) -> Array:
        """The (m,) change of each place from its own end of expiration to its own end of inspiration."""
        images = _smoothed(self.amounts) @ basis
        empty, full = np.take_along_axis(images, self._extremes(images), axis=0)
        return full - empty

    def swings(self, breaths: np.ndarray, basis: Array) -> Array:
        """The (k, m) tidal images of (k, PHASES, r) courses, with this breath's timing, so that noise adds no bias."""
        images, breaths = np.zeros((len(breaths), basis.shape[1])), _smoothed(breaths)
        for sign, extreme in zip((-1, 1), self._extremes(_smoothed(self.amounts) @ basis), strict=True):
            for phase in np.unique(extreme):
                places = np.flatnonzero(extreme == phase)
                images[:, places] += sign * breaths[:, phase] @ basis[:, places]
        return images

    def delays(self, basis: Array) -> Array:
        """The (m,) times by which each place fills after the whole, within half a breath either way."""
        filled = _filling(np.column_stack([_smoothed(self.air[:, None]), -_smoothed(self.amounts) @ basis]))
        return ((filled[1:] - filled[0] + 0.5) % 1 - 0.5) * self.duration

    @property
    def inspiration(self) -> float:
        """The time that the whole takes to fill."""
        return max(int(self.air.argmax()), 1) / PHASES * self.duration


def _smoothed(course: Array) -> Array:
    """(…, PHASES, r) courses with less noise, which would add to each place's swing. A sharp peak loses 5 %."""
    return ndimage.gaussian_filter1d(course, 1.0, axis=-2, mode="wrap")


def _filling(air: Array) -> Array:
    """The phase at which each of (PHASES, m) periodic curves last rises through 40 % of its swing before its top."""
    top, columns = air.argmax(axis=0), np.arange(air.shape[1])
    backwards = air[(top - np.arange(PHASES)[:, None]) % PHASES, columns]
    backwards = backwards - air.min(axis=0) - _FILLED * np.ptp(air, axis=0)
    steps = (backwards <= 0).argmax(axis=0)
    below, above = backwards[steps, columns], backwards[steps - 1, columns]
    return (top - steps - below / np.maximum(above - below, 1e-30)) / PHASES
