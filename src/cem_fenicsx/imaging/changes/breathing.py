"""The breaths, pauses and heartbeat of one or several recordings, whose frames may have gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.imaging.changes.breaths import APNOEA, Breaths, find_breaths
from cem_fenicsx.imaging.changes.heart import Heart, remove_heart, usual_heart
from cem_fenicsx.imaging.changes.periods import FEWEST_BREATHS
from cem_fenicsx.imaging.changes.places import Places
from cem_fenicsx.imaging.changes.rhythm import find_rhythm
from cem_fenicsx.parallel import Array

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
