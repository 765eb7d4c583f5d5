"""The minimum of any objective in UFL, subject to a PDE, as in optimal control."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse
from ufl.algorithms.analysis import extract_type

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.inverse.any_pde.inversion import PDEResult, reported
from cem_fenicsx.inverse.any_pde.simulation import (
    Component,
    ObjectiveSimulation,
    linear,
    one_each,
    priors_and_parametrisations,
)
from cem_fenicsx.inverse.blocks import Affine, Block, FieldPrior, RangeError
from cem_fenicsx.inverse.few_parameters import FewParameters, Regions
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import Fit
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import Context, Prior, Regulariser
from cem_fenicsx.optim.composite import Composite, Descent
from cem_fenicsx.optim.composite_solvers import (
    minimise_by_projected_newton,
    minimise_by_proximal_gradients,
    minimise_by_tao,
)
from cem_fenicsx.optim.functionals import AbsoluteDistance, Box, PartsFunctional
from cem_fenicsx.optim.maps import PartsMap, sparse_matrix
from cem_fenicsx.optim.outer import History, Status, Stopping
from cem_fenicsx.pde.assembly import derivative
from cem_fenicsx.pde.model import PDEModel, listed, observed_forms, restoring, summed_over_steps
from cem_fenicsx.runtime.parallel import global_sum, single_threaded_blas


class Objective:
    """The sum of a scalar form over the sources and steps of a model, split into a smooth part and terms in |m|.

    Attributes:
        simulation: The smooth part, as a function of the parameters alone.
    """

    def __init__(self, form: ufl.Form, model: PDEModel) -> None:
        require(isinstance(model, PDEModel), f"model must be a PDEModel, not a {type(model).__name__}.")
        require(
            isinstance(form, ufl.Form) and not form.arguments(),
            "The objective must be a form without a test function, such as u**2 * ufl.dx.",
        )
        self._model, self._functions = model, listed(model.parameter)
        unknowns, self._weights = [model.state, *self._functions], {}
        require(any(f in form.coefficients() for f in unknowns), "The objective has neither the state nor a parameter.")
        for number, function in enumerate(self._functions):
            # This stands for |m|, and stays 0. If the form is linear in it, its slope is the weight of |m|.
            size = fem.Function(function.function_space)
            smooth = form if function.ufl_shape else ufl.replace(form, {abs(function): size})
            slope = derivative(smooth, size)
            if slope is not None and not any(f in slope.coefficients() for f in (size, *unknowns)):
                weights = summed_over_steps(model, slope)
                rounding = 1e-12 * max(model.comm.allgather(np.abs(weights).max(initial=0.0)))
                if model.comm.allreduce(weights.sum()) > 0 and (
                    function.ufl_element().degree > 1 or all(model.comm.allgather((weights >= -rounding).all()))
                ):
                    form, self._weights[number] = smooth, weights
        self._form, self.simulation = form, ObjectiveSimulation(model, observed_forms(model, [form]))

    def sparsity(self) -> dict[str, Array]:
        """For each input in which the objective has a term Σ w_i |m_i|, this rank's weights w. Collective."""
        own = [c for c in self.simulation.components.values() if c.number in self._weights]
        return {c.name: np.maximum(c.field.density(self._weights[c.number]), 0) * c.field.volumes for c in own}

    def stiffness(self, parts: Mapping[str, slice], size: int) -> Callable[[], list[PETSc.Mat]] | None:
        """What gives the form's own second derivatives by the parameters, as far as those couple dofs as ∫|∇m|² does.

        The matrices act on a vector of which this rank has `size` entries, with the inputs at their `parts`.
        """
        comm, terms = self._model.comm, []
        *starts, total = np.cumsum([0, *comm.allgather(size)])
        for number, function in enumerate(self._functions):
            own = [c for c in self.simulation.components.values() if c.number == number and c.name in parts]
            slope = derivative(self._form, function)
            second = derivative(slope, function) if own and slope is not None else None
            if second is None or not _is_stiff(second):
                continue
            places = np.empty(own[0].dofs.stop, dtype=int)
            for component in own:
                places[component.dofs] = starts[comm.rank] + np.arange(size)[parts[component.name]]
            rows = sparse.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), total))
            terms.append((fem.form(second), sparse_matrix(comm, rows, size)))

        def matrices() -> list[PETSc.Mat]:
            assembled = [(fem_petsc.assemble_matrix(form), selection) for form, selection in terms]
            for matrix, _ in assembled:
                matrix.assemble()
                matrix.scale(np.prod(self._model.shape[:-1]))
            return [matrix.ptap(selection) for matrix, selection in assembled]

        return matrices if terms else None


def _is_stiff(form: ufl.Form) -> bool:
    """Whether a bilinear form has derivatives or jumps of its arguments."""
    gradients = extract_type(form, ufl.classes.Grad)
    return bool(form.integrals_by_type("interior_facet")) or any(extract_type(g, ufl.Argument) for g in gradients)


type Bound = float | Array | fem.Function | None


def minimise(
    objective: ufl.Form,
    model: PDEModel,
    *,
    lower: Bound | Sequence[Bound] = None,
    upper: Bound | Sequence[Bound] = None,
    prior: Prior | Sequence[Prior | None] | None = None,
    parametrisation: FewParameters | Sequence[FewParameters | None] | None = None,
    tolerance: float = 1e-7,
    iterations: int = 5000,
    progress: Callable[[History], None] | None = None,
) -> PDEResult:
    """Minimise a scalar form of the state and the parameter, subject to the PDE. Collective.

    It starts from the values of `model.parameter` and leaves them as they were. `model.state` is left at the optimum.

    Args:
        objective: The form, which is summed over the sources and the time steps. A term such as
            `beta * abs(m) * dx` is kept exact, so that m is 0 wherever it does not pay.
        model: The PDE.
        lower: A hard bound on the dofs: a number, a function in the parameter's space, or a list with one for each
            parameter. By default there is none.
        upper: The same from above.
        prior: A prior with a stated `weight` or `deviation`, or a list of them. It acts on the parameter itself,
            about the background 0.
        parametrisation: As for `invert`, but without its Gaussian prior. `spread` is a typical step.
        tolerance: The share of the first gradient that may remain. Under total variation, it is the share of the
            objective that ten further iterations may gain.
        iterations: The solver gives up after so many.
        progress: Called on every rank with the solver's history after each iteration.

    Example:
        With u = m, the minimum of ∫ ½ (u − 3)² + |m| dx is at m = 2:

        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
        >>> u, m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        >>> result = cem.minimise(((u - 3) ** 2 / 2 + abs(m)) * ufl.dx, cem.PDEModel((u - m) * v * ufl.dx, u, m))
        >>> float(result.parameter.x.array.mean().round(4))
        2.0
    """
    require(isinstance(tolerance, Real) and 0 < tolerance < 1, f"tolerance must lie between 0 and 1, not {tolerance}.")
    descent, reduced = Descent(tolerance, Stopping(iterations=iterations), progress), Objective(objective, model)
    simulation, given = reduced.simulation, priors_and_parametrisations(model, prior, parametrisation)
    ends = list(zip(one_each(model, "lower", lower), one_each(model, "upper", upper), strict=True))
    blocks = [_block(model, c, *ends[c.number], *given[c.number]) for c in simulation.components.values()]
    posterior = Posterior(simulation.likelihood(Errors.independent(np.ones(1)), np.zeros(1)), tuple(blocks))
    with restoring(model), single_threaded_blas():
        value = simulation.solved(posterior.inputs(posterior.start)).data.sum()
        require(np.isfinite(value), "The objective is not finite at the start. Give the parameter other values.")
        x = _descend(_Control(reduced, posterior), descent)
        fit = Fit(posterior.starting_at(posterior.split(x)), descent.history)
        parameter = simulation.functions(fit.inputs)
        fitted = model.solve(parameter)
    status = _STATUS.get(descent.history.status, descent.history.status.value)
    return PDEResult(parameter, fitted, descent.history.objective, status, parameters=reported(fit))


_STATUS = {
    Status.ITERATIONS: "not converged within the iteration limit: raise `iterations`, or regularise more",
    Status.STALLED: "not converged, since no step lowered the objective: check that it is smooth and has a minimum",
    Status.DIVERGED: "not converged, since the objective falls without end: add bounds or a cost of the parameter",
}


def _block(
    model: PDEModel, component: Component, lower: Bound, upper: Bound, prior: Prior | None, few: FewParameters | None
) -> Block:
    name, field, function = component.name, component.field, listed(model.parameter)[component.number]
    low, high = (_bound(*given, function, component) for given in (("lower", lower, -np.inf), ("upper", upper, np.inf)))
    if prior is not None:
        require(not getattr(prior, "barrier", 0), "minimise has hard bounds. Write a barrier into the objective.")
        require(getattr(prior, "deviation", 1) is not None, "Give the prior a deviation: there is no noise to set it.")
        prior.require_nodes(field)
        low = np.maximum(low, -np.inf if prior.lower is None else prior.lower)
        high = np.minimum(high, np.inf if prior.upper is None else 0.0 if prior.at_most_background else prior.upper)
    require(all(field.comm.allgather(np.all(low <= high))), f"The bounds of {name} cross: lower exceeds upper.")
    if few is None:
        own = FieldPrior(field, Transform("linear", 0.0), prior and linear(prior))
        return Block(name, name, Affine(), own, component.start, low, high).at(component.start)
    allowed = lower is upper is None or (isinstance(few, Regions) and np.ndim(low) == np.ndim(high) == 0)
    require(allowed, "Of the parametrisations only Regions takes bounds, and those must be numbers.")
    block = few.block(name, name, field, field.mean(component.start), positive=False)
    return replace(block, lower=low, upper=high).at(block.start)


def _bound(name: str, given: Any, default: float, function: fem.Function, component: Component) -> Any:
    if isinstance(given, fem.Function):
        require(given.function_space == function.function_space, f"{name} must be in the space of the parameter.")
        given = given.x.array
    values = np.asarray(default if given is None else given.value if isinstance(given, fem.Constant) else given)
    fits = values.dtype.kind in "iuf" and values.shape in ((), (component.dofs.stop,), function.x.array.shape)
    sound = all(component.field.comm.allgather(fits and not (np.isnan(values) | (values == -default)).any()))
    require(sound, f"{name} must be a number, or a function in the space of the parameter.")
    return values[component.dofs].astype(float) if values.ndim else float(values)


@dataclass(frozen=True)
class _WithoutNoise(Context):
    @property
    def automatic_weight(self) -> float:
        raise InputError("Give the prior a weight: there is no noise to set it.")


class _Control:
    """An objective on the vector of a posterior, whose one datum it is."""

    def __init__(self, objective: Objective, posterior: Posterior) -> None:
        self._objective, self._posterior, self.comm = objective, posterior, posterior.comm
        ends = np.cumsum([0, *(len(block.start) for block, _ in posterior.fields)]).tolist()
        self._parts = {
            block.name: slice(*pair) for (block, _), pair in zip(posterior.fields, pairwise(ends), strict=True)
        }
        self.start, self._sparsity = posterior.entries(lambda block: block.start), objective.sparsity()
        require(self._sparsity.keys() <= self._parts.keys(), "abs() of a parameter does not go with a parametrisation.")
        bounds = Box(posterior.entries(lambda block: block.lower), posterior.entries(lambda block: block.upper))
        metrics = {block.name: self._metric(block) for block in posterior.blocks}
        metric = posterior.entries(lambda block: metrics[block.name])
        self._smooth = Composite(self.comm, self._value, self._evaluate, metric, bounds)

    def _metric(self, block: Block) -> Array:
        """The diagonal of the L² inner product in the block's unknowns. Collective."""
        field = self._objective.simulation.components[block.name].field
        if block.name in self._parts:
            return field.volumes
        squares = global_sum(self.comm, block.map.derivative(block.start) ** 2 @ field.volumes)
        return squares if squares.all() else field.measure / np.square(block.stride)

    def _value(self, x: Array) -> float:
        try:
            value = self._posterior.likelihood.predict(self._posterior.inputs(self._posterior.split(x)))[0]
        except RangeError:
            return np.inf
        return float(value) if np.isfinite(value) else np.inf

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if (value := self._value(x)) == np.inf:
            return value, np.zeros_like(x)
        parts: Any = self._posterior.derivatives(self._posterior.split(x))
        gradients = [*(columns[:, 0] for _, columns in parts.by_fields), parts.by_parameters[:, 0]]
        return value, np.concatenate(gradients)[: len(x)]

    def stages(self) -> list[list[Regulariser]]:
        """The terms of each field's prior, for one solve after another."""
        each, step = [], None
        for block, (field, _, prior) in self._posterior.fields:
            if prior is None:
                each.append([Regulariser()])
                continue
            step = self._smooth.first_step(self.start) if step is None else step
            reached = np.clip(block.start + step[self._parts[block.name]], block.lower, block.upper)
            unknown = Transform("linear", 0.0, max(self.comm.allgather(np.abs(reached).max(initial=0.0))) or 1.0)
            each.append(list(prior.regularisers(_WithoutNoise(field, unknown, np.ones(field.size)))))
            plain = not any(own.auxiliary or own.fixed_point for own in each[-1])
            require(plain, f"minimise does not take {type(prior).__name__} as its prior. Use TotalVariation or Matern.")
        return [[own[min(k, len(own) - 1)] for own in each] for k in range(max(map(len, each), default=1))]

    def problem(self, terms: Sequence[Regulariser], x: Array) -> Composite:
        """The objective plus the priors' terms, of which concave ones give way to the convex ones that touch at x."""
        penalties, pointwise, offset = [], [], 0.0
        for (name, part), own in zip(self._parts.items(), terms, strict=True):
            own = own.majorise(x[part]) if own.majorise else own
            maps = (penalty.on(self.comm, part.stop - part.start) for penalty in own.penalties)
            penalties += [replace(p, operator=PartsMap(self.comm, p.operator, [(part, 1.0)], len(x))) for p in maps]
            offset, term = offset + own.offset, own.pointwise
            if name in self._sparsity:
                require(term is None, "The objective has abs(), and the prior a pointwise term too. Keep one of them.")
                term = AbsoluteDistance(self._sparsity[name])
            pointwise += [] if term is None else [(part, term)]
        stiffness = self._objective.stiffness(self._parts, len(x))
        return replace(
            self._smooth, penalties=penalties, pointwise=PartsFunctional(pointwise), offset=offset, stiffness=stiffness
        )


def _method(problem: Composite) -> Callable[[Composite, Array, Descent], Array]:
    if not problem.is_smooth_within_orthants:
        return minimise_by_proximal_gradients
    return minimise_by_projected_newton if problem.penalties or problem.stiffness else minimise_by_tao


def _descend(control: _Control, descent: Descent) -> Array:
    """Solve each stage. A concave one is solved again and again, until that gains less than the usual share."""
    x, history = control.start, descent.history
    for terms in control.stages():
        while history.status in (Status.RUNNING, Status.CONVERGED):
            problem, first = control.problem(terms, x), len(history.objective)
            x = _method(problem)(problem, x, descent)
            gained, reached = history.objective[first] - history.objective[-1], history.objective[-1]
            if not any(own.majorise for own in terms) or gained <= Stopping().relative * abs(
                history.objective[0] - reached
            ):
                break
    return x
