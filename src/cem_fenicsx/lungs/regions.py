"""The lung region, and the regional figures of a tidal image within it.

The body is taken as seen from the feet: its front is at +y, and its left at +x.
"""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.places import Places

HALVES = ("left", "right", "front", "back")
# Shares of a tidal image's greatest fall: a place is lung beyond the first, and well ventilated beyond the second.
_LUNG, _VENTILATED = 0.2, 0.25


def lung_region(tidal: Array, places: Places) -> np.ndarray:
    """The places that take air in any of (k, n) tidal images, with their mirror images, which may take none."""
    aired = (tidal < _LUNG * np.minimum(tidal.min(axis=1, keepdims=True), 0)).any(axis=0)
    return aired | aired[places.mirrored]


def ventilated(tidal: Array) -> np.ndarray:
    """Which places of (..., n) tidal images take a good part of the air."""
    return tidal < _VENTILATED * np.minimum(tidal.min(axis=-1, keepdims=True), 0)


def halves(places: Places) -> np.ndarray:
    """(4, n) whether each place lies in each of the `HALVES` of the bounding box."""
    x, y = places.relative.T
    return np.array([x > 0.5, x <= 0.5, y > 0.5, y <= 0.5])


def wrong_sign_share(tidal: Array, places: Places) -> Array:
    """The part of the integral of |Δσ/σ| in which the conductivity rises with the air, for (..., n) images."""
    return np.maximum(tidal, 0) @ places.shares / np.maximum(np.abs(tidal) @ places.shares, 1e-30)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Where the air goes in k tidal images. The air of a place is its fall within the lungs; a rise counts as none.

    Attributes:
        shares: (k, 4) the parts of the air in the `HALVES`.
        centre: (k, 2) its centre of mass, from 0 to 1 across the box: from right to left, and from front to back.
        inhomogeneity: (k,) the global inhomogeneity index Σ |air − median| / Σ air over the lungs.
        ventilated: (k,) the part of the body that falls by more than a quarter of the greatest fall.
        wrong_sign: (k,) the part of the whole change that is a rise.
    """

    shares: Array
    centre: Array
    inhomogeneity: Array
    ventilated: Array
    wrong_sign: Array

    @classmethod
    def of(cls, tidal: Array, lungs: np.ndarray, places: Places) -> "Distribution":
        """That of (k, n) images of Δσ/σ. Its figures are NaN for an image without any fall in the lungs."""
        fall, sizes = np.maximum(-tidal[:, lungs], 0), places.shares[lungs]
        total = np.where(fall.any(axis=1), fall @ sizes, np.nan)
        air = fall * sizes / total[:, None]
        x, y = places.relative[lungs].T
        median = np.quantile(fall, 0.5, axis=1, keepdims=True, weights=sizes, method="inverted_cdf")
        return cls(
            air @ halves(places)[:, lungs].T,
            air @ np.column_stack([x, 1 - y]),
            np.abs(fall - median) @ sizes / total,
            ventilated(tidal) @ places.shares,
            wrong_sign_share(tidal, places),
        )

    @classmethod
    def joined(cls, parts: "list[Distribution]") -> "Distribution":
        """That of all the images of some parts."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
