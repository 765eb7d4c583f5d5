"""The recipe of `reconstruct` and `sweep`: from an examined frame to its image, its objects and their uncertainty."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.admittivity import AdmittivityProblem
from cem_fenicsx.imaging.causes import with_causes
from cem_fenicsx.imaging.estimate import Estimate, with_sampled_spread
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.choice import choose
from cem_fenicsx.imaging.objects.description import with_regions
from cem_fenicsx.imaging.objects.following import as_previous_frame, followed, with_steady_regions
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.imaging.parametrised import fit_parametrised
from cem_fenicsx.instrument.dry import GAS, dry_finding, idle_electrodes, spanned_nodes
from cem_fenicsx.instrument.frames import Examined
from cem_fenicsx.inverse.priors import Auto, Denoiser, NoPrior, TotalVariation
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.clock import Clock
from cem_fenicsx.runtime.parallel import single_threaded_blas

type Progress = Callable[[State], None]

# In units of the noise. A right model leaves 1 ± 1/√(2n) for n values, so this is five deviations more for 50.
_UNEXPLAINED = 1.5


def first_fit(problem: FrameProblem, start: State | None = None, progress: Progress | None = None) -> Estimate:
    """The image of pixels that the solver finds from a state, or else that of the settings' parametrisation."""
    if parametrisation := problem.frame.inverse.settings.parametrisation:
        return fit_parametrised(problem, parametrisation, progress)
    return problem.solve(start, progress)


def nonlinear_image(
    experiment: Experiment,
    examined: Examined,
    clock: Clock,
    *,
    uncertainty: bool,
    solve: Callable[[FrameProblem], Estimate] = first_fit,
    start: Array | None = None,
    posed: FrameProblem | None = None,
    earlier: PreviousFrame | None = None,
) -> Estimate:
    """The image of one frame. Collective.

    Args:
        uncertainty: Whether to give the image a standard deviation.
        solve: Gives the first fit of the problem, and may take it from a checkpoint or from the user's solver.
        start: The conductivity at this rank's dofs from which that fit starts.
        posed: The problem, if the user has posed and solved it.
        earlier: In a series of outlines, what the frame before has handed on.
    """
    inverse, settings, is_complex = experiment.inverse, experiment.settings, examined.phasors is not None
    require_solvable(inverse, examined, uncertainty=uncertainty)
    with single_threaded_blas():
        # The instrument's unknowns, the noise and the weight of the prior.
        with clock.stage("calibration"):
            problem = posed or experiment.problem(examined, start)

        # In a series, the outlines of the frame before may fit this one too.
        pixels = estimate = None
        if earlier and not is_complex:
            with clock.stage("objects"):
                estimate = followed(problem, earlier)

        # Otherwise pixels come first, and the data then choose among those, outlines and a smooth body.
        if estimate is None or _under_gas(inverse, estimate):
            with clock.stage("solver"):
                pixels = solve(problem)
                uneven = _as_uneven(inverse, examined.frames, pixels)
                problem, pixels = uneven or (problem, pixels)
            estimate = pixels
            if settings.prior.outlines and not (uneven or settings.parametrisation):
                with clock.stage("objects"):
                    estimate = choose(problem.frame, pixels, earlier)

        # If the image has gas before electrodes without values, they are dry, and the frame starts again with that.
        if not (examined.dry or posed or settings.parametrisation) and (dry := _under_gas(inverse, estimate)):
            examined = replace(examined, findings=(*examined.findings, dry_finding(dry)))
            estimate = nonlinear_image(experiment, examined, clock, uncertainty=uncertainty, earlier=earlier)
            return replace(estimate, notes=(dry_finding(dry).text, *estimate.notes))

        carried = None
        if earlier:
            steady = with_steady_regions(inverse.field, estimate, earlier) if estimate.objects is None else estimate
            carried, estimate = as_previous_frame(steady, pixels, earlier).as_json(), estimate if is_complex else steady
        if uncertainty and estimate.sampler is None:
            with clock.stage("uncertainty"):
                estimate = problem.with_uncertainty(estimate)
        if examined.phasors is not None:
            at_rest = experiment.reference.phasors if experiment.reference else None
            with clock.stage("admittivity"):
                estimate = AdmittivityProblem(problem.frame, estimate, examined.phasors, at_rest).estimate()
        if uncertainty and estimate.spread is None:
            with clock.stage("uncertainty"):
                estimate = with_sampled_spread(estimate, settings.prior)

        # The table of objects, and notes on those that only make up for the model.
        estimate, *others = (
            with_regions(inverse.field, each) if each.objects is None else each
            for each in (estimate, *estimate.alternatives)
        )
        idle = settings.without_effect(referenced=experiment.reference is not None, is_complex=is_complex)
        notes, spread = (*estimate.notes, *idle, *inverse.model._notes), estimate.spread if uncertainty else None
        estimate = replace(estimate, alternatives=tuple(others), notes=notes, spread=spread, carried=carried)
        return with_causes(inverse, examined.frames, estimate)


def require_solvable(inverse: InverseModel, data: Examined, *, uncertainty: bool) -> None:
    """Refuse settings that have no meaning together, or for these data."""
    settings, is_complex = inverse.settings, data.phasors is not None
    given = settings.parametrisation
    require(
        inverse.dense or given or not uncertainty,
        "The uncertainty needs the dense Jacobian. Set dense_jacobian = true.",
    )
    require(
        inverse.model.homogeneous or not is_complex,
        "Under this form the phase that all values share cannot be told from the image's. Image their real part.",
    )
    require(
        not (uncertainty and isinstance(settings.prior, Denoiser | NoPrior)),
        "The uncertainty needs a prior with a density, such as Matern. A denoiser has none.",
    )
    require(not (given and is_complex), "A parametrisation gives a real conductivity. Pass the data's real part.")


def _as_uneven(inverse: InverseModel, data: ArrayLike, pixels: Estimate) -> tuple[FrameProblem, Estimate] | None:
    """The problem and the image under total variation, if the automatic prior's `pixels` miss the data. Collective.

    This applies where neither a contact nor a reference takes up what surrounds each electrode, such as a tree's ribs
    and the depth of its nails. Outlines would break apart and grow spikes to explain that.
    """
    settings, prior, noise = inverse.settings, inverse.settings.prior, inverse.settings.noise
    if inverse.model.body.has_contacts or inverse.reference is not None or settings.parametrisation:
        return None
    kept = {name: getattr(prior, name) for name in ("lower", "upper", "susceptivity")}
    if not isinstance(prior, Auto) or not prior.outlines or (left := pixels.misfits_over_noise[0]) < _UNEXPLAINED:
        return None
    reason = f"A few objects leave {left:.2g} times the noise, so the body is imaged as uneven, by total variation."
    reason += " That has its own weight, and no sparsity."
    if not noise.given and noise.model_error == 1:
        # The weight of the prior follows the errors, and would be too low for those of this model.
        noise = replace(noise, model_error=left)
    problem = FrameProblem(
        InverseModel(inverse.model, replace(settings, prior=TotalVariation(**kept), noise=noise)), data
    )
    found = problem.solve()
    # The image is judged against the errors that were expected before it, and not against those that it has shown.
    misfits = (pixels.whitenings[0].misfit(found.fit - found.data),)
    found = replace(found, whitenings=pixels.whitenings, misfits_over_noise=misfits)
    return problem, replace(found, kind="piecewise-constant", reason=reason)


def _under_gas(inverse: InverseModel, estimate: Estimate) -> tuple[int, ...]:
    """The electrodes without values, from 0, before which an image has mostly gas. Collective."""
    model, comm = inverse.model, inverse.field.comm
    idle = idle_electrodes(model.protocol, np.isfinite(estimate.data))
    if len(idle) < 2 or inverse.reference is None or not model.body.has_contacts:
        return ()
    contrast = np.concatenate(comm.allgather(1 - 2 / (1 + estimate.conductivity / estimate.surroundings)))
    points, electrodes = np.concatenate(comm.allgather(inverse.field.points)), comm.bcast(gather_electrodes(model.body))
    groups = spanned_nodes(electrodes, idle, points)
    return tuple(sorted(k for group, nodes in groups.items() if contrast[nodes].mean() < GAS for k in group))
