"""Whether the imaginary part of a frame shows more than noise."""

import numpy as np

from cem_fenicsx.imaging.admittivity.comparison import ComplexComparison
from cem_fenicsx.imaging.admittivity.pixels import Image
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.parallel import global_sum

_LEVELS, _STRENGTHS = np.geomspace(1, 1e3, 61), np.geomspace(0.1, 1e12, 53)


def phase_evidence(
    comparison: ComplexComparison, field: Field, image: Image, at_rest: np.ndarray
) -> tuple[float, float]:
    """The log of the odds for a phase that varies in the body, and the level of the noise over the stated one.

    The imaginary rows are taken as Gaussian: noise of an unknown level, plus the effect of the imaginary side
    unknowns, and perhaps that of a random susceptivity of unknown strength, which is equally visible everywhere.
    `image` has no such phase, and `at_rest` holds the derivatives by the nodes. Collective.
    """
    rows = comparison.imaginary
    # The real rows settle the other sides. A free modulus of the gain would scale the imaginary part of an object in
    # the reference, and so hide that object's change.
    open_sides = np.append(np.arange(1, len(image.sides), 2), len(image.sides) - 1)
    by_sides = comparison.by_sides(image.ratios, image.sides)[open_sides, rows]
    residual = comparison.residual(image.ratios, image.sides)[rows] - image.sides[open_sides] @ by_sides
    nuisance = np.linalg.solve(comparison.sides.prior[np.ix_(open_sides, open_sides)].T, by_sides)
    values, vectors = np.linalg.eigh(nuisance.T @ nuisance)
    free = vectors / np.sqrt(1 + np.maximum(values, 0))
    columns = comparison.rows(1j * at_rest)[:, rows]
    norms = np.maximum(np.linalg.norm(columns, axis=1), np.finfo(float).tiny ** 0.25)
    columns = (columns * (np.sqrt(field.volumes) / norms)[:, None]) @ free
    shares, directions = np.linalg.eigh(global_sum(field.comm, columns.T @ columns))
    squares = (residual @ free @ directions) ** 2
    signal = np.append(0.0, _STRENGTHS)[:, None] * np.maximum(shares / shares[-1], 0)
    variances = _LEVELS[:, None, None] ** 2 + signal
    costs = np.sum(squares / variances + np.log(variances), axis=2) / 2
    level = _LEVELS[costs.min(axis=1).argmin()]
    return field.comm.bcast((float(costs[:, 0].min() - costs.min()), float(level)))
