"""Data as a linear function of the few independent entries of the transfer matrix."""

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.protocol import Protocol


def pair_map(protocol: Protocol, used: np.ndarray) -> Array:
    """The matrix Π with data[used] = Π T[k < l], for any symmetric transfer matrix T whose rows sum to zero."""
    first, second = np.triu_indices(protocol.electrode_count, 1)
    rows, ends = np.zeros((used.sum(), len(first))), np.cumsum(used.sum(axis=1))
    for pattern, weights, kept, end in zip(
        protocol.patterns, protocol.measurements_by_pattern, used, ends, strict=True
    ):
        # A pattern that drives two electrodes involves few of the pairs.
        pairs = np.flatnonzero(pattern[first] != pattern[second])
        one, other, weights = first[pairs], second[pairs], weights[kept]
        rows[end - len(weights) : end, pairs] = (weights[:, other] - weights[:, one]) * (pattern[one] - pattern[other])
    return rows


def measure_pairs(protocol: Protocol, entries: Array) -> Array:
    """Apply `pair_map` to (pairs, k) entries without forming it. The (P, M, k) values keep their precision."""
    count, kind = protocol.electrode_count, entries.dtype
    table, (first, second) = np.zeros((count, count, entries.shape[1]), kind), np.triu_indices(count, 1)
    table[first, second] = table[second, first] = entries
    table[np.diag_indices(count)] = -table.sum(axis=0)
    responses = protocol.patterns.astype(kind) @ table.reshape(count, -1)
    return protocol.measurements.astype(kind) @ responses.reshape(len(responses), count, -1)


def pair_adjoint(protocol: Protocol, values: Array) -> Array:
    """Apply the transpose of `measure_pairs` to (P, M, k) values."""
    count, kind = protocol.electrode_count, values.dtype
    responses = protocol.measurements.astype(kind).mT @ values
    table = (protocol.patterns.astype(kind).T @ responses.reshape(len(values), -1)).reshape(count, count, -1)
    table -= table[np.diag_indices(count)]
    first, second = np.triu_indices(count, 1)
    return table[first, second] + table[second, first]
