"""Calibration of the instrument and the model, on a reference frame or on the data themselves."""

import logging
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.instrument.background import BackgroundFit, fit_background
from cem_fenicsx.inverse.robust import ratio

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Correction:
    """What makes the model comparable with one frame: gain · frame ≈ scale · (model + offset).

    Attributes:
        fit: The body that fits the reference or, without one, the frame itself.
        gain: (P, M) the factor for each measured value, or NaN where the reference has none.
        offset: (P, M) the error of the model and the instrument, as the reference shows it.
        scale: How much larger the frame's values are, on the whole, than the corrected model's.
        referenced: Whether `fit` comes from a reference.
    """

    fit: BackgroundFit
    gain: np.ndarray
    offset: np.ndarray
    scale: float
    referenced: bool


def gain_and_offset(reference: np.ndarray, expected: np.ndarray, *, by_ratio: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (P, M) numbers with which gain · reference = expected + offset. The gain is NaN where the reference is."""
    gain = 1 + 0 * reference
    if by_ratio:
        # Near a zero of the model a ratio means nothing, and the difference stands in.
        steady = np.abs(reference - expected) < 0.8 * np.maximum(np.abs(reference), np.abs(expected))
        steady |= ((reference * expected.conj()).real > 0) & (np.abs(expected) > np.median(np.abs(expected)) / 4)
        gain[steady] = expected[steady] / reference[steady]
    return gain, np.nan_to_num(gain * reference - expected)


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What is fitted beside the image, and how a reference frame corrects the model.

    Attributes:
        contacts: `"joint"` fits a contact impedance for each electrode to the homogeneous body, and then
            with the image. `"homogeneous"` stops after the first. `"fixed"` keeps the model's.
        drift: Whether the background is fitted with the image, since water warms, and rises around objects.
            Where the prior does not hold most of the body at the background, the pixels take up a drift instead.
        correction: How the reference corrects the model: by its `"difference"` from the homogeneous fit, by
            its `"ratio"` to it, which suits an uneven layer of paint, or `"none"`.
        electrodes: `"fitted"` lets the electrodes slide along the wall and change their size, first to fit the
            reference, if there is one, and then with the image. `"fixed"` keeps them where the body has them.
            `"auto"` fits them if the data show that they are out of place: to the reference, or else with the image.
        phase: Whose the phase is that all complex values share, since no measurement can tell: the `"body"`'s, the
            `"instrument"`'s, or a number: the phase in rad that the instrument reads on a resistor. `"auto"` gives the
            background a phase from 0 to 0.3 rad, and the instrument any other.
        background: With `"auto"`, a reference that no uniform body explains is imaged, and the objects stand in that
            image. `"uniform"` takes the reference for a uniform body. So does the ratio correction under a prior with
            `upper="background"`, whose image then shows what a body has lost, as on a sensing skin.

    Example:
        Trust the model's contact impedances, and divide the reference out:

        >>> import cem_fenicsx as cem
        >>> calibration = cem.Calibration(contacts="fixed", correction="ratio")
    """

    contacts: Literal["joint", "homogeneous", "fixed"] = "joint"
    drift: bool = True
    correction: Literal["difference", "ratio", "none"] = "difference"
    electrodes: Literal["auto", "fitted", "fixed"] = "auto"
    phase: Literal["auto", "body", "instrument"] | float = "auto"
    background: Literal["auto", "uniform"] = "auto"

    def __post_init__(self) -> None:
        require(self.contacts in ("joint", "homogeneous", "fixed"), f"contacts cannot be {self.contacts!r}.")
        require(self.correction in ("difference", "ratio", "none"), f"correction cannot be {self.correction!r}.")
        require(self.background in ("auto", "uniform"), f"background cannot be {self.background!r}.")
        require(
            self.electrodes in ("auto", "fitted", "fixed"),
            f'electrodes must be "auto", "fitted" or "fixed", not {self.electrodes!r}.',
        )
        require(
            self.phase in ("auto", "body", "instrument") or (isinstance(self.phase, Real) and abs(self.phase) < 7),
            f'phase must be "auto", "body", "instrument" or an angle in rad, not {self.phase!r}.',
        )

    def fit(self, model: ForwardModel, values: Array, pattern: Array | float = 1.0) -> BackgroundFit:
        """Fit a multiple of a pattern of conductivity, by default a uniform one, to (P, M) values. Collective."""
        return fit_background(model, values, fit_contacts=self.contacts != "fixed", pattern=pattern)

    def moving_copy(self, model: ForwardModel) -> MovingModel | None:
        """A copy of the model whose electrodes can move, or None if they must stay. Collective."""
        if self.electrodes == "fixed":
            return None
        try:
            moving = MovingModel(model)
        except InputError as error:
            # The model itself was accepted, so it is the memory that a copy lacks.
            require(self.electrodes == "auto", f'electrodes = "fitted" needs a second copy of the model. {error}')
            logger.warning(
                "The electrodes stay where the setup has them, since a copy of the model does not fit in memory."
            )
            return None
        if not len(moving.amounts) and self.electrodes == "fitted":
            logger.warning(
                "The electrodes stay where the setup has them, since each is inside the body or held by a corner."
            )
        return moving if len(moving.amounts) else None

    def correct(self, fit: BackgroundFit, values: np.ndarray, *, referenced: bool) -> Correction:
        """The correction for real or complex (P, M) values, given the fit to their reference or else to themselves."""
        offset, gain = np.zeros_like(values), np.ones_like(values)
        if referenced and self.correction != "none":
            gain, offset = gain_and_offset(fit.values + offset, fit.data, by_ratio=self.correction == "ratio")
        scale = ratio((gain * values).real, (fit.data + offset).real)
        require(
            scale > 0, "The data and the reference have no values in common, or opposite signs. Measure both alike."
        )
        return Correction(fit, gain, offset, scale, referenced)
