"""The way of one frame: pose its problem, solve that, and wrap the solution as a result."""

import logging
from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.frame_problem import Estimate, FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import Array, single_threaded_blas
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.summary import Clock, description, history

logger = logging.getLogger(__name__)

type Progress = Callable[[State], None]

# A misfit of more standard deviations than this is worth a warning.
_POOR_FIT = 4.0


def solve_frame(
    inverse: InverseModel,
    data: ArrayLike,
    *,
    uncertainty: bool,
    progress: Progress | None,
    resume: Callable[[FrameProblem], State | None] | None = None,
    clock: Clock | None = None,
) -> Result:
    """Reconstruct one frame, going on from the state that `resume` finds for its problem, if any. Collective."""
    clock, spread = clock or Clock(), None
    with single_threaded_blas():
        with clock.stage("calibration"):
            problem = FrameProblem(inverse, data)
        with clock.stage("solver"):
            state = inverse.settings.solver.solve(
                problem.stages, (resume and resume(problem)) or problem.start, progress
            )
            estimate = problem.estimate(state.x)
        if uncertainty:
            with clock.stage("uncertainty"):
                spread = problem.standard_deviation(state.x)
    if estimate.report["misfit_over_noise"] > _POOR_FIT and estimate.report["relative_misfit"] > 0.01:
        logger.warning(
            "The image leaves a misfit of %.0f times the noise, so the data may not fit the setup. "
            "Run `cem-fenicsx check` on them.",
            estimate.report["misfit_over_noise"],
        )
    return result_of(inverse, replace(estimate, report=history(state) | estimate.report), clock, spread)


def result_of(inverse: InverseModel, estimate: Estimate, clock: Clock, spread: Array | None = None) -> Result:
    """Wrap an estimate, and the standard deviation `spread` of its conductivity, as a result. Collective."""
    conductivity = inverse.field.function(estimate.conductivity, "conductivity")
    deviation = None if spread is None else inverse.field.function(spread, "standard_deviation")
    summary = estimate.report | description(inverse) | {"seconds": clock.seconds()}
    return Result(conductivity, summary, estimate.data, estimate.fit, deviation, gather_electrodes(inverse.model.body))
