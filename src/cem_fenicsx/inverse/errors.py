"""The errors of the data: what is known of their covariance, and the levels that a fit has to estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol, Self

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.robust import huber_root, huber_weights

type Loss = Literal["huber", "squares", "absolute"]
# A block of a matrix, after its rows and its columns.
type Band = tuple[slice, slice, Array | sparse.csr_array]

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
    def bands(self) -> list[Band]:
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
