"""The ways to hold the Jacobian of a posterior's residual: the rows of the data, and then those of the priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.likelihood import Likelihood, Products, real_view
from cem_fenicsx.optim.jacobians import DenseJacobian, FactoredJacobian, FreeJacobian
from cem_fenicsx.optim.problem import Linearisation

_CHUNK, _STEP = 2048, 128


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The parts of a linearised posterior with m whitened data, k parameters and j rows of their priors.

    Attributes:
        misfit: (m,) the whitened difference between prediction and data.
        by_fields: For each field, the slopes of its map at this rank's dofs, and the simulation's derivative.
        by_parameters: (k, m) the derivatives of `misfit`.
        priors: (j,) the residual of the parameters' priors.
        priors_by_parameters: (k, j) its derivatives.
    """

    misfit: Array
    by_fields: Sequence[tuple[np.ndarray, np.ndarray | Products]]
    by_parameters: Array
    priors: Array
    priors_by_parameters: Array

    @property
    def dofs(self) -> int:
        """The number of this rank's dofs in all fields."""
        return sum(len(slopes) for slopes, _ in self.by_fields)


def linearisation(likelihood: Likelihood, parts: Derivatives) -> Linearisation:
    """The linear model whose weighted squares touch the loss. The last rank holds the parameters' columns."""
    if not all(isinstance(derivative, np.ndarray) for _, derivative in parts.by_fields):
        return _matrix_free(likelihood, parts)
    return {"reduced": _reduced, "factored": _factored, "whole": _whole}[likelihood.storage](likelihood, parts)


def _own_parameters(likelihood: Likelihood, parts: Derivatives) -> int:
    comm = likelihood.simulation.comm
    return len(parts.by_parameters) if comm.rank == comm.size - 1 else 0


def _fill(columns: Array, parts: Derivatives, write: Callable[[Array, Array], Any]) -> None:
    """Let `write` fill the fields' part of the columns, from the outputs' derivatives by a few dofs at a time."""
    first = 0
    for slopes, derivative in parts.by_fields:
        assert isinstance(derivative, np.ndarray)
        for start in range(0, len(slopes), _CHUNK):
            part = slice(start, start + _CHUNK)
            changes = real_view(derivative[part] * slopes[part, None])
            write(columns[first + start :][: len(changes)], changes)
        first += len(slopes)


def _dense(
    likelihood: Likelihood, parts: Derivatives, rows: Array, write: Callable[[Array, Array], Any]
) -> Linearisation:
    """A stored matrix. `rows` holds the data's residual, and then its derivative by each parameter."""
    columns = np.zeros((parts.dofs + _own_parameters(likelihood, parts), rows.shape[1] + len(parts.priors)))
    _fill(columns[:, : rows.shape[1]], parts, write)
    if len(columns) > parts.dofs:
        columns[parts.dofs :] = np.hstack([rows[1:], parts.priors_by_parameters])
    return Linearisation(np.append(rows[0], parts.priors), DenseJacobian(likelihood.simulation.comm, columns))


def _reduced(likelihood: Likelihood, parts: Derivatives) -> Linearisation:
    (basis, mixing), weights = likelihood.factors, likelihood.errors.weights(parts.misfit)
    rows, low = (weights * np.vstack([parts.misfit, parts.by_parameters])) @ basis, np.flatnonzero(weights < 1)
    if len(low):
        root = scipy.linalg.cholesky(np.eye(len(mixing)) - basis[low].T @ ((1 - weights[low, None]) * basis[low]))
        mixing, rows = root @ mixing, scipy.linalg.solve_triangular(root, rows.T, trans="T").T

    def write(columns: Array, changes: Array) -> None:
        # The mixing is triangular, which spares almost half of the product.
        for start in range(0, len(mixing), _STEP):
            these = slice(start, start + _STEP)
            columns[:, these] = changes[:, start:] @ mixing[these, start : changes.shape[1]].T

    return _dense(likelihood, parts, rows, write)


def _times(weights: Array, band: Any) -> Any:
    return sparse.diags_array(weights, format="csr") @ band if sparse.issparse(band) else weights[:, None] * band


class _Mixing:
    """The map from changes of the first outputs and then of the parameters to the rows of a linearisation.

    Its products take a vector, or several as columns, and keep their precision.
    """

    def __init__(self, likelihood: Likelihood, parts: Derivatives) -> None:
        self._readout, self._size = likelihood.readout, len(likelihood.data)
        roots = np.sqrt(likelihood.errors.weights(parts.misfit))
        self._bands = [(these, those, _times(roots[these], band)) for these, those, band in likelihood.errors.bands]
        self._on_parameters = np.hstack([roots * parts.by_parameters, parts.priors_by_parameters]).T
        self.rows = roots * np.vstack([parts.misfit, parts.by_parameters])
        self.residual = np.append(self.rows[0], parts.priors)

    def add(self, rows: Array, outputs: Array) -> None:
        """Add to the rows what (first outputs, k) changes cause."""
        values = self._readout.apply(np.pad(outputs, ((0, self._readout.size - len(outputs)), (0, 0))))
        for these, those, band in self._bands:
            rows[these] += band.astype(rows.dtype, copy=False) @ values[those]

    def apply(self, changes: Array) -> Array:
        """The rows for these changes."""
        if changes.ndim == 1:
            return self.apply(changes[:, None])[:, 0]
        outputs, parameters = np.split(changes, [len(changes) - self._on_parameters.shape[1]])
        rows = self._on_parameters.astype(changes.dtype) @ parameters
        self.add(rows, outputs)
        return rows

    def adjoint(self, rows: Array, outputs: int) -> Array:
        """The transpose of `apply` for so many first outputs."""
        if rows.ndim == 1:
            return self.adjoint(rows[:, None], outputs)[:, 0]
        values = np.zeros((self._size, rows.shape[1]), rows.dtype)
        for these, those, band in self._bands:
            values[those] += band.astype(rows.dtype, copy=False).T @ rows[these]
        return np.vstack([self._readout.adjoint(values)[:outputs], self._on_parameters.astype(rows.dtype).T @ rows])


def _whole(likelihood: Likelihood, parts: Derivatives) -> Linearisation:
    mixing = _Mixing(likelihood, parts)
    return _dense(likelihood, parts, mixing.rows, lambda columns, changes: mixing.add(columns.T, changes.T))


def _factored(likelihood: Likelihood, parts: Derivatives) -> Linearisation:
    mixing, outputs = _Mixing(likelihood, parts), likelihood.readout.size
    factor = np.zeros((parts.dofs + _own_parameters(likelihood, parts), outputs + len(parts.by_parameters)))
    _fill(factor, parts, lambda columns, changes: np.copyto(columns[:, : changes.shape[1]], changes))
    np.fill_diagonal(factor[parts.dofs :, outputs:], 1.0)
    comm = likelihood.simulation.comm
    jacobian = FactoredJacobian(comm, factor, mixing.apply, lambda rows: mixing.adjoint(rows, outputs))
    return Linearisation(mixing.residual, jacobian)


def _matrix_free(likelihood: Likelihood, parts: Derivatives) -> Linearisation:
    comm, mixing, size = likelihood.simulation.comm, _Mixing(likelihood, parts), likelihood.readout.size
    fields: Any = parts.by_fields
    ends, own = np.cumsum([len(slopes) for slopes, _ in fields]), _own_parameters(likelihood, parts)
    # One product tells how many outputs the fields reach, and whether those are complex.
    probe = fields[0][1].apply(fields[0][0])

    def apply(x: Array) -> Array:
        *dofs, parameters = np.split(x, ends)
        outputs: Any = sum(products.apply(slopes * part) for (slopes, products), part in zip(fields, dofs, strict=True))
        return mixing.apply(np.append(real_view(outputs), comm.bcast(parameters, root=comm.size - 1)))

    def adjoint(y: Array) -> Array:
        if y.ndim == 2:
            return np.column_stack([adjoint(column) for column in y.T])
        changes = mixing.adjoint(y, size)
        weights = changes[: real_view(probe).size].view(probe.dtype).conj()
        dofs = [(slopes * products.adjoint(weights)).real for slopes, products in fields]
        return np.concatenate([*dofs, changes[size:][:own]])

    return Linearisation(mixing.residual, FreeJacobian(comm, len(mixing.residual), apply, adjoint))
