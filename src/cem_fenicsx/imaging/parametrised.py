"""The recipe for an image that a few parameters describe."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.objects.model import ObjectModel
from cem_fenicsx.inverse.clutter import Clutter, ClutterLevels
from cem_fenicsx.inverse.few_parameters import CONDUCTING, FewParameters, fitted_parameters
from cem_fenicsx.inverse.fit import ParameterFit, fit_parameters
from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import Status

logger = logging.getLogger(__name__)

NAME = "parameters"
# Clutter takes up the mesh's error, which raises the objective by up to a quarter for shapes, regions and cosines that
# suit their data. Where it has taken the place of the image, as for 49 cosines on KIT4, it raises it 5 to 10 times.
_WORSE = 1.5


def with_parameters(problem: FrameProblem, parametrisation: FewParameters) -> Posterior:
    """A frame's posterior with the parameters in place of the pixels and of the background's drift. Collective."""
    frame, rest = problem.frame, problem.posterior.without("conductivity").holding("background")
    background = frame.simulation.conditions(rest.inputs(rest.start)).background
    unit = background * frame.correction.fit.pattern
    return rest.having(parametrisation.block(NAME, "ratio", frame.inverse.field, background, unit, power=CONDUCTING))


def fit_parametrised(
    problem: FrameProblem, parametrisation: FewParameters, progress: Callable[[Any], None] | None
) -> Estimate:
    """The image of the likeliest parameters. Collective.

    A first fit shows the gross errors. A second one counts what the parameters cannot describe as clutter, as the
    fit of outlines does, so that the covariance holds the error of the model too.
    """
    frame, solver = problem.frame, LevenbergMarquardt(stopping=problem.frame.inverse.settings.solver.stopping)
    fit = fit_parameters(with_parameters(problem, parametrisation), solver, progress=progress)
    if parametrisation.refit and fit.history.status is Status.CONVERGED and ObjectModel.suits(frame):
        fit = _refitted(frame, fit, solver) or fit
    return replace(parametrised_estimate(frame, fit), notes=tuple(solver.unused_settings()))


def _refitted(frame: CalibratedFrame, first: ParameterFit, solver: LevenbergMarquardt) -> ParameterFit | None:
    """The second fit as one more iterate of the first, or None if it does not converge or fits the data far worse."""
    clutter = Clutter(frame.likelihood.reduced(first.inputs), first.inputs, "log_ratio", frame.inverse.field)
    blocks = tuple(replace(block, prior=prior.about(block.start)) for block, prior in first.posterior.parameters)
    second = fit_parameters(
        Posterior(clutter.likelihood, blocks, first.posterior.fixed, ClutterLevels(clutter)), solver
    )
    # Its own objective weighs the data by levels that it has chosen itself, and so compares with no other.
    objective, history = Laplace.of(first.posterior.starting_at(second.posterior.start)).objective, first.history
    if second.history.status is not Status.CONVERGED or not objective <= _WORSE * history.objective[-1]:
        logger.info("The second fit is dropped: its objective is %.4g, against %.4g.", objective, history.objective[-1])
        return None
    history.record_step(objective, history.seconds[-1] + second.history.seconds[-1])
    return replace(second, history=history)


def parametrised_estimate(frame: CalibratedFrame, fit: ParameterFit) -> Estimate:
    """The image of a fit of `with_parameters`, whose background is its median. Collective."""
    block, part, estimate = fit.posterior[NAME], fit.laplace.parts[NAME], frame.estimate(fit)
    found = fitted_parameters([block], fit.laplace.covariance[part, part])
    # Without estimated levels, a misfit beyond the noise widens the covariance.
    excess = 1.0 if fit.posterior.levels else max(estimate.misfits_over_noise[0], 1.0)
    background = frame.inverse.field.median(found.images[NAME])

    def sampled(count: int, seed: int) -> np.ndarray:
        root = fit.laplace.root
        steps = excess * np.random.default_rng(seed).standard_normal((count, len(root))) @ root
        draws = [block.map(block.at(block.start + step).start) for step in steps[:, part]]
        return np.array(draws) / block.map(block.start)

    return replace(
        estimate,
        sampler=sampled,
        conductivity=found.images[NAME],
        surroundings=np.full_like(found.images[NAME], background),
        background=background,
        spread=excess * found.spreads[NAME],
        parameters=found.values,
        parameter_covariance=excess**2 * found.covariance,
    )
