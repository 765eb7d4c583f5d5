"""The few loops that are written in C. Each file here is compiled on first use, for the processor that runs it."""

import ctypes
import hashlib
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import SolverError
from cem_fenicsx.runtime.compiler import build, is_whole, usable_cache
from cem_fenicsx.runtime.parallel import collective_errors

_FLAGS = ["-O3", "-fno-math-errno", "-ffp-contract=fast"]
# Not every compiler knows these, so the first set that it takes is used.
_TUNINGS: tuple[list[str], ...] = (
    ["-march=native", "-fcx-limited-range", "-fno-loop-unroll-and-jam"],
    ["-march=native"],
    [],
)
_C_TYPES = {
    "float": "float32",
    "double": "float64",
    "float _Complex": "complex64",
    "double _Complex": "complex128",
    "int32_t": "int32",
    "int64_t": "int64",
}
_FUNCTION = re.compile(r"^(void|double) (\w+)\(([^)]*)\)", re.MULTILINE)


def load(name: str, comm: MPI.Comm, **macros: int | np.dtype) -> ctypes.CDLL:
    """Compile `name`.c with macros that stand for numbers or for types, unless that was done before. Collective.

    The functions that return void or double can then be called with numbers, and with contiguous NumPy arrays in
    place of pointers. An array of another type than the declared one is refused.
    """
    spelt = {dtype: c_type for c_type, dtype in _C_TYPES.items()}
    with collective_errors(comm):
        return _library(name, tuple((key, spelt.get(str(value), str(value))) for key, value in macros.items()))


def bind(library: ctypes.CDLL, name: str, *leading: np.ndarray | float) -> Callable[..., Any]:
    """A function of a library, with its first arguments checked and converted once, for calls in a short loop."""
    declared, function = getattr(library, name), library[name]
    given = [
        kind.from_param(value).data_as(ctypes.c_void_p) if isinstance(value, np.ndarray) else kind(value)
        for kind, value in zip(declared.argtypes, leading, strict=False)
    ]
    function.restype, function.argtypes = declared.restype, [*map(type, given), *declared.argtypes[len(given) :]]
    return partial(function, *given)


@cache
def _library(name: str, macros: tuple[tuple[str, str], ...]) -> ctypes.CDLL:
    text = Path(__file__).with_name(f"{name}.c").read_text(encoding="utf-8")
    source = "".join(f"#define {key} {value}\n" for key, value in macros) + text
    file = f"cem_{name}_{hashlib.sha256(repr((source, _FLAGS, _TUNINGS, _processor())).encode()).hexdigest()[:24]}.so"
    kept = usable_cache(Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "fenics")) / file
    library = _loaded(source, kept)
    types = _C_TYPES | {key: _C_TYPES[value] for key, value in macros if value in _C_TYPES}
    for result, function, parameters in _FUNCTION.findall(text):
        getattr(library, function).restype = None if result == "void" else ctypes.c_double
        getattr(library, function).argtypes = [_argument(parameter, types) for parameter in parameters.split(",")]
    return library


def _loaded(source: str, kept: Path) -> ctypes.CDLL:
    with suppress(OSError):
        if is_whole(kept):
            return ctypes.CDLL(str(kept))
    build(source, kept, [[*_FLAGS, *tuning] for tuning in _TUNINGS])
    try:
        return ctypes.CDLL(str(kept))
    except OSError as error:
        raise SolverError(f"Compiled code cannot be loaded ({error}). Set XDG_CACHE_HOME to another folder.") from None


def _argument(declaration: str, types: dict[str, str]) -> type:
    dtype = np.dtype(next(types[word] for word in re.findall(r"\w+", declaration) if word in types))
    return np.ctypeslib.ndpointer(dtype, flags="C") if "*" in declaration else np.ctypeslib.as_ctypes_type(dtype)


def _processor() -> str:
    """What tells this processor from others, since the nodes of a cluster share a home."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"^(flags|Features).*", info.read_text(), re.MULTILINE) if info.exists() else None
    return platform.machine() + (found[0] if found else platform.node())
