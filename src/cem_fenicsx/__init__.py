"""Electrical impedance tomography as PDE-constrained optimisation on FEniCSx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cem_fenicsx import _stack

_stack.load_mpi()

# Names load on first use, so that the command line starts without DOLFINx and VTK.
_EXPORTS = {
    "errors": ["InputError", "SolverError"],
    "forward.model": ["ForwardModel"],
    "forward.protocol": ["Protocol"],
    "geometry": ["Body", "box", "cylinder", "disc", "plate", "polygon"],
    "io.meshes": ["read_mesh"],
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
