"""The electrodes' places and sizes as unknowns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.imaging.side_unknowns.base import Conditions, Prediction, SideUnknown
from cem_fenicsx.inverse.robust import HUBER_THRESHOLD, huber_weights
from cem_fenicsx.parallel import Array

# A shift, and a growth, that the data hardly show still counts as this multiple of a typical shift's change.
_LEAST_CHANGE = 0.3, 1.5
# Where gaps are narrow, long steps among motions that nearly cancel leave the range of the linearisation.
_STRIDE = 8.0


@dataclass(frozen=True, eq=False)
class ElectrodePlaces(SideUnknown):
    """The unknowns v stand for the amounts `basis @ v` of the electrodes' motions.

    The length of v is about the norm of the change that those make in the whitened data, and the prior grows in
    proportion to it. The image's priors charge an object in that way too, and at a similar price. So the places
    stay where an object explains the data as well, and move where only a crowd of false objects would.
    """

    basis: Array = field(kw_only=True)
    _located: bool = field(default=False, kw_only=True)

    @classmethod
    def seen_as(cls, model: MovingModel, changes: Array) -> Self:
        """The unknowns for motions that change the whitened data at these (K, n) rates."""
        grows, gram = model.motions.grows, changes @ changes.T
        typical = np.mean(gram.diagonal()[~grows])
        values, vectors = np.linalg.eigh(gram + np.diag(typical * np.take(_LEAST_CHANGE, grows) ** 2))
        basis = model.comm.bcast(vectors / np.sqrt(values) @ vectors.T)
        return cls(model, np.zeros(len(gram)), HUBER_THRESHOLD, stride=_STRIDE, basis=basis)

    def at_price(self, price: float) -> Self:
        """These unknowns with a prior that charges `price`, and not 1, for each standard deviation of change."""
        return replace(self, spread=HUBER_THRESHOLD / price)

    def located_at(self, values: Array) -> Self:
        """These unknowns with a plain Gaussian prior about values that an earlier fit has found."""
        return replace(self, start=values, spread=self.stride, _located=True)

    def prior_weight(self, values: Array) -> float:
        if self._located:
            return 1.0
        return huber_weights(np.linalg.norm(values / self.spread, keepdims=True)).item()

    def apply(self, values: Array, conditions: Conditions) -> Conditions:
        return replace(conditions, motion=conditions.motion + self.basis @ values)

    def derivative(self, values: Array, prediction: Prediction) -> Array:
        assert isinstance(self.model, MovingModel)
        return np.tensordot(prediction.gain * self.basis, self.model.motion_derivative(prediction.solution), 1)
