"""The model, the settings and the experiment that a setup describes, and the lines of it that findings name."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import InputError, naming
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.faults import Acquisition, Source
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
from cem_fenicsx.io.data import read_data
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.named_files import read_table
from cem_fenicsx.io.setup.protocols import channel_electrodes
from cem_fenicsx.io.setup.schema import build
from cem_fenicsx.io.setup.tables import UNITS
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
# From very pure water to brine in S/m, and for a sheet from antistatic foil to that brine 1 m deep, in S.
_USUAL = {"S/m": (1e-4, 10.0), "S": (1e-9, 10.0)}
# In m. Few tanks are wider, and the unit disc and square are not.
_WIDEST = 3.0
# In bytes: a larger file is read again only under its own patterns, and one beyond the second size not at all.
_LARGE_FILE, _HUGE_FILE = 2**21, 2**26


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


def experiment_of(
    setup: Setup,
    settings: Settings,
    model: ForwardModel,
    reference: ArrayLike | None,
    path: Path | None = None,
    *,
    differential: bool = False,
) -> Experiment:
    """The experiment with a reference, if there is one, from the file `path`, if there is one. Collective."""
    source, acquisition = source_of(path, setup), acquisition_of(setup, model)
    return Experiment(model, settings, reference, source, acquisition, differential=differential)


def acquisition_of(setup: Setup, model: ForwardModel) -> Acquisition:
    """What a setup says about the values. Collective."""
    points, unit = model.body.mesh.geometry.x, conductivity_unit(model)
    ends = model.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    width = float((np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]).max())
    return Acquisition(
        setup.data.magnitudes,
        setup.data.sign,
        setup.dead,
        channel_electrodes(setup, model.body.electrode_count),
        lambda conductivity: _length_slip(width, setup) or _unit_slip(conductivity, unit, setup),
    )


def source_of(path: Path | None, setup: Setup, warnings: Sequence[str] = ()) -> Source:
    """The source for a data file, whose reader has given these warnings, or for an array."""
    return Source() if path is None else Source(str(path), tuple(warnings), lambda: _other_orders(path, setup))


def unused_settings(setup: Setup, method: str, used: Collection[str] = ()) -> list[str]:
    """A warning if a method ignores some of a setup's settings. It uses the tables or the keys that `used` names."""
    tables = {name: getattr(setup, name) for name in (*TABLES, "probes")}
    tables["units"] = {"image": "resistivity"} if setup.units.image == "resistivity" else {}
    tables |= {f"solver.{key}": inner for key, inner in setup.solver.items() if isinstance(inner, dict)}
    tables["solver"] = [key for key in setup.solver if f"solver.{key}" not in tables]
    named = [f"[{table}] {key}" for table, keys in tables.items() for key in keys if not {table, key} & {*used}]
    return [f"{method} does not use {', '.join(named)} of {setup.source}."] if named else []


def conductivity_unit(model: ForwardModel) -> str:
    """S/m, or S for a flat body without a stated depth, whose image is a sheet conductance."""
    return "S" if model.body.mesh.topology.dim == 2 and not (model.body.has_depth or model.body.tall) else "S/m"


def _other_orders(path: Path, setup: Setup) -> Iterator[tuple[list[str], Protocol, np.ndarray]]:
    """For the setup's order and then others: the lines that choose it, the protocol, and the file's frames."""
    table, data = setup.protocol_table, setup.data
    named = isinstance(table.patterns, str) and "." not in table.patterns
    pairs = dict.fromkeys(
        [table.patterns, "adjacent", "opposite", *(f"skip-{n}" for n in range(1, 8))] if named else [table.patterns]
    )
    layouts = dict.fromkeys([data.layout, "pattern-rows", "pattern-columns"])
    # A change of the patterns alone, or of the measurements with them.
    protocols = [{"patterns": name, **both} for name in pairs for both in ({}, {"measurements": name})[: 1 + named]]
    orders = dict.fromkeys([table.order, "fixed", "rotating"])
    size = sum(file.stat().st_size for file in ([path] if path.is_file() else path.iterdir()))
    protocols = protocols[: 0 if size > _HUGE_FILE else 1 if size > _LARGE_FILE else None]
    for changes, order, layout in product(protocols, orders, layouts):
        changes = {k: v for k, v in (changes | {"order": order}).items() if v != getattr(table, k)}
        other = replace(setup, protocol_table=replace(table, **changes), data=replace(data, layout=layout))
        lines = [f'[protocol] {key} = "{value}"' for key, value in changes.items()]
        lines += [f'[data] layout = "{layout}"'] * (layout != data.layout)
        try:
            recording = read_data(path, other)
        except InputError:
            continue
        yield lines, recording.protocol, recording.frames


def _unit_slip(conductivity: float, unit: str, setup: Setup) -> str | None:
    """Name a unit that has probably slipped, if a fitted conductivity in S/m, or of a sheet in S, is unusual."""
    stated = setup.body.conductivity
    low, high = (stated / 30, stated * 30) if stated else _USUAL[unit]
    if low <= conductivity <= high:
        return None
    likely = stated or np.sqrt(np.prod(_USUAL["S/m"]))
    thousands = round(np.log10(likely / conductivity) / 3)
    lines = []
    for quantity, power in (("current", 1), ("voltage", -1)):
        wanted = setup.units.factor(quantity) * 1000.0 ** (power * thousands)
        names = (name for name, size in UNITS[quantity].items() if thousands and np.isclose(size, wanted, atol=0))
        lines += [f'[units] {quantity} = "{name}"' for name in names][:1]
    return (
        f"The conductivity comes out as {conductivity:.3g} {unit}, "
        + (f"but the setup expects {stated:g}" if stated else "which is unusual")
        + f", so a unit has probably slipped. {'Set ' + ' or '.join(lines) if lines else 'Check [units]'}"
        + f"; or, if the value is right, set [body] conductivity = {conductivity:.2g}."
    )


def _length_slip(width: float, setup: Setup) -> str | None:
    """Name a forgotten unit of length, if the body's greatest width in m is unusual."""
    if width <= _WIDEST or setup.units.length is not None:
        return None
    return (
        f"The body is {width:.3g} m across, so the unit of length has probably been forgotten. "
        'Set [units] length = "cm" or "mm"; or, if the size is right, length = "m".'
    )
