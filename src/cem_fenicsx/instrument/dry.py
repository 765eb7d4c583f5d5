"""Electrodes through which no current passes in a frame, as when gas covers them."""

from contextlib import suppress

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse.verdict import Finding

# A pattern is blocked if its values have grown or shrunk by these factors against the other patterns'. A source that
# holds its current raises the voltage to its limit, and one that cannot leaves only noise. Objects within a liquid
# stay inside these limits, even a metal at the wall.
_GROWN, _SHRUNK = 8.0, 50.0
_FEWEST_WET = 4
# A contrast below this is mostly gas.
GAS = -0.5
# An electrode's neighbours lie within so many times the distance of the nearest.
_NEIGHBOURS = 1.5


def blocked_electrodes(protocol: Protocol, values: Array, base: Array, *, may_grow: bool) -> tuple[int, ...]:
    """The electrodes, from 0, all of whose patterns are blocked in (P, M) values, as compared with a `base` frame.

    Values that have grown count only if they `may_grow`, since without a reference a poor contact does that too.
    """
    known = np.isfinite(values + base) & (base != 0)
    now, before = (np.sum(np.where(known, frame, 0) ** 2, axis=1) for frame in (values, base))
    seen, (drives, measures) = before > 0, protocol.roles
    growth = 0.5 * np.log(np.maximum(now[seen] / before[seen], 1e-300))
    if not len(growth) or np.ptp(growth) < np.log(_GROWN):
        return ()
    # Most electrodes may be dry, so the others are represented by a pattern that has changed little.
    growth -= growth[np.argsort(np.abs(growth))[len(growth) // 8]]
    blocked = (growth < -np.log(_SHRUNK)) | ((growth > np.log(_GROWN)) & may_grow)
    dry = drives[seen].any(axis=0) & ~drives[seen][~blocked].any(axis=0)
    # A frame that was cut short has zeros in whole patterns, while the others still read these electrodes.
    driven, measured = drives[:, dry].any(axis=1), measures[:, :, dry].any(axis=2)
    if (values[driven] == 0).sum() > known[driven].sum() / 2 and np.nan_to_num(values[measured]).any():
        return ()
    return tuple(np.flatnonzero(dry).tolist()) if np.count_nonzero(~dry) >= _FEWEST_WET else ()


def idle_electrodes(protocol: Protocol, used: np.ndarray) -> tuple[int, ...]:
    """The electrodes, from 0, at which none of the (P, M) `used` values is driven or measured."""
    heard = protocol.involved[used].any(axis=0)
    return tuple(np.flatnonzero(~heard).tolist()) if heard.any() else ()


def dry_finding(dry: tuple[int, ...]) -> Finding:
    """The doubt about neighbouring electrodes, given from 0, that gas covers."""
    numbers = ", ".join(str(k + 1) for k in dry)
    text = f"Electrodes {numbers} are dry, and their values are left out. If they are wet, check their cables."
    return Finding(text, kind="dry", electrodes=dry)


def _neighbours(electrodes: MeshArrays, chosen: tuple[int, ...]) -> tuple[Array, list[tuple[int, int]]]:
    """The (L, d) centres of all electrodes, and the ordered pairs of `chosen` ones that are neighbours."""
    centres = electrodes.electrode_centres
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
