"""Periods of a recording: those that the user names, and stretches of steady breathing that are found.

A period holds the breaths whose inspiration ends in it. A breath that spans a step is counted, but kept out of the
period's mean. A level that keeps climbing is cut into short periods.

Periods at falling levels of PEEP give collapse and overdistension, after
Costa et al., Intensive Care Med. 35:1132, 2009.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cem_fenicsx.arrays import Array

FEWEST_BREATHS = 3
# The least changes that start a new period: of the end-expiratory level in tidal changes, of the logarithms of the
# depth and of the length of a breath, and of the centre of ventilation across the body, sideways and backwards.
# A figure may drift by about as much within a period, as the level does while a lung opens.
_LEAST_CHANGES = np.array([0.3, 0.2, 0.2, 0.03, 0.03])
_MOST_BOUNDARIES = 2000


@dataclass(frozen=True)
class TimeSpan:
    """A period's times in s, and what the user tells of it. The two pressures may have any unit."""

    start: float
    end: float
    name: str | None = None
    peep: float | None = None
    driving_pressure: float | None = None


def steady_runs(figures: Array, fewest: int) -> list[np.ndarray]:
    """Split k breaths that follow each other into runs of at least `fewest`, over which their figures are steady.

    Each figure is a line with a prior on its slope within a run. The split has the least sum of squared misfits, in
    units of the scatter from breath to breath, plus Schwarz's penalty for each run. It is found by dynamic programming.

    Args:
        figures: (k, 5) as listed for `_LEAST_CHANGES`.
        fewest: The least number of breaths in a run.
    """
    count = len(figures)
    if count < 2 * fewest:
        return [np.arange(count)]
    # For Gaussian scatter, the median size of a second difference is 0.674 √6 deviations. Steps hardly move it.
    scatter = np.median(np.abs(np.diff(figures, 2, axis=0)), axis=0) / (0.674 * np.sqrt(6))
    # With this floor, the least change between two shortest runs just pays its penalty.
    penalty = (figures.shape[1] + 1) * np.log(count)
    scale = np.maximum(scatter, _LEAST_CHANGES / np.sqrt(4 * penalty / FEWEST_BREATHS))
    # A sigh is no period of its own.
    steady = ndimage.median_filter(figures, (3, 1), mode="mirror")
    edges = _best_edges((steady - steady.mean(axis=0)) / scale, _LEAST_CHANGES / scale, penalty, fewest)
    # Over many breaths even a slight change is certain, but it is no new state.
    while len(edges) > 2:
        means = np.array([run.mean(axis=0) for run in np.split(steady, edges[1:-1])])
        changes = np.abs(np.diff(means, axis=0) / np.maximum(_LEAST_CHANGES, 2 * scatter)).max(axis=1)
        if changes.min() >= 1:
            break
        del edges[changes.argmin() + 1]
    return np.split(np.arange(count), edges[1:-1])


def _best_edges(values: Array, drifts: Array, penalty: float, fewest: int) -> list[int]:
    """The first rows of the best runs of (k, f) values of unit scatter, and then k."""
    count = len(values)
    edges = np.unique(np.linspace(0, count, min(count, _MOST_BOUNDARIES) + 1).round().astype(int))
    sums, moments, squares = (
        np.vstack([np.zeros(values.shape[1]), np.cumsum(part, axis=0)])[edges]
        for part in (values, values * np.arange(count)[:, None], values**2)
    )
    costs, previous = np.zeros(len(edges)), np.zeros(len(edges), dtype=int)
    for end in range(1, len(edges)):
        lengths, middles = (edges[end] - edges[:end])[:, None], (edges[end] + edges[:end] - 1)[:, None] / 2
        total = sums[end] - sums[:end]
        moment = moments[end] - moments[:end] - middles * total
        spread = lengths * (lengths**2 - 1.0) / 12 + (lengths / drifts) ** 2
        misfits = np.sum(squares[end] - squares[:end] - total**2 / lengths - moment**2 / spread, axis=1)
        options = np.where(lengths[:, 0] >= fewest, costs[:end] + misfits + penalty, np.inf)
        costs[end], previous[end] = options.min(), options.argmin()
    chosen = [len(edges) - 1]
    while chosen[-1]:
        chosen.append(previous[chosen[-1]])
    return edges[chosen[::-1]].tolist()


@dataclass(frozen=True, eq=False)
class PeepTrial:
    """The compliance that k steps have lost against each place's best, as shares of the sum of the best.

    Attributes:
        peeps: (k,) the steps' positive end-expiratory pressures.
        collapse: (k,) what is lost at places that do best at a higher PEEP.
        overdistension: (k,) what is lost at places that do best at a lower one.
    """

    peeps: Array
    collapse: Array
    overdistension: Array

    @classmethod
    def of(cls, air: Array, sizes: Array, peeps: Array, driving_pressures: Array) -> "PeepTrial":
        """The trial in which n places of these sizes take (k, n) air. Their compliance is air over driving pressure."""
        compliance = np.maximum(air, 0) / driving_pressures[:, None] * sizes
        best, best_peep = compliance.max(axis=0), peeps[compliance.argmax(axis=0)]
        lost = (best - compliance) / best.sum()
        below, above = peeps[:, None] < best_peep, peeps[:, None] > best_peep
        return cls(peeps, np.sum(lost * below, axis=1), np.sum(lost * above, axis=1))

    @property
    def one_way(self) -> bool:
        """Whether the PEEP only falls or only rises. A lung differs at the same PEEP on the way up and down."""
        return bool((np.diff(self.peeps) <= 0).all() or (np.diff(self.peeps) >= 0).all())

    @property
    def crossing(self) -> float | None:
        """The PEEP at which the two curves cross, if they cross once."""
        levels, step = np.unique(self.peeps, return_inverse=True)
        excess = np.bincount(step, self.overdistension - self.collapse) / np.bincount(step)
        changes = np.flatnonzero((excess[:-1] < 0) != (excess[1:] < 0))
        if len(changes) != 1 or not self.one_way:
            return None
        pair = slice(changes[0], changes[0] + 2)
        return float(np.interp(0, excess[pair], levels[pair]))
