"""The regional figures of a tidal image, as Frerichs et al. define them (Thorax 72:83, 2017).

The body is taken as seen from the feet: its front is at +y, and its left at +x.
"""

from typing import Any

import numpy as np

from cem_fenicsx.imaging.changes.places import Places
from cem_fenicsx.parallel import Array

# The lungs are where the conductivity falls by more than this share of its greatest fall.
_LUNG = 0.25


def lungs(tidal: Array) -> np.ndarray:
    """Which places of a tidal image are ventilated."""
    return tidal < _LUNG * min(tidal.min(), 0)


def wrong_sign_share(tidal: Array, places: Places) -> float:
    """The part of the integral of |Δσ/σ| in which the conductivity rises with the air."""
    return float(np.maximum(tidal, 0) @ places.shares / (np.abs(tidal) @ places.shares))


def regional_figures(tidal: Array, places: Places) -> dict[str, Any]:
    """The shares, the centre of ventilation and the global inhomogeneity index of Δσ/σ at some places."""
    inside = lungs(tidal)
    fall, sizes = -tidal[inside], places.shares[inside]
    air = fall * sizes / (fall @ sizes)
    x, y = ((places.points[inside] - places.box[0]) / np.ptp(places.box, axis=0)).T[:2]
    left, front = float(air[x > 0.5].sum()), float(air[y > 0.5].sum())
    order = np.argsort(fall)
    median = fall[order][np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)]
    return {
        "shares": {"left": left, "right": 1 - left, "front": front, "back": 1 - front},
        "centre_of_ventilation": {"right_to_left": float(air @ x), "front_to_back": float(air @ (1 - y))},
        "global_inhomogeneity": float(np.abs(fall - median) @ sizes / (fall @ sizes)),
        "ventilated_share": float(sizes.sum()),
        "wrong_sign_share": wrong_sign_share(tidal, places),
    }
