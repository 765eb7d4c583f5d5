"""Collapse and overdistension in a trial of PEEP, after Costa et al., Intensive Care Med. 35:1132, 2009."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.parallel import Array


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
