"""The model and the settings that a setup describes."""

from collections.abc import Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from cem_fenicsx.errors import InputError, naming
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.priors import (
    Auto,
    FewObjects,
    Gaussian,
    Matern,
    Prior,
    SmoothedTotalVariation,
    TotalGeneralisedVariation,
    TotalVariation,
)
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.named_files import read_table
from cem_fenicsx.io.setup.schema import build
from cem_fenicsx.optim.other_solvers import NLPDPS, Newton
from cem_fenicsx.optim.outer import Solver
from cem_fenicsx.optim.ripgn import RIPGN

# The first of each is the default.
_PRIORS: dict[str, type[Prior]] = {
    "auto": Auto,
    "few-objects": FewObjects,
    "total-variation": TotalVariation,
    "smoothed-total-variation": SmoothedTotalVariation,
    "total-generalised-variation": TotalGeneralisedVariation,
    "gaussian": Gaussian,
    "matern": Matern,
}
_SOLVERS: dict[str, type[Solver]] = {"ripgn": RIPGN, "newton": Newton, "nl-pdps": NLPDPS}
TABLES = {"prior": FewObjects, "noise": Noise, "solver": RIPGN, "calibration": Calibration}


def model_of(setup: Setup, body: Body, protocol: Protocol) -> ForwardModel:
    """The forward model with the setup's contact impedance and degree."""
    with naming(setup.source):
        return ForwardModel(body, protocol, setup.contact_impedance, degree=setup.degree)


def settings_of(setup: Setup) -> Settings:
    """Check the tables `[prior]`, `[noise]`, `[solver]` and `[calibration]`, and build their objects."""

    def where(name: str) -> str:
        return f"{setup.source}: [{name}]"

    noise, solver, prior = dict(setup.noise), dict(setup.solver), dict(setup.prior)
    if prior.keys() & {"weight", "sparsity", "reweight", "unknown"} or prior.get("upper") == "background":
        # These keys tune the image of pixels, which outlines would replace. Cracks come out thinner as pixels, too.
        prior.setdefault("kind", "few-objects")
    if isinstance(noise.get("covariance"), str):
        noise["covariance"] = np.array(read_table(setup.file(noise["covariance"]), decimal=setup.data.decimal).values)
    settings = replace(
        build(Settings, {key: solver.pop(key) for key in ("dense_jacobian",) if key in solver}, where("solver")),
        prior=_one_of(_PRIORS, "kind", prior, where("prior")),
        noise=build(Noise, noise, where("noise"), others=TABLES),
        solver=_one_of(_SOLVERS, "method", solver, where("solver")),
        calibration=build(Calibration, setup.calibration, where("calibration"), others=TABLES),
    )
    if settings.calibration.contacts == "fixed" and setup.contact_impedance is None:
        raise InputError(f'{where("calibration")} contacts = "fixed" needs [electrodes] contact_impedance.')
    return settings


def _one_of[T](classes: Mapping[str, type[T]], key: str, table: Mapping[str, Any], where: str) -> T:
    """The class that the table's `key` names, built from its other keys."""
    rest = dict(table)
    name = str(rest.pop(key, next(iter(classes)))).strip().lower().replace("_", "-").replace(" ", "-").replace("é", "e")
    if name not in classes:
        close = get_close_matches(name, classes, n=1)
        advice = f'Did you mean "{close[0]}"?' if close else f"Choose from {', '.join(classes)}."
        raise InputError(f'{where} {key} cannot be "{name}". {advice}')
    for misspelt in get_close_matches(key, rest, n=1, cutoff=0.75):
        raise InputError(f'{where} has no key "{misspelt}". Did you mean "{key}"?')
    for stray in sorted(rest.keys() - {entry.name for entry in fields(classes[name])}):  # type: ignore[arg-type]
        if homes := [f'"{other}"' for other, cls in classes.items() if stray in cls.__dataclass_fields__]:  # type: ignore[attr-defined]
            raise InputError(f'{where} {stray} does not apply to "{name}". It needs {key} = {" or ".join(homes)}.')
    return build(classes[name], rest, where, others=TABLES)
