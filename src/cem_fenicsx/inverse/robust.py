"""Estimates that a few gross errors do not move."""

import numpy as np

from cem_fenicsx.arrays import Array

# Residuals beyond so many standard deviations count linearly.
HUBER_THRESHOLD = 2.0


def spread(values: Array, axis: int | None = None) -> Array:
    """The standard deviation of zero-mean Gaussian values, from the median of their sizes. NaN is ignored."""
    return 1.4826 * np.nanmedian(np.abs(values), axis=axis)


def huber_weights(residual: Array) -> Array:
    """The weights w for which w r is the slope of the Huber function at r."""
    return HUBER_THRESHOLD / np.maximum(np.abs(residual), HUBER_THRESHOLD)


def huber_root(residual: Array) -> Array:
    """The residual ρ with ½ρ² equal to the Huber function of r."""
    weights = huber_weights(residual)
    return residual * np.sqrt(weights * (2 - weights))


def ratio(values: Array, model: Array) -> float:
    """The s that minimises Σ |values − s · model|. NaN is ignored."""
    used = np.isfinite(values) & np.isfinite(model) & (model != 0)
    ratios, weights = values[used] / model[used], np.abs(model[used])
    order = np.argsort(ratios)
    sums = np.cumsum(weights[order])
    return float(ratios[order[np.searchsorted(sums, sums[-1] / 2)]]) if len(sums) else 0.0


def typical(values: Array) -> float:
    """The root mean square of values, with the largest twentieth capped. NaN is ignored."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes, 0.95)) ** 2)))
