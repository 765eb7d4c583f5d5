"""A frame of a series as the outlines of the frame before, moved. That spares the pixels and most of the search."""

from dataclasses import replace

import numpy as np

from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.objects.choice import outlined
from cem_fenicsx.imaging.objects.description import with_regions
from cem_fenicsx.imaging.objects.model import ObjectModel, outlines_of
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.imaging.objects.search import search
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.robust import huber_weights

# After so many frames the pixels are solved for again, so that a better image is not overlooked for ever.
_OLDEST = 15
# The misfit over the noise varies by a few per cent from frame to frame. A rise by this factor means something new.
_RISE = 1.2
# A value whose robust weight is below this is a gross error.
_GROSS = 0.5
# A region that was an object stays one until it is so many times fainter than a new one may be.
_FADING = 2.0


def followed(problem: FrameProblem, earlier: PreviousFrame) -> Estimate | None:
    """The image that goes on from the `earlier` one, or None if the frame needs new pixels. Collective."""
    frame, start = problem.frame, problem.frame.posterior
    low, high = frame.ratios(start)
    plain = frame.gas is None and "places" not in problem.posterior and low <= 1 <= high
    if not plain or earlier.kind not in ("objects", "smooth") or earlier.uneven or earlier.age >= _OLDEST:
        return None
    own, pixels = earlier.misfits
    model = ObjectModel(frame, start, earlier=earlier, explained=False)
    fit = model.fit(model.with_outlines(model.uniform, earlier.outlines))
    inputs = fit.fit.inputs
    if frame.likelihood.errors.loss != "squares" and huber_weights(frame.likelihood.misfit(inputs)).min() < _GROSS:
        ratio = np.exp(inputs["log_ratio"] - start.fixed.get("log_ratio", 0.0))
        start = replace(start.starting_at(fit.fit.posterior.start), fixed={**start.fixed, "ratio": ratio})
        model = ObjectModel(frame, start, earlier=earlier)
        fit = model.fit(model.with_outlines(model.uniform, fit.outlines))
    moved = frame.estimate(fit.fit)
    if moved.misfits_over_noise[0] > _RISE * own:
        return None
    best = search(model, fit)
    if len(best.outlines) != len(earlier.outlines):
        return None
    found = outlined(best, replace(moved, misfits_over_noise=(pixels,), chosen=problem.chosen))
    if found is None or found.kind != earlier.kind:
        return None
    reason = (
        f"The outlines of the frame before were moved, and leave {found.misfits_over_noise[0]:.2g} times the noise."
    )
    return replace(found, pixels=None, reason=reason)


def with_steady_regions(field: Field, estimate: Estimate, earlier: PreviousFrame) -> Estimate:
    """An image with its regions as objects, in the `earlier` order. One that fades is kept longer. Collective."""
    objects = with_regions(field, estimate).objects or ()
    if len(objects) < len(earlier.places):
        fainter = with_regions(field, estimate, _FADING).objects or ()
        objects = fainter if len(objects) < len(fainter) <= len(earlier.places) else objects
    return replace(estimate, objects=earlier.in_order(objects))


def as_previous_frame(estimate: Estimate, pixels: Estimate | None, earlier: PreviousFrame) -> PreviousFrame:
    """The outlines of one frame, kept as the start for the next. It has no `pixels` if it was `followed`."""
    assert estimate.solution is not None
    posterior = estimate.solution.posterior
    # Pixels that are an alternative must be solved for in the next frame too.
    rivalled = any(other.kind == "piecewise-constant" for other in estimate.alternatives)
    return PreviousFrame(
        kind=estimate.kind,
        outlines=outlines_of(posterior) if "outlines" in posterior else (),
        uneven="waves" in posterior,
        places=[(each.conductive, each.centre.tolist()) for each in estimate.objects or ()],
        misfits=[float(each.misfits_over_noise[0]) for each in (estimate, pixels)] if pixels else earlier.misfits,
        age=_OLDEST * rivalled if pixels else earlier.age + 1,
    )
