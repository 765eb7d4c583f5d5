"""The choices that make up a reconstruction method, and a forward model that is prepared for them."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.simulation import ElectrodeSimulation
from cem_fenicsx.instrument.calibration import BackgroundFit, Calibration
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.few_parameters import FewParameters
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.likelihood import Storage
from cem_fenicsx.inverse.priors import Auto, Prior
from cem_fenicsx.optim.jacobians import MANY_ROWS
from cem_fenicsx.optim.outer import Solver
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.runtime.machine import available_bytes, require_memory

# The Jacobian, its reduction and its rotation.
_COPIES = 3


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `cem.reconstruct` that choose the method, with their defaults filled in."""

    prior: Prior = field(default_factory=Auto)
    noise: Noise = field(default_factory=Noise)
    solver: Solver = field(default_factory=RIPGN)
    calibration: Calibration = field(default_factory=Calibration)
    dense_jacobian: bool | None = None
    parametrisation: FewParameters | None = None

    @classmethod
    def of(cls, **given: Any) -> Self:
        """The settings for keyword arguments, of which None stands for the default."""
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name, kind in (("prior", Prior), ("noise", Noise), ("solver", Solver), ("calibration", Calibration)):
            value = getattr(self, name)
            require(isinstance(value, kind), f"{name} must be a {kind.__name__} object, not {value!r}.")
        if (given := self.parametrisation) is not None:
            require(
                isinstance(given, FewParameters), f"parametrisation must be Regions or Parametrised, not {given!r}."
            )
            require(
                self.solver == RIPGN(stopping=self.solver.stopping),
                "A parametrisation is fitted by Levenberg and Marquardt's method, which takes only the solver's "
                "stopping rule. Leave out the solver, or use `pose` for one of your own.",
            )
            require(self.noise.loss != "absolute", 'A parametrisation needs the loss "huber" or "squares".')
        require(not self.prior.signed, f"For a conductivity, lower must be positive, not {self.prior.lower}.")

    def without_effect(self, *, referenced: bool, is_complex: bool) -> list[str]:
        """A sentence for each setting that was changed, but that these data give nothing to act on."""
        calibration, usual = self.calibration, Calibration()
        unreferenced, real = not referenced and "there is no reference", not is_complex and "the data are real"
        idle = {
            f'correction = "{calibration.correction}"': calibration.correction != usual.correction and unreferenced,
            "background": calibration.background != usual.background and unreferenced,
            "drift": not (calibration.drift or self.prior.holds_background or self.parametrisation)
            and "the pixels take up a drift under this prior",
            "phase": calibration.phase != usual.phase and real,
            "phase_floor": self.noise.phase_floor is not None and real,
            "susceptivity": self.prior.susceptivity is not None and real,
        }
        return [f"The setting {name} has no effect, since {why}." for name, why in idle.items() if why]


class InverseModel:
    """A forward model with the settings of its inversion. Collective.

    Attributes:
        field: The conductivity's mesh, with the operators that priors need.
        reference: The reference frame, if `calibrated_model` was given one.
        reference_fit: The body without objects that explains it.
        storage: The way in which a stored Jacobian is held.
        dense: Whether the Jacobian of real data is stored.
    """

    def __init__(self, model: ForwardModel, settings: Settings) -> None:
        self.model, self.settings, self.field = model, settings, Field(model.conductivity_space)
        self.reference: Frame | None = None
        self.reference_fit: BackgroundFit | None = None
        count, squares = model.body.electrode_count, settings.noise.loss != "absolute"
        data, pairs = int(np.prod(model.protocol.shape)), count * (count - 1) // 2
        nodes = _COPIES * model.conductivity_space.dofmap.index_map.size_global
        nodes += model.body.mesh.topology.index_map(0).size_global
        self.storage: Storage
        # The reduction's cost grows with the cube of the pairs, and it keeps only a sum of squares unchanged.
        if squares and pairs <= MANY_ROWS:
            self.storage, self._numbers = "reduced", pairs * (nodes + 3 * data)
        elif squares and pairs < data:
            self.storage, self._numbers = "factored", pairs * nodes + data * MANY_ROWS
        else:
            self.storage, self._numbers = "whole", data * nodes
        self._fewer_pairs, self.dense = pairs <= max(data, MANY_ROWS), self._fits(1)
        self._complex_fit: BackgroundFit | None = None

    def _fits(self, parts: int) -> bool:
        """Whether a Jacobian with so many real parts to each row and column is stored."""
        wanted, needed, free = (
            self.settings.dense_jacobian,
            8.0 * parts**2 * self._numbers,
            available_bytes(self.model.comm),
        )
        if wanted:
            require_memory(needed, free, "Leave out dense_jacobian, or use a larger conductivity_size")
        return needed <= 0.7 * free if wanted is None else wanted

    def first_image(self, start: Any) -> np.ndarray | None:
        """This rank's dofs of the conductivity `start` from which the user wants a solver to start, if there is one."""
        if start is None:
            return None
        prior, values = self.settings.prior, self.model.nodal_values(start, "start")
        require(not self.settings.parametrisation, "A parametrisation starts from its parameters, and takes no start.")
        require(not np.iscomplexobj(values), "start must be real. For complex data, give the admittivity's modulus.")
        prior.require_nodes(self.field)
        for name, end, side in (("lower", prior.lower, -1), ("upper", prior.upper, 1)):
            if not isinstance(end, str | None) and not getattr(prior, "barrier", 0.0):
                beyond = self.model.comm.allreduce(np.count_nonzero(side * (values - end) > 1e-9 * values))
                require(not beyond, f"start passes the prior's {name} bound at {beyond} nodes.")
        return values

    def simulation(self, model: ForwardModel, *, is_complex: bool = False) -> ElectrodeSimulation:
        """The simulation for images, on the model or on a copy whose electrodes move."""
        stored = self._fits(2) if is_complex else self.dense
        return ElectrodeSimulation(model, stored, self._fewer_pairs or not stored, is_complex)

    def complex_reference_fit(self, values: np.ndarray) -> BackgroundFit:
        """The fit to the complex (P, M) values whose real part the reference is."""
        assert self.reference_fit is not None
        self._complex_fit = self._complex_fit or self.reference_fit.with_phases(values)
        return self._complex_fit
