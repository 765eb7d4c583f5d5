"""Which frames are spoilt, and how much of a recording's change the model cannot explain."""

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.changes.change_map import ChangeMap

# A frame is spoilt if what no body makes is this share of its change, and this many times what is usual.
_UNEXPLAINED, _UNUSUAL = 0.3, 5.0
# A main change holds half of the variance of at least this many frames. Without one, what is unexplained
# counts as noise up to this relative size.
_FEW_FRAMES, _CLEAR_CHANGE = 8, 0.03


def spoilt_frames(sizes: Array, rests: Array) -> np.ndarray:
    """Which frames are unusable, given the norms of their changes and of the parts of those that no body makes."""
    known = np.isfinite(sizes)
    if not known.any():
        return ~known
    # Noise and a small change leave most of a frame unexplained too, but do no harm.
    least = max(
        _UNUSUAL * np.quantile(rests[known], 0.75, method="lower"), np.quantile(sizes[known], 0.75, method="lower")
    )
    return ~known | (rests > np.maximum(_UNEXPLAINED * sizes, least))


def unexplained_share(change_map: ChangeMap, sample: Array) -> float | None:
    """The share of the main change in (n, P, M) frames that no body makes; None if they hold little but noise."""
    _, sizes, rests = change_map.read(sample)
    kept = ~spoilt_frames(sizes, rests)
    changes, clear = change_map.weighted(sample[kept]), _CLEAR_CHANGE * np.linalg.norm(change_map.spectrum.weights)
    if not changes.any():
        return None
    overall = float(np.linalg.norm(rests[kept]) / np.linalg.norm(sizes[kept]))
    # The power method, from the largest change.
    main = changes[np.linalg.norm(changes, axis=1).argmax()]
    for _ in range(20):
        main = changes @ main @ changes
        main /= np.linalg.norm(main)
    power, total = np.sum((changes @ main) ** 2), np.vdot(changes, changes)
    if power < total / 2 or len(changes) < _FEW_FRAMES:
        return overall if overall**2 * total > clear**2 * len(changes) else None
    return float(np.sqrt(max(1 - np.sum((main @ change_map.spectrum.patterns) ** 2), 0)))
