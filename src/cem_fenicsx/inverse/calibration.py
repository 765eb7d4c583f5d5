"""Calibration of the instrument and the model, on a reference frame or on the data themselves."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.inverse.homogeneous import HomogeneousFit, drive_exponent, fit_homogeneous
from cem_fenicsx.inverse.misfit import Instrument
from cem_fenicsx.inverse.robust import ratio
from cem_fenicsx.parallel import Array

# How far the contact unknowns may move with the image, from a reference's and from the data's own fit.
_CONTACT_SPREAD = {True: 0.1, False: 0.5}


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What is fitted beside the image.

    Attributes:
        contacts: `"joint"` fits a contact impedance for each electrode to the homogeneous body, and then
            with the image. `"homogeneous"` stops after the first. `"fixed"` keeps the model's.
        drift: Whether the background is fitted with the image, since water warms, and rises around objects.
            It applies under `FewObjects` without given bounds. Under other priors the image takes up a drift.
        correction: How the reference corrects the model: by its `"difference"` from the homogeneous fit, by
            its `"ratio"` to it, which suits an uneven layer of paint, or `"none"`.
    """

    contacts: Literal["joint", "homogeneous", "fixed"] = "joint"
    drift: bool = True
    correction: Literal["difference", "ratio", "none"] = "difference"

    def __post_init__(self) -> None:
        require(self.contacts in ("joint", "homogeneous", "fixed"), f"contacts cannot be {self.contacts!r}.")
        require(self.correction in ("difference", "ratio", "none"), f"correction cannot be {self.correction!r}.")

    def fit(self, model: ForwardModel, frame: Array) -> HomogeneousFit:
        """The homogeneous body for a frame."""
        return fit_homogeneous(model, frame, fit_contacts=self.contacts != "fixed")

    def instrument(
        self, model: ForwardModel, fit: HomogeneousFit, data: Array, reference: Array | None
    ) -> tuple[Instrument, Array]:
        """The instrument for a frame, given the fit to the reference or else to the frame, and the frame's gain.

        The frame times the (P, M) gain is what the instrument predicts. The gain is NaN where it is unknown.
        """
        offset, gain = np.zeros_like(data), np.ones_like(data)
        if reference is not None and self.correction != "none":
            gain[~np.isfinite(reference)] = np.nan
            if self.correction == "ratio":
                # Near a zero of the model a ratio means nothing, and the difference stands in.
                steady = (reference * fit.data > 0) & (
                    np.abs(reference - fit.data) < 0.8 * np.maximum(np.abs(reference), np.abs(fit.data))
                )
                gain[steady] = fit.data[steady] / reference[steady]
            offset = np.nan_to_num(gain * reference - fit.data)
        scale = ratio(gain * data, fit.data + offset)
        require(
            scale > 0, "The data and the reference have no values in common, or opposite signs. Measure both alike."
        )
        change = drive_exponent(model) * float(np.log(scale)) if self.drift else None
        spread = _CONTACT_SPREAD[reference is not None] if self.contacts == "joint" else 0.0
        return Instrument(fit, offset, change, spread), gain
