"""The choice among outlined objects, a piecewise constant body and a smooth one."""

import logging
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.estimate import MOST_ALTERNATIVES, Estimate, Inclusion
from cem_fenicsx.imaging.objects.description import (
    close_rivals,
    covering,
    describe_outlines,
    difference,
    log_ratio,
    sampled,
    with_regions,
)
from cem_fenicsx.imaging.objects.model import CLOSE, ObjectFit, ObjectModel
from cem_fenicsx.imaging.objects.outline import Outline
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.imaging.objects.regions import regions
from cem_fenicsx.imaging.objects.search import least_seen, search, softened
from cem_fenicsx.imaging.objects.strength import (
    WIDTH,
    RelaxedPosterior,
    strong_or_faint,
    with_capped_contrasts,
    with_solids,
)
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.likelihood import Inputs
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.runtime.parallel import on_root

logger = logging.getLogger(__name__)

# An object whose contrast is surely beyond this has a sharp edge.
_SHARP = 0.7
# A smooth body that trails the objects by this much has nothing to add to them.
_FAR = 100.0
# A background must vary by this much in log σ to be shown as uneven.
_VISIBLE = 0.05
# Outlines explain the data if they leave no more than so many times the misfit of the pixels, or the noise.
_WORSE = 2.5
# Pixels are kept if what outlines leave unexplained takes a field of this root mean square in log σ.
_STRAY = 0.15
# In a series such limits give way by this factor, in favour of the kind of the frame before.
_LEEWAY = 1.25
# Pixels are an alternative if they fit so many times better and show other objects, or by the second factor whatever
# they show. They absorb errors of the model too, which on KIT4 gains them up to 2.7.
_BETTER, _MUCH_BETTER = 2.25, 3.0
# A misfit below this share of the noise says nothing against outlines.
_NOTICED = 0.5


def choose(frame: CalibratedFrame, pixels: Estimate, earlier: PreviousFrame | None = None) -> Estimate:
    """The image of the kind that suits the data, given their pixels and the frame before. Collective."""
    assert pixels.solution is not None
    field, start = frame.inverse.field, pixels.solution.posterior
    if pixels.history.status is not Status.CONVERGED:
        return as_pixels(pixels, "No outlines were fitted, since the first image did not converge.")
    if frame.gas is not None:
        return as_pixels(pixels, "No outlines were fitted, since gas covers a part of the wall.")
    if not ObjectModel.suits(frame):
        return as_pixels(pixels, "No outlines were fitted, since there are too many electrodes and values.", warn=True)
    image = np.log(pixels.conductivity / pixels.surroundings)
    if "background" in frame.posterior and "background" not in start:
        # The pixels have taken up the drift of the background, which outlines cannot.
        drift, start = field.median(image), start.holding("conductivity")
        start = replace(start, fixed={**start.fixed, "ratio": start.fixed["ratio"] / np.exp(drift)})
        start, image = start.having(frame.posterior["background"].at(drift)), image - drift
    low, high = frame.ratios(start)
    if not low <= 1 <= high:
        return as_pixels(pixels, "No outlines were fitted, since the bounds exclude the background.", warn=True)
    model = ObjectModel(frame, start, pixels.history.seconds[-1], earlier=earlier)
    best = search(model, model.with_outlines(model.uniform, _seeds(field, image)))
    if earlier and earlier.outlines and earlier.odds_against(best.outlines):
        around = model.with_waves(model.uniform) if earlier.uneven else model.uniform
        best = min(best, search(model, model.with_outlines(around, earlier.outlines)), key=lambda fit: fit.score)
    if found := outlined(best, pixels):
        return _beside_pixels(field, found, pixels)
    # This puts the electrodes back where the pixels had them.
    frame.likelihood.predict(pixels.solution.inputs)
    return as_pixels(pixels, "Neither outlines nor a smooth body explain the data.")


def _beside_pixels(field: Field, found: Estimate, pixels: Estimate) -> Estimate:
    """The estimate with the pixels as its first alternative, and ranges that cover them, if they fit much better."""
    left, usual = found.misfits_over_noise[0], pixels.misfits_over_noise[0]
    if left < max(_BETTER * usual, _NOTICED):
        return found
    words = f"Pixels fit the data {left / usual:.2g} times better, so the body may have a shape that outlines lack."
    other = with_regions(field, replace(pixels, kind="piecewise-constant", reason=words))
    # In 3D the pixels break even one ball into several regions.
    differs = field.dimension == 2 and found.objects and difference(found.objects, other.objects or ())
    if left < _MUCH_BETTER * usual and not differs:
        return found
    drawn = []
    for region in other.objects or ():
        near = np.linalg.norm(field.points - region.centre, axis=1) < region.size ** (1 / field.dimension) / 2
        values = np.concatenate(field.comm.allgather(pixels.conductivity[near]))
        peak = np.sort(values)[-1:] if region.conductive else np.sort(values)[:1]
        drawn.append(replace(region, sizes=(region.size, region.size), extremes=peak))
    objects = found.objects and covering(found.objects, drawn)
    return replace(found, objects=objects, alternatives=(other, *found.alternatives)[:MOST_ALTERNATIVES])


def as_pixels(pixels: Estimate, reason: str, *, warn: bool = False) -> Estimate:
    """An image of pixels as the kind that was chosen, for a reason that may also be a warning."""
    return replace(pixels, kind="piecewise-constant", reason=reason, notes=(*pixels.notes, *[reason] * warn))


def outlined(objects: ObjectFit, before: Estimate, *, rivals: bool = True) -> Estimate | None:
    """The image of some fitted objects or of their smooth `rivals`, if one explains the data. Collective.

    That is measured against the misfit of the real part of an image that came `before`.
    """
    model, field, frame = objects.model, objects.model.field, objects.model.frame
    allowed = _WORSE * max(before.misfits_over_noise[0], 1.0)

    def misfit(inputs: Inputs) -> float:
        return max(frame.estimate(objects.fit, inputs).misfits_over_noise)

    explained = misfit(objects.fit.inputs) < allowed
    objects = strong_or_faint(objects)
    free, lead = _among_smooth(objects, explained=explained) if rivals or not explained else (objects, None)
    if free.history.status is Status.ITERATIONS:
        free = model.fit(free.fit.posterior, final=True)
    smooth = free.smooth
    held = free if smooth else with_solids(free)
    shown = free.fit.posterior if smooth else with_capped_contrasts(free, held)
    inputs, stray = shown.inputs(shown.start), np.zeros(field.size)
    if misfit(inputs) > allowed:
        stray = model.clutter.least(inputs, (0.7 * allowed) ** 2 * frame.likelihood.errors.used.sum())
    image = _bounded(inputs["log_ratio"] + stray, frame, shown)
    found = frame.estimate(free.fit, {**inputs, "log_ratio": image})
    left, strayed = max(found.misfits_over_noise), np.sqrt(field.mean(np.abs(stray) ** 2))
    logger.debug("A stray field of %.2g leaves %.2g times the noise.", strayed, left)
    leeway = {None: 1.0, "piecewise-constant": 1 / _LEEWAY}.get(model.earlier.kind, _LEEWAY)
    if strayed > leeway * _STRAY or left > leeway * 1.5 * allowed:
        return None
    # The waves can raise the whole body while the background falls, so that only both together mean anything.
    level = float(np.exp(_commonest(field, free.waves.real, skewed=smooth))) if "background" in shown else 1.0
    found = replace(found, background=level * found.background, history=model.history(free), chosen=before.chosen)
    found = replace(found, kind="smooth" if smooth else "objects", pixels=before.pixels or before.history)
    if found.kind == before.kind:
        reason = before.reason
    elif smooth:
        reason = f"A smooth body has more evidence than objects with edges, by {lead or 0:.0f} in its logarithm."
    else:
        usual = before.misfits_over_noise[0]
        reason = f"Outlines explain the data: they leave {left:.2g} times the noise, and pixels {usual:.2g}."
    found = replace(
        found, reason=reason, surroundings=found.surroundings * (level if smooth else np.exp(free.waves + stray))
    )
    if not smooth:
        found = replace(found, objects=model.earlier.in_order(_described(free, held, found.surroundings)))
        found = found if found.objects else replace(found, least_seen=least_seen(free))
    found = _with_rivals(found, free, shown)
    return found if smooth else _within_bounds(found, frame.inverse.settings.prior)


def _commonest(field: Field, values: Array, *, skewed: bool) -> float:
    """The mean of a field or, if it may be `skewed` as by a plume, its mode by Pearson's rule. Collective."""
    mean, every = field.mean(values), np.concatenate(field.comm.allgather(values))
    return float(np.clip(mean - 3 * (mean - field.median(values)), every.min(), every.max())) if skewed else mean


def _described(free: ObjectFit, held: ObjectFit, around: np.ndarray, width: float = WIDTH) -> tuple[Inclusion, ...]:
    """The objects of a free fit, in the shapes that they have in the fit `with_solids`."""
    field, rows = free.model.field, list(zip(held.outlines, RelaxedPosterior(free), free.angle_spreads, strict=True))
    mesh: Any = gather_mesh(field.space.mesh)
    around, rows = field.gathered(around), [row for row in rows if not row[0].soft]
    return on_root(field.comm, lambda: describe_outlines(mesh, around, rows, free.model.cell, width))


def _with_rivals(found: Estimate, free: ObjectFit, shown: Posterior) -> Estimate:
    """The estimate of a fit with its alternatives, and with ranges and samples that cover its close rivals."""
    fits, objects = close_rivals(free), found.objects
    alternatives: list[Estimate] = []
    for fit in fits:
        lag, image = max(fit.score - free.score, 0.0), log_ratio(fit.fit.posterior) - log_ratio(shown)
        other = replace(found, conductivity=found.conductivity * np.exp(image), kind="smooth", objects=None)
        if fit.smooth:
            words = "" if free.smooth else "The body may vary smoothly, without edges."
        else:
            other = replace(other, kind="objects", objects=_described(fit, fit, found.surroundings))
            assert other.objects is not None
            words = "The body may hold objects with edges."
            if found.objects is not None and objects is not None:
                words = difference(found.objects, other.objects)
                # Less of a rival that trails lies within the 95 %.
                objects = covering(objects, _described(fit, fit, found.surroundings, WIDTH * np.sqrt(1 - lag / CLOSE)))
        if words and words not in [entry.reason for entry in alternatives]:
            alternatives.append(replace(other, reason=words))
    free.model.tried.clear()
    sampler = partial(sampled, [free, *fits], shown)
    return replace(found, objects=objects, alternatives=tuple(alternatives[:MOST_ALTERNATIVES]), sampler=sampler)


def _within_bounds(found: Estimate, prior: Prior) -> Estimate:
    if np.iscomplexobj(found.conductivity):
        return found
    # The nodes keep the values that were fitted, so that the image gives its data again.
    found = replace(found, conductivity=np.clip(found.conductivity, *prior.limits(found.background)))
    return found.within((float(prior.lower or 0.0), prior.upper if isinstance(prior.upper, Real) else np.inf, 0.0, 0.0))


def _bounded(image: np.ndarray, frame: CalibratedFrame, posterior: Posterior) -> np.ndarray:
    """log(σ/σ₀) with its real part within the bounds of the user."""
    with np.errstate(divide="ignore"):
        low, high = np.log(frame.ratios(posterior))
    ceiling = high + np.log(frame.correction.fit.pattern) * (frame.inverse.settings.prior.upper == "background")
    return image + (np.clip(image.real, low, ceiling) - image.real)


def _among_smooth(fit: ObjectFit, *, explained: bool) -> tuple[ObjectFit, float | None]:
    """The best of a fit and of its smooth rivals and, if one of those wins, its lead in the logarithm of the evidence.

    Unless the fit has `explained` the data, objects in an uneven background are among the rivals.
    """
    model, field, (estimates, spreads) = fit.model, fit.model.field, fit.contrasts
    if explained and (estimates - 2 * spreads > np.log(_SHARP)).any():
        return fit, None
    rivals = [((bumps := softened(fit)).score, bumps)] if fit.outlines else []
    best, uneven = min([fit.score, *(cost for cost, _ in rivals)]), model.with_waves(model.uniform)
    smooth = model.fit(uneven, best + _FAR * (not explained))
    logger.debug("Objects have the score %.1f, and a smooth body %.1f.", fit.score, smooth.score)
    heights = np.concatenate(field.comm.allgather(smooth.waves))
    if max(np.ptp(heights.real), np.ptp(heights.imag)) > _VISIBLE:
        rivals.append((smooth.score, smooth))
        if smooth.score < fit.score + _FAR * (not explained) and best >= min(fit.score, smooth.score):
            hills = _seeds(field, smooth.waves.real - field.mean(smooth.waves.real), whatever_height=True)
            for outlines in (fit.outlines, hills):
                if outlines and (other := search(model, model.with_outlines(uneven, outlines))).outlines:
                    logger.debug("Objects in an uneven background have the score %.1f.", other.score)
                    fit = min(fit, other, key=lambda each: each.score)
                if fit.score < smooth.score:
                    break
    model.tried += [each for _, each in rivals]
    cost, rival = min(rivals, key=lambda entry: entry[0], default=(np.inf, fit))
    return (rival, fit.score - cost) if cost < fit.score else (fit, None)


def _seeds(field: Field, image: Array, *, whatever_height: bool = False) -> tuple[Outline, ...]:
    """Ellipsoids in place of the regions that stand out in log(σ/σ₀). Collective."""
    mesh, heights = gather_mesh(field.space.mesh), field.gathered(image)

    def ellipsoids() -> tuple[Outline, ...]:
        assert mesh is not None
        contrast = np.tanh(heights / 2)
        gain = 0.4 / np.abs(contrast).max(initial=1e-9) if whatever_height else 1.0
        found = regions(mesh, gain * contrast)
        return tuple(
            Outline.ellipsoid(np.clip(r.contrast / gain, -0.8, 0.8), r.size, r.centre, r.moments) for r in found
        )

    return on_root(field.comm, ellipsoids)
