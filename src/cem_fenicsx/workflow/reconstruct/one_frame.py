"""The way of one frame: pose its problem, solve that, and wrap the solution as a result."""

from collections.abc import Callable
from dataclasses import replace

from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.frame_problem import Estimate, FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.optim.outer import State
from cem_fenicsx.parallel import Array, single_threaded_blas
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.summary import Clock, description, history
from cem_fenicsx.workflow.verdict import Admitted

type Progress = Callable[[State], None]


def solve_frame(
    inverse: InverseModel,
    data: Admitted,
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
            problem = FrameProblem(inverse, data.frames)
        with clock.stage("solver"):
            state = inverse.settings.solver.solve(
                problem.stages, (resume and resume(problem)) or problem.start, progress
            )
            estimate = problem.estimate(state.x)
        if uncertainty:
            with clock.stage("uncertainty"):
                spread = problem.standard_deviation(state.x)
    return result_of(inverse, data, replace(estimate, report=history(state) | estimate.report), clock, spread)


def result_of(
    inverse: InverseModel, data: Admitted, estimate: Estimate, clock: Clock, spread: Array | None = None
) -> Result:
    """Judge an estimate, and wrap it and its conductivity's standard deviation `spread` as a result. Collective."""
    conductivity = inverse.field.function(estimate.conductivity, "conductivity")
    deviation = None if spread is None else inverse.field.function(spread, "standard_deviation")
    summary = estimate.report | data.verdict(estimate) | description(inverse) | {"seconds": clock.seconds()}
    return Result(conductivity, summary, estimate.data, estimate.fit, deviation, gather_electrodes(inverse.model.body))
