"""A tank of 20 cm whose 16 electrodes are not where its model has them."""

from mpi4py import MPI

import numpy as np

import cem_fenicsx as cem

RADIUS, WATER = 0.1, 0.1
ANGLES = np.arange(16) * np.pi / 8
# Each disc has a centre, a radius and a conductivity relative to the water.
DISCS = [((0.04, -0.03), 0.025, 0.5), ((-0.04, 0.04), 0.02, 2.0)]
AT_THE_WALL = [((0.078, 0.015), 0.018, 0.01)]
_TANK = {"electrode_width": 0.02, "depth": 0.05}


def model(**sizes):
    """The tank as it was meant to be, under the adjacent protocol without the driven electrodes."""
    protocol = cem.named_protocol("adjacent", 16, amplitude=1e-3, include_driven=False)
    return cem.ForwardModel(cem.disc(RADIUS, electrodes=16, **_TANK, **sizes), protocol)


def random_shifts(rms, seed=0):
    """Anticlockwise shifts in m, with a mean of 0."""
    shifts = np.random.default_rng(seed).normal(size=16)
    return rms * (shifts - shifts.mean()) / shifts.std()


def painted(points, discs):
    """The conductivity in S/m at some points."""
    values = np.full(len(points), WATER)
    for centre, radius, contrast in discs:
        values[np.linalg.norm(points[:, :2] - centre, axis=1) < radius] = contrast * WATER
    return values


class TrueTank:
    """The tank as it was built, with uneven contacts, on a mesh of its own. An oval has the axes 1 + `oval` to 1."""

    def __init__(self, protocol, shifts, *, oval=0.0, seed=0, mesh_size=0.003):
        self._seed, angles = seed, ANGLES + shifts / RADIUS
        options = _TANK | {"mesh_size": mesh_size, "conductivity_size": 0, "comm": MPI.COMM_SELF}

        def wall(turns):
            return RADIUS * np.column_stack([np.cos(turns), np.sin(turns)]) * (1 + oval) ** np.array([0.5, -0.5])

        if oval:
            body = cem.polygon(wall(np.arange(200) * np.pi / 100), electrode_centres=wall(angles), **options)
        else:
            body = cem.disc(RADIUS, angles=np.degrees(angles), **options)
        self._model = cem.ForwardModel(
            body, protocol, np.random.default_rng([seed, 1]).lognormal(np.log(0.01), 0.5, 16)
        )

    def measure(self, discs=()):
        """A frame with 0.1 % of noise."""
        values = painted(self._model.conductivity_space.tabulate_dof_coordinates(), discs)
        data = self._model.protocol.measure(self._model.solution(values).transfer)
        return data * np.random.default_rng([self._seed, 2, len(discs)]).normal(1, 1e-3, data.shape)


def log_error(points, values, discs):
    """The error of log σ, relative to the true departure from the water."""
    truth = painted(points, discs)
    return float(np.linalg.norm(np.log(values / truth)) / np.linalg.norm(np.log(truth / WATER)))


def found_shifts(result):
    """The anticlockwise shifts in m of a result."""
    return np.vecdot(result.summary["electrode_shifts"], np.column_stack([-np.sin(ANGLES), np.cos(ANGLES)]))


def visible(shifts):
    """The shifts but for a rotation and the two other conformal maps of the disc, which only move the image."""
    unseen = np.column_stack([np.ones(16), np.cos(ANGLES), np.sin(ANGLES)])
    return shifts - unseen @ np.linalg.lstsq(unseen, shifts)[0]


def shift_error(result, shifts):
    """The rms error in m of the visible shifts."""
    return float(np.std(visible(found_shifts(result) - shifts)))
