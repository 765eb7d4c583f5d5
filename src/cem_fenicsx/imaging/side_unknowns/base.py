"""What the misfit needs to know of an unknown that is not the image."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.instrument.calibration import Calibration, Correction
from cem_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class Conditions:
    """Everything besides the image that the data depend on. Side unknowns change it.

    Attributes:
        background: The conductivity σ₀ in S/m, to which the image is relative.
        contact_lengths: (L,) σ₀ζ in m: the thickness of background that resists as much as each contact.
        motion: The amounts in m by which a `MovingModel` is asked to move its electrodes, or 0.
    """

    background: float
    contact_lengths: Array
    motion: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Prediction:
    """The (P, M) `data` of an image under some `conditions`.

    `solution` is that of the conductivity over its background, and `gain` scales its data to the true ones.
    """

    conditions: Conditions
    solution: Solution
    gain: float
    data: Array


@dataclass(frozen=True, eq=False)
class SideUnknown(ABC):
    """A few numbers v that are fitted with the image, within bounds and under the prior ½‖(v − start)/spread‖².

    The linearised prior is never wider than `stride`, which shortens the steps that the data hardly determine.
    """

    model: ForwardModel
    start: Array
    spread: Array | float
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    stride: float = np.inf

    @classmethod
    def of(cls, model: ForwardModel, calibration: Calibration, correction: Correction) -> Self | None:
        """The unknown for one frame, or None if the calibration alone does not call for it."""
        return None

    def prior_weight(self, values: Array) -> float:
        """The weight w ≤ 1 of the prior's squares at v. Below 1 the prior is a Huber function of their norm."""
        return 1.0

    @abstractmethod
    def apply(self, values: Array, conditions: Conditions) -> Conditions:
        """The conditions as these values of v change them."""

    @abstractmethod
    def derivative(self, values: Array, prediction: Prediction) -> Array:
        """The derivatives of the predicted data by v, with shape (len(v), P, M) and the same on every rank.

        The reduced Jacobian keeps of them what a reciprocal body and a multiple of the reference's offset can mimic.
        """
