"""The parts of `summary.json`: what was found, and the settings, versions and times with which it was."""

import platform
from dataclasses import fields, is_dataclass
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy

from cem_fenicsx import __version__
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.instrument.noise import Whitening
from cem_fenicsx.io.objects import entry_of
from cem_fenicsx.io.results import ALTERNATIVE_PICTURES
from cem_fenicsx.optim.outer import History
from cem_fenicsx.workflow.setups import conductivity_unit


def _history(history: History) -> dict[str, Any]:
    return {
        "status": history.status.value,
        "objective": history.objective,
        "iterate_seconds": history.seconds,
        "relaxations": history.relaxations,
        "inner_iterations": history.inner_iterations,
    }


def _noise(whitening: Whitening) -> dict[str, Any]:
    return {name: getattr(whitening, name) for name in ("estimated", "noise", "level", "outliers")}


def _entries(estimate: Estimate) -> list[dict[str, Any]]:
    return [entry_of(inclusion) for inclusion in estimate.objects or ()]


def image_entries(estimate: Estimate) -> dict[str, Any]:
    """The part of a summary that tells what was found, and how the solver went."""
    found = _history(estimate.history) | {"background": float(estimate.background.real)}
    objects: dict[str, Any] = {"objects": _entries(estimate), "alternatives": []}
    for other, picture in zip(estimate.alternatives, ALTERNATIVE_PICTURES, strict=False):
        objects["alternatives"].append({"description": other.reason, "objects": _entries(other), "picture": picture})
    if estimate.mixture:
        kind = "conductive" if estimate.mixture > 0 else "resistive"
        objects["mixture"] = {"kind": kind, "share": abs(estimate.mixture)}
    if estimate.least_seen:
        objects["detection_limit"] = dict(zip(("typical", "anywhere"), estimate.least_seen, strict=True))
    if estimate.carried is not None:
        objects["carried"] = estimate.carried
    if estimate.solution is None:
        return found | {"linear": True} | objects
    found |= {
        "contact_impedance": estimate.contact_impedance.real.tolist() if estimate.body.has_contacts else None,
        "electrode_shifts": estimate.electrode_shifts.tolist(),
        "prior": ({"kind": estimate.kind, "reason": estimate.reason} if estimate.kind else {}) | estimate.chosen,
        "noise": _noise(estimate.whitenings[0]),
        "relative_misfit": estimate.relative_misfit,
        "misfit_over_noise": estimate.misfits_over_noise[0],
    }
    if estimate.parameters is not None:
        found |= {name: getattr(estimate, name).tolist() for name in ("parameters", "parameter_covariance")}
    if estimate.pixels:
        found["pixels"] = _history(estimate.pixels)
    if phase := estimate.phase:
        imaginary: dict[str, Any] = {"above_noise": phase.above_noise, "evidence": phase.evidence}
        imaginary |= {"misfit_over_noise": estimate.misfits_over_noise[1], "noise": _noise(estimate.whitenings[1])}
        found |= {
            "background_susceptivity": float(estimate.background.imag),
            "instrument_phase": phase.instrument,
            "contact_reactance": estimate.contact_impedance.imag.tolist() if estimate.body.has_contacts else None,
            "imaginary": imaginary,
        }
    return found | objects


def description(inverse: InverseModel) -> dict[str, Any]:
    """The part of a summary that all frames share."""
    model, settings = inverse.model, _as_json(inverse.settings)
    del settings["prior" if inverse.settings.parametrisation else "parametrisation"]
    return {
        "data_unit": "V" if model.protocol.drive == "current" else "A",
        "conductivity_unit": conductivity_unit(model),
        "settings": settings | {"dense_jacobian": inverse.dense},
        "model": {
            "electrodes": model.body.electrode_count,
            "drive": model.protocol.drive,
            "degree": model.degree,
            "depth": model.body.depth,
            "tall": model.body.tall,
            "potential_dofs": model.potential_space.dofmap.index_map.size_global,
            "conductivity_dofs": model.conductivity_space.dofmap.index_map.size_global,
            "reference": inverse.reference is not None,
            "ranks": model.comm.size,
        },
        "versions": {
            "cem-fenicsx": __version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
            "python": platform.python_version(),
        },
    }


def _as_json(value: Any) -> Any:
    """Turn settings into JSON values, in which a function has its name, and a large array its shape."""
    if is_dataclass(value):
        given = {f.name: getattr(value, f.name) for f in fields(value)}
        # Each rank holds other nodes.
        nodal = {name: "nodal values" for name in ("lower", "upper", "mean") if isinstance(given.get(name), np.ndarray)}
        return {"class": type(value).__name__} | {name: _as_json(entry) for name, entry in (given | nodal).items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.size <= 10_000 else f"an array of shape {value.shape}"
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
