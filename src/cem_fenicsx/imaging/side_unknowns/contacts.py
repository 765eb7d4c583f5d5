"""The electrodes' contact impedances as unknowns."""

from dataclasses import replace
from typing import Self

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.side_unknowns.base import Conditions, Prediction, SideUnknown
from cem_fenicsx.instrument import contacts
from cem_fenicsx.instrument.calibration import Calibration, Correction
from cem_fenicsx.parallel import Array

# How far the unknowns may move with the image, from a reference's fit and from the data's own.
_SPREAD = {True: 0.1, False: 0.5}


class ContactImpedances(SideUnknown):
    """There is one unknown for each electrode, as `instrument.contacts` defines it."""

    @classmethod
    def of(cls, model: ForwardModel, calibration: Calibration, correction: Correction) -> Self | None:
        if calibration.contacts != "joint" or (start := correction.fit.contact_unknowns) is None:
            return None
        return cls(model, start, _SPREAD[correction.referenced], contacts.LOWER, contacts.UPPER)

    def apply(self, values: Array, conditions: Conditions) -> Conditions:
        return replace(conditions, contact_lengths=contacts.lengths(self.model, values))

    def derivative(self, values: Array, prediction: Prediction) -> Array:
        slopes = prediction.gain * contacts.log_slope(values)
        return slopes[:, None, None] * contacts.data_derivative(self.model, prediction.solution)
