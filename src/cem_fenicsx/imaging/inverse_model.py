"""What all frames of one experiment share."""

from dataclasses import replace
from functools import cached_property

from numpy.typing import ArrayLike

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.jacobian import MatrixFree, choose_storage
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.homogeneous import HomogeneousFit
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.priors import Auto


class InverseModel:
    """A forward model with the settings of its inversion and, if there is one, its reference frame.

    Attributes:
        field: The conductivity's mesh, with the operators that priors need.
        storage: The way in which the Jacobian is held.
    """

    def __init__(self, model: ForwardModel, reference: ArrayLike | None, settings: Settings) -> None:
        require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")
        self.model, self.settings, self.field = model, settings, Field(model.conductivity_space)
        self.reference = None if reference is None else Frame.of(reference, model.protocol, "reference")
        self.storage = choose_storage(model, settings.dense_jacobian, squares=settings.noise.loss != "absolute")

    @property
    def dense(self) -> bool:
        """Whether the Jacobian is stored as a matrix."""
        return self.storage is not MatrixFree

    @cached_property
    def reference_fit(self) -> HomogeneousFit | None:
        """The homogeneous body that fits the reference best, or None without a reference. Collective."""
        calibration = self.settings.calibration
        # A named prior asks for the plain method, and the reference's difference already cancels most of a shift.
        if calibration.electrodes == "auto" and not isinstance(self.settings.prior, Auto):
            calibration = replace(calibration, electrodes="fixed")
        return calibration.fit_reference(self.model, self.reference.values) if self.reference else None
