"""Data as a linear function of the few independent entries of the transfer matrix."""

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack

from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.parallel import Array

_RANK_TOLERANCE = 1e-11


def pair_map(protocol: Protocol, used: np.ndarray) -> Array:
    """The matrix Π with data[used] = Π T[k < l], for any symmetric transfer matrix T whose rows sum to zero."""
    first, second = np.triu_indices(protocol.electrode_count, 1)
    patterns = protocol.patterns[:, first] - protocol.patterns[:, second]
    weights = protocol.measurements_by_pattern[used]
    rows = weights[:, second] - weights[:, first]
    rows *= patterns[np.nonzero(used)[0]]
    return rows


def pair_adjoint(protocol: Protocol, values: Array) -> Array:
    """Apply the transpose of `pair_map` to (P, M) values, without forming it."""
    table = np.einsum("pm,pml->lp", values, protocol.measurements_by_pattern) @ protocol.patterns
    first, second = np.triu_indices(len(table), 1)
    return table[first, second] + table[second, first] - table[first, first] - table[second, second]


def from_pairs(entries: Array, count: int) -> Array:
    """The symmetric (L, L) matrix with these entries above the diagonal, and rows that sum to zero."""
    matrix = np.zeros((count, count))
    matrix[np.triu_indices(count, 1)] = entries
    matrix += matrix.T
    return matrix - np.diag(matrix.sum(axis=1))


def thin_factors(matrix: Array | sparse.csr_array) -> tuple[Array, Array]:
    """Factor a matrix as Q B, where Q has orthonormal columns, and as few as the rank allows.

    A pivoted Cholesky factor of the Gram matrix is several times faster than Householder's QR.
    """
    gram = matrix.T @ matrix
    sizes = np.sqrt(gram.diagonal())
    sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)
    factor, pivots, rank, _ = lapack.dpstrf(gram / sizes / sizes[:, None], tol=_RANK_TOLERANCE)
    factor, chosen = np.triu(factor[:rank]), pivots[:rank] - 1
    basis = scipy.linalg.solve_triangular(factor[:, :rank], (matrix[:, chosen] / sizes[chosen]).T, trans="T").T
    return basis, factor[:, np.argsort(pivots)] * np.where(np.isfinite(sizes), sizes, 0.0)
