"""The comparison of a simulation with the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.errors import Errors
from cem_fenicsx.inverse.robust import huber_weights
from cem_fenicsx.inverse.simulation import Inputs, MatrixReadout, Readout, Simulation, real_view

# How a stored derivative by a field is held: with one row for each independent output, as the derivative of the
# outputs, or with one row for each datum.
type Storage = Literal["reduced", "factored", "whole"]

_RANK_TOLERANCE = 1e-11
# With a smaller share of nonzero entries, as under pair drive, sparse products are the quicker ones.
_SPARSE = 0.02


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The whitened misfit W (C · simulation(inputs) − data) of n real data, for a `readout` C. Collective."""

    simulation: Simulation
    readout: Readout
    errors: Errors
    data: Array
    storage: Storage = "whole"

    def predict(self, inputs: Inputs) -> Array:
        """The (n,) data of the simulation."""
        return self.readout.apply(real_view(self.simulation.predict(inputs))[:, None])[:, 0]

    def misfit(self, inputs: Inputs) -> Array:
        """The (m,) whitened difference between those and the data."""
        return self.errors.whiten(self.predict(inputs) - self.data)

    def changes(self, outputs: Array) -> Array:
        """The (k, m) changes of the misfit for k changes of the first outputs."""
        outputs = real_view(outputs)
        return self.errors.whiten(
            self.readout.apply(np.pad(outputs.T, ((0, self.readout.size - len(outputs.T)), (0, 0))))
        ).T

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Q with orthonormal columns and the upper trapezoidal R, with W C = Q R and as few rows as its rank."""
        basis, mixing = thin_factors(self.errors.whitening @ self.readout.rows(self.errors.used))
        turn, triangle = scipy.linalg.qr(mixing, mode="economic", overwrite_a=True, check_finite=False)
        return basis @ turn, triangle

    def reduced(self, inputs: Inputs, explained: slice = slice(None)) -> Self:
        """The least-squares likelihood without the rows that no outputs can change.

        A robust loss weighs down the gross errors that show at some inputs, among the rows that those have `explained`.
        """
        misfit = self.misfit(inputs)
        roots = np.ones_like(misfit)
        roots[explained] = 1.0 if self.errors.loss == "squares" else np.sqrt(huber_weights(misfit[explained]))
        basis, mixing = thin_factors(roots[:, None] * (self.errors.whitening @ self.readout.rows(self.errors.used)))
        # The factors' round-off then grows with the distance from these inputs, and not with the data.
        data = mixing @ real_view(self.simulation.predict(inputs)) - (roots * misfit) @ basis
        return type(self)(self.simulation, MatrixReadout(mixing), Errors.independent(np.ones(len(data))), data)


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
