"""The way of one frame: pose its problem, solve that, and wrap the solution as a result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.admittivity import AdmittivityProblem
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.gas import cut_off
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.choice import choose
from cem_fenicsx.imaging.objects.description import with_regions
from cem_fenicsx.imaging.objects.following import as_previous_frame, followed, with_steady_regions
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.imaging.parametrised import fit_parametrised
from cem_fenicsx.imaging.sampler import Sampler, with_sampled_spread
from cem_fenicsx.imaging.segmentation import Surfaces
from cem_fenicsx.imaging.uneven import as_uneven
from cem_fenicsx.instrument.dry import dry_words
from cem_fenicsx.inverse.priors import Denoiser, NoPrior
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.summary import Clock, description, findings_of
from cem_fenicsx.workflow.verdict import Diagnosis
from cem_fenicsx.workflow.verdict.causes import with_causes

type Progress = Callable[[State], None]


def solve_frame(
    inverse: InverseModel,
    data: Diagnosis,
    *,
    uncertainty: bool,
    progress: Progress | None,
    resume: Callable[[FrameProblem], State | None] | None = None,
    clock: Clock | None = None,
    image: Array | None = None,
    earlier: PreviousFrame | None = None,
) -> Result:
    """Reconstruct one frame, going on from the state that `resume` finds for its problem, if any. Collective.

    In a series of outlines, `earlier` is the reading of the frame before, and the summary gets this one's.
    """
    require_solvable(inverse, data, uncertainty=uncertainty)
    clock, given = clock or Clock(), inverse.settings.parametrisation
    with single_threaded_blas():
        with clock.stage("calibration"):
            problem = FrameProblem(inverse, data.frames, image, dry=data.dry)
        if earlier and data.phasors is None:
            with clock.stage("objects"):
                estimate = followed(problem, earlier)
            if estimate and not cut_off(inverse, estimate):
                return _wrapped(data, problem, estimate, None, clock, uncertainty=uncertainty, earlier=earlier)
        with clock.stage("solver"):
            if given:
                pixels = fit_parametrised(problem, given, progress)
            else:
                pixels = problem.solve(resume and resume(problem), progress)
    return finish_frame(
        data, problem, pixels, clock, uncertainty=uncertainty, again=not (given or data.dry), earlier=earlier
    )


def require_solvable(inverse: InverseModel, data: Diagnosis, *, uncertainty: bool) -> None:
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


def finish_frame(
    data: Diagnosis,
    problem: FrameProblem,
    pixels: Estimate,
    clock: Clock,
    *,
    uncertainty: bool,
    again: bool = False,
    earlier: PreviousFrame | None = None,
) -> Result:
    """The result of a problem's solution, with the outlines, uncertainty and phases that are due. Collective.

    It may be solved `again`, if the image shows that electrodes without values are dry.
    """
    inverse, settings = problem.frame.inverse, problem.frame.inverse.settings
    given, estimate = settings.parametrisation, pixels
    with single_threaded_blas():
        with clock.stage("solver"):
            uneven = as_uneven(inverse, data.frames, pixels)
        if uneven:
            problem, pixels = uneven
            estimate = pixels
        elif settings.prior.outlines and not given:
            with clock.stage("objects"):
                estimate = choose(problem.frame, pixels, earlier)
        if again and (dry := cut_off(inverse, estimate)):
            with clock.stage("solver"):
                problem = FrameProblem(inverse, data.frames, dry=dry)
                pixels = replace(problem.solve(), notes=(dry_words(dry),))
            return finish_frame(data, problem, pixels, clock, uncertainty=uncertainty, earlier=earlier)
    return _wrapped(data, problem, estimate, pixels, clock, uncertainty=uncertainty, earlier=earlier)


def _wrapped(
    data: Diagnosis,
    problem: FrameProblem,
    estimate: Estimate,
    pixels: Estimate | None,
    clock: Clock,
    *,
    uncertainty: bool,
    earlier: PreviousFrame | None,
) -> Result:
    inverse, settings, is_complex = problem.frame.inverse, problem.frame.inverse.settings, data.phasors is not None
    with single_threaded_blas():
        handed = {}
        if earlier:
            described = with_steady_regions(inverse.field, estimate, earlier) if estimate.objects is None else estimate
            handed["carried"] = as_previous_frame(described, pixels, earlier).as_json()
            estimate = estimate if is_complex else described
        if uncertainty and estimate.sampler is None:
            with clock.stage("uncertainty"):
                estimate = problem.with_uncertainty(estimate)
        if data.phasors is not None:
            with clock.stage("admittivity"):
                estimate = AdmittivityProblem(problem.frame, estimate, data.phasors, data.at_rest).estimate()
        if uncertainty and estimate.spread is None:
            with clock.stage("uncertainty"):
                estimate = with_sampled_spread(estimate, settings.prior)
    idle = settings.without_effect(referenced=inverse.reference is not None, is_complex=is_complex)
    estimate = replace(
        estimate, spread=estimate.spread if uncertainty else None, notes=(*estimate.notes, *idle, *inverse.model._notes)
    )
    result = result_of(inverse, data, estimate, clock)
    result.summary.update(handed)
    return result


def result_of(inverse: InverseModel, data: Diagnosis, estimate: Estimate, clock: Clock) -> Result:
    """Judge an estimate, and wrap it as a result. Collective."""
    field = inverse.field
    estimate, *others = (with_regions(field, e) if e.objects is None else e for e in (estimate, *estimate.alternatives))
    estimate = with_causes(inverse, data.frames, replace(estimate, alternatives=tuple(others)))
    summary = findings_of(estimate) | data.verdict(estimate) | description(inverse) | {"seconds": clock.seconds()}
    image, around = estimate.conductivity, estimate.surroundings.real
    uneven = field.comm.allreduce(not np.allclose(around, estimate.background.real, rtol=1e-12, atol=0.0))
    return Result(
        field.function(image.real, "conductivity"),
        summary,
        estimate.data,
        estimate.fit,
        None if estimate.spread is None else field.function(estimate.spread, "standard_deviation"),
        gather_electrodes(estimate.body),
        _surfaces(estimate, field.dimension),
        field.function(around, "surroundings") if uneven else None,
        susceptivity=field.function(image.imag, "susceptivity") if np.iscomplexobj(image) else None,
        _alternatives=tuple(
            (field.gathered(other.conductivity.real), _surfaces(other, field.dimension))
            for other in estimate.alternatives
        ),
        _sampler=Sampler.of(estimate, inverse.settings.prior),
    )


def _surfaces(estimate: Estimate, dimension: int) -> Surfaces:
    objects = estimate.objects or ()
    values = [inclusion.value.real for inclusion in objects if inclusion.value is not None]
    return Surfaces.joined([(inclusion.points, inclusion.facets) for inclusion in objects], dimension, values)
