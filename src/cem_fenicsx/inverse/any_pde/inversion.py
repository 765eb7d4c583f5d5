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
from cem_fenicsx.inverse.any_pde.spreads import Spreads, parameter_spreads, spreads
from cem_fenicsx.inverse.blocks import Block, FieldPrior, field_block
from cem_fenicsx.inverse.few_parameters import FewParameters
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import Fit, fit_fields, fit_parameters, pose
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import Prior, TotalVariation
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.inverse.verdict import verdict
from cem_fenicsx.optim.jacobians import MANY_ROWS
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.other_solvers import Newton
from cem_fenicsx.optim.outer import Solver, State, Status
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
        doubts.append("The noise is not stated, so only the allowance for the model's error weighs the data.")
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
    doubts += _default_bounds_met(fit.posterior)
    status, warnings = verdict(fit.history.status, errors, fitted.ravel(), values.ravel(), doubts)
    spread = None if found is None else simulation.functions(found.nodal)
    covariance = found.covariance if found is not None and posterior.parameters else None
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
    stated: Any = getattr(noise, "absolute", None) if isinstance(noise, NoiseModel) else noise
    fits = np.size(stated) in (1, data.size) and (
        np.squeeze(stated).shape in (np.squeeze(data).shape, (data.size,), ())
    )
    require(fits, f"The noise must be one number, or have the shape {data.shape}.")
    if isinstance(noise, NoiseModel):
        return noise.errors(data)
    levels = np.where(np.isnan(data), 1.0, np.resize(np.asarray(noise, dtype=float), data.shape))
    require((levels > 0).all(), "The noise must be positive.")
    return Errors.independent((levels + 0 * data).ravel())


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
        metric, residual = np.zeros_like(norms), model.residual.copy()
        metric[part] = 1 / field.volumes
        step, direction, last = np.zeros_like(norms), np.zeros_like(norms), np.inf
        for _ in range(_SIZING_STEPS):
            gradient = model.jacobian.adjoint(residual)
            if not (square := float(global_sum(comm, gradient @ (metric * gradient)))):
                break
            direction, last = square / last * direction - metric * gradient, square
            change = model.jacobian.apply(direction)
            length = square / (change @ change)
            step, residual = step + length * direction, residual + length * change
            if np.mean(residual**2) < 2:
                break
        step = np.clip(block.start + step[part], block.lower, block.upper) - block.start
        # The least change is the one that moves the data by their noise.
        size = max(*comm.allgather(np.abs(step).max(initial=0.0)), 1 / global_sum(comm, norms[part].sum()))
        unknown = replace(unknown, change=float(max(size, abs(unknown.background))))
        sized.append(replace(block, prior=FieldPrior(field, unknown, prior)))
    return posterior.having(*sized) if sized else posterior


def _fit_fields(
    posterior: Posterior, solver: Solver | None, uncertainty: bool, progress: Callable[[State], None] | None
) -> tuple[Fit, Spreads | None]:
    posed, simulation = pose(posterior), posterior.likelihood.simulation
    assert isinstance(simulation, PDESimulation)
    smooth = posed.stages[-1].is_least_squares and all(
        isinstance(own.prior, RandomField) for _, own in posterior.fields
    )
    require(posed.stages[-1].penalties or not uncertainty, "The uncertainty needs a prior that couples nodes.")
    require(
        not (uncertainty and any(posed.posterior.comm.allgather(not posed.seen.all()))),
        "invert gives no uncertainty under a prior with fields of its own, such as total generalised variation.",
    )
    fit = fit_fields(posed, solver or (Newton() if smooth and not simulation.dense else RIPGN()), progress=progress)
    return fit, spreads(posed.stages[-1], fit.posterior) if uncertainty else None


def _fit_few(posterior: Posterior, solver: Solver, progress: Any) -> tuple[Fit, Spreads]:
    require(
        solver == RIPGN(stopping=solver.stopping),
        "A parametrisation is fitted by Levenberg and Marquardt's method, which takes only the solver's stopping rule.",
    )
    require(posterior.likelihood.errors.loss != "absolute", 'A parametrisation needs the loss "huber" or "squares".')
    # The objective of many data is large, and a share of it would end the fit many standard deviations short.
    rule = solver.stopping if solver != RIPGN() else replace(solver.stopping, relative=0.0)
    fit = fit_parameters(posterior, LevenbergMarquardt(stopping=rule), progress=progress)
    return fit, parameter_spreads(fit.posterior, fit.laplace.root.T @ fit.laplace.root)


def _default_bounds_met(posterior: Posterior) -> Iterator[str]:
    for block, (_, _, prior) in posterior.fields:
        for side in ("lower", "upper"):
            met = getattr(prior, side) is None and np.isclose(block.start, getattr(block, side), atol=0).any()
            if any(posterior.comm.allgather(met)):
                yield f"The default {side} bound holds {block.name} back in places. Give the prior its own `{side}`."
