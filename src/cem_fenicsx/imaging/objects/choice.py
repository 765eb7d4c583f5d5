"""The default's choice among outlined objects, a piecewise constant body and a smooth one."""

import logging
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.geometry.arrays import gather_mesh, gather_nodal
from cem_fenicsx.imaging.frame_problem import Estimate, FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.comparison import Comparison
from cem_fenicsx.imaging.objects.fit import Fit, fit_scene
from cem_fenicsx.imaging.objects.outline import Outline
from cem_fenicsx.imaging.objects.regions import objects_in, regions
from cem_fenicsx.imaging.objects.scene import Scene, Stage
from cem_fenicsx.imaging.objects.search import score, search, softened
from cem_fenicsx.imaging.objects.strength import moderated, with_solids
from cem_fenicsx.imaging.objects.table import describe_outlines, describe_regions
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.parallel import Array, on_root

logger = logging.getLogger(__name__)

# An object whose contrast is surely beyond this has a sharp edge.
_SHARP = 0.7
# The log of the odds against bumps, which the data often cannot tell from smaller objects with an edge.
_BUMP_ODDS = 4.0
# A smooth body that trails the objects by this much has nothing to add to them.
_FAR = 100.0
# A background must vary by this much in log σ to be shown as uneven.
_VISIBLE = 0.05
# A scene explains the data if it leaves no more than so many times the misfit of the pixels, or the noise.
_WORSE = 2.5
# Pixels are kept if what a scene leaves unexplained takes a field of this root mean square in log σ.
_STRAY = 0.15
# The comparison holds a few dense matrices of this many numbers.
_MOST_ENTRIES = 6e7


def choose(inverse: InverseModel, problem: FrameProblem, x: PETSc.Vec, *, converged: bool) -> Estimate:
    """The image of the kind that suits the data, given the pixel image x of their problem. Collective."""
    pixels, field = problem.estimate(x), inverse.field
    if obstacle := _obstacle(inverse, converged):
        return _chosen(pixels, "piecewise-constant", f"No outlines were fitted, since {obstacle}.")
    comparison = Comparison(problem.misfit, field, problem.parametrisation, x)
    stage = Stage(comparison, np.log(pixels.surroundings / pixels.report["background"]))
    allowed = _WORSE * max(pixels.report["misfit_over_noise"], 1.0)

    def estimate(image: Array, scene: Scene) -> Estimate:
        return problem.estimate(comparison.vector(image, scene.sides))

    def misfit(scene: Scene) -> float:
        return estimate(stage.image(scene), scene).report["misfit_over_noise"]

    start = Scene(_outlines(field, comparison.first_image), comparison.sides)
    free = search(stage, start)
    free, margin = _among_smooth(free, start, explained=misfit(free.scene) < allowed)
    fit = with_solids(free) if margin is None else free
    shown = moderated(free, fit) if margin is None else free.scene
    image, stray = stage.image(shown), np.zeros(field.size)
    if misfit(shown) > allowed:
        stray = comparison.remainder(image, shown.sides, 0.7 * allowed)
    found = estimate(image + stray, shown)
    level = 1.0
    if shown.texture and inverse.settings.calibration.drift:
        # The waves can raise the whole body while the background falls, so that only both together mean anything.
        level = float(np.exp(field.mean(stage.background(shown))))
        found = replace(found, report=found.report | {"background": level * found.report["background"]})
    left, usual = found.report["misfit_over_noise"], pixels.report["misfit_over_noise"]
    logger.debug("A stray field of %.2g leaves %.2g times the noise.", np.sqrt(field.mean(stray**2)), left)
    if field.mean(stray**2) > _STRAY**2 or left > 1.5 * allowed:
        # Asking again puts the electrodes back where the pixels had them.
        return _chosen(
            problem.estimate(x), "piecewise-constant", "Neither outlines nor a smooth body explain the data."
        )
    if margin is not None:
        reason = f"A smooth body has more evidence than objects with edges, by {margin:.0f} in its logarithm."
        spread = _spread(free, found.conductivity / found.surroundings) * found.surroundings
        return _chosen(replace(found, surroundings=level * found.surroundings, spread=spread), "smooth", reason)

    mesh, surroundings = gather_mesh(field.space.mesh), found.surroundings * np.exp(stage.background(shown) + stray)
    around: tuple[Any, Any] = mesh, gather_nodal(field.function(surroundings))
    objects = list(zip(fit.scene.outlines, *free.contrasts, strict=True))
    table, surfaces = on_root(field.comm, lambda: describe_outlines(*around, objects, stage.cell, moderate=True))
    # The nodes keep the values that were fitted, so that the image gives its data again.
    conductivity = np.clip(found.conductivity, *inverse.settings.prior.limits(found.report["background"]))
    found = replace(found, conductivity=conductivity, surroundings=surroundings, surfaces=surfaces)
    spread = _spread(free, conductivity / surroundings) * surroundings
    reason = f"Outlines explain the data: they leave {left:.2g} times the noise, and pixels {usual:.2g}."
    return _chosen(replace(found, report=found.report | {"objects": table}, spread=spread), "objects", reason)


def _chosen(estimate: Estimate, kind: str, reason: str) -> Estimate:
    prior = {"kind": kind, "reason": reason} | estimate.report["prior"]
    return replace(estimate, report=estimate.report | {"prior": prior})


def _among_smooth(fit: Fit, start: Scene, *, explained: bool) -> tuple[Fit, float | None]:
    """The best of a fit and of its smooth rivals and, if one of those wins, its lead in the logarithm of the evidence.

    Unless the fit has `explained` the data, objects in an uneven background are among the rivals.
    """
    stage, field, (estimates, spreads) = fit.stage, fit.stage.comparison.field, fit.contrasts
    if explained and (estimates - 2 * spreads > np.log(_SHARP)).any():
        return fit, None
    rivals = [(score(bumps := softened(fit)) + _BUMP_ODDS, bumps)] if fit.scene.outlines else []
    best = min([score(fit), *(cost for cost, _ in rivals)])
    smooth = fit_scene(stage, stage.uneven(start.having([])), best + _FAR * (not explained))
    image = stage.image(smooth.scene)
    heights = np.concatenate(field.comm.allgather(image))
    logger.debug("Objects have the score %.1f, and a smooth body %.1f.", score(fit), score(smooth))
    if np.ptp(heights) > _VISIBLE:
        rivals.append((score(smooth), smooth))
        if score(smooth) < score(fit) + _FAR * (not explained) and best >= min(score(fit), score(smooth)):
            hills = _outlines(field, image - field.mean(image), whatever_height=True)
            for outlines in (fit.scene.outlines, hills):
                if outlines and (other := search(stage, stage.uneven(start.having(outlines)))).scene.outlines:
                    logger.debug("Objects in an uneven background have the score %.1f.", score(other))
                    fit = min(fit, other, key=score)
                if score(fit) < score(smooth):
                    break
    cost, rival = min(rivals, key=lambda entry: entry[0], default=(np.inf, fit))
    return (rival, score(fit) - cost) if cost < score(fit) else (fit, None)


def _outlines(field: Field, image: Array, *, whatever_height: bool = False) -> tuple[Outline, ...]:
    """Ellipsoids in place of the regions that stand out in log(σ/σ₀). Collective."""
    mesh, heights = gather_mesh(field.space.mesh), gather_nodal(field.function(image))

    def ellipsoids() -> tuple[Outline, ...]:
        assert mesh is not None and heights is not None
        contrast = np.tanh(heights / 2)
        gain = 0.4 / np.abs(contrast).max() if whatever_height else 1.0
        found = regions(mesh, gain * contrast)
        return tuple(
            Outline.ellipsoid(np.clip(r.contrast / gain, -0.8, 0.8), r.size, r.centre, r.moments) for r in found
        )

    return on_root(field.comm, ellipsoids)


def with_regions(field: Field, estimate: Estimate) -> Estimate:
    """An image of pixels with the table and the surfaces of the regions that stand out in it. Collective."""
    background, mesh = estimate.report["background"], gather_mesh(field.space.mesh)
    ratios = gather_nodal(
        field.function(estimate.conductivity / (background if estimate.surroundings is None else estimate.surroundings))
    )

    def describe() -> tuple[list[dict[str, Any]], Surfaces]:
        assert mesh is not None and ratios is not None
        found = objects_in(mesh, 1 - 2 / (1 + ratios), rings=estimate.report.get("linear", False))
        return describe_regions(mesh, found, background)

    table, surfaces = on_root(field.comm, describe)
    return replace(estimate, report=estimate.report | {"objects": table}, surfaces=surfaces)


def _obstacle(inverse: InverseModel, converged: bool) -> str:
    prior, model = inverse.settings.prior, inverse.model
    if prior.lower is not None or prior.upper is not None:
        return "the prior has bounds"
    if inverse.reference is not None and inverse.settings.calibration.correction == "ratio":
        return "the ratio to a reference leaves errors that they would take for objects"
    if not inverse.dense or model.body.electrode_count**2 / 2 * np.prod(model.protocol.shape) > _MOST_ENTRIES:
        return "the Jacobian is too large, or is not stored"
    return "" if converged else "the first image did not converge"


def _spread(fit: Fit, ratios: Array) -> Array:
    """Half the range of σ/σ₀ at this rank's dofs over one standard deviation of the parameters and of the clutter."""
    directions = fit.stage.directions(fit.scene)
    variance = np.sum((fit.root[:, : len(directions)] @ directions) ** 2, axis=0)
    # The contrast is the more linear in the parameters. The clutter is taken over a hundredth of the body.
    spread = np.sqrt(variance + 100 * fit.levels.clutter**2) / 2 / np.cosh(fit.stage.image(fit.scene) / 2) ** 2
    low, high = (np.clip(1 - 2 / (1 + ratios) + side * spread, -0.99, 0.99) for side in (-1, 1))
    return 1 / (1 - high) - 1 / (1 - low)
