"""Simulated measurements of two objects in a tank, for a first run."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_fenicsx.io.data import write_data
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.workflow.settings import model_of

WATER = 0.02
# Centre and radius in m, and conductivity in S/m. Of a much stronger contrast, data give only a bound.
OBJECTS = (((0.05, -0.04), 0.035, 0.005), ((-0.045, 0.06), 0.03, 0.06))
_NOISE = 0.001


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
