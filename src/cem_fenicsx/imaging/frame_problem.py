"""The optimisation problem of one frame, and what its solution means."""

from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.misfit import Misfit
from cem_fenicsx.imaging.placing import electrode_shifts, with_places
from cem_fenicsx.imaging.side_unknowns import KINDS
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.homogeneous import HomogeneousFit
from cem_fenicsx.instrument.noise import Whitening
from cem_fenicsx.instrument.redundancy import unexplained_level
from cem_fenicsx.inverse.field import Parametrisation
from cem_fenicsx.inverse.posing import pose, start_vector
from cem_fenicsx.inverse.uncertainty import standard_deviation
from cem_fenicsx.optim.functionals import AbsoluteDistance
from cem_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class Backdrop:
    """An uneven reference: its `fit`, and at this rank's dofs its conductivity over the fit's, as the `pattern`."""

    fit: HomogeneousFit
    pattern: Array


@dataclass(frozen=True)
class _Patterned(Parametrisation):
    """The image as a factor on an uneven background."""

    pattern: Array

    def coefficient(self, x: Array) -> Array:
        return self.pattern * super().coefficient(x)

    def slope(self, x: Array) -> Array:
        return self.pattern * super().slope(x)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An image as plain arrays.

    Attributes:
        conductivity: The values in S/m at this rank's dofs.
        data: The (P, M) measured values.
        fit: The (P, M) values that the image predicts.
        report: What the summary says of the image: its background, its contacts, its misfit and so on.
        surroundings: The conductivity without the objects: at this rank's dofs, or None for the background.
        spread: The conductivity's standard deviation, if it has come with the image.
        surfaces: The objects' outlines, if they were fitted.
        body: The body with the electrodes where they were found, if it may differ from the model's.
    """

    conductivity: Array
    data: Array
    fit: Array
    report: dict[str, Any]
    body: Body | None = None
    surroundings: Any = None
    spread: Array | None = None
    surfaces: Surfaces | None = None


class FrameProblem:
    """Calibrates, estimates the noise and weighs the prior, for (P, M) data or (n, P, M) repeats. Collective.

    Attributes:
        stages: The problems for the solver, of which each starts from the solution of the last.
        start: The vector of all unknowns for the homogeneous body.
    """

    def __init__(self, inverse: InverseModel, data: ArrayLike, backdrop: Backdrop | None = None) -> None:
        model, field, prior, noise = inverse.model, inverse.field, inverse.settings.prior, inverse.settings.noise
        calibration = inverse.settings.calibration
        calibration = replace(calibration, drift=calibration.drift and prior.holds_background)
        self.frame = Frame.of(data, model.protocol, "data")
        fit = backdrop.fit if backdrop else inverse.reference_fit or calibration.fit(model, self.frame.values)
        correction = calibration.correct(fit, self.frame, inverse.reference)
        corrected = inverse.reference if calibration.correction != "none" else None
        whitening = noise.whitening(model.protocol, self.frame, corrected, fit.data).after_gain(correction.gain)
        values = correction.gain * (self.frame.values - whitening.bias)
        sides = [side for kind in KINDS if (side := kind.of(model, calibration, correction))]
        self.parametrisation = Parametrisation(prior.unknown, fit.conductivity)
        self._pattern = backdrop.pattern if backdrop else np.ones(field.size)
        patterned = _Patterned(prior.unknown, fit.conductivity, self._pattern)

        def misfit(whitening: Whitening) -> Misfit:
            storage = inverse.storage(model, whitening, correction.offset)
            return Misfit(storage, values, fit, patterned, sides, robust=noise.loss == "huber")

        self.misfit, self._gain, self._size = misfit(whitening), correction.gain, field.size
        scalars = self.misfit.scalars
        if whitening.blind and inverse.dense:
            start, _ = start_vector(field, self.parametrisation, prior, None, scalars)
            if (level := unexplained_level(self.misfit.linearise(start), field.volumes, len(scalars.start))) > 1:
                self.misfit = misfit(whitening.scaled(level))
        self.misfit = with_places(self.misfit, field, inverse.settings, correction)
        data_term = AbsoluteDistance() if noise.loss == "absolute" else None
        self.stages, self.start, self._chosen = pose(
            self.misfit, field, self.parametrisation, prior, scalars=self.misfit.scalars, data_term=data_term
        )

    def estimate(self, x: PETSc.Vec) -> Estimate:
        """The image that the unknowns x stand for, with how well it fits the data. Collective."""
        found, whitening = self.misfit.predict(x), self.misfit.whitening
        background, misfit = found.conditions.background, (found.data - self.misfit.data)[whitening.used]
        report = {
            "background": background,
            "contact_impedance": (found.conditions.contact_lengths / background).tolist(),
            "electrode_shifts": electrode_shifts(self.misfit),
            "prior": self._chosen,
            "noise": whitening.report,
            "relative_misfit": float(np.linalg.norm(misfit) / np.linalg.norm(self.misfit.data[whitening.used])),
            "misfit_over_noise": float(np.sqrt(np.mean((whitening.matrix @ misfit) ** 2))),
        }
        fit = found.data / self._gain + whitening.bias
        conductivity, surroundings = background * found.solution.conductivity, background * self._pattern
        return Estimate(conductivity, self.frame.values, fit, report, self.misfit.model.body, surroundings)

    def standard_deviation(self, x: PETSc.Vec) -> Array:
        """The conductivity's standard deviation in S/m at this rank's dofs, by the Laplace approximation at x."""
        drift = self.misfit.predict(x).conditions.background / self.parametrisation.background
        return drift * self._pattern * standard_deviation(self.stages[-1], x, self.parametrisation, self._size)
