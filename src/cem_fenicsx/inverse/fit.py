"""The most probable unknowns of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.posing import Posed
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.simulation import Inputs
from cem_fenicsx.optim.fixed_point import FixedPoint
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import History, Solver, State


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of a solve.

    Attributes:
        posterior: The problem with the values found as its start, so that a later fit can go on from it.
        history: The solver's course and its status.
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
