"""Electrical impedance tomography as PDE-constrained optimisation on FEniCSx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cem_fenicsx import _stack

__version__ = "0.1.0"

_stack.load_mpi()

# Names load on first use, so that the command line starts without DOLFINx and VTK.
_EXPORTS = {
    "errors": ["InputError", "SolverError"],
    "forward.model": ["ForwardModel"],
    "forward.named_protocols": ["named_protocol"],
    "forward.protocol": ["Protocol"],
    "geometry": ["Body", "box", "cylinder", "disc", "plate", "polygon"],
    "inverse.any_pde": ["PDEResult", "invert"],
    "inverse.calibration": ["Calibration"],
    "inverse.linear": ["LinearDifference"],
    "inverse.noise": ["Noise"],
    "inverse.priors": [
        "FewObjects",
        "Gaussian",
        "Matern",
        "Prior",
        "Regulariser",
        "SmoothedTotalVariation",
        "TotalVariation",
    ],
    "inverse.taylor": ["taylor_test"],
    "io.data": ["read_data"],
    "io.meshes": ["read_mesh", "tagged_body"],
    "io.setup": ["read_setup"],
    "optim.newton": ["Newton"],
    "optim.nl_pdps": ["NLPDPS"],
    "optim.pdps": ["PDPS"],
    "optim.ripgn": ["RIPGN"],
    "optim.stopping": ["Stopping"],
    "pde.model": ["PDEModel"],
    "workflow.reconstructor": ["Reconstructor", "reconstruct"],
    "workflow.result": ["Result", "load_result"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
