"""Recovery of the parameter of any PDE, with the solvers and priors of EIT."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_fenicsx.errors import SolverError, require
from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.posing import pose
from cem_fenicsx.inverse.priors import Prior, TotalVariation
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.outer import Solver, State, Status
from cem_fenicsx.optim.problem import Linearisation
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
        status: `"converged"`, or why the solver stopped and what to do about it.
    """

    parameter: fem.Function
    fit: Array = field(repr=False)
    objective: list[float] = field(repr=False)
    status: str

    @property
    def converged(self) -> bool:
        """Whether the solver converged. If not, `parameter` is its best iterate."""
        return self.status == Status.CONVERGED


@dataclass(frozen=True)
class _Misfit:
    """A(x) = (observations − data) / noise, at the data that are not NaN."""

    model: PDEModel
    space: Field
    parametrisation: Parametrisation
    data: Array
    noise: Array

    def parameter(self, x: PETSc.Vec) -> fem.Function:
        return self.space.function(self.parametrisation.coefficient(x.array_r), self.model.parameter.name)

    def residual(self, x: PETSc.Vec) -> Array:
        try:
            predicted = self.model.solve(self.parameter(x))
        except SolverError:
            # The line search then tries a shorter step.
            predicted = np.full_like(self.data, np.inf)
        return ((predicted - self.data) / self.noise)[np.isfinite(self.data)]

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        columns = self.model.jacobian_columns(self.parameter(x)) / self.noise.ravel()
        columns = (
            columns.compress(np.isfinite(self.data).ravel(), axis=1) * self.parametrisation.slope(x.array_r)[:, None]
        )
        return Linearisation(self.residual(x), DenseJacobian(self.model.comm, columns))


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
    parametrisation = Parametrisation(prior.unknown, space.mean(start))
    misfit = _Misfit(model, space, parametrisation, values, levels)
    try:
        with single_threaded_blas():
            stages, x, _ = pose(misfit, space, parametrisation, prior, start=parametrisation.unknown(start))
            state = solver.solve(stages, x, progress)
        found = misfit.parameter(state.x)
        return PDEResult(found, model.solve(found), state.objective, state.status.value)
    finally:
        model.parameter.x.array[:] = first
