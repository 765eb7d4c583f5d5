"""The operators inside penalties, such as the gradient in total variation."""

from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.parallel import Array


class Map(Protocol):
    """A differentiable map between distributed vectors. Its methods are collective."""

    def apply(self, x: Array) -> Array:
        """This rank's entries of K(x). The next call may overwrite them."""

    def adjoint(self, y: Array, at: Array) -> Array:
        """This rank's entries of K′(at)ᵀ y. The next call may overwrite them."""

    def row_norms(self, metric: Array) -> Array:
        """Bounds on the diagonal of K′ diag(metric) K′ᵀ."""

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        """A bound on ‖diag(row_weights)^½ K′ diag(metric)^½‖²."""


class MatrixMap:
    """The linear map of a PETSc matrix, sparse or dense."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._argument, self._image = matrix.createVecs()
        self._adjoint_image, self._dual = matrix.createVecs()
        self._views = [v.array for v in (self._argument, self._image, self._dual, self._adjoint_image)]

    @cached_property
    def _transpose(self) -> PETSc.Mat:
        """Stored, because a product that reads rows is faster than one that scatters into them."""
        return self.matrix.transpose(PETSc.Mat())

    def apply(self, x: Array) -> Array:
        self._views[0][:] = x
        self.matrix.mult(self._argument, self._image)
        return self._views[1]

    def adjoint(self, y: Array, at: Array | None = None) -> Array:
        self._views[2][:] = y
        self._transpose.mult(self._dual, self._adjoint_image)
        return self._views[3]

    def _scaled(self, row_weights: Array | float, metric: Array) -> PETSc.Mat:
        scaled = self.matrix.copy()
        self._views[0][:], self._views[1][:] = np.sqrt(metric), np.sqrt(row_weights)
        scaled.diagonalScale(self._image, self._argument)
        return scaled

    def row_norms(self, metric: Array) -> Array:
        scaled = self._scaled(1.0, metric)
        if "dense" in scaled.getType():
            norms = np.square(scaled.getDenseArray(readonly=True)).sum(axis=1)
        else:
            starts, _, values = scaled.getValuesCSR()
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            norms = np.bincount(rows, values**2, minlength=len(starts) - 1).astype(float)
        scaled.destroy()
        return norms

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        """Gershgorin's bound on the smaller Gram matrix: exact for orthogonal rows, whatever the partition."""
        scaled = self._scaled(row_weights, metric)
        rows, columns = scaled.getSize()
        tall = scaled if rows > columns else scaled.transpose(PETSc.Mat())
        gram = tall.transposeMatMult(tall)
        bound = gram.norm(PETSc.NormType.INFINITY)
        for matrix in (gram, tall, scaled):
            matrix.destroy()
        return float(bound)
