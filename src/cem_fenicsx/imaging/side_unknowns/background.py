"""The background's conductivity as an unknown, since water warms, and rises around objects."""

from dataclasses import replace
from typing import Self

import numpy as np

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.side_unknowns.base import Conditions, Prediction, SideUnknown
from cem_fenicsx.instrument.calibration import Calibration, Correction
from cem_fenicsx.instrument.homogeneous import drive_exponent
from cem_fenicsx.parallel import Array


class Background(SideUnknown):
    """The unknown is v = log(σ₀ / the homogeneous fit's σ₀). Its spread of 1 hardly restrains it."""

    @classmethod
    def of(cls, model: ForwardModel, calibration: Calibration, correction: Correction) -> Self | None:
        return cls(model, drive_exponent(model) * np.log([correction.scale]), 1.0) if calibration.drift else None

    def apply(self, values: Array, conditions: Conditions) -> Conditions:
        return replace(conditions, background=conditions.background * float(np.exp(values[0])))

    def derivative(self, values: Array, prediction: Prediction) -> Array:
        return drive_exponent(self.model) * prediction.data[None]
