"""What the core asks of a model: outputs for named inputs, their derivatives, and the data that they stand for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array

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
