"""Joins an operator and a prior into the problems that a solver takes."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.priors import Context, Prior, Regulariser
from cem_fenicsx.optim.functionals import Box, Functional, SquaredDistance
from cem_fenicsx.optim.leading import LeadingFunctional, LeadingMap
from cem_fenicsx.optim.problem import Operator, Problem
from cem_fenicsx.parallel import Array, global_sum


@dataclass(frozen=True)
class Scalars:
    """Unknowns that follow the field on the last rank, with their start and their bounds."""

    start: Array = field(default_factory=lambda: np.empty(0))
    lower: Array | float = -np.inf
    upper: Array | float = np.inf


def _joined(space: Field, scalars: Scalars, on_field: Array | float, on_scalars: Array | float) -> Array:
    """This rank's entries of a vector of all unknowns."""
    last = space.comm.rank == space.comm.size - 1
    return np.concatenate([np.full(space.size, on_field), np.full(len(scalars.start), on_scalars) if last else []])


def start_vector(
    space: Field, parametrisation: Parametrisation, prior: Prior, start: Array | None, scalars: Scalars
) -> tuple[PETSc.Vec, Box]:
    """The feasible vector of all unknowns nearest to `start`, or to the background, and their bounds."""
    box, joined = prior.bounds(parametrisation), partial(_joined, space, scalars)
    bounds = Box(joined(box.lower, scalars.lower), joined(box.upper, scalars.upper))
    values = bounds.prox(joined(parametrisation.centre if start is None else start, scalars.start))
    return PETSc.Vec().createWithArray(values, comm=space.comm), bounds


def pose(
    operator: Operator,
    space: Field,
    parametrisation: Parametrisation,
    prior: Prior,
    *,
    start: Array | None = None,
    scalars: Scalars | None = None,
    data_term: Functional | None = None,
) -> tuple[list[Problem], PETSc.Vec, dict[str, Any]]:
    """Linearise once at the `start` of the field, and let the prior weigh itself by the sensitivity there.

    Returns the stages, which are problems to solve one after another, the vector to start them from,
    and the values that the prior chose.
    """
    comm, size, scalars = space.comm, space.size, scalars or Scalars()
    x, bounds = start_vector(space, parametrisation, prior, start, scalars)
    count = x.local_size - size
    norms = operator.linearise(x).jacobian.column_norms()
    density = norms[:size] / space.volumes
    context = Context(space, parametrisation, np.maximum(density, 1e-6 * space.mean(density)))
    stages = prior.regularisers(context)
    unit = parametrisation.unit
    # A scalar moves the data as much as a twentieth of the field does, moving at random.
    reach = np.sqrt(0.05 * global_sum(comm, np.sum((norms[:size] * stages[0].scale * unit) ** 2)))
    scalar_scale = reach / norms[size:] if count else 1.0

    def problem(terms: Regulariser) -> Problem:
        penalties, pointwise, majorise = terms.penalties, terms.pointwise, terms.majorise
        if len(scalars.start):
            penalties = [replace(p, operator=LeadingMap(p.operator, size, size + count)) for p in penalties]
            pointwise = pointwise and LeadingFunctional(pointwise, size)
        return Problem(
            operator,
            penalties,
            bounds,
            pointwise,
            data_term or SquaredDistance(),
            _joined(space, scalars, unit * terms.scale, scalar_scale),
            terms.offset,
            None if majorise is None else lambda x: problem(majorise(x[:size])),
        )

    return [problem(terms) for terms in stages], x, stages[-1].report
