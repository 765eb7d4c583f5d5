"""Moving scenes in a pipe of radius 0.1 m. A scene gives σ over the liquid's at (n, 2) points, for a frame's number."""

from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

WATER, GAS = 0.05, 1e-5


@cache
def pipe(electrodes=16, size=None, patterns=("adjacent", "opposite")):
    """The model with the default meshes, or with cells of `size` that carry the conductivity too."""
    sizes = {"mesh_size": size, "conductivity_size": 0} if size else {}
    body = cem.disc(
        0.1, electrodes=electrodes, electrode_width=0.24 / electrodes, depth=0.05, comm=MPI.COMM_SELF, **sizes
    )
    return cem.ForwardModel(body, cem.named_protocol(list(patterns), electrodes, amplitude=1e-3), 5e-3)


def _within(points, centre, radius):
    return np.linalg.norm(points[:, :2] - centre, axis=1) < radius


def _circling(radius, angle):
    return radius * np.array([np.cos(angle), np.sin(angle)])


def rod(points, k):
    """A plastic rod circles in 60 frames, and a conductive object is there in frames 20 to 39."""
    ratios = np.where(_within(points, _circling(0.055, k * np.pi / 30), 0.02), 0.05, 1.0)
    return np.where(_within(points, (0.0, 0.0), 0.018) & (20 <= k % 60 < 40), 3.0, ratios)


def touches(points, k):
    """Two Gaussian touches: +50 % that circles, and +30 % at rest."""
    centres = _circling(0.06, 1.5 + k * np.pi / 60), (0.01, -0.04)
    bumps = [np.exp(-0.5 * np.sum((points[:, :2] - centre) ** 2, axis=1) / 0.012**2) for centre in centres]
    return 1 + 0.5 * bumps[0] + 0.3 * bumps[1]


def bubbly(points, k):
    """From 20 to 96 bubbles of 4 mm radius, in new places in every frame."""
    random, centres = np.random.default_rng(k), []
    while len(centres) < 20 + 4 * k:
        centre = random.uniform(-0.1, 0.1, 2)
        if np.hypot(*centre) < 0.094 and all(np.hypot(*(centre - other)) > 0.011 for other in centres):
            centres.append(centre)
    return np.where(np.any([_within(points, centre, 0.004) for centre in centres], axis=0), GAS, 1.0)


def annular(points, k):
    """A core of gas that swells from 25 to 72 % of the pipe, and sways."""
    return np.where(_within(points, _circling(0.005, k / 3), 0.05 + 0.035 * k / 19), GAS, 1.0)


def stratified(points, k):
    """A level that falls from near the top to below the middle, so that up to nine of 16 electrodes run dry."""
    return np.where(points[:, 1] > 0.085 - 0.1 * k / 19, GAS, 1.0)


def simulate(model, scene, numbers, noise=1e-3):
    """The frames of a scene with relative noise, and a frame of the liquid."""
    field, points = fem.Function(model.conductivity_space), model.conductivity_space.tabulate_dof_coordinates()
    frames = []
    for k in numbers:
        field.x.array[:] = WATER * scene(points, k)
        frames.append(model.solve(field))
    frames = np.array([*frames, model.solve(WATER)])
    frames *= np.random.default_rng(0).normal(1, noise, frames.shape)
    return frames[:-1], frames[-1]
