"""The potentials of point currents in uniform bodies of 1 S/m, as (L, L) matrices whose diagonals mean nothing."""

import numpy as np
from scipy.special import erfc, ive


def _distances(points, others):
    return np.linalg.norm(points[:, None] - others, axis=2)


def disc(points, radius):
    """Neumann's function of a disc 1 m thick, by the method of images."""
    z = (points[:, 0] + 1j * points[:, 1]) / radius
    products = np.abs(z[:, None] - z) * np.abs(1 - z[:, None] * z.conj())
    return -np.log(products + np.eye(len(z))) / (2 * np.pi)


def trunk(angles, radius):
    """That of an endless round rod, for points on one ring of its wall, as a Fourier series.

    The term n is (1/π²) ∫ I_n(k) / (k I_n'(k)) dk. From each, that of a plane wall is taken, whose sum is known.
    """
    k, n = np.exp(np.arange(-12, 12, 0.1)), np.arange(1, 400)
    # The ratios I_(n+1) / I_n, by their stable recurrence downwards.
    ratio, ratios = k / (2000 + np.hypot(2000, k)), []
    for order in range(2000, 1, -1):
        ratio = 1 / (2 * order / k + ratio)
        ratios.append(ratio)
    ratios = np.array(ratios[::-1][: len(n)])
    ratios[:, k > 500] = ive(n[:, None] + 1, k[k > 500]) / ive(n[:, None], k[k > 500])
    terms = 0.1 * ((1 / (n[:, None] + k * ratios) - 1 / np.hypot(n[:, None], k)) * k).sum(axis=1) / np.pi**2
    apart = np.abs(np.angle(np.exp(1j * (angles[:, None] - angles)))) + np.eye(len(angles))
    # Terms that fall as c/n sum to a logarithm.
    tail = terms[-1] * n[-1]
    total = np.cos(apart[..., None] * n) @ (terms - tail / n) - tail * np.log(2 * np.sin(apart / 2))
    turns = 2 * np.pi * np.arange(1, 2000)
    plane = 1 / apart + (1 / (turns + apart[..., None]) + 1 / (turns - apart[..., None])).sum(axis=2)
    return (total + plane / (2 * np.pi)) / radius


def box(points, size):
    """That of a box centred at the origin, by Ewald's sum over its mirror images."""
    size, corner = np.array(size), points + np.array(size) / 2
    split, total = 2 / size.max(), 0.0
    for signs in np.ndindex(2, 2, 2):
        for shift in np.ndindex(5, 5, 5):
            far = _distances(corner, corner * (1 - 2 * np.array(signs)) + 2 * size * (np.array(shift) - 2))
            total = total + erfc(split * far) / (4 * np.pi * np.maximum(far, 1e-3))
    for index in list(np.ndindex(8, 8, 8))[1:]:
        wave = np.pi * np.array(index) / size
        mode, square = np.cos(wave * corner).prod(axis=1), wave @ wave
        weight = 2 ** np.count_nonzero(index) / size.prod() * np.exp(-square / (4 * split**2)) / square
        total = total + weight * np.outer(mode, mode)
    return total
