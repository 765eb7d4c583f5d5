"""Small tanks with round objects. Data come from a finer mesh than the one that inverts them."""

from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

WATER = 0.02
PLASTIC, METAL = ((0.04, -0.03), 0.025, 0.001), ((-0.04, 0.04), 0.02, 0.4)


def tank(size=0.012, *, drive="current", scale=1.0, amplitude=None, comm=MPI.COMM_WORLD):
    body = cem.disc(
        0.1 * scale,
        electrodes=16,
        electrode_width=0.02 * scale,
        depth=0.05 * scale,
        mesh_size=size * scale,
        edge_size=size * scale / 5,
        conductivity_size=0.75 * size * scale,
        comm=comm,
    )
    patterns = ["adjacent", "skip-2", "opposite"] if drive == "current" else "one-at-a-time"
    amplitude = amplitude or (1e-3 if drive == "current" else 1.0)
    return cem.ForwardModel(body, cem.named_protocol(patterns, 16, drive=drive, amplitude=amplitude), 1e-3 * scale)


def painted(space, background, *objects):
    field, points = fem.Function(space), space.tabulate_dof_coordinates()
    field.x.array[:] = background
    for centre, radius, value in objects:
        field.x.array[np.linalg.norm(points[:, : len(centre)] - centre, axis=1) < radius] = value
    return field


@cache
def _fine(drive):
    return tank(0.005, drive=drive, comm=MPI.COMM_SELF)


def frame(*objects, drive="current", noise=1e-3, seed=0):
    model = _fine(drive)
    data = model.solve(painted(model.conductivity_space, WATER, *objects))
    return data * np.random.default_rng(seed).normal(1, noise, data.shape)


def nodes(result):
    """All points and conductivities, on every rank, in an order that does not depend on the partition."""
    space = result.conductivity.function_space
    size = space.dofmap.index_map.size_local
    own = np.column_stack([space.tabulate_dof_coordinates()[:size], result.conductivity.x.array[:size]])
    table = np.concatenate(space.mesh.comm.allgather(own))
    table = table[np.lexsort(np.round(table[:, :3] / np.abs(table[:, :3]).max(), 8).T)]
    return table[:, : space.mesh.topology.dim], table[:, 3]


def centre_of(result, sign):
    """The centre of the strongest resistive (−1) or conductive (1) anomaly."""
    points, values = nodes(result)
    strength = sign * (values - result.background) / (values + result.background)
    return points[strength > 0.6 * strength.max()].mean(axis=0)


def distance(first, second):
    return float(np.linalg.norm(np.subtract(first, second)))


@cache
def gas_above(level):
    """The frame of a pipe whose water stands at y = `level`, and its void fraction."""
    model, angle = _fine("current"), 2 * np.arccos(level / 0.1)
    data = model.solve(np.where(model.points[:, 1] > level, 1e-5, 1.0) * WATER)
    return data * np.random.default_rng(0).normal(1, 1e-3, data.shape), (angle - np.sin(angle)) / (2 * np.pi)
