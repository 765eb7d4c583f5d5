"""The residual of EIT as an operator for the solvers, with a Jacobian that reciprocity shortens."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from scipy import sparse

from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.inverse import contacts
from cem_fenicsx.inverse.field import Parametrisation
from cem_fenicsx.inverse.homogeneous import HomogeneousFit, drive_exponent
from cem_fenicsx.inverse.noise import Whitening
from cem_fenicsx.inverse.posing import Scalars
from cem_fenicsx.inverse.reciprocity import from_pairs, pair_adjoint, pair_map, thin_factors
from cem_fenicsx.inverse.robust import huber_root, huber_weights
from cem_fenicsx.optim.jacobians import DenseJacobian, FreeJacobian, Jacobian
from cem_fenicsx.optim.problem import Linearisation
from cem_fenicsx.parallel import Array

type Storage = Literal["reduced", "whole", "none"]

# The standard deviation of the logarithm of the background, which hardly restrains it.
_BACKGROUND_SPREAD = 1.0
_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Instrument:
    """Data = g · (model + offset) about a homogeneous fit, where g follows a change of the background.

    Attributes:
        fit: The homogeneous body.
        offset: (P, M) the error of model and instrument, as a reference frame shows it.
        background_change: The start of log(σ₀ / fitted σ₀), or None to keep the background.
        contact_spread: The standard deviation of the contact unknowns about the fit; 0 keeps them.
    """

    fit: HomogeneousFit
    offset: Array
    background_change: float | None
    contact_spread: float


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The model at one value of the unknowns. Its true conductivity is `factor` times that of `solution`."""

    field: Array
    scalars: Array
    solution: Solution
    factor: float
    data: Array


class Misfit:
    """A(x) = W (predicted − measured), followed by the priors of the scalar unknowns.

    x holds the field, and on the last rank the change of the background and the contact unknowns.

    Args:
        loss: As in `Noise`.
        storage: Keep the Jacobian `"reduced"` by reciprocity or `"whole"`, or only multiply by it (`"none"`).
    """

    def __init__(
        self,
        model: ForwardModel,
        data: Array,
        whitening: Whitening,
        instrument: Instrument,
        parametrisation: Parametrisation,
        *,
        loss: str,
        storage: Storage,
    ) -> None:
        self.model, self.data, self.whitening, self.instrument = model, data, whitening, instrument
        self.parametrisation, self._loss, self._storage = parametrisation, loss, storage
        self._size = model.conductivity_space.dofmap.index_map.size_local
        self._layers, self._exponent = contacts.Contacts.of(model), drive_exponent(model)
        self._drifts = int(instrument.background_change is not None)
        rows = [(instrument.background_change, _BACKGROUND_SPREAD, -np.inf, np.inf)] * self._drifts
        if instrument.contact_spread and instrument.fit.contact_unknowns is not None:
            rows += [
                (v, instrument.contact_spread, contacts.LOWER, contacts.UPPER) for v in instrument.fit.contact_unknowns
            ]
        start, self._spreads, lower, upper = np.array(rows, dtype=float).reshape(-1, 4).T
        self.scalars = Scalars(start, lower, upper)
        self._linearised: tuple[Array, Linearisation] | None = None

    def evaluate(self, x: PETSc.Vec) -> Evaluation:
        """Solve the forward problem."""
        comm, fit = self.model.comm, self.instrument.fit
        field, scalars = (
            x.array_r[: self._size].copy(),
            comm.bcast(x.array_r[self._size :].copy(), root=comm.size - 1),
        )
        impedance = fit.contact_impedance
        if len(scalars) > self._drifts:
            impedance = self._layers.impedance(scalars[self._drifts :], fit.conductivity)
        # Solving relative to the fit lets the first iterate reuse the fit's own solution.
        relative = self.parametrisation.coefficient(field) / fit.conductivity
        solution = self.model.solution(relative, impedance * fit.conductivity)
        drift = float(np.exp(scalars[0])) if self._drifts else 1.0
        data = fit.conductivity**self._exponent * self.model.protocol.measure(solution.transfer)
        return Evaluation(
            field, scalars, solution, drift * fit.conductivity, drift**self._exponent * (data + self.instrument.offset)
        )

    def _parts(self, state: Evaluation) -> tuple[Array, Array]:
        misfit = self.whitening.matrix @ (state.data - self.data)[self.whitening.used]
        return misfit, (state.scalars - self.scalars.start) / self._spreads

    def residual(self, x: PETSc.Vec) -> Array:
        """A(x). Under the Huber loss, half its square is the Huber function."""
        misfit, priors = self._parts(self.evaluate(x))
        return np.concatenate([huber_root(misfit) if self._loss == "huber" else misfit, priors])

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        """The model of A at x. The Huber loss becomes the weighted squares that touch it there."""
        same = self._linearised is not None and np.array_equal(self._linearised[0], x.array_r)
        if not all(self.model.comm.allgather(same)) or self._linearised is None:
            self._linearised = None
            state = self.evaluate(x)
            misfit, priors = self._parts(state)
            weights = huber_weights(misfit) if self._loss == "huber" else np.ones_like(misfit)
            rows, jacobian = {"reduced": self._reduced, "whole": self._whole, "none": self._free}[self._storage](
                state, misfit, weights
            )
            self._linearised = x.array_r.copy(), Linearisation(np.concatenate([rows, priors]), jacobian)
        return self._linearised[1]

    def _chain(self, state: Evaluation) -> tuple[Array, Array]:
        """The factors from ∂T/∂σ to ∂/∂field, and the (scalars, pairs + 1) derivatives of (g T, g)."""
        gain, fit = state.factor**self._exponent, self.instrument.fit
        entries = state.solution.transfer[np.triu_indices(len(state.solution.transfer), 1)]
        rows = np.zeros((len(state.scalars), len(entries) + 1))
        rows[: self._drifts] = self._exponent * gain * np.append(entries, fit.conductivity**-self._exponent)
        if len(rows) > self._drifts:
            slopes = gain * self._layers.log_slope(state.scalars[self._drifts :])
            rows[self._drifts :, :-1] = slopes[:, None] * self.model.contact_derivative(state.solution)
        return gain / fit.conductivity * self.parametrisation.slope(state.field), rows

    @property
    def _own_scalars(self) -> int:
        return len(self._spreads) if self.model.comm.rank == self.model.comm.size - 1 else 0

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """Q and B with W [Π, offset] = Q B."""
        used = self.whitening.used
        whole = self.whitening.matrix @ np.column_stack(
            [pair_map(self.model.protocol, used), self.instrument.offset[used]]
        )
        return thin_factors(whole)

    def reduction(self) -> Array:
        """The matrix that takes a change of the used data to that of the shortened least-squares residual."""
        return self._factors[0].T @ self.whitening.matrix

    def _reduced(self, state: Evaluation, misfit: Array, weights: Array) -> tuple[Array, Jacobian]:
        basis, mixing = self._factors
        low = np.flatnonzero(weights < 1)
        if len(low):
            root = scipy.linalg.cholesky(np.eye(len(mixing)) - basis[low].T @ ((1 - weights[low, None]) * basis[low]))
            mixing, misfit = (root @ mixing, scipy.linalg.solve_triangular(root, (weights * misfit) @ basis, trans="T"))
        else:
            misfit = misfit @ basis
        slopes, scalar_rows = self._chain(state)
        derivative = self.model.transfer_derivative(state.solution)
        derivative *= slopes[:, None]
        return misfit, self._stored(derivative, mixing[:, :-1], scalar_rows @ mixing.T)

    def _whole(self, state: Evaluation, misfit: Array, weights: Array) -> tuple[Array, Jacobian]:
        roots, used, (slopes, scalar_rows) = np.sqrt(weights), self.whitening.used, self._chain(state)
        mixing = sparse.diags_array(roots) @ self.whitening.matrix
        derivative = self.model.data_derivative(state.solution).compress(used.ravel(), axis=1)
        derivative *= slopes[:, None]
        by_scalars = np.reshape([mixing @ self._data_change(row) for row in scalar_rows], (-1, len(roots)))
        return roots * misfit, self._stored(derivative, mixing, by_scalars)

    def _stored(self, derivative: Array, mixing: Array | sparse.csr_array, by_scalars: Array) -> DenseJacobian:
        rows = mixing.shape[0]
        columns = np.zeros((self._size + self._own_scalars, rows + len(self._spreads)))
        for start in range(0, self._size, _CHUNK):
            part = slice(start, min(start + _CHUNK, self._size))
            columns[part, :rows] = derivative[part] @ mixing.T
        if self._own_scalars:
            columns[self._size :] = np.hstack([by_scalars, np.diag(1 / self._spreads)])
        return DenseJacobian(self.model.comm, columns)

    def _data_change(self, entries: Array) -> Array:
        """Of the used data, for a change of (g T above its diagonal, g)."""
        protocol = self.model.protocol
        change = protocol.measure(from_pairs(entries[:-1], protocol.electrode_count))
        return (change + entries[-1] * self.instrument.offset)[self.whitening.used]

    def _free(self, state: Evaluation, misfit: Array, weights: Array) -> tuple[Array, Jacobian]:
        comm, protocol, used = self.model.comm, self.model.protocol, self.whitening.used
        operator, (slopes, scalar_rows) = self.model.transfer_operator(state.solution), self._chain(state)
        roots, offset = np.sqrt(weights), self.instrument.offset[used]

        def apply(x: Array) -> Array:
            scalars = comm.bcast(x[self._size :], root=comm.size - 1)
            entries = scalars @ scalar_rows + np.append(operator.apply(slopes * x[: self._size]), 0.0)
            change = self._data_change(entries)
            return np.concatenate([roots * (self.whitening.matrix @ change), scalars / self._spreads])

        def adjoint(y: Array) -> Array:
            values = np.zeros(used.shape)
            values[used] = (roots * y[: len(roots)]) @ self.whitening.matrix
            entries = np.append(pair_adjoint(protocol, values), values[used] @ offset)
            scalars = scalar_rows @ entries + y[len(roots) :] / self._spreads
            return np.concatenate([slopes * operator.adjoint(entries[:-1]), scalars[: self._own_scalars]])

        return roots * misfit, FreeJacobian(comm, len(roots) + len(self._spreads), apply, adjoint)
