"""The recipe for complex data: from the image of their part along the common phase to that of the admittivity.

The real image is the modulus |γ| to first order in the phases within the body. If the imaginary part shows more than
noise, both parts are fitted together from there: as outlines if the real image has such, and else as pixels.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.simulation import drive_exponent
from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.estimate import Estimate, Limits, Phase, clipped
from cem_fenicsx.imaging.objects.choice import as_pixels, outlined
from cem_fenicsx.imaging.objects.model import ObjectModel, outlines_of
from cem_fenicsx.imaging.objects.search import search
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.noise import Noise, Whitening
from cem_fenicsx.instrument.phase import NEGLIGIBLE, STEEPEST, Phasors, body_phase, wrapped
from cem_fenicsx.instrument.reciprocity import check_redundancy
from cem_fenicsx.inverse.blocks import Affine, Block, FieldPrior
from cem_fenicsx.inverse.clutter import Clutter, ClutterLevels
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import fit_fields, fit_parameters, pose
from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors.base import DEFAULT_RANGE
from cem_fenicsx.inverse.robust import spread, typical
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import State, Stopping

# The log of the odds that a varying phase needs. Real errors are not Gaussian, so they are long.
_ODDS = 8.0
# The instrument's unknowns are fitted roughly at first, since an image may yet explain most of the misfit.
_ROUGHLY = LevenbergMarquardt(stopping=Stopping(relative=0.02, absolute=2.0, iterations=8))
_IMAGINARY = ("phase", "reactances", "stray")

_ONLY_NOISE = "The imaginary part shows nothing above its noise, so the whole body is given the background's phase."
_SHARED_PHASE = (
    "The values share a phase of {values:.0f}°, and the instrument's part of it cannot be separated from the body's. "
    '{choice} If you know better, set [calibration] phase to "body", to "instrument", or to the instrument\'s in rad.'
)


class AdmittivityProblem:
    """A complex frame, whose real part has given a calibrated `frame` and its image `real`. Collective.

    Args:
        data: The frame's repeats.
        reference: Those of the reference, if there is one.
    """

    def __init__(self, frame: CalibratedFrame, real: Estimate, data: Phasors, reference: Phasors | None) -> None:
        assert real.solution is not None
        inverse, protocol, found = frame.inverse, frame.model.protocol, real.solution.posterior
        self._settings, self._real, self._data, self._reference = inverse.settings, real, data, reference
        calibration, values, fit = inverse.settings.calibration, _mean(protocol, data), frame.correction.fit
        fit = fit if reference is None else inverse.complex_reference_fit(_mean(protocol, reference))
        corrected = None if calibration.correction == "none" else reference
        whitenings = frame.whitenings[0], _imaginary_errors(protocol, inverse.settings.noise, real, data, corrected)
        correction = calibration.correct(fit, values, referenced=reference is not None)
        self._frame = replace(frame, values=values, correction=correction, whitenings=whitenings)

        # The real image has shown how the instrument's unknowns have changed since the reference.
        posterior, inputs, before = self._frame.posterior, real.solution.inputs, frame.posterior.start
        posterior = posterior if "background" in found else posterior.without("background")
        changed = {name: posterior[name].start + found[name].start - before[name] for name in before if name in found}
        ratio = real.conductivity / frame.simulation.conditions(inputs).background / fit.pattern
        fixed = {**posterior.fixed, "motion": inputs.get("motion", 0.0), "ratio": ratio}
        self._start = fit_parameters(replace(posterior.starting_at(changed), fixed=fixed), _ROUGHLY)
        self._evidence, level = self._phase_evidence(self._start.posterior)
        self._frame = replace(self._frame, whitenings=(whitenings[0], whitenings[1].scaled(level)))

    def _phase_evidence(self, posterior: Posterior) -> tuple[float, float]:
        """The log of the odds for a phase that varies in the body, and the imaginary noise over the estimated one.

        The imaginary rows are noise, the effect of the imaginary unknowns, and perhaps that of a random susceptivity.
        """
        # The real rows settle the other unknowns. A free modulus of the background would scale the imaginary part of
        # an object in the reference, and so hide that object's change.
        posterior, frame = posterior.holding(*(name for name in posterior.start if name not in _IMAGINARY)), self._frame
        real, errors = frame.whitenings[0], frame.likelihood.errors
        used, inputs = errors.used & (np.arange(len(errors.used)) % 2 == 1), posterior.inputs(posterior.start)
        own = Errors(used, errors.whitening[real.used.sum() :][:, used[errors.used]])
        likelihood = replace(frame.likelihood, errors=own).reduced(inputs)
        clutter = Clutter(likelihood, inputs, "log_ratio", frame.inverse.field, (1j,))
        # What lies below the errors that are expected is no evidence.
        possible = ClutterLevels(clutter, least_noise=1.0)
        posterior = replace(posterior, likelihood=clutter.likelihood, levels=replace(possible, possible=False))
        noisy = Laplace.of(posterior).linearised(0.0)
        varying = replace(noisy, posterior=replace(noisy.posterior, levels=possible)).renewed(0.0)
        without, within = (model.cost - model.quadratic.newton[1] for model in (noisy, varying))
        levels: Any = (varying if without - within > _ODDS else noisy).posterior.levels
        return frame.model.comm.bcast((max(without - within, 0.0), float(levels.noise)))

    def _background(self, apparent: complex) -> tuple[complex, float]:
        """The admittivity in S/m of a fitted background, and its phase if the instrument had none."""
        exponent, fit = drive_exponent(self._frame.model), self._frame.correction.fit
        now = at_rest = wrapped(np.angle(apparent) + exponent * self._data.phase)
        if self._reference is not None:
            at_rest = wrapped(np.angle(fit.conductivity) + exponent * self._reference.phase)
        phase = body_phase(now, at_rest, self._settings.calibration.phase, exponent)
        require(
            abs(phase) < STEEPEST,
            f"[calibration] phase leaves the body a phase of {np.degrees(phase):.0f}°, at which it would not conduct. "
            "Correct it, or leave it out.",
        )
        return abs(apparent) * np.exp(1j * phase), now

    def _limits(self, background: complex) -> Limits:
        """The bounds in S/m. ωε cannot be negative, but it may seem so if the body's phase is not known."""
        prior, known = self._settings.prior, self._settings.calibration.phase != "auto" and background.imag >= 0
        upper: Any = np.inf if prior.upper is None else background.real if prior.at_most_background else prior.upper
        lower: Any = 0.0 if prior.lower is None else prior.lower
        least = 0.0 if known or np.angle(background) > NEGLIGIBLE else -np.inf
        return lower, upper, *(prior.susceptivity or (least, np.inf))

    def estimate(self) -> Estimate:
        """The image of the admittivity."""
        real, noisy = self._real, self._evidence < _ODDS
        found = self._frame.estimate(self._start)
        if noisy:
            turned = real.scaled(found.background / abs(found.background))
            found = replace(
                turned,
                data=found.data,
                fit=real.fit + 1j * found.fit.imag,
                whitenings=found.whitenings,
                contact_impedance=found.contact_impedance,
                misfits_over_noise=(real.misfits_over_noise[0], found.misfits_over_noise[1]),
            )
        else:
            found = self._outlines() or self._pixels(found)
        (background, apparent), turn = self._background(found.background), np.exp(1j * self._data.phase)
        instrument = wrapped(drive_exponent(self._frame.model) * (apparent - np.angle(background)))
        return replace(
            found.scaled(background / found.background).within(self._limits(background)),
            data=turn * found.data,
            fit=turn * found.fit,
            phase=Phase(instrument, self._evidence, not noisy),
            notes=(*found.notes, *self._on_phase(apparent, float(np.angle(background))), *[_ONLY_NOISE] * noisy),
        )

    def _outlines(self) -> Estimate | None:
        """The objects of the real image with their phases, and any that only the imaginary part shows, if they fit."""
        real, frame, prior = self._real, self._frame, self._settings.prior
        if real.kind not in ("objects", "smooth") or real.solution is None or not ObjectModel.suits(frame):
            return None
        model, before = ObjectModel(frame, self._start.posterior, real.history.seconds[-1]), real.solution.posterior
        start = model.with_waves(model.uniform).having(before["waves"]) if "waves" in before else model.uniform
        start = model.with_outlines(start, outlines_of(before))
        fit = search(model, start) if real.kind == "objects" else model.fit(start)
        if (found := outlined(fit, real, rivals=len(fit.outlines) > len(outlines_of(before)))) is None:
            return None
        background = self._background(found.background)[0]
        values = np.array([o.value for o in found.objects or () if o.measured]) * background / found.background
        # The parameters of an outline cannot be held within bounds on the susceptivity.
        outside = prior.susceptivity and not np.allclose(clipped(values, self._limits(background)), values)
        return None if outside else found

    def _pixels(self, start: Estimate) -> Estimate:
        """Both parts at every node, each under the prior and within its own bounds."""
        frame, prior, real = self._frame, self._settings.prior, self._real
        (background, _), field = self._background(start.background), frame.inverse.field
        unknown, pattern = Transform(prior.unknown, background.real), frame.correction.fit.pattern
        # The susceptivity's unknown has the centre and the slope of the conductivity's.
        slope = float(unknown.slope(np.array(unknown.centre)))
        offset, most = background.imag - slope * unknown.centre, DEFAULT_RANGE * abs(background)
        low, high = ((np.clip(end, -most, most) / pattern - offset) / slope for end in self._limits(background)[2:])
        nodal, own = (
            Affine(1j * slope / background, 1j * offset / background),
            FieldPrior(field, unknown, prior.of_imaginary_part()),
        )
        susceptivity = Block("susceptivity", "ratio", nodal, own, np.zeros(field.size), low, high).at(unknown.centre)
        sides = self._start.posterior
        sides = replace(sides, likelihood=frame.likelihood, fixed={**sides.fixed, "ratio": 0.0})
        if not (prior.holds_background and self._settings.calibration.drift):
            sides = sides.holding("background", "phase")
        posed = pose(sides.having(frame.pixel_block(prior, background), susceptivity))
        values = background * start.conductivity / start.surroundings
        first = {"conductivity": unknown.unknown(values.real), "susceptivity": (values.imag - offset) / slope}
        x = posed.vector(posed.posterior.starting_at(first).start)
        fit = fit_fields(posed, self._settings.solver, State(x, stage=len(posed.stages) - 1))
        found = replace(frame.estimate(fit), chosen=real.chosen, spread=real.spread, notes=real.notes)
        found = replace(found, sampler=real.sampler)
        if real.kind in ("objects", "smooth"):
            return as_pixels(found, "Outlines do not explain the imaginary part within its bounds.")
        return replace(found, kind=real.kind, reason=real.reason)

    def _on_phase(self, apparent: float, body: float) -> list[str]:
        if self._settings.calibration.phase != "auto" or abs(apparent) < NEGLIGIBLE:
            return []
        choice = f"The background is given {np.degrees(body):.0f}°, and the instrument the rest."
        if abs(body - apparent) < 1e-9:
            choice = "A body can have as much, so it is taken as the background's."
        elif abs(body) < NEGLIGIBLE:
            choice = "It is taken as the instrument's and removed, so that phases count from the background's."
        return [_SHARED_PHASE.format(values=np.degrees(drive_exponent(self._frame.model) * apparent), choice=choice)]


def _mean(protocol: Protocol, phasors: Phasors) -> np.ndarray:
    real = Frame.of(phasors.frames.real, protocol, "data").values
    return real + 1j * (Frame.of(real + phasors.frames.imag, protocol, "data").values - real)


def _imaginary_errors(
    protocol: Protocol, noise: Noise, real: Estimate, data: Phasors, reference: Phasors | None
) -> Whitening:
    """The imaginary part counts as a change of the real one, so that its errors follow the sizes of the values.

    Errors of the geometry hardly turn a value, so it always has a reference: the real part itself, if no other.
    """

    def frame(values: Array) -> Frame:
        return Frame.of(values, protocol, "data")

    now, before = frame(real.data + data.frames.imag), frame(real.data + (reference.frames.imag if reference else 0.0))
    # The noise of a phase is in proportion to the value, which an estimate for each channel would underrate.
    sizes = np.abs(real.data)
    errors = check_redundancy(protocol, now.values - before.values, np.hypot(sizes, 0.1 * typical(sizes))).errors
    large = np.isfinite(errors) & (sizes > np.nanquantile(sizes, 0.8))
    if large.any():
        jitter = np.nan_to_num(spread(errors[large] / sizes[large]) * sizes) ** 2
        now = Frame(now.values, np.maximum(jitter, 0.0 if now.variance is None else now.variance))
    return replace(noise, floor=noise.phase_floor).whitening(protocol, now, before, real.fit)
