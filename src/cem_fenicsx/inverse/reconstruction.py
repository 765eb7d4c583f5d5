"""From frames of data to conductivities: calibrate once, then pose and solve each frame."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import require
from cem_fenicsx.forward.memory import available_bytes, require_memory
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.inverse.calibration import Calibration
from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.frames import Frame
from cem_fenicsx.inverse.homogeneous import HomogeneousFit
from cem_fenicsx.inverse.misfit import Misfit, Storage
from cem_fenicsx.inverse.noise import Noise
from cem_fenicsx.inverse.posing import Posed, pose, start_vector
from cem_fenicsx.inverse.priors import FewObjects, Prior
from cem_fenicsx.inverse.redundancy import unexplained_level
from cem_fenicsx.inverse.uncertainty import standard_deviation
from cem_fenicsx.optim.functionals import AbsoluteDistance
from cem_fenicsx.optim.jacobians import MANY_ROWS
from cem_fenicsx.optim.outer import Solver, State
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.parallel import Array

# The Jacobian, its reduction and its rotation.
_JACOBIAN_COPIES = 3


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings of a reconstruction. `dense_jacobian` is true where it fits in memory, unless given."""

    prior: Prior = field(default_factory=FewObjects)
    noise: Noise = field(default_factory=Noise)
    solver: Solver = field(default_factory=RIPGN)
    calibration: Calibration = field(default_factory=Calibration)
    dense_jacobian: bool | None = None

    def __post_init__(self) -> None:
        for name, kind in (("prior", Prior), ("noise", Noise), ("solver", Solver), ("calibration", Calibration)):
            value = getattr(self, name)
            require(isinstance(value, kind), f"{name} must be a {kind.__name__} object, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Estimate:
    """The conductivity at this rank's dofs and its background in S/m, ζ in Ω·m², and the (P, M) fit."""

    conductivity: Array
    background: float
    contact_impedance: Array
    fit: Array


@dataclass(frozen=True, eq=False)
class Task:
    """The optimisation problem of one frame, whose values times `gain` the misfit compares with the model."""

    frame: Frame
    gain: Array
    misfit: Misfit
    posed: Posed

    def estimate(self, state: State) -> Estimate:
        """What an iterate stands for."""
        found, fit = self.misfit.evaluate(state.x), self.misfit.instrument.fit
        solution = found.solution
        conductivity = found.factor / fit.conductivity * self.misfit.parametrisation.coefficient(found.field)
        return Estimate(
            conductivity,
            found.factor,
            solution.contact_impedance / found.factor,
            found.data / self.gain + self.misfit.whitening.bias,
        )

    def standard_deviation(self, state: State) -> Array:
        """That of the conductivity at this rank's dofs, in S/m, from the Laplace approximation."""
        found = self.misfit.evaluate(state.x)
        spread = standard_deviation(self.posed.problems[-1], state.x, self.misfit.parametrisation, len(found.field))
        return spread * found.factor / self.misfit.instrument.fit.conductivity

    def report(self, state: State) -> dict[str, Any]:
        """What was chosen automatically, and how well the data are fitted."""
        whitening = self.misfit.whitening
        misfit = (self.misfit.evaluate(state.x).data - self.misfit.data)[whitening.used]
        return {
            "prior": self.posed.report,
            "noise": whitening.report,
            "relative_misfit": float(np.linalg.norm(misfit) / np.linalg.norm(self.misfit.data[whitening.used])),
            "misfit_over_noise": float(np.sqrt(np.mean((whitening.matrix @ misfit) ** 2))),
        }


class Inversion:
    """A model with its settings and, if there is one, its reference frame."""

    def __init__(self, model: ForwardModel, reference: ArrayLike | None, method: Method) -> None:
        require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")
        self.model, self.method, self.field = model, method, Field(model.conductivity_space)
        self.reference = None if reference is None else Frame.of(reference, model.protocol, "reference")
        self.storage = self._choose_storage()

    @property
    def dense(self) -> bool:
        """Whether the Jacobian is stored."""
        return self.storage != "none"

    def _choose_storage(self) -> Storage:
        model, count, choice = self.model, self.model.body.electrode_count, self.method.dense_jacobian
        data, pairs = int(np.prod(model.protocol.shape)), count * (count - 1) // 2
        # The reduction's cost grows with the cube of the pairs, and it changes the ℓ¹ norm.
        reduced = pairs <= MANY_ROWS and self.method.noise.loss != "absolute"
        nodes = _JACOBIAN_COPIES * self.field.space.dofmap.index_map.size_global
        nodes += model.body.mesh.topology.index_map(0).size_global
        needed = 8.0 * (pairs * (nodes + 3 * data) if reduced else data * nodes)
        free = available_bytes(model.comm)
        if choice:
            require_memory(needed, free, "Leave out dense_jacobian, or use a larger conductivity_size")
        if choice is False or (choice is None and needed > 0.7 * free):
            return "none"
        return "reduced" if reduced else "whole"

    @cached_property
    def reference_fit(self) -> HomogeneousFit | None:
        """The homogeneous body of the reference."""
        return self.method.calibration.fit(self.model, self.reference.values) if self.reference else None

    def task(self, data: ArrayLike) -> Task:
        """Calibrate, estimate the noise and weigh the prior, for (P, M) data or (n, P, M) repeats of them."""
        model, method, frame = self.model, self.method, Frame.of(data, self.model.protocol, "data")
        fit = self.reference_fit or method.calibration.fit(model, frame.values)
        reference = self.reference.values if self.reference else None
        calibration = replace(method.calibration, drift=method.calibration.drift and method.prior.holds_background)
        instrument, gain = calibration.instrument(model, fit, frame.values, reference)
        corrected = self.reference if method.calibration.correction != "none" else None
        whitening = method.noise.whitening(model.protocol, frame, corrected, fit.data).after_gain(gain)
        parametrisation, loss = Parametrisation(method.prior.unknown, fit.conductivity), method.noise.loss

        def misfit_with(whitening: Any) -> Misfit:
            return Misfit(
                model,
                gain * (frame.values - whitening.bias),
                whitening,
                instrument,
                parametrisation,
                loss=loss,
                storage=self.storage,
            )

        misfit = misfit_with(whitening)
        if whitening.blind and self.dense:
            start, _ = start_vector(self.field, parametrisation, method.prior, None, misfit.scalars)
            level = unexplained_level(misfit.linearise(start), self.field.volumes, len(misfit.scalars.start))
            if level > 1:
                misfit = misfit_with(whitening.scaled(level))
        data_term = AbsoluteDistance() if loss == "absolute" else None
        posed = pose(misfit, self.field, parametrisation, method.prior, scalars=misfit.scalars, data_term=data_term)
        return Task(frame, gain, misfit, posed)
