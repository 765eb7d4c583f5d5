"""Tells whether a frame holds an object, without making an image.

Water never fits the model exactly, so the size of the misfit cannot tell. An object's misfit has the pattern of a
small change at one place. The instrument's has not, once the contacts and the tank's depth are allowed for.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.instrument.blocks import unit_solution
from cem_fenicsx.instrument.faults import misfit
from cem_fenicsx.instrument.reciprocity import Reciprocity
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.likelihood import thin_factors
from cem_fenicsx.inverse.robust import ratio, typical

# This many entries are 32 electrodes with 16,000 nodes, or 48 with all pairs.
_MOST_ENTRIES = 8e6
# A best match within this share of the greatest depth from the wall is an error of the electrodes or of the wall.
_RIM = 0.12
# A match's strength is its relative size, times the share of the misfit that it explains. In real tanks
# it is up to 0.006 for water, and 0.026 and more for solid objects.
_OBJECT = 0.025
# A fainter object counts if one place explains this share of the misfit.
_CLEAR, _FAINT = 0.85, 0.006
# One place explains less than this share of what a chest leaves on a disc, and more of what four objects leave.
_SOME = 0.28


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The derivatives of a homogeneous body's transfer matrix T, as its L(L−1)/2 entries above the diagonal.

    Attributes:
        transfer: (L, L) the matrix T itself.
        points: (n, dimension) the conductivity's nodes, in m.
        on_wall: (n,) which of those lie on the boundary.
        by_node: (n, pairs) the derivative by the conductivity at each node.
        by_contact: (L, pairs) the derivative by each contact impedance.
    """

    transfer: Array
    points: Array
    on_wall: np.ndarray
    by_node: Array
    by_contact: Array

    @classmethod
    def of(cls, model: ForwardModel) -> "Sensitivities | None":
        """Gather them on rank 0. It gives None on the others, and for a large model. Collective."""
        space, pairs = model.conductivity_space, model.body.electrode_count**2 / 2
        if pairs * max(space.dofmap.index_map.size_global, 3 * np.prod(model.protocol.shape)) > _MOST_ENTRIES:
            return None
        solution, field = unit_solution(model), Field(space)
        by_contact = model.contact_derivative(solution)
        parts = model.comm.gather((field.points, field.areas > 1e-14, model.transfer_derivative(solution)))
        if parts is None:
            return None
        points, on_wall, by_node = map(np.concatenate, zip(*parts, strict=True))
        return cls(solution.transfer, points, on_wall, by_node, by_contact)


class Unevenness:
    """Looks for objects in frames that have the values `used` of a (P, M) mask. Serial."""

    def __init__(self, model: ForwardModel, body: Sensitivities, used: np.ndarray) -> None:
        self._used, self._expected = used, model.protocol.measure(body.transfer)
        sizes = np.abs(self._expected) + 0.1 * typical(self._expected[used])
        reciprocity = Reciprocity(model.protocol, used, sizes)
        self._sizes, self._basis, factor = sizes[used], reciprocity.basis, reciprocity.factor
        # In a tank that is deeper than its electrodes, the values fall off with distance by another law.
        entries = body.transfer[np.triu_indices(len(body.transfer), 1)]
        nearness = (entries - entries.min()) / (np.ptp(entries) or 1.0)
        harmless = np.vstack([entries, body.by_contact, *(nearness**power for power in (0.5, 1, 2, 3))])
        self._harmless, _ = thin_factors(factor @ harmless.T)
        depths = KDTree(body.points[body.on_wall]).query(body.points)[0]
        self._inner = depths >= _RIM * depths.max()
        patterns = self._beyond_harmless(body.by_node @ factor.T)
        self._patterns = patterns / np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
        self._points = body.points

    def _beyond_harmless(self, rows: Array) -> Array:
        return rows - rows @ self._harmless @ self._harmless.T

    def _misfit(self, values: Array) -> Array:
        """The reciprocal part of the misfit that is left, scaled so that its norm is that of one relative value."""
        relative = (values / (ratio(values, self._expected) or 1.0) - self._expected)[self._used] / self._sizes
        return self._beyond_harmless(np.clip(np.nan_to_num(relative), -3, 3) @ self._basis) / np.sqrt(len(relative))

    def _place(self, left: Array, least: float) -> Array | None:
        matches = np.abs(self._patterns @ left)
        share = matches.max() ** 2 / max(left @ left, 1e-300)
        strength = share * matches.max()
        plain = self._inner[matches.argmax()] and share > _SOME and strength > (_FAINT if share > _CLEAR else least)
        return self._points[matches.argmax()] if plain else None

    def object_in(self, values: Array) -> Array | None:
        """A point in m near the plainest object that (P, M) values show, or None."""
        return self._place(self._misfit(values), _OBJECT)

    def reversed(self, values: Array, reference: Array) -> bool:
        """Whether the change from the reference to the values removes objects, and so the two seem swapped."""
        uneven = misfit(reference, self._expected)
        if misfit(values, self._expected) < 0.35 * uneven > 0.012:
            return True
        after, before = self._misfit(values), self._misfit(reference)
        change = after - before
        removed = before @ before - after @ after > 0.6 * change @ change > 0.1 * before @ before
        return bool(removed) and self._place(change, _FAINT) is not None and self.object_in(values) is None
