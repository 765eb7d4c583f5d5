"""Compares frames with what a body can give, and finds the values, channels and electrodes that are wrong. Serial.

No object breaks reciprocity, however large it is and however near it lies. So these tests need no image.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument.faults import SWAPPED
from cem_fenicsx.instrument.reciprocity import FEW, OUTLIER, Reciprocity, value_sizes
from cem_fenicsx.inverse.robust import typical

# Sound frames break reciprocity by up to 0.05 a value, or 0.02 in their change from a reference. Shifted values
# break it by 0.14 and more.
_BROKEN, _BROKEN_CHANGE = 0.09, 0.06
# Noise on the smallest values does no harm, so the error must also be this share of the frame's norm.
_HARMFUL_NORM = 0.08
# An error does harm if it is this share of the usual change from the reference. As a share of a value's size, one
# below the second number never does, and one above the third always.
_HARMFUL, _LEAST_HARM, _MOST_HARM = 0.75, 0.02, 0.1
# Without a reference, the errors of sound instruments remain. Those of their worst electrodes stay below this.
_HARM_WITHOUT_REFERENCE = 0.25
# An electrode fails if its errors have this many times the others' variance, for each electrode that fails.
_OUTLYING = 12.0
# A fault breaks reciprocity by as much as it changes the values. Where an object changes them, real instruments break
# it by up to 0.4 of that, in squares (the benchmark `rods`).
_OWN_ERROR = 0.6
# A frame is much noisier than its series if it has this many times the usual noise.
_NOISIER = 5.0
# An electrode is stuck if nearly all of its values vary by less than this share of a typical one, in so many frames.
_STUCK, _FRAMES_TO_BE_STUCK = 0.2, 8
# A change is capped at this many sizes, so that one gross error does not spread over the other values.
_CAP = 3.0
# Beyond this many sizes, single precision would lose the other values.
_WILDEST = 1e4
# Beyond this many entries, which are about 48 electrodes with all pairs, only twins are compared.
_MOST_ENTRIES = 3e6
# Objects change the values on the whole by a factor of 3 at most, and the least slip of a unit is 10.
OTHER_UNIT = 6.0


class _Layout(NamedTuple):
    """What all frames with the same m values share.

    Attributes:
        base: (m,) the base frame over the values' sizes.
        large: The places of the larger half of its values.
        means: (m, L) the weights of the mean over each electrode's values.
    """

    reciprocity: Reciprocity
    base: Array
    large: np.ndarray
    means: np.ndarray


@dataclass(frozen=True, eq=False)
class Comparison:
    """The change of n frames from a base frame, in units of the values' sizes.

    Attributes:
        values: (n, m) the frames themselves in those units.
        scales: (n,) the factor by which each frame exceeds the base on the whole. The change is what remains.
        free: (m,) the values that are missing, or have been set aside.
        referenced: Whether the base is a measured frame, whose errors the frames share.
    """

    layout: _Layout
    values: Array
    scales: Array
    change: Array
    free: np.ndarray
    referenced: bool

    @cached_property
    def errors(self) -> Array:
        """(n, m) the reciprocity errors of the change."""
        return self.layout.reciprocity.errors(self.change, self.free)

    @cached_property
    def count(self) -> int:
        """The number of values that are checked, but at least 1."""
        return int(np.count_nonzero(self.layout.reciprocity.checked & ~self.free)) or 1

    @property
    def noise(self) -> Array:
        """(n,) the root mean square of each frame's errors."""
        return np.sqrt(np.vecdot(self.errors, self.errors) / self.count)

    @property
    def sizes(self) -> Array:
        """(n,) that of each frame's whole difference from the base."""
        difference = (self.values - self.layout.base) * ~self.free
        return np.sqrt(np.vecdot(difference, difference) / len(self.free))

    def gross_level(self, errors: Array) -> Array:
        """The size beyond which one of the (…, m) sizes of errors stands out from the others."""
        # Noise that is not in proportion to the sizes falls on few values, which a median would overlook.
        place = len(self.free) - 1 - self.count // 10
        return OUTLIER * np.partition(errors, place, axis=-1)[..., place] / 1.645

    def harm(self, *, pooled: bool) -> Array:
        """The error that does harm in each frame or, if they are `pooled`, in all of them."""
        if not self.referenced:
            return np.full(len(self.change), _HARM_WITHOUT_REFERENCE)
        difference = np.abs(self.values - self.layout.base)[:, ~self.free]
        usual = np.median(_root_mean_square(difference)[None] if pooled else difference, axis=1)
        return np.clip(_HARMFUL * usual, _LEAST_HARM / np.sqrt(len(self.change) if pooled else 1), _MOST_HARM)

    def is_own_error(self, mask: np.ndarray) -> bool:
        """Whether the change of some of the m values is their own error, and not the body's doing."""
        expected = self.change[:, mask] ** 2 * self.layout.reciprocity.freedom[mask]
        return bool(np.sum(self.errors[:, mask] ** 2) > _OWN_ERROR * expected.sum())

    def spread_out(self, own: Array) -> Array:
        """Numbers for the m values as those for all (P, M), with 0 for the others."""
        whole = np.zeros(self.layout.reciprocity.used.shape)
        whole[self.layout.reciprocity.used] = own
        return whole


class Failures(NamedTuple):
    """What is wrong in some frames.

    Attributes:
        channels: Each failing electrode, or the two electrodes of each failing channel, from 0.
        gross: (P, M) the other values that are far off, with their twins, from which reciprocity cannot tell them.
        slight: (P, M) those that stand out, but by no more than some values of sound instruments do.
        values: (P, M) the values of the first two.
    """

    channels: list[tuple[int, ...]]
    gross: np.ndarray
    slight: np.ndarray
    values: np.ndarray


class Screen:
    """Tests frames of one protocol against a base: at first the homogeneous body, and then perhaps a reference.

    Args:
        protocol: What was driven and measured.
        expected: The (P, M) values of a homogeneous body, in whose unit the frames must be once there is a reference.
    """

    def __init__(self, protocol: Protocol, expected: Array) -> None:
        self._protocol, self._expected = protocol, expected
        self._changes: Array | None = None
        self._measured = protocol.measurements_by_pattern.any(axis=2)
        self._layout = lru_cache(maxsize=8)(self._make_layout)
        self.refer_to(None)

    def refer_to(self, reference: Array | None) -> None:
        """From now on compare with the homogeneous body or, after that, with a (P, M) reference."""
        self._usual = 0.0 if reference is None else self.breach(reference)[0]
        self._referenced = reference is not None
        self.base = np.where(self._measured, self._expected, np.nan) if reference is None else reference
        self._sizes = value_sizes(np.where(np.isnan(self.base), self._expected, self.base), np.isfinite(self.base))
        self._layout.cache_clear()

    @property
    def can_check(self) -> bool:
        """Whether reciprocity checks enough of the values, or `allow_only` has made up for it."""
        rows, columns = self._layout(np.isfinite(self.base).tobytes()).reciprocity.basis.shape
        return columns <= 0.75 * rows

    def allow_only(self, changes: Array) -> None:
        """Where reciprocity checks too little, test against the strongest of these (k, P, M) changes of a body."""
        if not self.can_check:
            self._changes = changes
            self._layout.cache_clear()

    def _make_layout(self, key: bytes) -> _Layout:
        used = np.frombuffer(key, bool).reshape(self._sizes.shape)
        reciprocity = Reciprocity(self._protocol, used, self._sizes, most_entries=_MOST_ENTRIES, changes=self._changes)
        base, involved = self.base[used], self._protocol.involved[used]
        large = np.flatnonzero((np.abs(base) >= np.median(np.abs(base))) & (base != 0))
        means = involved / np.maximum(involved.sum(axis=0), 1).astype(np.float32)
        return _Layout(reciprocity, base * reciprocity.weights, large, means)

    def compare(self, frames: Array) -> Comparison:
        """Compare (n, P, M) frames, of which all lack the same values, with the base."""
        known = np.isfinite(frames[0] + self.base)
        # A few missing values are not worth a basis of their own.
        whole = np.isfinite(self.base)
        used = whole if np.count_nonzero(known) >= (1 - FEW) * np.count_nonzero(whole) else known
        layout, free = self._layout(used.tobytes()), ~known[used]
        values = frames[:, used] * layout.reciprocity.weights
        values[:, free] = layout.base[free]
        ratios = np.abs(values[:, layout.large] / layout.base[layout.large])
        scales = np.partition(ratios, len(layout.large) // 2, axis=1)[:, len(layout.large) // 2]
        scales[scales == 0] = 1.0
        change = np.clip(uncapped := values / scales[:, None] - layout.base, -_CAP, _CAP)
        if (capped := (change != uncapped).any(axis=1)).any():
            # Where a body has made so large a change, it is the cap that would break reciprocity.
            both = (np.clip(each[capped], -_WILDEST, _WILDEST) for each in (uncapped, change))
            before, after = (np.linalg.norm(layout.reciprocity.errors(each, free), axis=1) for each in both)
            change[capped] = np.where((before < after)[:, None], uncapped[capped], change[capped])
        return Comparison(layout, values, scales, change, free, self._referenced)

    def breach(self, values: Array) -> tuple[float, float]:
        """The reciprocity error of (P, M) values: as the mean share of each value, and as a share of their norm."""
        found = self.compare(values[None])
        used = found.layout.reciprocity.used
        errors, expected = np.abs(found.errors[0]) * self._sizes[used], np.abs(self._expected[used])
        # Real instruments err on their smallest values by a share of the large ones.
        sizes = expected + 0.3 * typical(expected)
        errors = np.minimum(errors, sizes)
        return float(np.sum(errors / sizes) / found.count), float(np.linalg.norm(errors) / np.linalg.norm(expected))

    def is_broken(self, values: Array) -> bool:
        """Whether no body can have given these (P, M) values."""
        each, norm = self.breach(values)
        return norm > _HARMFUL_NORM and each > (max(_BROKEN_CHANGE, 2 * self._usual) if self._referenced else _BROKEN)

    def failures(self, frames: Array, stated: Array) -> Failures:
        """Find what is wrong throughout (n, P, M) frames, given the (P, M) standard deviations that the user states."""
        found = self.compare(frames)
        harm, excused = found.harm(pooled=True)[0], OUTLIER / 2 * stated / self._sizes / np.median(found.scales)
        least = np.maximum(min(harm, _LEAST_HARM) if self._referenced else harm, excused)
        outliers = _outliers(found, least)
        # Outliers that crowd on one electrode are that electrode's.
        crowded = (outliers > 0)[found.layout.reciprocity.used] @ found.layout.means > 1 / 3
        lone = (outliers > 0) & ~self._protocol.touching(np.flatnonzero(crowded).tolist())
        channels = self._failing_channels(np.where(lone, np.nan, frames), np.maximum(harm, excused))
        failing = self._values_of(channels)
        if channels:
            outliers = _outliers(self.compare(np.where(failing, np.nan, frames)), least)
        # More than a value and a twin in one measurement channel are the largest errors of a channel that is just poor.
        gross = (outliers > _HARM_WITHOUT_REFERENCE) & (np.count_nonzero(outliers, axis=0) <= 2)
        return Failures(channels, gross, (outliers > 0) & ~gross, failing | gross)

    def trust(self, frames: Array) -> Array:
        """The (P, M) share of its weight that each value keeps: less than 1 if it is noisy throughout some frames."""
        found = self.compare(frames)
        variances, checked = np.mean(found.errors**2, axis=0), found.layout.reciprocity.checked
        most = max(_OUTLYING * np.median(variances[checked]) if checked.any() else 0.0, found.harm(pooled=True)[0] ** 2)
        return 1 - found.spread_out(1 - most / np.maximum(variances, most))

    def _values_of(self, channels: list[tuple[int, ...]]) -> np.ndarray:
        each = (self._protocol.involved[:, :, list(channel)].all(axis=2) for channel in channels)
        return np.any([np.zeros_like(self._measured), *each], axis=0)

    def _failing_channels(self, frames: Array, harm: Array) -> list[tuple[int, ...]]:
        """Leave out the worst electrode, again and again, as far as that leaves errors that are far smaller."""

        def without(channels: list[tuple[int, ...]]) -> tuple[Comparison, Array, float]:
            """The comparison, each electrode's mean square error over the harmful one, and that of all values."""
            found = self.compare(np.where(self._values_of(channels), np.nan, frames))
            squares = np.mean(found.errors**2, axis=0) / harm[found.layout.reciprocity.used] ** 2
            return found, squares @ found.layout.means, squares.sum() / found.count

        removed, failing, (found, each, rest) = list[tuple[int, ...]](), list[tuple[int, ...]](), without([])
        known = np.isfinite(frames[0] + self.base)
        while each.max() > 1 and len(removed) < self._protocol.electrode_count // 4:
            (second, worst), greatest, before = np.argsort(each)[-2:].tolist(), each.max(), found
            # The last patterns of a frame that is shifted or cut short would pass for a few failing electrodes.
            if self._values_of([*removed, (worst,)])[known].mean() > (1 / 2 if len(frames) == 1 else 3 / 4):
                break
            # If only the values that it shares with the next worst are wrong, it is their channel that fails.
            pair = tuple(sorted((worst, second)))
            wide, narrow = without([*removed, (worst,)]), without([*removed, pair])
            is_channel = narrow[1][worst] < min(max(_OUTLYING * wide[2], 1), greatest / 4)
            removed.append(pair if is_channel else (worst,))
            if not before.is_own_error(self._values_of(removed[-1:])[before.layout.reciprocity.used]):
                break
            found, each, rest = narrow if is_channel else wide
            if greatest > _OUTLYING * len(removed) * rest and found.layout.reciprocity.checked.any():
                failing = sorted(removed)
        return failing

    def is_plain(self, found: Comparison, before: Array | None) -> np.ndarray:
        """Which of n consecutive frames have no sign of a fault, given the sound (P, M) frame `before` them, if any.

        This is the quick test for a stream. A frame that does not pass it is examined in full.
        """
        layout, errors, change = found.layout, np.abs(found.errors), np.abs(found.change)
        worst = errors.max(axis=1)
        plain = (change.max(axis=1) < _CAP) & (found.scales < OTHER_UNIT) & (found.scales > 1 / OTHER_UNIT)
        if worst.max() > _LEAST_HARM:
            plain &= (worst <= np.maximum(found.gross_level(errors), _LEAST_HARM)) & (found.noise < _BROKEN_CHANGE)
            if (by_electrode := (errors**2 @ layout.means).max(axis=1)).max() > _LEAST_HARM**2:
                plain &= by_electrode <= found.harm(pooled=False) ** 2
        # Swapped cables, a wrong sign and a dry electrode keep reciprocity. They change the values of an electrode far
        # more from one frame to the next than a moving object does.
        moved = (np.minimum(change, 1) @ layout.means).max(axis=1)
        if moved.max() > SWAPPED:
            used, weights = layout.reciprocity.used, layout.reciprocity.weights
            first = layout.base if before is None else np.where(found.free, layout.base, before[used] * weights)
            steps = np.abs(found.values - np.vstack([first, found.values[:-1]])) / found.scales[:, None]
            stepped = (np.fmin(steps, 1) @ layout.means).max(axis=1)
            plain &= (np.minimum(moved, stepped) <= SWAPPED) & (moved < 3 * SWAPPED)
        return plain


def _root_mean_square(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=0))


def _outliers(found: Comparison, least: Array) -> Array:
    """The (P, M) errors of the few values that stand out and exceed their entries of `least`, with 0 elsewhere."""
    sizes, least = np.zeros(len(found.free)), least[found.layout.reciprocity.used]
    room = max(FEW * len(sizes), 2)
    while True:
        errors = _root_mean_square(found.errors)
        # An outlier shows in the values that check it too, so the largest go first.
        new = errors > np.maximum(least, np.maximum(found.gross_level(errors), 0.7 * errors.max()))
        if not new.any() or (room := room - new.sum()) < 0:
            return found.spread_out(sizes)
        sizes[new] = errors[new] * found.is_own_error(new)
        found = replace(found, free=found.free | new)


def noisy_frames(noise: Array, sizes: Array) -> np.ndarray:
    """Which frames of a series are far noisier than the others, given each one's `Comparison.noise` and `sizes`."""
    if not len(noise):
        return noise > 0
    usual_noise, usual_size = (np.quantile(each, 0.75, method="lower") for each in (noise, sizes))
    # Noise does no harm if it is small beside the frame's own change, or beside those of the series.
    return (noise > _NOISIER * usual_noise) & (noise > np.maximum(0.3 * sizes, min(usual_size, _LEAST_HARM)))


def stuck_values(ratios: Array, involved: np.ndarray) -> np.ndarray:
    """Which (P, M) values stand still while the others change, alone or with all of their electrode's.

    The (n, P, M) `ratios` are those of frames to their reference.
    """
    known = np.isfinite(ratios).any(axis=0)
    if len(ratios) < _FRAMES_TO_BE_STUCK or not known.any():
        return np.zeros_like(known)
    swings = np.zeros(known.shape)
    swings[known] = np.nanstd(np.clip(ratios[:, known], -1e3, 1e3), axis=0)
    usual = np.quantile(swings[known], 0.7)
    stuck = swings < 1e-9 * usual if usual > 1e-12 else np.zeros_like(known)
    for own in np.moveaxis(involved, 2, 0) & known:
        if own.any() and usual > 1e-12 and np.quantile(swings[own], 0.9) < _STUCK * usual:
            stuck |= own
    return stuck
