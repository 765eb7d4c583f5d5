"""The recipe for an image that a few parameters describe."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.objects.model import ObjectModel
from cem_fenicsx.inverse.clutter import Clutter, ClutterLevels
from cem_fenicsx.inverse.few_parameters import CONDUCTING, FewParameters
from cem_fenicsx.inverse.fit import ParameterFit, fit_parameters
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt

NAME = "parameters"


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

    A first fit shows the gross errors. The second one counts what the parameters cannot describe as clutter, as the
    fit of outlines does, so that the covariance holds the error of the model too.
    """
    frame, solver = problem.frame, LevenbergMarquardt(stopping=problem.frame.inverse.settings.solver.stopping)
    first = fit_parameters(with_parameters(problem, parametrisation), solver, progress=progress)
    if not ObjectModel.suits(frame):
        return parametrised_estimate(frame, first)
    likelihood = frame.likelihood.reduced(first.inputs)
    clutter = Clutter(likelihood, first.inputs, "log_ratio", frame.inverse.field)
    blocks = tuple(replace(block, prior=prior.about(block.start)) for block, prior in first.posterior.parameters)
    second = fit_parameters(
        Posterior(clutter.likelihood, blocks, first.posterior.fixed, ClutterLevels(clutter)), solver
    )
    return parametrised_estimate(frame, replace(second, history=first.history))


def parametrised_estimate(frame: CalibratedFrame, fit: ParameterFit) -> Estimate:
    """The image of a fit of `with_parameters`, whose background is its median. Collective."""
    found, estimate = FewParameters.found(fit.laplace, NAME), frame.estimate(fit)
    # Without estimated levels, a misfit beyond the noise widens the covariance.
    excess = 1.0 if fit.posterior.levels else max(estimate.misfits_over_noise[0], 1.0)
    background = frame.inverse.field.median(found.image)

    def sampled(count: int, seed: int) -> np.ndarray:
        block, root = fit.posterior[NAME], fit.laplace.root
        steps = excess * np.random.default_rng(seed).standard_normal((count, len(root))) @ root
        draws = [block.map(block.at(block.start + step).start) for step in steps[:, fit.laplace.parts[NAME]]]
        return np.array(draws) / block.map(block.start)

    return replace(
        estimate,
        sampler=sampled,
        conductivity=found.image,
        surroundings=np.full_like(found.image, background),
        background=background,
        spread=excess * found.spread,
        parameters=found.values,
        parameter_covariance=excess**2 * found.covariance,
    )
