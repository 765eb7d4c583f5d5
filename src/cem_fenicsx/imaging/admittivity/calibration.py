"""Calibrates the complex model on a reference, and estimates the noise of both parts of a frame."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.admittivity.comparison import HELD, ComplexComparison, Part, Sides, fit_sides
from cem_fenicsx.imaging.frame_problem import Backdrop, Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.homogeneous import drive_exponent
from cem_fenicsx.instrument.noise import Whitening
from cem_fenicsx.instrument.phase import Phasors
from cem_fenicsx.instrument.redundancy import check_redundancy
from cem_fenicsx.inverse.robust import huber_weights, spread, typical
from cem_fenicsx.parallel import Array

# How far the contacts' resistances and reactances may move: from a reference's, and from a real fit's.
_REFERENCED, _UNREFERENCED = (0.1, 0.1), (0.3, 0.5)
# The constant in all imaginary values, as a share of a typical value, with and without a reference that has it too.
_STRAY = {True: 1e-3, False: 0.05}
# The share of each value to which a reference is fitted.
_MODEL_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Rest:
    """A reference's (P, M) `values`, the `gain` and the contacts' `lengths` that fit them, and those `fitted`."""

    values: np.ndarray
    gain: complex
    lengths: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True, eq=False)
class Calibrated:
    """One complex frame, ready to be compared with the model.

    Attributes:
        values: (P, M) the mean of its repeats, without their common phase.
        factors: (P, M) by which those are divided before the comparison, under the correction by ratio.
        whitenings: Those of the real and the imaginary part.
        rest: The fit to the reference, if there is one.
    """

    comparison: ComplexComparison
    values: np.ndarray
    factors: np.ndarray
    whitenings: tuple[Whitening, Whitening]
    rest: Rest | None

    def fit(self, ratios: np.ndarray, sides: Array) -> np.ndarray:
        """The (P, M) `values` that an image predicts. Collective."""
        real, imaginary = self.whitenings
        return self.factors * self.comparison.data(ratios, sides) + real.bias + 1j * imaginary.bias

    def misfit_over_noise(self, fit: np.ndarray) -> tuple[float, float]:
        """The root mean square of the whitened misfit, for the real and the imaginary part."""
        parts = zip(self.whitenings, (np.real, np.imag), strict=True)
        real, imaginary = (np.sqrt(np.mean((w.matrix @ part(fit - self.values)[w.used]) ** 2)) for w, part in parts)
        return float(real), float(imaginary)


_rests: WeakKeyDictionary[Phasors, Rest] = WeakKeyDictionary()


def calibrate(
    inverse: InverseModel,
    model: ForwardModel,
    real: Estimate,
    data: Phasors,
    reference: Phasors | None,
    backdrop: Backdrop | None,
) -> Calibrated:
    """Calibrate a frame, given the image of its `real` part and the `model` that made that. Collective."""
    calibration, background = inverse.settings.calibration, real.report["background"]
    values, lengths = _mean(model, data), background * np.array(real.report["contact_impedance"])
    gain, factors, offset = background ** drive_exponent(model), np.ones_like(values), np.zeros_like(values)
    spreads, rest = _UNREFERENCED, None
    if reference is not None and (fit := backdrop.fit if backdrop else inverse.reference_fit):
        before = fit.conductivity * fit.contact_impedance
        if reference not in _rests:
            pattern = backdrop.pattern if backdrop else np.ones(inverse.field.size)
            _rests[reference] = _fit_rest(model, _mean(model, reference), pattern, fit.conductivity, before, inverse)
        rest, spreads = _rests[reference], _REFERENCED
        gain *= rest.gain / fit.conductivity ** drive_exponent(model)
        lengths = rest.lengths.real * lengths / before + 1j * rest.lengths.imag
        if calibration.correction == "ratio":
            # Near a zero of the model a ratio means nothing, and the difference stands in.
            steady = np.abs(rest.values - rest.fitted) < 0.8 * np.minimum(np.abs(rest.values), np.abs(rest.fitted))
            factors[steady] = rest.values[steady] / rest.fitted[steady]
        if calibration.correction != "none":
            offset = np.nan_to_num(rest.values / factors - rest.fitted) / rest.gain
    whitenings = _whitenings(inverse, real, data, None if calibration.correction == "none" else reference)
    weights = np.ones(whitenings[0].used.sum())
    if inverse.settings.noise.loss != "squares":
        weights = huber_weights(whitenings[0].matrix @ (real.fit - real.data)[whitenings[0].used])
    one, other = (w.after_gain(1 / np.abs(factors)) for w in whitenings)
    parts = (one.used, sparse.diags_array(np.sqrt(weights)) @ one.matrix), (other.used, other.matrix)
    spreads = spreads if calibration.contacts == "joint" else (HELD, spreads[1])
    sides = Sides.around(model, gain, lengths, spreads, _STRAY[bool(offset.any())] * typical(np.abs(values)))
    corrected = (values - one.bias - 1j * other.bias) / factors
    return Calibrated(ComplexComparison(model, corrected, offset, parts, sides), values, factors, whitenings, rest)


def _mean(model: ForwardModel, phasors: Phasors) -> np.ndarray:
    real = Frame.of(phasors.frames.real, model.protocol, "data").values
    return real + 1j * (Frame.of(real + phasors.frames.imag, model.protocol, "data").values - real)


def _fit_rest(
    model: ForwardModel, values: np.ndarray, pattern: Array, conductivity: float, lengths: Array, inverse: InverseModel
) -> Rest:
    """Fit the gain and the contacts to a reference, starting from the real fit's `conductivity` and `lengths`."""
    used = np.isfinite(values)
    sizes = np.hypot(np.abs(values[used]), 0.3 * typical(np.abs(values[used])))
    part: Part = used, sparse.diags_array(1 / (_MODEL_ERROR * sizes), format="csr")
    spreads = (HELD if inverse.settings.calibration.contacts == "fixed" else _UNREFERENCED[0], _UNREFERENCED[1])
    sides = Sides.around(
        model, conductivity ** drive_exponent(model), lengths, spreads, _STRAY[False] * typical(np.abs(values))
    )
    comparison = ComplexComparison(model, values, np.zeros_like(values), (part, part), sides)
    found = fit_sides(comparison, pattern + 0j)
    found[-1] = 0.0
    return Rest(values, *sides.at(found), comparison.data(pattern + 0j, found))


def _whitenings(
    inverse: InverseModel, real: Estimate, data: Phasors, reference: Phasors | None
) -> tuple[Whitening, Whitening]:
    """The imaginary part counts as a change of the real one, so that its errors follow the sizes of the values.

    Errors of the geometry hardly turn a value, so it always has a reference: the real part itself, if no other.
    """
    protocol, noise = inverse.model.protocol, inverse.settings.noise

    def frame(values: Array) -> Frame:
        return Frame.of(values, protocol, "data")

    rest = None if reference is None else frame(reference.frames.real)
    first = noise.whitening(protocol, frame(data.frames.real), rest, real.fit)
    first = first.scaled(max(real.report["noise"]["level"] / first.report["level"], 1.0))
    now, before = frame(real.data + data.frames.imag), frame(real.data + (reference.frames.imag if reference else 0.0))
    # The noise of a phase is in proportion to the value, which an estimate for each channel would underrate.
    sizes = np.abs(real.data)
    errors = check_redundancy(protocol, now.values - before.values, np.hypot(sizes, 0.1 * typical(sizes))).errors
    large = np.isfinite(errors) & (sizes > np.nanquantile(sizes, 0.8))
    if large.any():
        jitter = np.nan_to_num(spread(errors[large] / sizes[large]) * sizes) ** 2
        now = Frame(now.values, np.maximum(jitter, 0.0 if now.variance is None else now.variance))
    return first, noise.whitening(protocol, now, before, real.fit)
