"""Recovery of the parameter of any PDE, with the solvers and priors of EIT."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from cem_fenicsx.errors import SolverError, require
from cem_fenicsx.inverse.blocks import field_block
from cem_fenicsx.inverse.errors import Errors
from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.fit import fit_fields
from cem_fenicsx.inverse.likelihood import Likelihood
from cem_fenicsx.inverse.posing import pose
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import Prior, TotalVariation
from cem_fenicsx.inverse.simulation import Inputs, MatrixReadout
from cem_fenicsx.inverse.verdict import verdict
from cem_fenicsx.optim.outer import Solver, State, Status
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.parallel import Array, single_threaded_blas
from cem_fenicsx.pde.model import PDEModel


@dataclass(frozen=True, eq=False)
class PDEResult:
    """The outcome of `invert`.

    Attributes:
        parameter: The recovered coefficient, as a function in the space of the model's parameter.
        fit: The [source, observation] values that the model gives for it.
        objective: The value of the objective at each iterate.
        status: `"converged"`, or why the solver stopped and what to do about it. It starts with
            `"not to be trusted"` if the parameter does not explain the data.
        warnings: What is wrong or doubtful, in whole sentences.
    """

    parameter: fem.Function
    fit: Array = field(repr=False)
    objective: list[float] = field(repr=False)
    status: str
    warnings: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether the solver converged, to a parameter that explains the data. If not, `status` says why."""
        return self.status == Status.CONVERGED


@dataclass(frozen=True)
class _PDESimulation:
    """A `PDEModel` as a `Simulation` with the one input "parameter", which holds this rank's dofs."""

    model: PDEModel
    space: Field
    distributed = ("parameter",)

    @property
    def comm(self) -> MPI.Intracomm:
        return self.model.comm

    def function(self, inputs: Inputs) -> fem.Function:
        return self.space.function(inputs["parameter"], self.model.parameter.name)

    def predict(self, inputs: Inputs) -> Array:
        try:
            return self.model.solve(self.function(inputs)).ravel()
        except SolverError:
            # The line search then tries a shorter step.
            return np.full(np.prod(self.model.shape), np.inf)

    def derivative(self, inputs: Inputs, name: str) -> Array:
        return self.model.jacobian_columns(self.function(inputs))


def invert(
    model: PDEModel,
    data: ArrayLike,
    *,
    noise: ArrayLike,
    prior: Prior | None = None,
    solver: Solver | None = None,
    progress: Callable[[State], None] | None = None,
) -> PDEResult:
    """Minimise ½ ‖(observations − data) / noise‖² plus a prior over a positive parameter. Collective.

    It starts from the values of `model.parameter`, whose mean is the prior's background, and leaves them as they were.

    Args:
        model: The PDE, its sources and its observations.
        data: [source, observation], with NaN for what is missing.
        noise: The standard deviation: one number, or one a value.
        prior: `TotalVariation()` by default.
        solver: `RIPGN()` by default.
        progress: Called on every rank with the solver's `State` after each iteration.
    """
    require(not np.iscomplexobj(data), "The data are complex. Observe the real and the imaginary part apart.")
    values, space = np.atleast_2d(np.asarray(data, dtype=float)), Field(model.parameter.function_space)
    require(values.shape == model.shape, f"The data have shape {values.shape}, but the model gives {model.shape}.")
    require(np.isfinite(values).any() and not np.isinf(values).any(), "The data are infinite, or all missing.")
    fits = np.size(noise) in (1, values.size) and (np.squeeze(noise).ndim < 2 or np.shape(noise)[-2:] == model.shape)
    require(fits, f"The noise must be one number, or have the shape {model.shape}.")
    levels = np.where(np.isnan(values), 1.0, np.resize(np.asarray(noise, dtype=float), model.shape))
    require((levels > 0).all(), "The noise must be positive.")
    first = model.parameter.x.array.copy()
    require(all(model.comm.allgather((first > 0).all())), "Give model.parameter positive values to start from.")
    prior, solver, start = prior or TotalVariation(), solver or RIPGN(), first[: space.size]
    simulation, readout = _PDESimulation(model, space), MatrixReadout(sparse.eye_array(values.size, format="csr"))
    likelihood = Likelihood(simulation, readout, Errors.independent((levels + 0 * values).ravel()), values.ravel())
    block = field_block("parameter", "parameter", space, prior, space.mean(start))
    block = block.at(Parametrisation(prior.unknown, space.mean(start)).unknown(start))
    try:
        with single_threaded_blas():
            fit = fit_fields(pose(Posterior(likelihood, (block,))), solver, progress=progress)
        found = simulation.function(fit.inputs)
        fitted = model.solve(found)
        status, warnings = verdict(fit.history.status, likelihood.errors, fitted.ravel(), values.ravel())
        return PDEResult(found, fitted, fit.history.objective, status, warnings)
    finally:
        model.parameter.x.array[:] = first
