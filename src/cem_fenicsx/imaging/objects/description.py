"""What is reported of the objects, and the ranges and samples that also cover the other fits that the data allow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cem_fenicsx.arrays import MeshArrays
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.geometry.facets import boundary
from cem_fenicsx.imaging.estimate import UNBOUNDED, Estimate, Inclusion
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.model import CLOSE, ObjectFit
from cem_fenicsx.imaging.objects.outline import BALL, SOLID, Outline, facet_normals, sphere
from cem_fenicsx.imaging.objects.painting import enclosed
from cem_fenicsx.imaging.objects.regions import ImageRegion, objects_in
from cem_fenicsx.imaging.objects.strength import WIDTH, RelaxedPosterior, Ridge, Strength
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.uncertainty import random_waves
from cem_fenicsx.runtime.parallel import on_root

# Interpolation between nodes moves an edge by so many cells: a resistive one inwards, and a conductive one
# outwards for each factor e of its conductivity. That was measured on discs with a conforming mesh.
_INWARDS, _OUTWARDS = 0.12, 0.085
# A fit bends an outline by up to so many cells, in the root mean square, only to make up for the mesh.
_RIPPLE = 0.12
# An object is called long if it is so many times longer than wide.
_LONG = 3.0
# To stop the current, the mesh needs a layer of whole cells between two blurred edges. So any crack is fitted up to so
# many cells thick, and is taken as one if it is so many times as long.
_CRACK, _SLIT = 4.0, 5.0
# Hardly any current enters a notch, so a cross gives a square's data, and a C a dented disc's. A lobed outline may thus
# be as empty as a C, which fills half of it. The logarithm of its value may be as much greater as a cross is smaller.
_LEAST_FILLED, _STRONGER = 0.5, 1.25


def _ratio(contrast: Any) -> Any:
    return (1 + contrast) / (1 - contrast + 2 / UNBOUNDED)


def _resolved(outline: Outline, cell: float) -> Outline:
    """The outline without as much of its elongation, and of its other modes, as the mesh gives to a ball."""
    if isinstance(outline, Band):
        return outline
    groups = sphere(outline.dimension).groups
    squares = np.bincount(groups, (outline.radius * outline.amplitudes) ** 2)
    kept = 1 - (_RIPPLE * cell) ** 2 / np.maximum(squares, (_RIPPLE * cell) ** 2)
    parameters = outline.parameters.copy()
    parameters[-len(groups) :] *= kept[groups]
    return replace(outline, parameters=parameters)


def describe_outlines(
    mesh: MeshArrays,
    surroundings: np.ndarray,
    found: Sequence[tuple[Outline, Ridge, float]],
    cell: float,
    width: float = WIDTH,
) -> tuple[Inclusion, ...]:
    """The objects that fitted outlines stand for, largest first. Serial.

    Args:
        mesh: The mesh of the image.
        surroundings: The conductivity at its nodes without the objects.
        found: Each outline, its ridge in the free fit, and the standard deviation of its angle.
        cell: The size of the mesh's cells in m.
        width: The number of standard deviations that a range spans to either side.
    """
    d, nodes = mesh.dimension, KDTree(mesh.points)
    wall, outwards = boundary(mesh.points, mesh.cells)
    middles = mesh.points[wall].mean(axis=1)
    objects, tree, found = [], KDTree(middles), sorted(found, key=lambda entry: -entry[0].radius)
    for index, (outline, ridge, angle_spread) in enumerate(found):
        weakest, strongest, growth, shrink, factors = strength = Strength.of(outline, ridge, cell, width)
        (points, normals, _), facets = _resolved(outline, cell).grown(growth).surface, outline.facets
        outwards_shift = _OUTWARDS * np.log(np.abs(_ratio(outline.direction * abs(outline.contrast) / shrink)))
        inwards_shift = min(_INWARDS, 0.2 * outline.breadth / cell) * abs(outline.direction.real)
        shift = cell * (outwards_shift if outline.direction.real > 0 else -inwards_shift)
        points = points + shift * normals / np.linalg.norm(normals, axis=1, keepdims=True)
        nearest = tree.query(points)[1]
        points -= np.maximum(np.vecdot(points - middles[nearest], outwards[nearest]), 0)[:, None] * outwards[nearest]
        arms = points[facets] - outline.centre
        cones = np.vecdot(arms[:, 0], facet_normals(arms)) / d
        if cones.sum() < 0.05 * outline.size:
            continue
        centre = outline.centre + cones @ arms.sum(axis=1) / ((d + 1) * cones.sum())
        outer = [other for other, *_ in found[:index] if enclosed(outline, other) > 0.8]
        around = surroundings[nodes.query(centre)[1]] * np.prod([_ratio(o.direction * abs(o.contrast)) for o in outer])
        measured, direction = bool(np.isfinite(strongest)), outline.direction
        # The phase of an insulator or a metal changes no current, so one that is nearly real is taken as real.
        has_phase = bool(angle_spread) and (measured or abs(direction.imag) > abs(direction.real))
        direction = direction if has_phase else np.sign(direction.real)
        turns = np.exp(1j * width * angle_spread * np.linspace(-1, 1, 9)) if has_phase else np.ones(1)
        sizes = np.array([min(weakest / shrink, SOLID), min(strongest / shrink, 1)])
        extremes = around * _ratio(direction * np.outer(sizes, turns).ravel())
        if d == 2 and outline.lobed and not isinstance(outline, Band):
            factors = factors * (_LEAST_FILLED, 1.0)
            extremes = np.append(extremes, extremes * np.abs(extremes / around) ** (_STRONGER - 1))
        value = around * _ratio(direction * min(abs(ridge.outline.contrast), SOLID, strength.ceiling) / shrink)
        # The contrast is against a background that is itself uncertain.
        reaches = np.log(np.clip(np.abs(extremes / value), 1e-9, 1e9))
        extremes = extremes * np.exp(np.copysign(np.hypot(reaches, width * ridge.level), reaches) - reaches)
        size, conductive = float(cones.sum()), bool(direction.real > 0)
        inclusion = Inclusion(conductive, centre, size, points, facets, extremes, value, measured, has_phase)
        objects.append(_with_shape(replace(inclusion, sizes=tuple(size * factors)), outline, cell))
    return tuple(objects)


def _with_shape(inclusion: Inclusion, outline: Outline, cell: float) -> Inclusion:
    """The object with the name of its shape and, if it is long, with its length and direction."""
    values, axes = np.linalg.eigh(outline.moments)
    turn = outline.turn if isinstance(outline, Band) else 0.0
    if turn < np.pi and values[-1] < _LONG**2 * values[-2]:
        return replace(inclusion, shape="compact")
    axis = axes[:, -1] * np.sign(axes[np.abs(axes[:, -1]).argmax(), -1])
    length = outline.length if isinstance(outline, Band) else float(np.ptp(inclusion.points @ axis))
    solid, thin = outline.dimension == 2 and not inclusion.measured, outline.thickness < _CRACK * cell
    shape = "ring" if turn >= 2 * np.pi else "C" if turn >= np.pi else "long"
    if shape == "long" and solid and thin and not inclusion.conductive and length > _SLIT * outline.thickness:
        shape = "crack"
    # A solid could be thinner than the mesh can show, or hide its inner side.
    sizes = (0.0, inclusion.sizes[1]) if solid and (thin or turn >= np.pi) else inclusion.sizes
    return replace(inclusion, shape=shape, length=length, direction=axis if turn < np.pi else None, sizes=sizes)


def with_regions(field: Field, estimate: Estimate, gain: float = 1.0) -> Estimate:
    """An image of pixels with the regions that stand out in either part of its contrast as its objects. Collective.

    The contrast counts `gain` times.
    """
    mesh: Any = gather_mesh(field.space.mesh)
    contrast = field.gathered(gain * (1 - 2 / (1 + estimate.conductivity / estimate.surroundings)))

    def describe() -> tuple[Inclusion, ...]:
        real = objects_in(mesh, contrast.real, rings=estimate.solution is None)
        taken = np.concatenate([[], *(region.nodes for region in real)])
        others = objects_in(mesh, contrast.imag) if np.iscomplexobj(contrast) else []
        # The prior decides too much of a region's value, so its range only tells its side of the background.
        ends = [(region, [1.0, UNBOUNDED * (region.contrast > 0)]) for region in real]
        ends += [(region, [0.0, UNBOUNDED]) for region in others if not np.isin(region.nodes, taken).any()]
        return tuple(_region(mesh, region, estimate.background * np.array(ratios)) for region, ratios in ends)

    return replace(estimate, objects=on_root(field.comm, describe))


def _region(mesh: MeshArrays, region: ImageRegion, extremes: np.ndarray) -> Inclusion:
    corners = np.isin(mesh.cells, region.nodes).sum(axis=1)
    facets = boundary(mesh.points, mesh.cells[corners >= min(mesh.dimension, int(corners.max()))])[0]
    used, facets = np.unique(facets, return_inverse=True)
    surface = mesh.points[used], facets.reshape(-1, mesh.dimension)
    return Inclusion(region.contrast > 0, region.centre, region.size, *surface, extremes)


# White clutter has no value at a point. It is taken as its mean over a square whose side is this share of the body's,
# which varies so many times more than its mean over the whole body.
_PATCH = 0.1
_HOLLOW = {"ring": "a ring", "C": "a C"}


def close_rivals(best: ObjectFit) -> list[ObjectFit]:
    """The best of each other make-up among the fits that were tried, if it is `CLOSE`; the likeliest first."""

    def make_up(fit: ObjectFit) -> str:
        kinds = sorted(
            (o.sign, o.soft, o.faint, isinstance(o, Band), getattr(o, "closed", False)) for o in fit.outlines
        )
        return f"{kinds} {'waves' in fit.fit.posterior and not fit.outlines}"

    found = {make_up(best): best}
    for fit in sorted(best.model.tried, key=lambda each: each.score):
        if fit.score < best.score + CLOSE:
            found.setdefault(make_up(fit), fit)
    return list(found.values())[1:]


def _nearest(one: Inclusion, others: Sequence[Inclusion]) -> int | None:
    """The index of the object of the same kind that one overlaps most, as balls of their extents would."""

    def reach(entry: Inclusion) -> float:
        d = len(entry.centre)
        return max((entry.size / BALL[d]) ** (1 / d), np.linalg.norm(entry.points - entry.centre, axis=1).mean())

    gaps = {
        index: np.linalg.norm(other.centre - one.centre) / (reach(one) + reach(other))
        for index, other in enumerate(others)
        if other.conductive == one.conductive
    }
    return min((index for index in gaps if gaps[index] < 0.8), key=lambda index: gaps[index], default=None)


def covering(objects: Sequence[Inclusion], rival: Sequence[Inclusion]) -> tuple[Inclusion, ...]:
    """The objects with ranges that also hold what a rival has in their places: each part, and the parts together."""
    owners, widened = [_nearest(other, objects) for other in rival], []
    for index, own in enumerate(objects):
        parts = [other for other, owner in zip(rival, owners, strict=True) if owner == index]
        if not parts and (whole := _nearest(own, rival)) is not None:
            parts = [rival[whole]]
        each = np.reshape([part.sizes for part in parts], (-1, 2))
        sizes = np.vstack([own.sizes, each, each.cumsum(axis=0)])
        extremes = np.concatenate([entry.extremes for entry in (own, *parts)])
        widened.append(replace(own, sizes=(np.min(sizes), np.max(sizes)), extremes=extremes))
    return tuple(widened)


def difference(objects: Sequence[Inclusion], rival: Sequence[Inclusion]) -> str:
    """Sentences on how a rival differs in substance from some objects, or none if it does not."""
    owners, said = [_nearest(other, objects) for other in rival], []
    for index, own in enumerate(objects):
        parts = [other for other, owner in zip(rival, owners, strict=True) if owner == index]
        if len(parts) > 1:
            said.append(f"Object {index + 1} may be {len(parts)} objects.")
        elif not parts:
            whole = _nearest(own, rival)
            partner = None if whole is None else owners[whole]
            fate = "not be there" if partner is None else f"be one with object {partner + 1}"
            said.append(f"Object {index + 1} may {fate}.")
        elif (shape := _HOLLOW.get(parts[0].shape or "")) != _HOLLOW.get(own.shape or ""):
            said.append(f"Object {index + 1} may be {shape or 'filled'}.")
    for other in (other for other, owner in zip(rival, owners, strict=True) if owner is None):
        place = ", ".join(f"{coordinate:z.2g}" for coordinate in other.centre.round(4))
        said.append(f"A {'conductive' if other.conductive else 'resistive'} object may lie at ({place}) m.")
    return " ".join(said)


def log_ratio(posterior: Posterior) -> np.ndarray:
    """This rank's dofs of the logarithm of the image at a posterior's start, up to a constant."""
    inputs = posterior.inputs(posterior.start)
    return inputs["log_ratio"] + np.sum(inputs["background"])


def sampled(fits: Sequence[ObjectFit], shown: Posterior, count: int, seed: int) -> np.ndarray:
    """(count, dofs) draws over the image of `shown`, from each of some fits as often as it is probable. Collective.

    Each has the clutter too, as a smooth random field.
    """
    random, ridges, comm = np.random.default_rng(seed), [RelaxedPosterior(fit) for fit in fits], shown.comm
    weights = np.exp([fits[0].score - fit.score for fit in fits])
    chosen = comm.bcast(random.choice(len(fits), count, p=weights / weights.sum()))
    draws = np.array([log_ratio(ridges[index].sample(random)) for index in chosen])
    levels: Any = fits[0].laplace.posterior.levels
    waves = levels.strength / _PATCH * random_waves(fits[0].model.field, _PATCH, _PATCH)
    return np.exp(draws + random.standard_normal((count, len(waves))) @ waves - log_ratio(shown))
