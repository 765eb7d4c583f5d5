"""When each breath starts and ends, and the pauses between breaths, in recordings whose frames may have gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.heart import Heart, remove_heart, usual_heart
from cem_fenicsx.lungs.mean_breath import MeanBreath, batches, courses, interpolated, usual_phases
from cem_fenicsx.lungs.periods import FEWEST_BREATHS
from cem_fenicsx.lungs.rhythm import LEAST_SWING, Rhythm, find_rhythm

# Air is still below this share of the usual flow or depth. An apnoea is a stretch of so many seconds of that.
_STILL, APNOEA = 0.1, 10.0
# A breath at an end of the recording counts if that side has the first share of the other's height. With the second,
# and once the waveform has turned or settled, it has reached the end of expiration.
_NEARLY_WHOLE, _WHOLE = 0.7, 0.85


@dataclass(frozen=True, eq=False)
class Breaths:
    """The k breaths of a recording, in fractional frames from 0.

    Attributes:
        knots: (k, 4) where each starts, is half in, is half out, and ends.
        peaks: (k,) the ends of inspiration.
        seen: (k, 2) whether its start and its end are ends of expiration, and not just where the frames break off.
        periods: (k,) the usual length of the breaths of its rhythm.
    """

    knots: Array
    peaks: np.ndarray
    seen: np.ndarray
    periods: Array

    def __len__(self) -> int:
        return len(self.peaks)

    def __getitem__(self, chosen: np.ndarray) -> "Breaths":
        return Breaths(*(part[chosen] for part in vars(self).values()))

    @property
    def ends(self) -> Array:
        """(k, 2) where each starts and ends."""
        return self.knots[:, [0, 3]]

    @classmethod
    def joined(cls, parts: "list[Breaths]") -> "Breaths":
        """The breaths of all parts, in order."""
        whole = cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        return whole[np.argsort(whole.peaks)]

    def shifted(self, frames: int) -> "Breaths":
        """The same breaths, some frames later."""
        return replace(self, knots=self.knots + frames, peaks=self.peaks + frames)

    def levels(self, amounts: np.ndarray, frames: Array) -> np.ndarray:
        """The (k, …, r) amounts about (k, …) frames, over a twentieth of each one's breath to even out the noise."""
        spans = (self.periods / 40).reshape(-1, *[1] * (frames.ndim - 1))
        return np.mean([interpolated(amounts, frames + side * spans) for side in (-1, -0.5, 0, 0.5, 1)], axis=0)

    def courses(self, amounts: np.ndarray, phases: Array) -> np.ndarray:
        """The (k, PHASES, r) amounts through each breath, stretched so that its knots fall on (4,) phases."""
        return courses(amounts, self.knots, phases, self.seen.all(axis=1))

    def mean(self, amounts: np.ndarray, means: Array, times: Array) -> MeanBreath:
        """The mean breath, given the (r,) means of the images. Breaths that are cut count only if all are."""
        whole = self.seen.all(axis=1)
        used = self[whole] if whole.any() else self
        phases = usual_phases(used.knots)
        parts = [used[batch].courses(amounts, phases).sum(axis=0) for batch in batches(np.arange(len(used)))]
        mean = np.sum(parts, axis=0, dtype=float) / len(used)
        duration = np.diff(np.interp(used.ends, np.arange(len(times)), times)).mean()
        return MeanBreath(mean, -mean @ means, phases, float(duration))


def find_breaths(
    rhythm: Rhythm, amounts: np.ndarray, basis: Array, places: Places, step: float | None
) -> tuple[Breaths, Array]:
    """The breaths of a rhythm in `amounts @ basis`, and the (m, 2) frames between which no air moves.

    Long pauses are searched again, for breaths that are much shallower or quicker than the rhythm's.
    """
    flows = np.array([_flows(rhythm, swing) for swing in range(len(rhythm.peaks))])
    breaths, longest = _timed(rhythm, flows, APNOEA / step if step else np.inf)
    parts, pauses = [breaths], []
    for first, last in longest.round().astype(int):
        within = amounts[first : last + 1]
        other = find_rhythm(within, basis, places, step)
        if other and len(other.peaks) >= 3 and other.swing > _STILL * rhythm.swing and len(within) < len(amounts):
            more, rests = find_breaths(other, within, basis, places, step)
            parts.append(more.shifted(first))
            pauses.extend(rests + first)
        else:
            pauses.append((first, last))
    return Breaths.joined(parts), np.array(pauses, dtype=float).reshape(-1, 2)


def _flows(rhythm: Rhythm, swing: int) -> tuple[float, ...]:
    """The frames at which air starts to flow in, is half in and stops; and starts out, is half out and stops."""
    first, peak, last = rhythm.troughs[swing], rhythm.peaks[swing], rhythm.troughs[swing + 1]
    flow = np.diff(rhythm.air[first : last + 1])
    (low_in, low_out), halves, (high_in, high_out) = (rhythm.crossings(swing, share) for share in (0.2, 0.5, 0.8))

    def span(flow: Array, offset: int, start: float, stop: float) -> tuple[float, float]:
        still = offset + np.flatnonzero(flow < _STILL * flow.max())
        before, after = still[still + 1 <= start], still[still >= stop]
        return float(before.max(initial=offset - 1) + 1), float(after.min(initial=offset + len(flow)))

    inwards = span(flow[: peak - first], first, low_in, high_in)
    outwards = span(-flow[peak - first :], peak, high_out, low_out)
    return inwards[0], halves[0], inwards[1], outwards[0], halves[1], outwards[1]


def _timed(rhythm: Rhythm, flows: Array, apnoea: float) -> tuple[Breaths, Array]:
    """The breaths of a rhythm with these (k, 6) flows, and the (m, 2) pauses of at least `apnoea` frames."""
    air, final = rhythm.air, len(rhythm.air) - 1
    starts, stops = flows[:, 0], flows[:, 5]
    # Expiration lasts until the next breath starts, or before a pause until that was due.
    following = np.append(starts[1:], final)
    due = np.minimum(np.maximum(stops, starts + min(rhythm.period, apnoea)), following)
    ends = np.where(following - due < min(rhythm.period, apnoea), following, due)
    ends[-1] = np.clip(due[-1], stops[-1], rhythm.troughs[-1])
    heights = air[rhythm.peaks, None] - air[np.column_stack([starts, ends]).astype(int)]
    seen, kept = np.ones(heights.shape, dtype=bool), np.ones(len(heights), dtype=bool)
    # The smoothing flattens the waveform this close to an end, whatever it does.
    margin = max(0.05 * rhythm.period, 1)
    settled = stops[-1] <= final - margin and starts[-1] + _WHOLE * rhythm.period <= final
    for edge, inside in ((0, starts[0] >= margin), (-1, settled)):
        # A step of the level makes one side of a breath longer, so the usual height serves if it is less.
        share = heights[edge, edge] / min(heights[edge, ~edge], np.median(heights.max(axis=1)))
        seen[edge, edge] = inside and share > _WHOLE
        kept[edge] &= share > _NEARLY_WHOLE
    knots = np.column_stack([starts, flows[:, 1], flows[:, 4], ends])
    breaths = Breaths(knots, rhythm.peaks, seen, np.full(len(knots), rhythm.period))[kept & seen.any(axis=1)]

    def rest(side: Array) -> int:
        moved = np.abs(side - side[0]) > LEAST_SWING * rhythm.swing
        return int(moved.argmax()) if moved.any() else len(side) - 1

    before, after = starts[0] - rest(air[int(starts[0]) :: -1]), stops[-1] + rest(air[int(stops[-1]) :])
    pauses = np.vstack([np.column_stack([np.append(before, stops), np.append(starts, after)]), flows[:, 2:4]])
    pauses = pauses[np.diff(pauses)[:, 0] >= apnoea]
    return breaths, pauses[np.argsort(pauses[:, 0])]


# A breath is left out if this share of it is missing at once, and a pause is cut where so many seconds are.
_GAP_IN_A_BREATH, _GAP_IN_A_PAUSE = 0.25, 2.0


@dataclass(frozen=True, eq=False)
class Breathing:
    """What the frames show of the breaths and of the heart.

    Attributes:
        amounts: (n, r) the frames without the heartbeat, and with those that are missing interpolated.
        breaths: None if there are none.
        apnoeas: (m, 2) their starts and ends in s.
        hearts: That of each recording, where one is seen.
        heart: That of all of them.
    """

    amounts: np.ndarray
    breaths: Breaths | None
    apnoeas: Array
    hearts: list[Heart | None]
    heart: Heart | None

    @classmethod
    def of(
        cls,
        amounts: np.ndarray,
        basis: Array,
        places: Places,
        times: Array,
        recordings: Sequence[slice],
        *,
        timed: bool,
    ) -> "Breathing":
        """Examine the images `amounts @ basis` of each recording's frames. `timed` says that the times are in s."""
        amounts, parts, apnoeas, hearts = amounts.copy(), [], [], []
        for frames in recordings:
            breaths, pauses, heart = _examine(amounts[frames], basis, places, times[frames], timed)
            parts += [breaths.shifted(frames.start)] if breaths else []
            apnoeas += pauses
            hearts.append(heart)
        seen = [heart for heart in hearts if heart]
        heart = usual_heart(seen, basis, places) if seen else None
        return cls(amounts, Breaths.joined(parts) if parts else None, np.reshape(apnoeas, (-1, 2)), hearts, heart)


def _examine(
    amounts: np.ndarray, basis: Array, places: Places, times: Array, timed: bool
) -> tuple[Breaths | None, list[tuple[float, float]], Heart | None]:
    """The breaths, the apnoeas and the heart of one recording, whose amounts are filled in and lose the heartbeat."""
    usable = np.isfinite(amounts[:, 0])
    known, missing = np.flatnonzero(usable), np.flatnonzero(~usable)
    if len(known) < 2:
        amounts[missing] = 0.0
        return None, [], None
    for column in amounts.T if len(missing) else ():
        column[missing] = np.interp(missing, known, column[known])
    interval = float(np.median(np.diff(times)))
    step = interval if timed else None
    rhythm = find_rhythm(amounts, basis, places, step)
    heart = remove_heart(amounts, basis, places, step, rhythm) if step else None
    if heart:
        # Breaths that show only now must repeat, since the heart leaves some traces.
        again = find_rhythm(amounts, basis, places, step)
        rhythm = again if again and (rhythm or len(again.peaks) >= FEWEST_BREATHS) else rhythm
    if rhythm is None:
        return None, [], heart
    breaths, pauses = find_breaths(rhythm, amounts, basis, places, step)

    lost = np.diff(times[known]) - interval
    gaps = np.flatnonzero(lost > interval / 2)
    whole = np.ones(len(breaths), dtype=bool)
    for gap in gaps:
        spanned = (breaths.knots[:, 0] < known[gap + 1]) & (breaths.knots[:, 3] > known[gap])
        whole &= ~spanned | (lost[gap] <= _GAP_IN_A_BREATH * interval * breaths.periods)
    gaps = gaps[lost[gaps] > _GAP_IN_A_PAUSE]
    unbroken = np.column_stack([times[known[np.append(0, gaps + 1)]], times[known[np.append(gaps, -1)]]])
    apnoeas = [
        (start, end)
        for pause in np.interp(pauses, np.arange(len(times)), times)
        for start, end in np.clip(unbroken, *pause).tolist()
        if end - start >= APNOEA
    ]
    return (breaths[whole], apnoeas, heart) if whole.any() else (None, [], heart)
