"""The score and levels of the Kuopio Tomography Challenge, and random targets like its own."""

import numpy as np
from matplotlib.path import Path as Polygon
from scipy import ndimage

import cem_fenicsx as cem

RADIUS, PIXELS = 0.115, 256
_CENTRES = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
GRID = np.stack(np.meshgrid(_CENTRES, -_CENTRES), axis=-1)


def score(first, second):
    """The mean over both classes of the mean SSIM of the masks, with the challenge's Gaussian window."""
    lags = np.subtract.outer(np.arange(PIXELS), np.arange(PIXELS))
    window = np.exp(-(lags**2) / (2 * 80**2)) * (np.abs(lags) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    total = 0.0
    for label in (1, 2):
        a, b = first == label, second == label
        mean_a, mean_b, both = (window @ mask @ window.T for mask in (a, b, a & b))
        variances = mean_a * (1 - mean_a) + mean_b * (1 - mean_b)
        brightness = (2 * mean_a * mean_b + 1e-4) / (mean_a**2 + mean_b**2 + 1e-4)
        total += np.mean(brightness * (2 * (both - mean_a * mean_b) + 9e-4) / (variances + 9e-4)) / 2
    return float(total)


def at_level(data, protocol, level):
    """The frame without the patterns and measurements that touch electrodes 1 … 2(level − 1)."""
    gone = slice(2 * (level - 1))
    lost = protocol.patterns[:, gone].any(axis=1)[:, None] | protocol.measurements[:, gone].any(axis=1)
    return np.where(lost, np.nan, data)


def _outline(random):
    """A shape of about unit radius: round, a convex polygon, a star, or an L or a U."""
    kind = random.choice(["round", "polygon", "star", "letter"], p=[0.3, 0.35, 0.2, 0.15])
    if kind == "letter":
        corners = [(-1, -1), (1, -1), (1, -0.2), (-0.2, -0.2), (-0.2, 1), (-1, 1)]
        if random.random() < 0.5:
            corners[2:4] = [(1, 1), (0.35, 1), (0.35, -0.2), (-0.35, -0.2)]
        return 0.9 * np.array(corners)
    count = random.integers(3, 7) if kind == "polygon" else 72
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.15, 0.15, count)) / count
    radii = {"round": 1.0, "polygon": 1.2, "star": 1 + 0.4 * np.cos(random.integers(3, 6) * angles)}[kind]
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles) * random.uniform(0.65, 1)])


def random_target(seed):
    """Labels of one to four objects, from 2 to 8 cm wide, some within 1 cm of the wall."""
    random = np.random.default_rng(seed)
    count, labels = 1 + seed % 4, np.zeros((PIXELS, PIXELS), dtype=int)
    while count:
        turn, size = np.exp(2j * np.pi * random.random(2)), random.uniform(0.011, 0.04 - 0.003 * (seed % 4))
        corners = size * turn[0] * (_outline(random) @ [1, 1j]) + 0.09 * np.sqrt(random.random()) * turn[1]
        inside = Polygon(np.column_stack([corners.real, corners.imag])).contains_points(GRID.reshape(-1, 2))
        inside = inside.reshape(labels.shape)
        if np.abs(corners).max() < RADIUS - 0.006 and not labels[ndimage.binary_dilation(inside, iterations=12)].any():
            labels[inside], count = random.integers(1, 3), count - 1
    return labels


class Simulator:
    """A tank that differs from the setup's: a finer mesh, and electrodes a little out of place."""

    def __init__(self, protocol, conductivity):
        random = np.random.default_rng(0)
        body = cem.disc(
            RADIUS,
            angles=90 + 11.25 * np.arange(32) + random.normal(0, 0.25, 32),
            electrode_width=0.0125 * random.normal(1, 0.03, 32),
            mesh_size=0.002,
            conductivity_size=0,
        )
        impedance = 1e-4 / conductivity * random.lognormal(0, 0.5, 32)
        self.model, self.conductivity = cem.ForwardModel(body, protocol, impedance), conductivity
        self.water = self.model.solve(conductivity)

    def frame(self, labels, reference, residual, seed):
        """The real reference, changed as the target changes the model's, with a drift and a real residual."""
        random = np.random.default_rng(seed)
        x, y, _ = self.model.conductivity_space.tabulate_dof_coordinates().T
        rows, columns = (np.clip(PIXELS * (1 + u / RADIUS) / 2, 0, PIXELS - 1).astype(int) for u in (-y, x))
        # A node makes its cells conductive, but must be surrounded to insulate them: shift both by half a cell.
        shifted = np.where(ndimage.binary_erosion(labels == 2), 2, ndimage.binary_dilation(labels == 1))
        ratios = np.array([1, 1e-3, 10 ** random.uniform(1.2, 3)])[shifted[rows, columns]]
        change = self.model.protocol.measure(self.model.solution(self.conductivity * ratios).transfer) - self.water
        return random.normal(1, 0.01) * (reference + change) + random.choice([-1, 1]) * residual
