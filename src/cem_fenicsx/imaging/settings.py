"""The choices that make up a reconstruction method."""

from dataclasses import dataclass, field

from cem_fenicsx.errors import require
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.few_parameters import FewParameters
from cem_fenicsx.inverse.priors import Auto, Prior
from cem_fenicsx.optim.outer import Solver
from cem_fenicsx.optim.ripgn import RIPGN


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `cem.reconstruct` that choose the method, with their defaults filled in."""

    prior: Prior = field(default_factory=Auto)
    noise: Noise = field(default_factory=Noise)
    solver: Solver = field(default_factory=RIPGN)
    calibration: Calibration = field(default_factory=Calibration)
    dense_jacobian: bool | None = None
    parametrisation: FewParameters | None = None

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
        calibration = self.calibration
        idle = {
            'correction = "ratio"': not referenced and calibration.correction == "ratio" and "there is no reference",
            "phase": not is_complex and calibration.phase != "auto" and "the data are real",
            "susceptivity": not is_complex and self.prior.susceptivity is not None and "the data are real",
        }
        return [f"The setting {name} has no effect, since {why}." for name, why in idle.items() if why]
