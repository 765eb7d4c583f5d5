"""Simulated data for a setup: of a given conductivity, or of the two objects of the demo."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.geometry.arrays import distribute_mesh, scatter_nodal
from cem_fenicsx.io.data import write_data
from cem_fenicsx.io.data.files import check_writable
from cem_fenicsx.io.results import make_folder
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.vtu import read_vtu
from cem_fenicsx.runtime.parallel import collective_errors, on_root
from cem_fenicsx.workflow.setups import model_of, settings_of

WATER = 0.02
# Centre and radius in m, and conductivity in S/m. Of a much stronger contrast, data give only a bound.
OBJECTS = (((0.05, -0.04), 0.035, 0.005), ((-0.045, 0.06), 0.03, 0.06))
_NOISE = 0.001


def simulate_file(
    setup: Setup,
    conductivity: complex | Path,
    out: Path,
    *,
    noise: float = 0.0,
    seed: int = 0,
    overwrite: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> None:
    """Write the data of a conductivity in S/m, or of a .vtu file's, with relative Gaussian noise. Collective.

    A complex number, or a file with the array `susceptivity`, gives complex data, with such noise in each part.
    """
    require(0 <= noise < np.inf and seed >= 0, "--noise and --seed must be 0 or more.")
    if not isinstance(conductivity, Path):
        positive = conductivity.real > 0 and np.isfinite(conductivity)
        require(positive, f"--conductivity must be positive, not {conductivity:g}.")
    on_root(comm, lambda: _check(setup, out, overwrite))
    protocol = on_root(comm, setup.protocol)
    if protocol is None:
        raise InputError(f'{setup.source}: it names no patterns. Add [protocol] patterns = "adjacent", for example.')
    field = _read_field(conductivity, comm) if isinstance(conductivity, Path) else conductivity
    model = model_of(setup, setup.build_body(comm), protocol)
    with naming(conductivity):
        data = model.solve(field)
    if setup.data.complex_part == "both":
        data = data.astype(complex)
    errors = noise * np.random.default_rng(seed).standard_normal((2, *data.shape))
    data *= 1 + (errors[0] + 1j * errors[1] if np.iscomplexobj(data) else errors[0])
    data[~model.protocol.measurements_by_pattern.any(axis=2)] = np.nan
    on_root(comm, lambda: write_data(out, protocol, data, setup))


def _check(setup: Setup, out: Path, overwrite: bool) -> None:
    settings_of(setup)
    check_writable(out, setup)
    require(overwrite or not out.exists(), f"{out}: this exists already. Name another file, or pass --overwrite.")
    make_folder(out.parent)


def _read_field(path: Path, comm: MPI.Intracomm) -> fem.Function:
    mesh, parts = None, None
    with collective_errors(comm):
        if comm.rank == 0:
            mesh, arrays = read_vtu(path)
            alone = len(arrays) == 1 and "susceptivity" not in map(str.lower, arrays)
            named = [array for name, array in arrays.items() if name.lower() == "conductivity" or alone]
            require(named, f'{path}: it has no array "conductivity", only {list(arrays)}. Give the array that name.')
            parts = [named[0], *(array for name, array in arrays.items() if name.lower() == "susceptivity")]
    space = fem.functionspace(distribute_mesh(mesh, comm), ("Lagrange", 1))
    real, *imaginary = (scatter_nodal(space, parts and parts[k]) for k in range(comm.bcast(parts and len(parts))))
    if not imaginary:
        return real
    admittivity = fem.Function(space, dtype=complex)
    admittivity.x.array[:] = real.x.array + 1j * imaginary[0].x.array
    return admittivity


def write_demo_data(setup: Setup, data: Path, reference: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> None:
    """Simulate the frames with and without the objects, on another mesh than the setup's. Collective."""
    protocol = setup.protocol()
    assert protocol is not None
    finer = replace(setup, mesh=replace(setup.mesh, size=0.003, conductivity_size=0.0))
    model, random = model_of(finer, finer.build_body(comm), protocol), np.random.default_rng(0)
    conductivity = fem.Function(model.conductivity_space)
    conductivity.x.array[:] = WATER
    for centre, radius, value in OBJECTS:
        inside = np.linalg.norm(model.conductivity_space.tabulate_dof_coordinates()[:, :2] - centre, axis=1) < radius
        conductivity.x.array[inside] = value
    frames = [model.solve(field) * random.normal(1, _NOISE, protocol.shape) for field in (conductivity, WATER)]
    for path, frame in zip((data, reference), frames, strict=True):
        on_root(comm, partial(write_data, path, protocol, frame, setup))
