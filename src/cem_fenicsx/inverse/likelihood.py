"""The comparison of a model with the data: what the core asks of a simulation, the errors, and the likelihood."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, Self

from mpi4py import MPI

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.robust import huber_root, huber_weights

type Inputs = Mapping[str, Any]


class Products(Protocol):
    """A derivative D of the outputs by a distributed input that is not stored. Its methods are collective."""

    def apply(self, direction: np.ndarray) -> np.ndarray:
        """The change of the outputs along this rank's entries of a direction."""

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """This rank's entries of the derivative of Σ weights · outputs, without a conjugate."""


class Simulation(Protocol):
    """A map from named inputs to a vector of outputs, which every rank holds. Its methods are collective.

    Complex outputs are holomorphic in complex inputs. The core takes each as two real numbers, as `view(float)` does.
    """

    @property
    def comm(self) -> MPI.Intracomm:
        """The ranks that share the model."""

    @property
    def distributed(self) -> Collection[str]:
        """The inputs of which each rank holds its own entries. Every rank holds the others whole."""

    def predict(self, inputs: Inputs) -> np.ndarray:
        """The outputs."""

    def derivative(self, inputs: Inputs, name: str) -> np.ndarray | Products:
        """The (entries, outputs) derivative by one input. It may leave out last outputs that do not depend on that."""


class Readout(Protocol):
    """The linear map C from q real outputs to n data. Its products take columns, and keep their precision."""

    @property
    def size(self) -> int:
        """The number q."""

    def apply(self, outputs: Array) -> Array:
        """The (n, k) product with (q, k) outputs."""

    def adjoint(self, data: Array) -> Array:
        """The (q, k) product of the transpose with (n, k) data."""

    def rows(self, used: np.ndarray) -> Array:
        """The rows of C that an (n,) mask chooses, as a dense matrix."""


@dataclass(frozen=True, eq=False)
class MatrixReadout:
    """The `Readout` of a dense or sparse matrix."""

    matrix: Array | sparse.csr_array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def apply(self, outputs: Array) -> Array:
        return self.matrix.astype(outputs.dtype, copy=False) @ outputs

    def adjoint(self, data: Array) -> Array:
        return self.matrix.astype(data.dtype, copy=False).T @ data

    def rows(self, used: np.ndarray) -> Array:
        return self.matrix[used].toarray() if sparse.issparse(self.matrix) else self.matrix[used]


def real_view(values: np.ndarray) -> Array:
    """Real values as they are, and complex ones as pairs along the last axis."""
    return np.ascontiguousarray(values).view(float)


type Loss = Literal["huber", "squares", "absolute"]
# A block of a matrix, after its rows and its columns.
type MatrixBlock = tuple[slice, slice, Array | sparse.csr_array]

_BAND = 64


@dataclass(frozen=True, eq=False)
class Errors:
    """The matrix W that turns the errors of the data that are used into independent ones of unit variance.

    Attributes:
        used: (n,) whether each datum takes part.
        whitening: W, with a row and a column for each of those.
        loss: The function of the whitened residual that is minimised.
    """

    used: np.ndarray
    whitening: sparse.csr_array | Array
    loss: Loss = "squares"

    @classmethod
    def independent(cls, deviations: Array, loss: Loss = "squares") -> Self:
        """Errors with these (n,) standard deviations, of which NaN marks a datum that is not used."""
        used = np.isfinite(deviations)
        return cls(used, sparse.diags_array(1 / deviations[used], format="csr"), loss)

    def whiten(self, data: Array) -> Array:
        """W times those of n data, or of the rows of (n, k) ones, that are used."""
        return self.whitening @ data[self.used]

    def weights(self, residual: Array) -> Array:
        """The weights of the squares that touch the loss at a whitened residual."""
        return huber_weights(residual) if self.loss == "huber" else np.ones_like(residual)

    def root(self, residual: Array) -> Array:
        """The vector whose half square is the Huber loss of a whitened residual, or else that residual itself."""
        return huber_root(residual) if self.loss == "huber" else residual

    @cached_property
    def bands(self) -> list[MatrixBlock]:
        """W as dense blocks, each with its rows and its columns among all n data.

        It couples only neighbouring data as a rule, and BLAS is ten times as fast as a sparse product.
        A diagonal W is one sparse block.
        """
        matrix, places, bands = sparse.csr_array(self.whitening), np.flatnonzero(self.used), []
        if matrix.nnz == len(places) > _BAND:
            whole = sparse.csr_array(
                (matrix.data, places[matrix.indices], matrix.indptr), (len(places), len(self.used))
            )
            return [(slice(0, len(places)), slice(None), whole)]
        for start in range(0, len(places), _BAND):
            rows = matrix[start : start + _BAND].tocoo()
            first, columns = places[rows.col.min()], places[rows.col]
            band = sparse.coo_array((rows.data, (rows.row, columns - first))).toarray()
            bands.append((slice(start, start + len(band)), slice(first, first + band.shape[1]), band))
        return bands


class Levels(Protocol):
    """The standard deviations of the whitened residual, where these are estimated together with the unknowns.

    They are renewed with the residual that the next step would leave, unless they have `anticipate = False`.
    """

    @property
    def deviations(self) -> Array:
        """One for each entry."""

    def renewed(self, residual: Array, freedom: Array) -> Self:
        """The likeliest levels, if a fit has left each entry of the residual this share of its freedom."""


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
