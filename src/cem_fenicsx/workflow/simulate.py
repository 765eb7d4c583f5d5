"""Simulated data for a setup."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.geometry.arrays import distribute_mesh, scatter_nodal
from cem_fenicsx.io.data import write_data
from cem_fenicsx.io.data.writing import check_writable
from cem_fenicsx.io.results import make_folder
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.vtu import read_vtu
from cem_fenicsx.parallel import collective_errors, on_root
from cem_fenicsx.workflow.settings import model_of, settings_of


def simulate_file(
    setup: Setup,
    conductivity: float | Path,
    out: Path,
    *,
    noise: float = 0.0,
    seed: int = 0,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> None:
    """Write the data of a conductivity in S/m, or of a .vtu file's, with relative Gaussian noise. Collective."""
    require(0 <= noise < np.inf and seed >= 0, "--noise and --seed must be 0 or more.")
    if not isinstance(conductivity, Path):
        require(0 < conductivity < np.inf, f"--conductivity must be positive, not {conductivity:g}.")
    on_root(comm, lambda: _check(setup, out, overwrite))
    protocol = on_root(comm, setup.protocol)
    if protocol is None:
        raise InputError(f'{setup.source}: it names no patterns. Add [protocol] patterns = "adjacent", for example.')
    field = _read_field(conductivity, comm) if isinstance(conductivity, Path) else conductivity
    model = model_of(setup, setup.build_body(comm), protocol)
    with naming(conductivity):
        data = model.solve(field)
    data *= 1 + noise * np.random.default_rng(seed).standard_normal(data.shape)
    on_root(comm, lambda: write_data(out, protocol, data, setup))


def _check(setup: Setup, out: Path, overwrite: bool) -> None:
    settings_of(setup)
    check_writable(out, setup)
    require(overwrite or not out.exists(), f"{out}: this exists already. Name another file, or pass --overwrite.")
    make_folder(out.parent)


def _read_field(path: Path, comm: MPI.Intracomm) -> fem.Function:
    mesh = values = None
    with collective_errors(comm):
        if comm.rank == 0:
            mesh, arrays = read_vtu(path)
            named = [array for name, array in arrays.items() if name.lower() == "conductivity" or len(arrays) == 1]
            require(named, f'{path}: it has no array "conductivity", only {list(arrays)}. Give the array that name.')
            values = named[0]
    return scatter_nodal(fem.functionspace(distribute_mesh(mesh, comm), ("Lagrange", 1)), values)
