"""The most probable unknowns of a posterior, which is first posed as problems for the solvers of `optim`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.likelihood import Inputs
from cem_fenicsx.inverse.posterior import Posterior, Values
from cem_fenicsx.inverse.priors import Context, Regulariser
from cem_fenicsx.optim.functionals import AbsoluteDistance, Box, GroupNorm, PartsFunctional, SquaredDistance
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.maps import PartsMap
from cem_fenicsx.optim.other_solvers import FixedPoint
from cem_fenicsx.optim.outer import History, Solver, State
from cem_fenicsx.optim.problem import Embedded, Penalty, Problem, padded
from cem_fenicsx.runtime.parallel import global_sum


@dataclass(frozen=True, eq=False)
class Posed:
    """A posterior as problems for a solver.

    Attributes:
        stages: The problems, of which each starts from the solution of the last.
        start: The vector of the posterior's start.
        chosen: The values that the first field's prior chose for itself.
        seen: Which of this rank's entries of a vector are the posterior's. The others are the priors' own fields.
    """

    posterior: Posterior
    stages: list[Problem]
    start: PETSc.Vec
    chosen: dict[str, Any]
    seen: np.ndarray

    def vector(self, values: Values) -> PETSc.Vec:
        """The solvers' vector for the values of all blocks, with the priors' own fields at 0."""
        entries = padded(self.posterior.entries(lambda block: values[block.name]), self.seen)
        return PETSc.Vec().createWithArray(entries, comm=self.posterior.comm)

    def values(self, x: PETSc.Vec) -> dict[str, np.ndarray]:
        """The values of all blocks in such a vector."""
        return self.posterior.values(Embedded(self.posterior, self.seen).shortened(x))

    def reached(self, fit: "Fit") -> PETSc.Vec:
        """The vector at which a fit has ended. Only a solver's state holds the priors' own fields."""
        return fit.history.x if isinstance(fit.history, State) else self.vector(fit.posterior.start)


def pose(posterior: Posterior) -> Posed:
    """Linearise once at the start, and let each field's prior weigh itself by the sensitivity there. Collective."""
    comm, x = posterior.comm, posterior.vector(posterior.start)
    norms = posterior.linearise(x).jacobian.column_norms()
    ends = np.cumsum([0, *(len(block.start) for block, _ in posterior.fields)]).tolist()
    parts, contexts, stages = [slice(*pair) for pair in pairwise(ends)], [], []
    for part, (_, (field, parametrisation, prior)) in zip(parts, posterior.fields, strict=True):
        assert prior is not None
        density = field.density(norms[part])
        contexts.append(Context(field, parametrisation, np.maximum(density, 1e-6 * field.mean(density))))
        stages.append(prior.regularisers(contexts[-1]))
    units = [context.parametrisation.unit for context in contexts]
    # A parameter moves the data as much as a twentieth of the first field does, moving at random.
    reach = np.sqrt(0.05 * global_sum(comm, np.sum((norms[parts[0]] * stages[0][0].scale * units[0]) ** 2)))
    # A prior's own fields follow its field in the solvers' vector.
    widths = [context.field.size * (1 + len(own[0].auxiliary)) for context, own in zip(contexts, stages, strict=True)]
    spans = [slice(*pair) for pair in pairwise(np.cumsum([0, *widths]).tolist())]
    parts = [slice(span.start, span.start + context.field.size) for span, context in zip(spans, contexts, strict=True)]
    seen, extended = np.ones(spans[-1].stop + x.local_size - ends[-1], bool), any(own[0].auxiliary for own in stages)
    for part, span in zip(parts, spans, strict=True):
        seen[part.stop : span.stop] = False
    operator = Embedded(posterior, seen) if extended else posterior
    lower, upper = posterior.entries(lambda block: block.lower), posterior.entries(lambda block: block.upper)
    bounds = Box(padded(lower, seen, -np.inf), padded(upper, seen, np.inf))
    data_term = AbsoluteDistance() if posterior.likelihood.errors.loss == "absolute" else SquaredDistance()
    one_input = len({block.input for block, _ in posterior.fields}) == 1
    shares = [context.typical_sensitivity / contexts[0].typical_sensitivity for context in contexts]

    def problem(terms: Sequence[Regulariser]) -> Problem:
        def majorise(x: np.ndarray) -> Problem:
            return problem([own.majorise(x[part]) if own.majorise else own for part, own in placed])

        placed, scale = list(zip(parts, terms, strict=True)), np.empty(len(seen))
        scale[spans[-1].stop :], penalties = reach / norms[ends[-1] :], []
        for (part, own), span, unit in zip(placed, spans, units, strict=True):
            scale[part], scale[part.stop : span.stop] = (
                unit * own.scale,
                np.repeat(own.auxiliary, part.stop - part.start),
            )
            penalties += [(p.on(comm, span.stop - span.start), [(span, 1.0)]) for p in own.penalties]
        if len(terms) > 1 and one_input and all(_is_total_variation(own) for own in terms):
            penalties = [(_joint(penalties[0][0], len(terms)), list(zip(parts, shares, strict=True)))]
        if len(posterior.blocks) == 1 and not extended:
            wrapped, pointwise = [p for p, _ in penalties], terms[0].pointwise
        else:
            wrapped = [replace(p, operator=PartsMap(comm, p.operator, on, len(seen))) for p, on in penalties]
            functionals = [(part, own.pointwise) for part, own in placed if own.pointwise]
            pointwise = PartsFunctional(functionals) if functionals else None
        offset, concave = sum(own.offset for own in terms), any(own.majorise for own in terms)
        tangent, fixed_point = majorise if concave else None, any(own.fixed_point for own in terms)
        return Problem(operator, wrapped, bounds, pointwise, data_term, scale, offset, tangent, fixed_point)

    count = max(map(len, stages))
    problems = [problem([own[min(k, len(own) - 1)] for own in stages]) for k in range(count)]
    start = PETSc.Vec().createWithArray(padded(x.array_r, seen), comm=comm)
    return Posed(posterior, problems, start, stages[0][-1].report, seen)


def _is_total_variation(terms: Regulariser) -> bool:
    return len(terms.penalties) == 1 and type(terms.penalties[0].functional) is GroupNorm and not terms.auxiliary


def _joint(first: Any, count: int) -> Penalty:
    """The total variation ∫ α (Σ_k share_k² |∇x_k|²)^½ dx of the parts of one input, with the first one's α.

    An edge of one part then costs less where another has one, and no more than alone elsewhere.
    """
    return Penalty(replace(first.functional, components=count * first.functional.components), first.operator)


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of a solve.

    Attributes:
        posterior: The problem with the values found as its start, so that a later fit can go on from it.
        history: The solver's iterates and its status.
    """

    posterior: Posterior
    history: History

    @property
    def inputs(self) -> Inputs:
        """The simulation's inputs for the values found."""
        return self.posterior.inputs(self.posterior.start)


@dataclass(frozen=True, eq=False)
class ParameterFit(Fit):
    """The fit of parameters alone, whose `laplace` holds their covariance and the evidence."""

    laplace: Laplace


def fit_fields(
    posed: Posed, solver: Solver, start: State | None = None, progress: Callable[[State], None] | None = None
) -> Fit:
    """Minimise a posterior with fields, from its start or from a state of the solver. Collective."""
    solver = FixedPoint.in_place_of(solver) if posed.stages[-1].fixed_point else solver
    state = solver.solve(posed.stages, start or posed.start, progress)
    return Fit(posed.posterior.starting_at(posed.values(state.x)), state)


def fit_parameters(
    start: Posterior | Laplace,
    solver: LevenbergMarquardt,
    rival: float = np.inf,
    progress: Callable[[History], None] | None = None,
) -> ParameterFit:
    """Minimise a posterior without fields, but give up once its `Laplace.cost` cannot beat a rival's. Collective."""

    def hopeless(model: Laplace, iteration: int) -> bool:
        # The first two models are far from the minimum, and promise less than they gain.
        return model.cost - 1.5 * model.quadratic.newton[1] - 10 * (iteration < 2) > rival

    model, history = solver.solve(start if isinstance(start, Laplace) else Laplace.of(start), hopeless, progress)
    if model.quadratic.newton[1] > 2:
        # The levels have counted on a step that is not taken.
        model = min(model, model.renewed(1e12), key=lambda each: each.cost)
    return ParameterFit(model.posterior, history, model)
