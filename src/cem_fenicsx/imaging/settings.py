"""The choices that make up a reconstruction method."""

from dataclasses import dataclass, field

from cem_fenicsx.errors import require
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.noise import Noise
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

    def __post_init__(self) -> None:
        for name, kind in (("prior", Prior), ("noise", Noise), ("solver", Solver), ("calibration", Calibration)):
            value = getattr(self, name)
            require(isinstance(value, kind), f"{name} must be a {kind.__name__} object, not {value!r}.")
