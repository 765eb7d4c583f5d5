"""The values that a body can give, and the noise and the gross errors that the rest of the data shows.

A body's transfer matrix is symmetric, and its response is linear in the pattern. So a value and its *twin*, in which
the driving and the measuring electrodes have changed places, are equal whatever the body holds. The part of the data
that breaks such relations is their *reciprocity error*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.pairs import pair_map
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse.likelihood import thin_factors
from cem_fenicsx.inverse.robust import spread
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian
from cem_fenicsx.optim.problem import Linearisation

# A gross error is so many standard deviations.
OUTLIER = 8.0
# This share of the values holds 3 % of gross errors and their twins.
FEW = 0.06
# A value with a greater leverage is checked by too few others, and fewer checked values than this tell nothing.
_MOST_LEVERAGE, _FEWEST_CHECKED = 0.9, 10
_REFITS = 6
# A body's changes may have this share of their size outside the basis. Errors that are so small do no harm.
_UNSEEN = 0.02
# Twins count twice, so a bias then takes up at most half of the freedom, and cannot halve the spread of noise.
_CHECKS_A_BIAS = 4
# The full basis is dense. This many entries are about 64 electrodes with all pairs.
_MOST_ENTRIES = 1e7


class Reciprocity:
    """An orthonormal basis of what a body can give for the m `used` values, each divided by its size.

    Args:
        protocol: What was driven and measured.
        used: (P, M) which values there are.
        sizes: (P, M) the size to which each value's error is in proportion.
        most_entries: If the basis would be larger than this, only twins are compared.
        changes: (k, P, M) changes that a body can make, for a protocol whose values do not check each other. The basis
            then leaves out the directions, up to a third of all, in which those are next to nothing.

    Attributes:
        weights: (m,) the reciprocals of the sizes.
        basis: The (m, r) matrix Q.
        factor: The matrix B with which Q B takes the transfer matrix to the scaled values, if the basis is full.
        freedom: (m,) the share of each value's variance that the basis leaves.
        checked: (m,) whether the other values tell anything of each one's error.
        scales: (m,) the factors from what the basis leaves to errors with the noise's variance, or 0.
    """

    def __init__(
        self,
        protocol: Protocol,
        used: np.ndarray,
        sizes: Array,
        *,
        most_entries: float = np.inf,
        changes: Array | None = None,
    ) -> None:
        self.used, self.weights = used, 1 / sizes[used]
        if changes is not None:
            moves = changes[:, used] * self.weights
            moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-300)
            shares, directions = np.linalg.eigh(moves.T @ moves / len(moves))
            self.basis = directions[:, np.count_nonzero(np.cumsum(shares)[: len(shares) // 3] < _UNSEEN**2) :]
        elif _entries(protocol, used) > most_entries:
            self.basis = _twins(protocol, used)
        else:
            self.basis, self.factor = thin_factors(pair_map(protocol, used) * self.weights[:, None])
        self.freedom = 1 - (self.basis * self.basis).sum(axis=1)
        self.checked = self.freedom > 1 - _MOST_LEVERAGE
        self.checked &= self.checked.sum() >= _FEWEST_CHECKED
        self.scales = self.checked / np.sqrt(np.maximum(self.freedom, 1e-3))

    def errors(self, scaled: Array, free: np.ndarray | None = None) -> Array:
        """The reciprocity errors of (n, m) scaled values, with the variance of their noise; 0 where nothing checks.

        The values in the mask `free` take whatever suits the others best, as if they were missing.
        """
        rest = self._rest(scaled)
        if free is not None and free.any():
            units = np.zeros((free.sum(), len(free)))
            units[:, free] = np.eye(len(units))
            rows = self._rest(units)
            rest -= np.linalg.lstsq(rows[:, free], rest[:, free].T, rcond=1e-4)[0].T @ rows
        return rest * self.scales

    @cached_property
    def _quick_basis(self) -> Any:
        # The product with a dense basis is bound by the memory, and noise needs few digits.
        return self.basis.astype(np.float32) if isinstance(self.basis, np.ndarray) else self.basis

    def _rest(self, scaled: Array) -> Array:
        return scaled - scaled.astype(self._quick_basis.dtype) @ self._quick_basis @ self._quick_basis.T


def _entries(protocol: Protocol, used: np.ndarray) -> float:
    return used.sum() * protocol.electrode_count**2 / 2


def _twins(protocol: Protocol, used: np.ndarray) -> sparse.csr_array:
    """A column for each set of values that are driven and measured on the same two pairs of electrodes."""
    count, ends, signs = protocol.electrode_count, [], np.ones(used.sum())
    for rows in (protocol.patterns[:, None], protocol.measurements_by_pattern):
        low, high = rows.argmin(axis=2), rows.argmax(axis=2)
        pairs = np.where(np.count_nonzero(rows, axis=2) == 2, np.minimum(low, high) * count + np.maximum(low, high), -1)
        ends.append(np.broadcast_to(pairs, used.shape)[used])
        signs *= np.broadcast_to(np.where(low < high, 1, -1), used.shape)[used]
    (low, high), places = np.sort(ends, axis=0), np.arange(len(signs))
    keys = np.where(low < 0, -1 - places, low * count**2 + high)
    _, sets, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return sparse.csr_array((signs * sizes[sets] ** -0.5, (places, sets)))


def value_sizes(expected: Array, used: np.ndarray) -> Array:
    """The sizes with which to compare the errors of a uniform body's values. Small values err as usual ones do."""
    usual = max(np.median(np.abs(expected[used])), 0.01 * np.abs(expected[used]).max())
    return np.hypot(expected, usual / 2)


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
    if _entries(protocol, used) > _MOST_ENTRIES or not (fit := Reciprocity(protocol, used, sizes)).checked.any():
        return Redundancy(errors, scores > 0)
    scaled, channels = values[used] * fit.weights, np.eye(values.shape[1])[np.nonzero(used)[1]] * fit.weights[:, None]
    bias = _channel_bias(scaled, fit.basis, channels, fit.checked)
    scaled, weights = scaled - channels @ bias, np.ones_like(scaled)
    for _ in range(_REFITS):
        misfit = scaled - fit.basis @ _weighted_fit(fit.basis, weights, scaled)
        errors[used] = np.where(fit.checked, misfit * fit.scales, np.nan)
        scores = np.nan_to_num(np.abs(errors) / _levels(errors))
        weights = np.maximum(np.minimum(1.0, 4.0 / np.maximum(scores[used], 1e-3)) ** 2, 1e-8)
        if scores.max() < OUTLIER:
            break
    return Redundancy(errors * sizes, scores > OUTLIER, bias)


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
