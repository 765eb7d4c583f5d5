"""Checks that a usable DOLFINx is installed, with advice where it is not."""

from importlib.util import find_spec

_INSTALL = (
    'Install the package with its binary extra, pip install "cem-fenicsx[binary] @ <path or git URL>", '
    "or use an environment that has DOLFINx 0.11 (the Docker image, conda or Spack)."
)


def load_mpi() -> None:
    """Load libmpi, without which the binary DOLFINx cannot be imported."""
    for module in ("dolfinx", "mpi4py", "petsc4py"):
        if find_spec(module) is None:
            raise ImportError(f"cem-fenicsx needs DOLFINx, and {module} is not installed. {_INSTALL}")
    from mpi4py import MPI  # noqa: F401


def require_real_petsc(scalar_type: type) -> None:
    """Refuse a PETSc whose scalars are not 64-bit reals."""
    if scalar_type.__name__ != "float64":
        raise ImportError(
            f"cem-fenicsx needs PETSc with real double-precision scalars, but this one has "
            f"{scalar_type.__name__}. In the DOLFINx Docker image run `source dolfinx-real-mode`; "
            "with conda install `petsc=*=*real*`; with pip use dolfinx-solver-real."
        )
