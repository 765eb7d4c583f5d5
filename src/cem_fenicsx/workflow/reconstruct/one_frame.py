"""The way of one frame: pose its problem, solve that, and wrap the solution as a result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.admittivity.estimate import AdmittivityProblem, ComplexEstimate
from cem_fenicsx.imaging.frame_problem import Estimate, FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.backdrop import backdrop_of
from cem_fenicsx.imaging.objects.choice import choose, with_regions
from cem_fenicsx.inverse.priors import Auto
from cem_fenicsx.optim.outer import State, Status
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
            problem = FrameProblem(inverse, data.frames, backdrop_of(inverse))
        with clock.stage("solver"):
            state = inverse.settings.solver.solve(
                problem.stages, (resume and resume(problem)) or problem.start, progress
            )
        if isinstance(inverse.settings.prior, Auto):
            with clock.stage("objects"):
                estimate = choose(inverse, problem, state.x, converged=state.status is Status.CONVERGED)
        else:
            estimate = problem.estimate(state.x)
        if uncertainty:
            with clock.stage("uncertainty"):
                spread = problem.standard_deviation(state.x) if estimate.spread is None else estimate.spread
        if data.phasors is not None:
            with clock.stage("admittivity"):
                model = problem.misfit.model
                estimate = AdmittivityProblem(inverse, model, estimate, data.phasors, data.at_rest).estimate()
    return result_of(inverse, data, replace(estimate, report=history(state) | estimate.report), clock, spread)


def result_of(
    inverse: InverseModel, data: Admitted, estimate: Estimate, clock: Clock, spread: Array | None = None
) -> Result:
    """Judge an estimate, and wrap it and its conductivity's standard deviation `spread` as a result. Collective."""
    estimate = estimate if estimate.surfaces else with_regions(inverse.field, estimate)
    conductivity = inverse.field.function(estimate.conductivity, "conductivity")
    deviation = None if spread is None else inverse.field.function(spread, "standard_deviation")
    summary = estimate.report | data.verdict(estimate) | description(inverse) | {"seconds": clock.seconds()}
    electrodes, uneven = gather_electrodes(estimate.body or inverse.model.body), None
    around = estimate.surroundings
    if around is not None and inverse.model.comm.allreduce(bool(np.any(around != estimate.report["background"]))):
        uneven = inverse.field.function(around, "surroundings")
    imaginary = None
    if isinstance(estimate, ComplexEstimate):
        imaginary = inverse.field.function(estimate.susceptivity, "susceptivity")
    arrays = estimate.data, estimate.fit
    return Result(
        conductivity, summary, *arrays, deviation, electrodes, estimate.surfaces, uneven, susceptivity=imaginary
    )
