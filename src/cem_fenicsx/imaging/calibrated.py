"""One frame with its calibration and its errors: the posterior to which the recipes add an image."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.forward.simulation import ElectrodeSimulation, drive_exponent
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.instrument import blocks
from cem_fenicsx.instrument.calibration import STRAY, Correction
from cem_fenicsx.instrument.noise import Whitening, errors_of
from cem_fenicsx.inverse.blocks import Block, Normal, field_block
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import Fit
from cem_fenicsx.inverse.likelihood import Inputs, Likelihood, real_view
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import Prior

# What a reference has shown of the contacts, and of the stray constant, changes by about these shares.
_REFERENCED_SPREAD, _REFERENCED_STRAY = 0.1, 1e-3


@dataclass(frozen=True, eq=False)
class CalibratedFrame:
    """Real or complex (P, M) `values`, and all that makes them comparable with the model.

    Attributes:
        model: The forward model, or a copy of it whose electrodes move.
        whitenings: The errors of the real part and, if there is one, of the imaginary part.
        gas: Which of this rank's dofs lie within the span of dry electrodes, if any electrodes are dry.
    """

    inverse: InverseModel
    model: ForwardModel
    values: np.ndarray
    correction: Correction
    whitenings: tuple[Whitening, ...]
    gas: np.ndarray | None = None

    @cached_property
    def simulation(self) -> ElectrodeSimulation:
        """The simulation of these values."""
        return self.inverse.simulation(self.model, is_complex=np.iscomplexobj(self.values))

    @property
    def _bias(self) -> Any:
        real, *imaginary = (whitening.bias for whitening in self.whitenings)
        return real + 1j * imaginary[0] if imaginary else real

    @cached_property
    def likelihood(self) -> Likelihood:
        """The comparison of the corrected values with the simulation."""
        fit, gain = self.correction.fit, self.correction.gain
        readout = self.simulation.readout(self.correction.offset / fit.conductivity ** drive_exponent(self.model))
        errors = errors_of(self.whitenings, gain, self.inverse.settings.noise.loss)
        data = real_view((gain * (self.values - self._bias)).ravel())
        exact = Likelihood(self.simulation, readout, errors, data, self.inverse.storage)
        return replace(exact, simulation=self.simulation.as_exact_as_needed(fit.largest_transfer, exact.changes))

    @cached_property
    def posterior(self) -> Posterior:
        """The body without objects, with the instrument's unknowns that the calibration leaves free."""
        calibration, correction = self.inverse.settings.calibration, self.correction
        spread, fitted = _REFERENCED_SPREAD if correction.referenced else blocks.OWN_SPREAD, correction.fit.posterior
        # Checkpoints store the unknowns in this order, so a new one goes last.
        free: list[Block] = []
        if calibration.drift:
            # Water warms, and rises around objects. A spread of 1 in the logarithm hardly restrains that.
            drift = drive_exponent(self.model) * np.log(correction.scale)
            free.append(blocks.scalar_block("background", "background", drift, 1.0))
        if calibration.contacts == "joint":
            free.append(replace(fitted["contacts"], prior=Normal(fitted["contacts"].start, spread)))
            fitted = fitted.without("contacts")
        if self.simulation.is_complex:
            stray = _REFERENCED_STRAY if correction.offset.any() else STRAY
            free += correction.fit.imaginary_blocks(self.values, spread, stray)
        return Posterior(self.likelihood, tuple(free), fitted.inputs(fitted.start))

    def pixel_block(self, prior: Prior, background: complex | None = None) -> Block:
        """The conductivity at the nodes, as a factor on the reference's pattern. Given bounds hold for the product."""
        background, pattern = background or self.correction.fit.conductivity, self.correction.fit.pattern
        prior.require_nodes(self.inverse.field)
        if np.ndim(mean := getattr(prior, "mean", 0.0)) and np.ndim(pattern):
            prior = replace(prior, mean=mean / pattern)  # type: ignore[call-arg]
        block = field_block("conductivity", "ratio", self.inverse.field, prior, background.real, background)
        unknown = Transform(prior.unknown, background.real)
        lower, upper = (
            unknown.unknown(unknown.coefficient(np.array(end)) / pattern)
            if np.ndim(pattern) and isinstance(given, Real | np.ndarray)
            else end
            for end, given in ((block.lower, prior.lower), (block.upper, prior.upper))
        )
        if self.gas is not None:
            # Solvers need some room between the bounds.
            gas = unknown.unknown(2 * unknown.coefficient(np.array(lower)))
            upper = np.where(self.gas, np.minimum(gas, upper), upper)
        return replace(block, lower=lower, upper=upper).at(unknown.centre)

    def ratios(self, posterior: Posterior) -> tuple[float, float]:
        """The least and the greatest conductivity that the user allows, over the background at a posterior's start."""
        prior, drift = self.inverse.settings.prior, posterior.start.get("background", 0.0)
        background = float(np.exp(np.sum(posterior.fixed["background"] + drift).real))
        upper = prior.upper / background if isinstance(prior.upper, Real) else 1.0 if prior.upper else np.inf
        return float(prior.lower or 0.0) / background, upper

    def estimate(self, fit: Fit, inputs: Inputs | None = None) -> Estimate:
        """The image of a fit, or of other inputs, and how well that explains the frame. Collective."""
        inputs, model = inputs or fit.inputs, self.model
        predicted = self.likelihood.predict(inputs).view(self.values.dtype).reshape(self.values.shape)
        with np.errstate(invalid="ignore"):
            # The gain is NaN where the reference has no value.
            predicted = predicted / self.correction.gain + self._bias
        (background, ratio, lengths), difference = self.simulation.conditions(inputs), predicted - self.values
        used, gain = np.all([whitening.used for whitening in self.whitenings], axis=0), self.correction.gain
        corrected = gain * difference, gain * (self.values - self._bias)
        parts = zip(self.whitenings, (difference.real, difference.imag), strict=False)
        at_rest = np.zeros((model.body.electrode_count, model.body.mesh.topology.dim))
        return Estimate(
            conductivity=background * ratio,
            surroundings=np.full_like(ratio, background * self.correction.fit.pattern),
            background=background.item(),
            data=self.values,
            fit=predicted,
            history=fit.history,
            body=model.body,
            solution=fit,
            whitenings=self.whitenings,
            contact_impedance=lengths / background,
            electrode_shifts=model.shifts if isinstance(model, MovingModel) else at_rest,
            relative_misfit=float(np.divide(*(np.linalg.norm(values[used]) for values in corrected))),
            misfits_over_noise=tuple(whitening.misfit(part) for whitening, part in parts),
        )
