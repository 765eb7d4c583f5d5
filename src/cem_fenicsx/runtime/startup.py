"""Checks that a usable DOLFINx is installed, with advice where it is not."""

import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_DOLFINX = "0.11"
_INSTALL = (
    'Install the package with its binary extra, pip install "cem-fenicsx[binary] @ <path or git URL>", '
    "or use an environment that has DOLFINx 0.11 (the Docker image, conda or Spack)."
)


def load_mpi() -> None:
    """Load libmpi, without which the binary DOLFINx cannot be imported, and check that DOLFINx is usable."""
    for module in ("dolfinx", "mpi4py", "petsc4py"):
        if find_spec(module) is None:
            raise ImportError(f"cem-fenicsx needs DOLFINx, and {module} is not installed. {_INSTALL}")
    from cem_fenicsx.runtime.failure import abort_on_uncaught_errors

    abort_on_uncaught_errors()
    _avoid_unreadable_home()
    _avoid_undecodable_arguments()
    _require_version()


@cache
def private_folder() -> Path:
    """A lasting folder among the temporary files that only this user can write, since code is loaded from it."""
    folder = Path(tempfile.gettempdir()) / f"cem-fenicsx-{os.getuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            return folder
    return Path(tempfile.mkdtemp(prefix="cem-fenicsx-"))


def _avoid_unreadable_home() -> None:
    """DOLFINx and FFCx look for their options in the home, and accept no other error than a missing file."""
    try:
        Path(os.environ.get("XDG_CONFIG_HOME", "~/.config"), "dolfinx").expanduser().stat()
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(private_folder())


def _avoid_undecodable_arguments() -> None:
    """DOLFINx hands the command line to C++ when it is imported, and fails on a file's name that is not UTF-8."""
    given, plain = sys.argv, [word.encode(errors="replace").decode() for word in sys.argv]
    if plain != given:
        sys.argv = plain
        try:
            import_module("dolfinx")
        finally:
            sys.argv = given


def _require_version() -> None:
    # Importing DOLFINx is slow, so the installer's record beside it is believed if it names the right version.
    spec = None if "dolfinx" in sys.modules else find_spec("dolfinx")
    records = (f"{name}-{_DOLFINX}.*-info" for name in ("fenics_dolfinx", "dolfinx_solver_real"))
    if spec and spec.origin and any(any(Path(spec.origin).parents[1].glob(record)) for record in records):
        return
    version = getattr(import_module("dolfinx"), "__version__", "of an unknown version")
    if not f"{version}.".startswith(f"{_DOLFINX}."):
        raise ImportError(f"cem-fenicsx needs DOLFINx {_DOLFINX}, but DOLFINx {version} is installed. {_INSTALL}")


def require_real_petsc(scalar_type: type) -> None:
    """Refuse a PETSc whose scalars are not 64-bit reals."""
    if scalar_type.__name__ != "float64":
        raise ImportError(
            f"cem-fenicsx needs PETSc with real double-precision scalars, but this one has "
            f"{scalar_type.__name__}. In the DOLFINx Docker image run `source dolfinx-real-mode`; "
            "with conda install `petsc=*=*real*`; with pip use dolfinx-solver-real."
        )
