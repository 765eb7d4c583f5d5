"""Calibration on a reference frame or on the data themselves, by the body without objects that fits them best."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.forward.simulation import ElectrodeSimulation, drive_exponent
from cem_fenicsx.instrument import blocks
from cem_fenicsx.inverse.blocks import Block
from cem_fenicsx.inverse.fit import fit_parameters
from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.likelihood import Errors, Likelihood, real_view
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.robust import ratio, spread, typical
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import Stopping

# A fit ends when a step would change the data by less than this share of the residual. Many motions can always move
# the data a little, so their fit ends sooner.
_SETTLED, _SETTLED_MOVING = 0.2, 0.6
# The share of the residual that the motions may leave. Those of an instrument's or an object's leave more.
_WORTH_MOVING = 0.3
# Small values are not known better than this share of a typical one allows, and no value better than the second.
_FLOOR, _LEAST_ERROR = 0.3, 1e-4
# Stray capacitances add about this share of a typical value to all imaginary values.
STRAY = 0.05
logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RelativeLevels:
    """The `Levels` of errors in proportion to the fitted values, with Cauchy's weights against gross errors.

    Attributes:
        data: The real numbers that are fitted.
        moduli: For complex data, the modulus of the value that each belongs to.
        level: The typical residual, as a share of the value's size.
    """

    data: Array
    moduli: Array | None = None
    deviations: Array | Any = None
    level: float = np.nan
    # The first steps are far from linear. Levels that counted on them would free the motions from their prior too soon.
    anticipate = False

    def renewed(self, residual: Array, freedom: Array) -> Self:
        fitted = self.data + residual if self.moduli is None else self.moduli
        sizes = np.hypot(fitted, _FLOOR * typical(fitted))
        level = max(float(spread(residual / sizes)), _LEAST_ERROR)
        return replace(self, deviations=np.hypot(level * sizes, residual / 3), level=level)


@dataclass(frozen=True, eq=False)
class BackgroundFit:
    """The body that explains (P, M) `values` best, among the multiples of one `pattern` of conductivity.

    Attributes:
        posterior: The problem of that fit, with the values found as its start.
        pattern: The conductivity over the background at this rank's dofs, or 1 for a uniform body.
        largest_transfer: The size of the largest entry of this body's transfer matrix.
    """

    posterior: Posterior
    values: np.ndarray
    pattern: Array | float
    data: np.ndarray
    largest_transfer: float

    @property
    def simulation(self) -> ElectrodeSimulation:
        """The simulation, whose model is a `MovingModel` if the electrodes were moved to fit."""
        assert isinstance(self.posterior.likelihood.simulation, ElectrodeSimulation)
        return self.posterior.likelihood.simulation

    @cached_property
    def _conditions(self) -> Any:
        return self.simulation.conditions(self.posterior.inputs(self.posterior.start))

    @property
    def conductivity(self) -> Any:
        """The background in S/m, which is complex for complex values."""
        return self._conditions.background.item()

    @property
    def contact_impedance(self) -> np.ndarray:
        """(L,) the contact impedances in Ω·m²."""
        return self._conditions.lengths / self.conductivity

    @property
    def residual(self) -> float:
        """The norm of the difference between the values and this body's `data`, relative to that of the values."""
        used = np.isfinite(self.values)
        return float(np.linalg.norm((self.values - self.data)[used]) / np.linalg.norm(self.values[used]))

    def with_motion(self, model: MovingModel, *, if_worthwhile: bool = False) -> "BackgroundFit":
        """The fit in which the electrodes move too, or this one if that does not remove most of its residual."""
        start = Laplace.of(_comparing(self.posterior, model, self.values).having(blocks.motion_block(model.motions)))
        levels: Any = start.posterior.levels
        # The first step must promise half of the way, which spares most references the fit.
        if if_worthwhile and model.comm.bcast(_promised(start)) > np.sqrt(_WORTH_MOVING) * levels.level:
            return self
        moved = _fitted(start, self.values, self.pattern, _SETTLED_MOVING)
        left = levels.renewed((moved.data - self.values)[np.isfinite(self.values)], np.ones(0)).level
        return self if if_worthwhile and left > _WORTH_MOVING * levels.level else moved

    def with_phases(self, values: np.ndarray) -> "BackgroundFit":
        """The fit to complex values, of which this one has fitted the real part. Collective."""
        posterior = _comparing(self.posterior.holding("motion"), self.simulation.model, values)
        imaginary = self.imaginary_blocks(values, blocks.OWN_SPREAD, STRAY)
        return _fitted(Laplace.of(posterior.having(*imaginary)), values, self.pattern, _SETTLED)

    def imaginary_blocks(self, values: np.ndarray, spread: float, stray: float) -> tuple[Block, ...]:
        """Changes of the common phase, of the reactances by `spread`, and of the share `stray` of complex values."""
        return (
            blocks.scalar_block("phase", "background", 0.0, 1.0, 1j),
            blocks.reactance_block(self.simulation.model, self._conditions.lengths, spread),
            blocks.scalar_block("stray", "stray", 0.0, 1.0, 1j * stray * typical(np.abs(values))),
        )


def fit_background(
    model: ForwardModel, values: Array, *, fit_contacts: bool = True, pattern: Array | float = 1.0
) -> BackgroundFit:
    """Fit a body without objects to (P, M) values, in which NaN is not measured. Collective.

    Without `fit_contacts` the model's impedances are kept. With it they play no part, so units do not either.
    """
    contacts = (blocks.contact_block(model),) * fit_contacts
    # Under contacts that are given, the first guess is that of a body so resistive that they hardly count.
    first = 0.0 if fit_contacts else np.log(1e-3)
    fixed = {
        "background": first,
        "log_ratio": np.log(pattern),
        "impedance": model.contact_impedance.real * ~np.bool(fit_contacts),
    }
    posterior = _comparing(Posterior(None, contacts, fixed), model, values)  # type: ignore[arg-type]
    gain = ratio(values.ravel(), posterior.likelihood.predict(posterior.inputs(posterior.start)))
    require(
        gain > 0,
        "The data do not resemble those of any conductivity: their sign or their order is not the "
        "setup's. Run `cem-fenicsx check` on them, which names the line to change.",
    )
    background = blocks.scalar_block("background", "background", drive_exponent(model) * np.log(gain), 10.0)
    return _fitted(Laplace.of(replace(posterior, blocks=(background, *contacts))), values, pattern, _SETTLED)


def _comparing(posterior: Posterior, model: ForwardModel, values: np.ndarray) -> Posterior:
    """The posterior with the likelihood of these values under that model."""
    simulation, data = ElectrodeSimulation(model, is_complex=np.iscomplexobj(values)), real_view(values.ravel())
    errors = Errors.independent(1 + 0 * data)
    moduli = np.repeat(np.abs(values), 2)[errors.used] if simulation.is_complex else None
    likelihood = Likelihood(simulation, simulation.readout(), errors, data)
    return replace(posterior, likelihood=likelihood, levels=RelativeLevels(data[errors.used], moduli))


def _promised(start: Laplace) -> float:
    """The level of the residual after a linear step that takes the noise for a tenth of it. Collective."""
    posterior, levels = start.posterior, start.posterior.levels
    assert isinstance(levels, RelativeLevels)
    jacobian = posterior.derivatives(posterior.start).by_parameters
    bold = Laplace(
        replace(posterior, levels=replace(levels, deviations=levels.deviations / 10)), start.misfit, jacobian
    )
    return levels.renewed(start.misfit + bold.quadratic.newton[0] @ jacobian, np.ones(0)).level


def _fitted(start: Laplace, values: np.ndarray, pattern: Array | float, settled: float) -> BackgroundFit:
    stopping = Stopping(relative=0.0, absolute=settled**2 * len(start.misfit) / 2, iterations=20)
    posterior = fit_parameters(start, LevenbergMarquardt(stopping=stopping)).posterior.without("stray")
    inputs, simulation = posterior.inputs(posterior.start), posterior.likelihood.simulation
    assert isinstance(simulation, ElectrodeSimulation)
    data = posterior.likelihood.predict(inputs).view(values.dtype).reshape(values.shape)
    return BackgroundFit(posterior, values, pattern, data, simulation.largest_transfer(inputs))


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
