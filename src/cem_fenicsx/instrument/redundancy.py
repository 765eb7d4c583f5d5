"""Noise as the data themselves show it: by what breaks superposition and reciprocity."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.pairs import pair_map
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse.likelihood import thin_factors
from cem_fenicsx.inverse.robust import spread
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian
from cem_fenicsx.optim.problem import Linearisation

_OUTLIER = 8.0
# A datum with a greater leverage is checked by too few others.
_MOST_LEVERAGE = 0.9
_REFITS = 6
# Twins count twice, so a bias then takes up at most half of the freedom, and cannot halve the spread of noise.
_CHECKS_A_BIAS = 4
# The fit is dense. This many entries are about 64 electrodes with all pairs.
_MOST_ENTRIES = 1e7


@dataclass(frozen=True)
class Redundancy:
    """The (P, M) misfit of the best reciprocal body, and which values are gross errors.

    The misfit is scaled to have the variance of the noise, and is NaN where nothing checks a value.
    It leaves out `bias`, the (M,) constant that each channel adds to all its values.
    """

    errors: Array
    outliers: np.ndarray
    bias: Array | float = 0.0


def check_redundancy(protocol: Protocol, values: Array, sizes: Array) -> Redundancy:
    """Fit (P, M) values, whose errors are expected to be in proportion to `sizes`, with a robust loss."""
    used = np.isfinite(values)
    errors, scores = np.full(values.shape, np.nan), np.zeros(values.shape)
    if used.sum() * protocol.electrode_count**2 / 2 > _MOST_ENTRIES:
        return Redundancy(errors, scores > 0)
    scaled = (values / sizes)[used]
    basis, _ = thin_factors(pair_map(protocol, used) / sizes[used][:, None])
    freedom = 1 - np.vecdot(basis, basis)
    checked = freedom > 1 - _MOST_LEVERAGE
    if checked.sum() < 10:
        return Redundancy(errors, scores > 0)
    channels = np.eye(values.shape[1])[np.nonzero(used)[1]] / sizes[used][:, None]
    bias = _channel_bias(scaled, basis, channels, checked)
    scaled, weights = scaled - channels @ bias, np.ones_like(scaled)
    for _ in range(_REFITS):
        misfit = scaled - basis @ _weighted_fit(basis, weights, scaled)
        errors[used] = np.where(checked, misfit / np.sqrt(np.maximum(freedom, 1e-3)), np.nan)
        scores = np.nan_to_num(np.abs(errors) / _levels(errors))
        weights = np.maximum(np.minimum(1.0, 4.0 / np.maximum(scores[used], 1e-3)) ** 2, 1e-8)
        if scores.max() < _OUTLIER:
            break
    return Redundancy(errors * sizes, scores > _OUTLIER, bias)


def _weighted_fit(basis: Array, weights: Array, values: Array) -> Array:
    """The weighted least-squares fit in an orthonormal basis, by Woodbury's identity if few weights are below 1."""
    low, plain = np.flatnonzero(weights < 1), (weights * values) @ basis
    lost = np.sqrt(1 - weights[low, None]) * basis[low]
    if len(low) > basis.shape[1]:
        return np.linalg.solve(np.eye(len(plain)) - lost.T @ lost, plain)
    return plain + np.linalg.solve(np.eye(len(low)) - lost @ lost.T, lost @ plain) @ lost


def _channel_bias(values: Array, basis: Array, channels: Array, checked: np.ndarray) -> Array:
    """The multiples of the columns `channels` that no body could mimic, if they explain most of the misfit."""
    misfit, visible = ((part - basis @ (basis.T @ part))[checked] for part in (values, channels))
    bias, _, rank, strengths = np.linalg.lstsq(visible, misfit, rcond=0.2)
    # A bias cancels between twins in one channel, which leaves only round-off. A few twins fit one by chance.
    shown = strengths[0] > 1e-6 * np.abs(channels).max() and len(misfit) >= _CHECKS_A_BIAS * rank
    return bias if shown and spread(misfit - visible @ bias) < 0.5 * spread(misfit) else np.zeros_like(bias)


def _levels(errors: Array) -> Array:
    """The spread of each of the M measurement channels, but at least that of them all."""
    overall = max(float(spread(errors)), 1e-5)
    enough = np.isfinite(errors).sum(axis=0) >= 10
    levels = np.full(errors.shape[1], overall)
    levels[enough] = np.maximum(spread(errors[:, enough], axis=0), overall)
    return levels


def channel_covariance(errors: Array) -> Array:
    """The (M, M) covariance of the channels from (P, M) errors, of which NaN are unknown."""
    known, filled = np.isfinite(errors), np.nan_to_num(errors)
    counts = np.sqrt(np.maximum(known.sum(axis=0), 1))
    covariance = filled.T @ filled / counts / counts[:, None]
    unseen = ~known.any(axis=0)
    covariance[unseen, unseen] = np.mean(covariance.diagonal()[~unseen]) if known.any() else 0.0
    return covariance


def reciprocity_error(protocol: Protocol, values: Array) -> float | None:
    """The typical disagreement of values that should agree, relative to a typical value; None if there are none."""
    found = check_redundancy(protocol, values, np.ones_like(values))
    errors, checked = found.errors + found.bias, np.isfinite(found.errors)
    return float(np.linalg.norm(errors[checked]) / np.linalg.norm(values[checked])) if checked.any() else None


def unexplained_level(model: Linearisation, volumes: Array, priors: int) -> float:
    """The spread of the whitened residual in the third of all directions that the body can move least.

    Objects away from the wall leave next to nothing there, so it shows the noise of data without redundancy.
    The last rows of the model are those of so many `priors`.
    """
    jacobian, data = model.jacobian, len(model.residual) - priors
    chosen = np.sort(np.random.default_rng(0).permutation(data)[:MANY_ROWS])
    if isinstance(jacobian, DenseJacobian):
        jacobian, rows = DenseJacobian(jacobian.comm, jacobian.some_rows(chosen)), np.arange(len(chosen))
    else:
        rows = chosen
    norms = np.maximum(jacobian.column_norms(), np.finfo(float).tiny ** 0.25)
    gram = jacobian.gram(np.pad(volumes, (0, len(norms) - len(volumes))) / norms**2)
    weakest = np.linalg.eigh(gram[np.ix_(rows, rows)])[1][:, : len(rows) // 3]
    return float(spread(model.residual[chosen] @ weakest)) if len(rows) >= 30 else 0.0
