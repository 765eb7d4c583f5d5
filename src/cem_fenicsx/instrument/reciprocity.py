"""Data as a linear function of the few independent entries of the transfer matrix."""

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack

from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.parallel import Array

_RANK_TOLERANCE = 1e-11
# With a smaller share of nonzero entries, as under pair drive, sparse products are the quicker ones.
_SPARSE = 0.02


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


def thin_factors(matrix: Array) -> tuple[Array, Array]:
    """Factor a matrix as Q B, where Q has orthonormal columns, and as few as the rank allows.

    A pivoted Cholesky factor of the Gram matrix is several times faster than Householder's QR.
    """
    few, nonzero = None, matrix != 0
    if np.count_nonzero(nonzero) < _SPARSE * matrix.size:
        places = np.divmod(np.flatnonzero(nonzero), matrix.shape[1])
        few = sparse.csc_array((matrix[places], places), shape=matrix.shape)
    sizes = np.sqrt(np.einsum("mk,mk->k", matrix, matrix) if few is None else few.power(2).sum(axis=0))
    sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)
    if few is None:
        gram = matrix.T @ matrix / sizes / sizes[:, None]
    else:
        few = few @ sparse.diags_array(1 / sizes)
        gram = (few.T @ few).toarray(order="C")
    # The transposes let LAPACK work in place.
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=_RANK_TOLERANCE, lower=True, overwrite_a=True)
    factor, chosen = factor.T[:rank], pivots[:rank] - 1
    factor[np.tri(rank, len(sizes), k=-1, dtype=bool)] = 0.0
    mixing = factor.take(np.argsort(pivots), axis=1)
    mixing *= np.where(np.isfinite(sizes), sizes, 0.0)
    if few is None or not rank:
        scaled = (matrix[:, chosen] / sizes[chosen]).T
        return scipy.linalg.solve_triangular(factor[:, :rank], scaled, trans="T", overwrite_b=True).T, mixing
    return few.tocsc()[:, chosen].tocsr() @ lapack.dtrtri(factor[:, :rank].T, lower=True, overwrite_c=True)[0].T, mixing
