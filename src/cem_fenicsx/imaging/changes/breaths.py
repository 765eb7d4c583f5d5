"""The breaths of a recording, told apart from the heartbeat, from drift and from objects that move."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from cem_fenicsx.imaging.changes.places import Places
from cem_fenicsx.imaging.changes.regions import lungs, wrong_sign_share
from cem_fenicsx.parallel import Array

_FEWEST_FRAMES = 8
# A swing counts if it is this share of a typical one.
_LEAST_SWING = 0.3
# In s and 1/s. Slower swings are changes of the ventilator's pressure, or of posture.
_LONGEST_BREATH, _HEART_RATES = 20.0, (0.65, 4.0)
# The least fall of the body's mean conductivity in a breath, the least share of the body that takes part, and
# the most of the tidal image that may rise. A heart is smaller than lungs, and fills while they lose blood.
_AT_HEART_RATES, _AT_OTHER_RATES = (0.006, 0.26, 0.25), (0.001, 0.14, 0.35)
# No heartbeat lowers the mean by this much.
_BEYOND_A_HEART = 0.025
# Lungs do not fill the whole body, and their image keeps its shape during a breath.
_MOST_LUNG, _LEAST_LIKENESS = 0.9, 0.45
# An oscillator's breaths may drown in noise one by one. It is enough that they are many, steady and of one sign.
_MANY, _CLEAN = 30, 0.15


@dataclass(frozen=True, eq=False)
class Breaths:
    """The k breaths of a recording.

    Attributes:
        peaks: (k,) the frames at the end of inspiration, from 0.
        troughs: (k + 1,) those at the end of expiration, before and after each peak.
        period: The usual length of a breath, in the unit of the times. Pauses and held breaths do not count.
        tidal: (r,) the amounts of inspiration against expiration, as the mean over the breaths.
        resting: (k + 1, r) the amounts at the troughs.
    """

    peaks: np.ndarray
    troughs: np.ndarray
    period: float
    tidal: Array
    resting: np.ndarray


def find_breaths(amounts: np.ndarray, basis: Array, places: Places, times: Array, *, timed: bool) -> Breaths | None:
    """Find the breaths in the images `amounts @ basis`, if there are any. `timed` says that the times are in s.

    The waveform is smoothed over 1, 2, 4, … frames. Each width shows some rhythm: the heart's, the breaths' or that
    of a ventilator's settings. Of those that look like lungs, the strongest that repeats is taken.
    """
    frames = np.flatnonzero(np.isfinite(amounts[:, 0]))
    if len(frames) < _FEWEST_FRAMES:
        return None
    air = np.interp(np.arange(len(times)), frames, -(amounts @ (basis @ places.shares).astype(np.float32))[frames])
    step, gram = float(np.median(np.diff(times))), basis * places.shares @ basis.T

    def rhythm(width: float) -> tuple[tuple[bool, float], Breaths] | None:
        smooth = ndimage.gaussian_filter1d(air, width, mode="nearest")
        peaks, troughs = (frames[found] for found in _turning_points(smooth[frames]))
        if not len(peaks):
            return None
        resting = _around(amounts, troughs, width)
        tidal = np.mean(_around(amounts, peaks, width) - (resting[:-1] + resting[1:]) / 2, axis=0, dtype=float)
        breaths = Breaths(peaks, troughs, _period(air, times, peaks, troughs), tidal, resting)
        heartlike = not timed or _HEART_RATES[0] < 1 / breaths.period < _HEART_RATES[1]
        image = tidal @ basis
        least = _LEAST_LIKENESS / (4 if _steady(peaks) and wrong_sign_share(image, places) < _CLEAN else 1)
        if not _like_lungs(image, places, heartlike) or _likeness(breaths, amounts, gram) < least:
            return None
        repeats = len(peaks) >= 3 and not (timed and breaths.period > _LONGEST_BREATH)
        swing = np.mean(smooth[peaks] - (smooth[troughs[:-1]] + smooth[troughs[1:]]) / 2)
        # Many breaths outweigh a few sighs, but a quick ripple does not outweigh the breaths.
        return (repeats, swing * len(peaks) ** 0.4), breaths

    found = [each for width in 2.0 ** np.arange(-2, 8) if 16 * width < len(air) and (each := rhythm(width))]
    if not found:
        return None
    best = max(found, key=lambda each: each[0])[1]
    # This Gaussian keeps 92 % of a breath, and a quarter of a heartbeat at four times its rate.
    again = rhythm(min(0.065 * best.period / step, 128))
    best = again[1] if again and len(again[1].peaks) > 0.8 * len(best.peaks) else best
    return None if timed and best.period > 2 * _LONGEST_BREATH else best


def _around(amounts: np.ndarray, frames: np.ndarray, width: float) -> np.ndarray:
    """The amounts under a Gaussian about each of some usable frames, which evens out the heartbeat and the noise."""
    total, weights = np.zeros_like(amounts[frames]), np.zeros((len(frames), 1), dtype=np.float32)
    for offset in np.unique(np.linspace(-2 * width, 2 * width, 13).astype(int)):
        near = amounts[np.clip(frames + offset, 0, len(amounts) - 1)]
        known = np.isfinite(near[:, :1])
        weight = math.exp(-0.5 * (offset / width) ** 2)
        total += weight * np.where(known, near, 0)
        weights += weight * known
    return total / weights


def _turning_points(signal: Array) -> tuple[np.ndarray, np.ndarray]:
    """The peaks that stand out by a share of a typical swing on both sides, and the lowest points around them."""
    slopes = np.sign(np.diff(signal))
    turns = np.concatenate([[0], 1 + np.flatnonzero(slopes[1:] != slopes[:-1]), [len(signal) - 1]])
    swings = np.sort(np.abs(np.diff(signal[turns])))
    least = _LEAST_SWING * swings[np.searchsorted(np.cumsum(swings), swings.sum() / 2)]
    peaks: list[int] = []
    troughs: list[int] = []
    extreme, rising = 0, False
    for turn in turns:
        step = signal[turn] - signal[extreme] if rising else signal[extreme] - signal[turn]
        if step < -least:
            (peaks if rising else troughs).append(extreme)
            extreme, rising = turn, not rising
        elif step > 0:
            extreme = turn
    if not rising:
        troughs.append(extreme)
    return np.array(peaks, dtype=int), np.array(troughs, dtype=int)


def _period(air: Array, times: Array, peaks: np.ndarray, troughs: np.ndarray) -> float:
    """The period of the spectral peak of the breaths that follow each other without a pause."""
    if len(peaks) == 1:
        return float(np.ptp(times[troughs]))
    lengths = np.diff(times[peaks])
    usual = np.quantile(lengths, 0.5, method="lower")
    regular = (lengths > 0.5 * usual) & (lengths < 1.6 * usual)
    if regular.sum() < 6:
        return float(lengths[regular].mean())
    tides = air - np.interp(times, times[troughs], air[troughs])
    for breath in np.flatnonzero(~(np.append(regular, False) | np.append(False, regular))):
        tides[troughs[breath] : troughs[breath + 1]] = 0.0
    size = fft.next_fast_len(8 * len(air))
    rates = fft.rfftfreq(size, np.median(np.diff(times)))
    near = np.abs(np.log(np.maximum(rates * lengths[regular].mean(), 1e-9))) < 0.2
    if not near.any():
        return float(lengths[regular].mean())
    return float(1 / rates[near][np.abs(fft.rfft((tides - tides.mean()) * np.hanning(len(air)), size))[near].argmax()])


def _steady(peaks: np.ndarray) -> bool:
    """Whether there are many peaks, and nearly all of them keep one beat."""
    steps = np.diff(peaks)
    return len(peaks) >= _MANY and np.mean(np.abs(np.log(steps / np.median(steps))) < 0.3) > 0.8


def _like_lungs(tidal: Array, places: Places, heartlike: bool) -> bool:
    """Whether a tidal image could be of lungs. At a heart's rate it must be deeper, wider, and more of one sign."""
    fall = -tidal @ places.shares
    faintest, smallest, most_wrong = _AT_HEART_RATES if heartlike and fall < _BEYOND_A_HEART else _AT_OTHER_RATES
    return bool(
        fall > faintest
        and smallest < places.shares[lungs(tidal)].sum() < _MOST_LUNG
        and wrong_sign_share(tidal, places) < most_wrong
    )


def _likeness(breaths: Breaths, amounts: np.ndarray, gram: Array) -> float:
    """The share of the images' variance within the breaths that is a multiple of the tidal image."""
    along = total = 0.0
    for breath in np.unique(np.linspace(0, len(breaths.peaks) - 1, 50).astype(int)):
        first, last = breaths.troughs[breath : breath + 2]
        within = amounts[first : last + 1 : 1 + (last - first) // 100].astype(float)
        within = within[np.isfinite(within[:, 0])]
        within -= within.mean(axis=0)
        along += np.sum((within @ (gram @ breaths.tidal)) ** 2) / (breaths.tidal @ gram @ breaths.tidal)
        total += np.vdot(within @ gram, within)
    return along / total if total else 0.0
