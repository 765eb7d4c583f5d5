"""The heartbeat: its rate, its image, and its removal from the frames.

The heart is the highest line of the spectrum once the images of the breaths are damped. Its image is signed so that the
strongest change behind the sternum is a fall, as in systole.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.rhythm import BEYOND_A_HEART, HEART_RATES, Rhythm

# In s: a heart keeps its rate for about this long.
_STEADY = 20.0
_FEWEST_BEATS, _COMPONENTS = 4, 16
# The shares by which the rates of the heart and of the breaths vary within that time.
_HEART_SPREAD, _BREATH_SPREAD = 0.15, 0.3
# A heart's line in the spectrum is this many times as high as what lies on either side of it.
_PROMINENT = 5.0
# The least Δσ/σ of a beat. Real hearts show ten times as much.
_FAINTEST = 1e-3


@dataclass(frozen=True, eq=False)
class Heart:
    """A heartbeat.

    Attributes:
        rates: In 1/s, for each stretch of the recording in which it shows.
        beat: (r,) the amounts of systole against diastole.
    """

    rates: tuple[float, ...]
    beat: Array

    @property
    def rate(self) -> float:
        """The median of the rates."""
        return float(np.median(self.rates))


def remove_heart(amounts: np.ndarray, basis: Array, places: Places, step: float, rhythm: Rhythm | None) -> Heart | None:
    """Find the heartbeat in the images `amounts @ basis` of frames `step` s apart, and subtract it in place.

    It counts as seen if it shows in at least half of the recording.
    """
    # A heart at rest would pass for a slower one at fewer than two frames a beat.
    if 1 / step < HEART_RATES[1]:
        return None
    variances, axes = np.linalg.eigh(basis * places.shares @ basis.T)
    root = axes * np.sqrt(np.maximum(variances, 0))
    edges = np.linspace(0, len(amounts), max(round(len(amounts) * step / _STEADY), 1) + 1).astype(int)
    beats: list[tuple[slice, Array, Array]] = []
    hearts: list[Heart] = []
    for first, last in pairwise(edges):
        block = _detrended(amounts[first:last].astype(float))
        pulse = _pulse(block @ root, step, _breath_rate(rhythm, first, last, step))
        if pulse is None:
            continue
        rate, waves = pulse
        # The differences of the frames hold the beat with little of the breaths, which are slower.
        images = np.linalg.lstsq(np.diff(waves, axis=0), np.diff(block, axis=0), rcond=None)[0]
        beat = 2 * np.linalg.svd(images[:2] @ root, full_matrices=False)[0][:, 0] @ images[:2]
        if _like_a_heart(beat, basis, places):
            beats.append((slice(first, last), waves, images))
            hearts.append(Heart((rate,), beat))
    if 2 * len(hearts) < len(edges) - 1:
        return None
    for frames, waves, images in beats:
        amounts[frames] -= waves @ images
    return usual_heart(hearts, basis, places)


def usual_heart(hearts: list[Heart], basis: Array, places: Places) -> Heart:
    """The rates and the mean beat of several stretches, whose beats may have either sign."""
    beats = np.array([heart.beat for heart in hearts])
    images = beats @ basis
    beat = np.sign(images @ images[np.linalg.norm(images, axis=1).argmax()]) @ beats / len(beats)
    # The ventricles lie behind the sternum, and lose blood in systole while the lungs gain it.
    x, y = places.relative.T
    ventricles = (beat @ basis)[(np.abs(x - 0.5) < 0.15) & (y > 0.5)]
    rises = ventricles.max(initial=0) > -ventricles.min(initial=0)
    return Heart(tuple(rate for heart in hearts for rate in heart.rates), -beat if rises else beat)


def _like_a_heart(beat: Array, basis: Array, places: Places) -> bool:
    """Whether a change has a heart's size, and comes from the body and not from interference in the instrument.

    The patterns run from the weakest to the strongest. Interference fills them alike, and a body hardly the first half.
    """
    image = beat @ basis
    from_the_body = np.sum(beat[: len(beat) // 2] ** 2) < np.sum(beat**2) / 3
    return bool(from_the_body and np.abs(image).max() > _FAINTEST and abs(image @ places.shares) < BEYOND_A_HEART)


def _detrended(rows: Array) -> Array:
    ramp = np.linspace(-1, 1, len(rows))
    return rows - rows.mean(axis=0) - np.outer(ramp, ramp @ rows / (ramp @ ramp))


def _breath_rate(rhythm: Rhythm | None, first: int, last: int, step: float) -> float:
    """That of some frames in 1/s, or 0 if they hold no breath."""
    if rhythm is None:
        return 0.0
    peaks = rhythm.peaks[(rhythm.peaks >= first) & (rhythm.peaks < last)]
    period = float(np.median(np.diff(peaks))) if len(peaks) > 2 else rhythm.period
    # Whole frames give a coarse period, so the recording's own serves where the two agree.
    period = rhythm.period if abs(period - rhythm.period) <= 1 else period
    return 1 / (step * period) if len(peaks) else 0.0


def _pulse(images: Array, step: float, breath_rate: float) -> tuple[float, Array] | None:
    """The heart's rate in 1/s in (n, k) orthonormal components of the images, and the (n, 4) waves that it makes.

    The waves are the cosine and sine of the beat and of its first overtone.
    """
    count = len(images)
    images = images @ np.linalg.eigh(images.T @ images)[1][:, -_COMPONENTS:]
    size = fft.next_fast_len(8 * count)
    taper = np.sin(np.pi / 2 * np.minimum(2 - np.abs(np.linspace(-2, 2, count)), 1)) ** 2
    rates, spectrum = fft.rfftfreq(size, step), fft.rfft(images * taper[:, None], size, axis=0)
    slow = (rates < HEART_RATES[0]) | (np.abs(rates - breath_rate) < _BREATH_SPREAD * breath_rate)
    # Only an oscillator breathes faster than the heart beats.
    slow |= (rates < breath_rate) & (breath_rate < HEART_RATES[1] / 2)
    band = ~slow & (rates < HEART_RATES[1]) & (rates * count * step >= _FEWEST_BEATS)
    if not spectrum[band].any():
        return None
    # The overtones of a breath have its image. Damping the images of all that is slow leaves the heart.
    # They are damped to the level of what is left in the band, which takes a few rounds.
    variances, axes = np.linalg.eigh((spectrum[slow].conj().T @ spectrum[slow]).real)
    damping = axes
    for _ in range(3):
        damping = axes / np.sqrt(1 + np.maximum(variances, 0) / np.sum(np.abs(spectrum[band] @ damping) ** 2))
    spectrum = spectrum @ damping
    line = _line(rates, np.sum(np.abs(spectrum) ** 2, axis=1), band, breath_rate)
    if line is None:
        return None
    near = np.abs(rates - line) < _HEART_SPREAD * line
    main = np.linalg.eigh((spectrum[near].conj().T @ spectrum[near]).real)[1][:, -1]
    course = fft.fft(images @ damping @ main, size)
    wave = fft.ifft(course * np.exp(-(((fft.fftfreq(size, step) / line - 1) / (1.5 * _HEART_SPREAD)) ** 4)))[:count]
    # Only the phase is kept, since the filter fades towards both ends.
    phase = np.angle(wave)
    return line, np.column_stack([np.cos(phase), np.sin(phase), np.cos(2 * phase), np.sin(2 * phase)])


def _line(rates: Array, power: Array, band: np.ndarray, breath_rate: float) -> float | None:
    """The rate of the highest line within a band that stands out from the noise and from the breaths' overtones."""
    # A heart's rate varies by a few per cent from beat to beat.
    power = ndimage.gaussian_filter1d(power, 0.03 / rates[1])

    def stands_out(peak: int) -> bool:
        ratios = rates / rates[peak]
        sides = [power[(ratios > low) & (ratios < low + 0.3)] for low in (0.55, 1.15)]
        floor = max(np.quantile(side, 0.3) for side in sides if len(side))
        # An overtone is no higher than the mean of its neighbours, or not by much.
        order = rates[peak] / breath_rate if breath_rate else 0.0
        overtone = order > 1.5 and abs(order - round(order)) < 0.2
        neighbours = np.interp(rates[peak] + np.array([-1, 1]) * breath_rate, rates, power).mean() * overtone
        return bool(power[peak] > max(_PROMINENT * floor, 2 * neighbours))

    # Breaths that vary spread their overtones, so a lesser peak beside a greater one is no line of its own.
    reach = 1 + int(_BREATH_SPREAD * min(breath_rate, 1.0) / rates[1])
    peaks = np.flatnonzero(band & (power == ndimage.maximum_filter1d(power, 2 * reach + 1)))
    lines = [peak for peak in peaks[power[peaks] > 0.1 * power[band].max()] if stands_out(peak)]
    if not lines:
        return None
    highest = max(lines, key=lambda peak: power[peak])
    # A sharp pulse can have more power in its first overtone.
    halves = [peak for peak in lines if abs(2 * peak / highest - 1) < 0.04 and power[peak] > 0.3 * power[highest]]
    return float(rates[halves[0] if halves else highest])
