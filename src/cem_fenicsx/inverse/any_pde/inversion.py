"""Recovery of the parameters of any PDE, with the solvers and priors of EIT."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.any_pde.simulation import Component, PDESimulation, linear, priors_and_parametrisations
from cem_fenicsx.inverse.blocks import Block, FieldPrior, field_block
from cem_fenicsx.inverse.few_parameters import FewParameters, fitted_parameters
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import Fit, fit_fields, fit_parameters, pose
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import Denoiser, Prior, TotalVariation
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.inverse.uncertainty import Spreads, field_spreads
from cem_fenicsx.inverse.verdict import verdict
from cem_fenicsx.optim.hessian import conjugate_gradients
from cem_fenicsx.optim.jacobians import MANY_ROWS
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.other_solvers import Newton
from cem_fenicsx.optim.outer import Solver, State, Status
from cem_fenicsx.optim.problem import Linearisation
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.pde.model import PDEModel, dense_bytes, restoring
from cem_fenicsx.runtime.machine import available_bytes, require_memory
from cem_fenicsx.runtime.parallel import global_sum, single_threaded_blas


@dataclass(frozen=True, eq=False)
class PDEResult:
    """The outcome of `invert` or `minimise`.

    Attributes:
        parameter: The function that was found, in the space of the model's parameter, or a list as that is.
        fit: The data that the model gives for it.
        objective: The value of the objective at each iterate.
        status: `"converged"`, or why the solver stopped and what to do about it. It starts with
            `"not to be trusted"` if the parameter does not explain the data.
        warnings: What is wrong or doubtful, in whole sentences.
        standard_deviation: That of `parameter`, and in its form, after `uncertainty=True` or with few parameters.
        parameters: Those of the parametrisations, one after another, if there are any.
        parameter_covariance: Their covariance, wherever there is a `standard_deviation`.
    """

    parameter: Any
    fit: Array = dataclasses.field(repr=False)
    objective: list[float] = dataclasses.field(repr=False)
    status: str
    warnings: list[str] = dataclasses.field(default_factory=list)
    standard_deviation: Any = dataclasses.field(default=None, repr=False)
    parameters: Array | None = None
    parameter_covariance: Array | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the solver converged, to a parameter that explains any data. If not, `status` says why."""
        return self.status == Status.CONVERGED


# Up to so many bytes a stored Jacobian is the quicker one, however many data there are.
_SMALL_JACOBIAN = 2**29
# So many steps of conjugate gradients find the large features of a parameter, and with them its size.
_SIZING_STEPS = 8


@runtime_checkable
class NoiseModel(Protocol):
    """What is asked of `Noise`."""

    @property
    def given(self) -> bool:
        """Whether it states a level."""

    def errors(self, data: Array) -> Errors:
        """The errors of these data."""


def invert(
    model: PDEModel,
    data: ArrayLike,
    *,
    noise: ArrayLike | NoiseModel,
    prior: Prior | Sequence[Prior | None] | None = None,
    solver: Solver | None = None,
    parametrisation: FewParameters | Sequence[FewParameters | None] | None = None,
    dense_jacobian: bool | None = None,
    uncertainty: bool = False,
    progress: Callable[[State], None] | None = None,
) -> PDEResult:
    """Minimise ½ ‖(observations − data) / noise‖², or a robust loss, plus a prior for each parameter. Collective.

    It starts from the values of `model.parameter`, whose mean is the prior's background, and leaves them as they were.
    A parameter stays positive unless its prior's `lower` is 0 or less.

    Args:
        model: The PDE, its sources and its observations.
        data: An array of `model.shape`, with NaN for what is missing.
        noise: The standard deviation, as one number or one a value; or a `Noise`.
        prior: `TotalVariation()` by default, or a list with one for each parameter.
        solver: `RIPGN()` by default, or `Newton()` for Gaussian fields without a stored Jacobian.
        parametrisation: `Regions` or `Parametrised` in place of a prior, or a list with one or None for each
            parameter. Such a parameter stays positive if it starts so.
        dense_jacobian: Whether to store the Jacobian; by default for few data. Without it, each product with it is a
            tangent or an adjoint solve.
        uncertainty: Whether to compute `PDEResult.standard_deviation`.
        progress: Called on every rank with the solver's `State` after each iteration.
    """
    simulation = PDESimulation(model)
    values, given = _checked_data(model, data), priors_and_parametrisations(model, prior, parametrisation)
    errors, doubts = _errors(noise, values), []
    require(solver is None or isinstance(solver, Solver), f"solver must be a Solver object, not {solver!r}.")
    if isinstance(noise, NoiseModel) and not noise.given:
        doubts.append(
            "The noise is not stated, so only its floor and the allowance for the model's error weigh the data."
        )
    blocks = tuple(_block(c, *given[c.number]) for c in simulation.components.values())
    posterior = Posterior(simulation.likelihood(errors, values.ravel()), blocks)
    simulation.dense = _stores_jacobian(model, dense_jacobian, bool(posterior.fields))
    with restoring(model), single_threaded_blas():
        # A PDE that has no solution at the start is an error, and not a step to shorten.
        simulation.solved(posterior.inputs(posterior.start))
        if posterior.fields:
            fit, found = _fit_fields(_sized(posterior), solver, uncertainty, progress)
        else:
            fit, found = _fit_few(posterior, solver or RIPGN(), progress)
        parameter = simulation.functions(fit.inputs)
        fitted = model.solve(parameter)
    doubts += [*_default_bounds_met(fit.posterior), *_unused_settings(posterior, solver or RIPGN())]
    status, warnings = verdict(fit.history.status, errors, fitted.ravel(), values.ravel(), doubts)
    if found is None:
        return PDEResult(parameter, fitted, fit.history.objective, status, warnings, parameters=reported(fit))
    few = fitted_parameters([block for block, _ in fit.posterior.parameters], found.covariance)
    spread, covariance = simulation.functions(found.fields | few.spreads), few.covariance if few.spreads else None
    return PDEResult(parameter, fitted, fit.history.objective, status, warnings, spread, reported(fit), covariance)


def reported(fit: Fit) -> Array | None:
    """The parameters of all parametrisations, if there are any. Collective."""
    blocks: list[Any] = [block for block, _ in fit.posterior.parameters]
    return np.concatenate([block.map.reported(block.start)[0] for block in blocks]) if blocks else None


def _checked_data(model: PDEModel, data: ArrayLike) -> Array:
    require(model.shape[-1], "The model has no observations to compare with the data. Give it some, or use minimise.")
    require(not np.iscomplexobj(data), "The data are complex. Observe the real and the imaginary part apart.")
    values = np.asarray(data, dtype=float)
    values = values.reshape((1,) * (len(model.shape) - values.ndim) + values.shape)
    require(values.shape == model.shape, f"The data have shape {values.shape}, but the model gives {model.shape}.")
    require(np.isfinite(values).any() and not np.isinf(values).any(), "The data are infinite, or all missing.")
    return values


def _errors(noise: Any, data: Array) -> Errors:
    if isinstance(noise, NoiseModel):
        for name in ("absolute", "floor"):
            if (given := getattr(noise, name, None)) is not None:
                _one_a_value(f"The noise's {name}", given, data.shape)
        return noise.errors(data)
    levels = np.where(np.isnan(data), 1.0, _one_a_value("The noise", noise, data.shape))
    require((levels > 0).all(), "The noise must be positive.")
    return Errors.independent((levels + 0 * data).ravel())


def _one_a_value(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Array:
    """One number, or one for each datum, in the shape of the data. An array that would be scrambled is refused."""
    values, axes = np.squeeze(given), tuple(length for length in shape if length > 1)
    fits = values.dtype.kind in "fiu" and values.shape in ((), axes, (math.prod(shape),))
    require(fits, f"{name} must be one number, or real numbers of the shape {shape}.")
    return values.reshape(shape) if values.ndim else np.full(shape, values)


def _block(component: Component, prior: Prior | None, few: FewParameters | None) -> Block:
    name, field, background = component.name, component.field, component.field.mean(component.start)
    signed, positive = prior is not None and prior.signed, all(field.comm.allgather((component.start > 0).all()))
    if few is not None:
        return few.block(name, name, field, background, positive=positive)
    require(
        positive or signed,
        f"Give {name} positive values to start from. For either sign, give its prior a `lower` of 0 or less.",
    )
    prior = linear(prior) if prior is not None and signed else prior or TotalVariation()
    block = field_block(name, name, field, prior, background)
    return block.at(Transform(prior.unknown, background).unknown(component.start))


def _stores_jacobian(model: PDEModel, wanted: bool | None, has_fields: bool) -> bool:
    needed, free = dense_bytes(model), available_bytes(model.comm)
    if wanted is None:
        return has_fields and needed < 0.8 * free and (needed < _SMALL_JACOBIAN or math.prod(model.shape) <= MANY_ROWS)
    if wanted:
        require_memory(needed, free, "Leave out dense_jacobian")
    return wanted


def _sized(posterior: Posterior) -> Posterior:
    """The posterior in which each field of either sign knows its typical change, since its background may be 0."""
    model, first, comm = posterior.linearise(posterior.vector(posterior.start)), 0, posterior.comm
    norms, sized = model.jacobian.column_norms(), []
    for block, (field, unknown, prior) in posterior.fields:
        part, first = slice(first, first + field.size), first + field.size
        seen = global_sum(comm, norms[part].sum()) > 0
        require(seen, f"At the start, the data do not depend on {block.name}. Check the sources, or start elsewhere.")
        if prior is None or not prior.signed:
            continue
        metric = np.zeros_like(norms)
        metric[part] = 1 / field.volumes
        step = _rough_step(model, metric)
        step = np.clip(block.start + step[part], block.lower, block.upper) - block.start
        # The least change is the one that moves the data by their noise.
        size = max(*comm.allgather(np.abs(step).max(initial=0.0)), 1 / global_sum(comm, norms[part].sum()))
        unknown = replace(unknown, change=float(max(size, abs(unknown.background))))
        sized.append(replace(block, prior=FieldPrior(field, unknown, prior)))
    return posterior.having(*sized) if sized else posterior


def _rough_step(model: Linearisation, metric: Array) -> Array:
    """The first steps towards a least-squares fit in a metric, which end once the misfit is near the noise."""
    jacobian, squares, step = model.jacobian, model.residual @ model.residual, np.zeros_like(metric)
    products = lambda x: jacobian.adjoint(jacobian.apply(x)), lambda residual: metric * residual
    for iterate in conjugate_gradients(jacobian.comm, *products, -jacobian.adjoint(model.residual), _SIZING_STEPS):
        step, squares = iterate.solution, squares - iterate.fall
        if squares < 2 * len(model.residual):
            break
    return step


def _fit_fields(
    posterior: Posterior, solver: Solver | None, uncertainty: bool, progress: Callable[[State], None] | None
) -> tuple[Fit, Spreads | None]:
    posed, simulation = pose(posterior), posterior.likelihood.simulation
    assert isinstance(simulation, PDESimulation)
    smooth = posed.stages[-1].is_least_squares and all(
        isinstance(own.prior, RandomField) for _, own in posterior.fields
    )
    require(posed.stages[-1].penalties or not uncertainty, "The uncertainty needs a prior that couples nodes.")
    fit = fit_fields(posed, solver or (Newton() if smooth and not simulation.dense else RIPGN()), progress=progress)
    return fit, field_spreads(posed, posed.reached(fit)) if uncertainty else None


def _fit_few(posterior: Posterior, solver: Solver, progress: Any) -> tuple[Fit, Spreads]:
    require(
        solver == RIPGN(stopping=solver.stopping),
        "A parametrisation is fitted by Levenberg and Marquardt's method, which takes only the solver's stopping rule.",
    )
    require(posterior.likelihood.errors.loss != "absolute", 'A parametrisation needs the loss "huber" or "squares".')
    # The objective of many data is large, and a share of it would end the fit many standard deviations short.
    rule = solver.stopping if solver != RIPGN() else replace(solver.stopping, relative=0.0)
    fit = fit_parameters(posterior, LevenbergMarquardt(stopping=rule), progress=progress)
    return fit, Spreads({}, fit.laplace.covariance)


def _unused_settings(posterior: Posterior, solver: Solver) -> list[str]:
    if not posterior.fields:
        return LevenbergMarquardt(stopping=solver.stopping).unused_settings()
    if any(isinstance(own.prior, Denoiser) for _, own in posterior.fields):
        return solver.stopping.unused("the fit under a denoiser", "absolute", "after", "look_ahead")
    return []


def _default_bounds_met(posterior: Posterior) -> Iterator[str]:
    for block, (_, _, prior) in posterior.fields:
        for side in ("lower", "upper"):
            met = getattr(prior, side) is None and np.isclose(block.start, getattr(block, side), atol=0).any()
            if any(posterior.comm.allgather(met)):
                yield f"The default {side} bound holds {block.name} back in places. Give the prior its own `{side}`."
