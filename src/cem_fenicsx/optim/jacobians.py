"""Derivatives of the residual: few rows, held by every rank, and many columns, held by their owners."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_fenicsx.parallel import Array, global_sum


@dataclass(frozen=True)
class DenseJacobian:
    """The m × n matrix K, of which this rank holds `columns`, with shape (its unknowns, m)."""

    comm: MPI.Comm
    columns: Array

    def apply(self, x: Array) -> Array:
        """K x, the same on every rank, from this rank's entries of x."""
        product = x @ self.columns
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, product)
        return product

    def adjoint(self, y: Array) -> Array:
        """This rank's entries of Kᵀ y."""
        return self.columns @ y

    def gram(self, metric: Array) -> Array:
        """K diag(metric) Kᵀ, with shape (m, m)."""
        scaled = self.columns * np.sqrt(metric)[:, None]
        return global_sum(self.comm, scaled.T @ scaled)

    def spectrum(self, metric: Array) -> tuple[Array, Array]:
        """The eigenvalues of `gram`, largest first, and its eigenvectors as columns."""
        gram = self.gram(metric)
        # One rank decides, since LAPACK on different processors may choose different eigenvectors.
        pair = scipy.linalg.eigh(gram, driver="evd", overwrite_a=True) if self.comm.rank == 0 else None
        values, vectors = self.comm.bcast(pair) if self.comm.size > 1 else pair
        return values[::-1], vectors[:, ::-1]

    def combine_rows(self, weights: Array) -> "DenseJacobian":
        """The matrix weightsᵀ K, for `weights` of shape (m, k)."""
        return DenseJacobian(self.comm, self.columns @ np.ascontiguousarray(weights))
