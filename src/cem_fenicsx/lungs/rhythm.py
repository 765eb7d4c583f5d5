"""The rhythm of the breaths in some frames, told apart from the heartbeat, from drift and from objects that move."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.mean_breath import PHASES, MeanBreath, courses, usual_phases
from cem_fenicsx.lungs.regions import lung_region, ventilated, wrong_sign_share

# In 1/s. No heartbeat lowers the body's mean conductivity by as much as the second figure.
HEART_RATES, BEYOND_A_HEART = (0.65, 4.0), 0.025
# A swing counts if it is this share of a typical one.
LEAST_SWING = 0.3
_FEWEST_FRAMES, _BREATHS_JUDGED, _NEIGHBOURS = 8, 50, 4
# In s. Slower swings are changes of the ventilator's pressure, or of posture.
_LONGEST_BREATH = 20.0
# The least fall of the body's mean conductivity in a breath, and the most of the tidal image that may rise.
# A heart moves less than lungs do, and fills while they lose blood.
_AT_HEART_RATES, _AT_OTHER_RATES = (0.006, 0.25), (0.001, 0.35)
# The least share of the body that is lung.
_LEAST_LUNG = 0.14
# At half its height, a heart's image takes less than this share of the body. On average it lies within this share of
# the body's width from the line between left and right, where a lung lies at about 0.23.
_HEART_SIZE, _HEART_OFFSET = 0.14, 0.14
# Lungs do not fill the whole body, and their images repeat from breath to breath.
_MOST_LUNG, _LEAST_LIKENESS = 0.9, 0.45
# The swing of the whole, as a share of the sum of the places' swings. Two equal lungs that fill in turn give a half.
# An object that moves gives far less, since one place rises as another falls.
_LEAST_UNISON = 0.4
# The swings of smoothed noise alone reach about three of its standard deviations.
_ABOVE_NOISE = 5.0
# An oscillator's breaths may drown in noise one by one. It is enough that they are many, steady and of one sign.
_MANY, _CLEAN = 30, 0.15


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The k swings of a waveform.

    Attributes:
        air: (n,) the fall of the mean conductivity, smoothed to suit the rhythm.
        peaks: (k,) the frames of its highest points, from 0.
        troughs: (k + 1,) those of its lowest points, before and after each peak.
        period: The usual length of a swing in frames. Pauses and held breaths do not count.
    """

    air: Array
    peaks: np.ndarray
    troughs: np.ndarray
    period: float

    @property
    def swing(self) -> float:
        """The mean height of a peak."""
        return float(np.mean(self.air[self.peaks] - (self.air[self.troughs[:-1]] + self.air[self.troughs[1:]]) / 2))

    def crossings(self, swing: int, share: float) -> tuple[float, float]:
        """The fractional frames at which a swing rises and falls through a share of each side's height.

        Below a half these are the crossings next to its flanks, since shallower breaths may go before and after it.
        """
        first, peak, last = self.troughs[swing], self.peaks[swing], self.troughs[swing + 1]

        def distance(side: Array) -> float:
            level, flank = side[0] + np.array([share, max(share, 0.5)]) * (side[-1] - side[0])
            above = 1 + np.flatnonzero(side[: np.argmax(side >= flank)] < level).max(initial=0)
            return above - (side[above] - level) / max(side[above] - side[above - 1], 1e-30)

        return first + distance(self.air[first : peak + 1]), last - distance(self.air[peak : last + 1][::-1])


def find_rhythm(amounts: np.ndarray, basis: Array, places: Places, step: float | None) -> Rhythm | None:
    """Find the breaths in the images `amounts @ basis`, if there are any. `step` is the time of a frame in s.

    The waveform is smoothed over 1, 2, 4, … frames. Each width shows some rhythm: the heart's, the breaths' or that
    of a ventilator's settings. Of those that look like lungs, the strongest that repeats is taken.
    """
    if len(amounts) < _FEWEST_FRAMES:
        return None
    air = -(amounts @ (basis @ places.shares).astype(np.float32)).astype(float)
    gram = basis * places.shares @ basis.T
    # The first half of the patterns are the weak ones, which hold little but noise from one frame to the next.
    weak = np.diff(amounts[:, : amounts.shape[1] // 2 + 1], axis=0)
    noise = np.sqrt(np.median(np.mean(weak**2, axis=1)) / 2) * np.linalg.norm(basis @ places.shares)

    def candidate(width: float, period: float | None = None) -> Rhythm | None:
        smooth = ndimage.gaussian_filter1d(air, width, mode="nearest")
        least = _least_swing(smooth)
        peaks, troughs = _turning_points(smooth, least)
        if not len(peaks):
            return None
        if period:
            peaks, troughs = _split(smooth, peaks, troughs, least, period)
        peaks, troughs = _paired(smooth, peaks, troughs, amounts, gram)
        rhythm = Rhythm(smooth, peaks, troughs, _period(air, peaks, troughs))
        if rhythm.swing < _ABOVE_NOISE * noise / np.sqrt(max(2 * np.sqrt(np.pi) * width, 1)) and not _steady(peaks):
            return None
        heartlike = step is None or HEART_RATES[0] < 1 / (step * rhythm.period) < HEART_RATES[1]
        return rhythm if _like_lungs(rhythm, amounts, basis, gram, places, heartlike) else None

    def merit(rhythm: Rhythm) -> tuple[bool, float]:
        repeats = len(rhythm.peaks) >= 3 and not (step and step * rhythm.period > _LONGEST_BREATH)
        # Many breaths outweigh a few sighs, but a quick ripple does not outweigh the breaths.
        return repeats, rhythm.swing * len(rhythm.peaks) ** 0.4

    found = [each for width in 2.0 ** np.arange(-2, 8) if 16 * width < len(air) and (each := candidate(width))]
    if not found:
        return None
    best = max(found, key=merit)
    # This Gaussian keeps 92 % of a breath, and a quarter of a heartbeat at four times its rate.
    again = candidate(min(0.065 * best.period, 128), best.period)
    best = again if again and len(again.peaks) > 0.8 * len(best.peaks) else best
    return None if step and step * best.period > 2 * _LONGEST_BREATH else best


def _turns(signal: Array) -> np.ndarray:
    slopes = np.sign(np.diff(signal))
    return np.concatenate([[0], 1 + np.flatnonzero(slopes[1:] != slopes[:-1]), [len(signal) - 1]])


def _least_swing(signal: Array) -> float:
    """A share of the typical swing: that which the greater ones outweigh as much as the lesser ones."""
    swings = np.sort(np.abs(np.diff(signal[_turns(signal)])))
    return LEAST_SWING * swings[np.searchsorted(np.cumsum(swings), swings.sum() / 2)]


def _turning_points(signal: Array, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The peaks that stand out by `least` on both sides, and the lowest points around them."""
    peaks: list[int] = []
    troughs: list[int] = []
    extreme, rising = 0, False
    for turn in _turns(signal):
        step = signal[turn] - signal[extreme] if rising else signal[extreme] - signal[turn]
        if step < -least:
            (peaks if rising else troughs).append(extreme)
            extreme, rising = turn, not rising
        elif step > 0:
            extreme = turn
    if not rising:
        troughs.append(extreme)
    return np.array(peaks, dtype=int), np.array(troughs, dtype=int)


def _split(
    air: Array, peaks: np.ndarray, troughs: np.ndarray, least: float, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add the breaths that a steep change of the level hides, by looking at each long swing without its slope."""
    all_peaks, all_troughs = list(peaks), list(troughs)
    for swing in np.flatnonzero(np.diff(troughs) > 1.6 * period)[::-1]:
        first, last = troughs[swing : swing + 2]
        part = air[first : last + 1]
        tops, bottoms = _turning_points(part - np.linspace(part[0], part[-1], len(part)), least)
        if len(tops) > 1 and (part[tops] > np.maximum(part[bottoms[:-1]], part[bottoms[1:]])).all():
            all_peaks[swing : swing + 1] = first + tops
            all_troughs[swing + 1 : swing + 1] = first + bottoms[1:-1]
    return np.array(all_peaks), np.array(all_troughs)


def _paired(
    air: Array, peaks: np.ndarray, troughs: np.ndarray, amounts: np.ndarray, gram: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Join the two peaks that a breath makes if one lung is very late: their images alternate between two shapes."""
    lower = np.where(air[troughs[:-1]] < air[troughs[1:]], troughs[:-1], troughs[1:])
    images = (amounts[peaks] - amounts[lower]).astype(float)
    images /= np.sqrt(np.maximum(np.sum(images @ gram * images, axis=1, keepdims=True), 1e-30))
    next_one, next_but_one = (np.sum(images[k:] @ gram * images[:-k], axis=1) for k in (1, 2))
    # At 0.5 two images are as alike as unlike; those of one lung agree to within a few hundredths.
    in_turn = np.flatnonzero((next_but_one > 0.8) & (np.maximum(next_one[:-1], next_one[1:]) < 0.5))
    if len(in_turn) < 2:
        return peaks, troughs
    between = np.union1d(in_turn + 1, in_turn + 2)
    # Of the troughs on either side of a peak, the one within the breath is the higher.
    within: list[int] = []
    for run in np.split(between, np.flatnonzero(np.diff(between) > 1) + 1):
        within.extend(max(run[::2], run[1::2], key=lambda every_other: air[troughs[every_other]].mean()))
    inner = np.array(within)
    return np.delete(peaks, inner - (air[peaks[inner - 1]] < air[peaks[inner]])), np.delete(troughs, inner)


def _period(air: Array, peaks: np.ndarray, troughs: np.ndarray) -> float:
    """The period of the spectral peak of the breaths that follow each other without a pause."""
    if len(peaks) == 1:
        return float(np.ptp(troughs))
    lengths = np.diff(peaks)
    usual = np.quantile(lengths, 0.5, method="lower")
    regular = (lengths > 0.5 * usual) & (lengths < 1.6 * usual)
    if regular.sum() < 6:
        return float(lengths[regular].mean())
    tides = air - np.interp(np.arange(len(air)), troughs, air[troughs])
    for breath in np.flatnonzero(~(np.append(regular, False) | np.append(False, regular))):
        tides[troughs[breath] : troughs[breath + 1]] = 0.0
    size = fft.next_fast_len(8 * len(air))
    rates = fft.rfftfreq(size)
    near = np.abs(np.log(np.maximum(rates * lengths[regular].mean(), 1e-9))) < 0.2
    if not near.any():
        return float(lengths[regular].mean())
    return float(1 / rates[near][np.abs(fft.rfft((tides - tides.mean()) * np.hanning(len(air)), size))[near].argmax()])


def _steady(peaks: np.ndarray) -> bool:
    """Whether there are many peaks, and nearly all of them keep one beat."""
    steps = np.diff(peaks)
    return len(peaks) >= _MANY and np.mean(np.abs(np.log(steps / np.median(steps))) < 0.3) > 0.8


def _like_lungs(
    rhythm: Rhythm, amounts: np.ndarray, basis: Array, gram: Array, places: Places, heartlike: bool
) -> bool:
    """Whether some swings could be of lungs. At a heart's rate they must be deeper, and unlike a heart."""
    chosen = np.unique(np.linspace(0, len(rhythm.peaks) - 1, _BREATHS_JUDGED).astype(int))
    knots = np.array([(rhythm.troughs[k], *rhythm.crossings(k, 0.5), rhythm.troughs[k + 1]) for k in chosen])
    phases = usual_phases(knots)
    each = courses(amounts, knots, phases, np.ones(len(knots), dtype=bool)).astype(float)
    # This evens out much of the heartbeat.
    each = ndimage.gaussian_filter1d(each, 0.04 * PHASES, axis=1, mode="wrap")
    mean = each.mean(axis=0)
    air = -mean @ (basis @ places.shares)
    tidal, fall = MeanBreath(mean, air, phases, rhythm.period).tidal(basis), np.ptp(air)
    wrong = wrong_sign_share(tidal, places)
    heartlike &= fall < BEYOND_A_HEART
    faintest, most_wrong = _AT_HEART_RATES if heartlike else _AT_OTHER_RATES
    least_likeness = _LEAST_LIKENESS / (4 if _steady(rhythm.peaks) and wrong < _CLEAN else 1)
    core = tidal <= max(tidal.min() / 2, tidal.min())
    central = places.shares[core].sum() < _HEART_SIZE and np.abs(places.relative[core, 0] - 0.5).mean() < _HEART_OFFSET
    return bool(
        fall > max(faintest, _LEAST_UNISON * np.abs(tidal) @ places.shares)
        and places.shares[lung_region(tidal[None], places)].sum() > _LEAST_LUNG
        and not (heartlike and central)
        and places.shares[ventilated(tidal)].sum() < _MOST_LUNG
        and wrong < most_wrong
        and _likeness(each, gram) > least_likeness
    )


def _likeness(each: Array, gram: Array) -> float:
    """The share of the variance of some breaths' images that is a multiple of the mean of each and its neighbours.

    Only the neighbours count, since the air may move to other places in the course of a recording.
    """
    each = each - each.mean(axis=1, keepdims=True)
    products = np.tensordot(each @ gram, each, ((1, 2), (1, 2)))
    near = np.abs(np.subtract.outer(*[np.arange(len(each))] * 2)) <= _NEIGHBOURS
    along = np.sum(products * near, axis=1) ** 2 / np.maximum(np.sum(near @ products * near, axis=1), 1e-300)
    return float(along.sum() / np.trace(products))
