"""The body without objects that fits a frame best: its conductivity, its contacts and its electrodes' places."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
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
