"""Electrodes through which no current passes in a frame, as when gas covers them."""

from contextlib import suppress

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.forward.protocol import Protocol

# A pattern is blocked if its values have grown or shrunk by these factors against the other patterns'. A source that
# holds its current raises the voltage to its limit, and one that cannot leaves only noise. Objects within a liquid
# stay inside these limits, even a metal at the wall.
_GROWN, _SHRUNK = 8.0, 50.0
_FEWEST_WET = 4
# A contrast below this is mostly gas.
GAS = -0.5
# An electrode's neighbours lie within so many times the distance of the nearest.
_NEIGHBOURS = 1.5


class DryElectrodes:
    """Finds the electrodes all of whose patterns are blocked, by comparing a frame with a (P, M) reference."""

    def __init__(self, protocol: Protocol, reference: Array) -> None:
        self._squares, self._current = np.nan_to_num(reference) ** 2, protocol.drive == "current"
        self._drives, self._measures = _stands_out(protocol.patterns), _stands_out(protocol.measurements_by_pattern)

    def __call__(self, values: Array) -> tuple[int, ...]:
        """Those electrodes, from 0, in (P, M) values."""
        squares = values * values
        known = (squares >= 0) & (self._squares > 0)
        rest = (self._squares * known).sum(axis=1)
        seen = rest > 0
        growth = 0.5 * np.log(np.maximum(np.where(known, squares, 0).sum(axis=1)[seen] / rest[seen], 1e-300))
        if not len(growth) or np.ptp(growth) < np.log(_GROWN):
            return ()
        # Most electrodes may be dry, so the others are represented by a pattern that has changed little.
        growth -= growth[np.argsort(np.abs(growth))[len(growth) // 8]]
        blocked = (growth < -np.log(_SHRUNK)) | ((growth > np.log(_GROWN)) & self._current)
        drives = self._drives[seen]
        dry = drives.any(axis=0) & ~drives[~blocked].any(axis=0)
        # A frame that was cut short has zeros in whole patterns, while the others still read these electrodes.
        own = self._drives[:, dry].any(axis=1)
        if not np.nan_to_num(values[own]).any() and np.nan_to_num(values[self._measures[:, :, dry].any(axis=2)]).any():
            return ()
        return tuple(np.flatnonzero(dry).tolist()) if np.count_nonzero(~dry) >= _FEWEST_WET else ()

    def touching(self, electrodes: tuple[int, ...]) -> np.ndarray:
        """Which of the (P, M) values are driven or measured at one of these electrodes."""
        chosen = list(electrodes)
        return self._drives[:, chosen].any(axis=1)[:, None] | self._measures[:, :, chosen].any(axis=2)

    def unused(self, used: np.ndarray) -> tuple[int, ...]:
        """The electrodes at which none of the (P, M) `used` values is driven or measured."""
        heard = self._drives[used.any(axis=1)].any(axis=0) | self._measures[used].any(axis=0)
        return tuple(np.flatnonzero(~heard).tolist()) if heard.any() else ()


def dry_words(dry: tuple[int, ...]) -> str:
    """The warning about electrodes, given from 0, whose values are left out."""
    if len(dry) == 1:
        return f"No current passes electrode {dry[0] + 1}, so its values are left out. It is dry or loose."
    numbers = ", ".join(str(k + 1) for k in dry)
    return f"Electrodes {numbers} are dry, and their values are left out. If they are wet, check their cables."


def _neighbours(electrodes: MeshArrays, chosen: tuple[int, ...]) -> tuple[Array, list[tuple[int, int]]]:
    """The (L, d) centres of all electrodes, and the ordered pairs of `chosen` ones that are neighbours."""
    corners, tags = electrodes.points[electrodes.electrode_facets], electrodes.electrode_tags
    centres = np.array([corners[tags == k + 1].mean(axis=(0, 1)) for k in range(tags.max())])
    apart = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
    return centres, [(i, j) for i in chosen for j in chosen if apart[i, j] < _NEIGHBOURS * apart[i].min()]


def with_neighbours(electrodes: MeshArrays, chosen: tuple[int, ...]) -> tuple[int, ...]:
    """Those of some electrodes, from 0, that have a neighbour among them."""
    return tuple(sorted({one for one, _ in _neighbours(electrodes, chosen)[1]}))


def spanned_nodes(electrodes: MeshArrays, chosen: tuple[int, ...], points: Array) -> dict[tuple[int, ...], np.ndarray]:
    """For each group of neighbours among some electrodes, which of (n, d) points lie on them or in their hull."""
    # Loading this takes a tenth of a second, which most runs are spared.
    from scipy.cluster.hierarchy import DisjointSet

    groups, found, d = DisjointSet(chosen), {}, points.shape[1]
    for pair in _neighbours(electrodes, chosen)[1]:
        groups.merge(*pair)
    for group in (tuple(group) for group in groups.subsets() if len(group) > 1):
        own = electrodes.electrode_facets[np.isin(electrodes.electrode_tags - 1, group)]
        found[group] = covered_nodes(electrodes, group, points)
        # On a flat wall the hull is empty.
        with suppress(QhullError):
            planes = ConvexHull(electrodes.points[np.unique(own), :d]).equations
            found[group] |= (points @ planes[:, :-1].T + planes[:, -1]).max(axis=1) < 0
    return found


def covered_nodes(electrodes: MeshArrays, dry: tuple[int, ...], points: Array) -> np.ndarray:
    """Which of (n, d) points of an image lie on dry electrodes, or between two that are neighbours.

    One without a dry neighbour may as well have lost its cable, and does not count.
    """
    (centres, pairs), covered = _neighbours(electrodes, dry), np.zeros(len(points), bool)
    places = [np.linspace(centres[i], centres[j], 40) for i, j in pairs]
    own = np.isin(electrodes.electrode_tags - 1, [one for one, _ in pairs])
    places += list(electrodes.points[electrodes.electrode_facets[own]])
    if places:
        covered[KDTree(points).query(np.concatenate(places)[:, : points.shape[1]])[1]] = True
    return covered


def _stands_out(rows: Array) -> np.ndarray:
    """The electrodes that each row uses, beyond a share that most have. A row that uses most of them names none."""
    common = np.abs(rows - np.median(rows, axis=-1, keepdims=True)) <= 1e-9 * np.abs(rows).max()
    return ~common & (common.mean(axis=-1, keepdims=True) >= 0.5)
