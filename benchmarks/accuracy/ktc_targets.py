"""The score and levels of the Kuopio Tomography Challenge, and random targets like its own."""

import itertools

import numpy as np
from scipy import ndimage

from accuracy.conforming import Inclusion, Tank

RADIUS, PIXELS = 0.115, 256
_CENTRES = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
GRID = _CENTRES - 1j * _CENTRES[:, None]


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


def _long_outline(random):
    """A bar or an arc of about unit half-length, three to six times as long as wide."""
    along, half, bend = (
        np.linspace(-1, 1, 9),
        random.uniform(0.17, 0.33),
        random.choice([1e-3, random.uniform(0.5, 1.3)]),
    )
    corners = np.concatenate([(1 / bend + side * half) * np.exp(1j * bend * side * along) for side in (1, -1)])
    return corners - corners.mean()


def random_target(seed):
    """One to four objects of 2 to 11 cm: of any outline, long and near the wall, or small metal among large ones.

    Some metals have a contact impedance, and some objects act as if they did not reach the surface.
    """
    random, objects = np.random.default_rng(seed), []
    count, taken = 1 + seed % 4, np.zeros((PIXELS, PIXELS), dtype=bool)
    for attempt in itertools.count():
        turn, metal = np.exp(2j * np.pi * random.random(2)), random.random() < 0.45
        shape, place = _outline(random) @ [1, 1j], 0.09 * np.sqrt(random.random())
        size = random.uniform(0.013, 0.042 - 0.003 * count)
        if seed % 3 == 0 and not objects:
            shape, place, size = _long_outline(random), random.uniform(0.055, 0.09), random.uniform(0.035, 0.055)
        elif seed % 3 == 1 and len(objects) == count - 1 > 0:
            place, size, metal = random.uniform(0, 0.05 + attempt * 1e-5), random.uniform(0.011, 0.016), True
        elif seed % 3 == 1:
            size = random.uniform(0.026, 0.04)
        ratio = 1e3 if metal else 1e-3
        short, skin = random.random() < 0.2, metal * (random.random() < 0.5) * random.uniform(2e-4, 2e-3)
        if short:
            ratio = random.uniform(6, 15) ** (1 if metal else -1)
        candidate = Inclusion(size * turn[0] * shape + place * turn[1], ratio, skin)
        if np.abs(candidate.corners).max() < RADIUS - 0.006:
            inside = candidate.contains(GRID)
            if not taken[inside].any():
                objects.append(candidate)
                taken |= ndimage.distance_transform_edt(~inside) < 11
        if len(objects) == count:
            return objects


def labels_of(objects):
    """The challenge's image of some objects."""
    return sum((1 + (inclusion.ratio > 1)) * inclusion.contains(GRID) for inclusion in objects)


def counts(labels):
    """How many resistive and how many conductive objects an image has."""
    return [ndimage.label(labels == label)[1] for label in (1, 2)]


def simulated_frame(objects, protocol, conductivity, reference, residual, seed):
    """The real reference, changed as the objects change a tank with misplaced electrodes, with a real residual."""
    random = np.random.default_rng(0)
    angles, widths = 90 + 11.25 * np.arange(32) + random.normal(0, 0.25, 32), 0.0125 * random.normal(1, 0.03, 32)
    data, water = Tank(RADIUS, angles, widths, 1e-4 * random.lognormal(0, 0.5, 32)).frames(protocol, objects)
    random = np.random.default_rng(seed)
    return random.normal(1, 0.01) * (reference + (data - water) / conductivity) + random.choice([-1, 1]) * residual
