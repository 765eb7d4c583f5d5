"""Which objects there are: outlines are dropped, merged, split and added for as long as the evidence grows."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
from scipy.spatial.distance import cdist

from cem_fenicsx.imaging.objects.fit import Fit, fit_scene
from cem_fenicsx.imaging.objects.outline import BALL, STRONG, Outline
from cem_fenicsx.imaging.objects.painting import enclosed
from cem_fenicsx.imaging.objects.scene import Scene, Stage
from cem_fenicsx.parallel import Array, global_sum

logger = logging.getLogger(__name__)

MOST_OBJECTS = 10
# The log of the odds against each further object, since real clutter has longer tails than a Gaussian field.
ODDS = 5.0
# The least contrast of an object, and the least radius, as a share of the body, of a solid that does as much.
_FAINTEST, _SMALLEST = 0.03, 0.028
# An object is weak if its contrast times its size is less than this share of the strongest one's.
_WEAK = 0.4
# An object is tried as two if it is so many times longer than wide.
_LONG = 1.6
# A new object is tried if it promises this gain in the logarithm of the evidence.
_PROMISING = 5.0
# The pixels must show this trace of it in log σ. Otherwise precise data would have objects make up for the model.
_HINT = 0.03
_MOST_TRIALS = 30
# An object that is not weak, and whose effect on the data is so many standard deviations, is never dropped.
_SURE = 20.0
# A crack is thinner than so many cells, and a ball as large has less than this share of its surface.
_THIN, _SLIM = 3.0, 0.7

type Change = tuple[tuple[int, ...], list[Outline]]


def score(fit: Fit) -> float:
    """Minus the logarithm of the probability of a fitted scene, up to a constant."""
    outlines = fit.scene.outlines
    return fit.cost + ODDS * (len(outlines) + sum(_doubt(*pair, fit.stage.cell) for pair in permutations(outlines, 2)))


def _doubt(small: Outline, large: Outline, cell: float) -> int:
    """How many further objects one counts as, if it looks like a correction to a larger one of the other kind."""
    if small.sign == large.sign or small.radius >= large.radius:
        return 0
    gap = cdist(small.surface[0], large.surface[0]).min()
    if gap < 2 * cell and enclosed(small, large) > 0.5:
        # It carves a bay out of the other.
        return 4
    weak = abs(small.contrast) * small.size < _WEAK * abs(large.contrast) * large.size
    return 2 if weak and gap < small.radius + cell else 0


def search(stage: Stage, start: Scene) -> Fit:
    """The most probable scene that single changes lead to from a start. Collective."""
    best = _fitted(stage, start.having(_credible(stage, start.outlines)[:MOST_OBJECTS]))
    trials = iter(range(_MOST_TRIALS))
    while True:
        for (gone, new), _ in zip(_changes(best), trials, strict=False):
            outlines = [o for index, o in enumerate(best.scene.outlines) if index not in gone] + new
            trial = fit_scene(stage, best.scene.having(outlines), score(best) - ODDS * len(outlines))
            kept = _credible(stage, trial.scene.outlines)
            if not gone and kept == list(trial.scene.outlines[:-1]) and score(trial) > score(best):
                # The new object has dwindled away, and the others have gained nothing.
                continue
            if len(kept) < len(outlines):
                trial = _fitted(stage, trial.scene.having(kept), score(best))
            logger.debug("Outlines %s for %d new ones: %.1f against %.1f.", gone, len(new), score(trial), score(best))
            if score(trial) < score(best) - 1:
                # A new object that has dwindled away leaves the same scene, fitted a little further.
                same, best = not gone and len(trial.scene.outlines) == len(best.scene.outlines), trial
                if not same:
                    break
        else:
            return best


def _credible(stage: Stage, outlines: Sequence[Outline]) -> list[Outline]:
    """The outlines without mere traces, linings, and weak ones that touch the wall or are as small as a cell."""
    field, d, kept = stage.comparison.field, stage.comparison.field.dimension, []
    # Only what lies within the body counts.
    sizes = [field.volumes @ stage.painter.shares(outline) for outline in outlines]
    masses = np.abs([outline.contrast for outline in outlines]) * global_sum(field.comm, sizes)
    for outline, mass in zip(outlines, masses, strict=True):
        if abs(outline.contrast) < _FAINTEST or mass < BALL[d] * (_SMALLEST * stage.length) ** d:
            continue
        if any(_lines(outline, other, stage.cell) for other in outlines):
            continue
        if mass < _WEAK * max(masses):
            gap = cdist(field.points[field.areas > 0], outline.surface[0]).min(initial=np.inf)
            if min(field.comm.allgather(gap)) < 0.7 * stage.cell or mass < BALL[d] * (1.1 * stage.cell) ** d:
                continue
        kept.append(outline)
    return kept


def _lines(small: Outline, large: Outline, cell: float) -> bool:
    """Whether an object clings to a crack, which is a larger, strong and slim one of the other kind.

    The mesh makes a crack too thick, so that it also blocks the current along it. A false conductor would undo that.
    """
    if small.sign == large.sign or small.radius >= large.radius or abs(large.contrast) < STRONG:
        return False
    thickness = 2 * large.size / np.linalg.norm(large.surface[1], axis=1).sum()
    if thickness > min(_THIN * cell, _SLIM * 2 * large.radius / large.dimension):
        return False
    return bool(np.median(cdist(small.surface[0], large.surface[0]).min(axis=1)) < _THIN * cell)


def _fitted(stage: Stage, scene: Scene, rival: float = np.inf) -> Fit:
    """The fit of a scene, without the objects that dwindle to traces in it."""
    fit = fit_scene(stage, scene, rival - ODDS * len(scene.outlines))
    kept = _credible(stage, fit.scene.outlines)
    return fit if len(kept) == len(scene.outlines) else _fitted(stage, fit.scene.having(kept), rival)


def _changes(fit: Fit) -> Iterator[Change]:
    """The outlines to take out and those to put in, with the simplifying changes first."""
    outlines = fit.scene.outlines
    masses = np.array([abs(outline.contrast) * outline.size for outline in outlines])
    for index in np.argsort(masses).tolist():
        if masses[index] < _WEAK * masses.max() or fit.significance(index) < _SURE:
            yield (index,), []
    for (i, one), (j, other) in combinations(enumerate(outlines), 2):
        gap = cdist(one.surface[0], other.surface[0]).min()
        if one.sign == other.sign and gap < fit.stage.cell + min(one.radius, other.radius) / 2:
            yield (i, j), [_merged(one, other)]
    if len(outlines) < MOST_OBJECTS:
        for new in _missing(fit):
            yield (), [new]
        for outline in outlines:
            yield from _splits(outline, outlines)


def _splits(outline: Outline, others: Sequence[Outline]) -> Iterator[Change]:
    """The two objects that an outline may stand for: if it is long, or if others are carved out of it."""
    holes = [o for o in others if o.sign != outline.sign and o.radius < outline.radius and enclosed(o, outline) > 0.5]
    sizes = [outline.size, *(-hole.size for hole in holes)]
    centre, moments = _pooled([outline, *holes], np.array(sizes))
    values, axes = np.linalg.eigh(moments)
    arm = np.sqrt(max(values[-1], 0)) * axes[:, -1]
    if holes and sum(sizes) > outline.size / 3:
        narrow = moments - 0.8 * np.outer(arm, arm)
        new = [Outline.ellipsoid(outline.contrast, 0.4 * sum(sizes), centre + a, narrow) for a in (arm, -arm)]
        # What was a hole now stands against the background.
        new += [Outline.ellipsoid(0.6 * hole.contrast, 0.4 * hole.size, hole.centre) for hole in holes]
        yield tuple(map(others.index, [outline, *holes])), new
    elif not holes and values[-1] > _LONG**2 * values[0]:
        contrast = outline.sign * max(abs(outline.contrast), 0.6)
        size = 0.45 * outline.size * outline.contrast / contrast
        yield (others.index(outline),), [Outline.ellipsoid(contrast, size, centre + a) for a in (arm, -arm)]


def _pooled(parts: Sequence[Outline], sizes: Array) -> tuple[Array, Array]:
    """The centre and the second moments of some outlines together, which count by their `sizes`."""
    shares = sizes / sizes.sum()
    centre = shares @ [part.centre for part in parts]
    return centre, np.tensordot(shares, [p.moments + np.outer(p.centre - centre, p.centre - centre) for p in parts], 1)


def _merged(*parts: Outline) -> Outline:
    sizes = np.array([part.size for part in parts])
    contrast = np.average([part.contrast for part in parts], weights=sizes)
    return Outline.ellipsoid(float(contrast), sizes.sum(), *_pooled(parts, sizes))


def _missing(fit: Fit) -> Iterator[Outline]:
    """Of each kind, the small object that lowers the misfit most while the rest adapts: the topological derivative."""
    stage, field, (step, _) = fit.stage, fit.stage.comparison.field, fit.step()
    objects = stage.painter.paint(fit.scene.outlines)
    slopes = stage.comparison.slopes(objects + stage.background(fit.scene), fit.scene.sides)
    rows = slopes.by_pairs @ (slopes.mixing / fit.deviations)
    # A parameter that has reached its bound cannot adapt.
    lower, upper = stage.room(fit.scene)
    free = (lower < step) & (step < upper)
    factor = np.linalg.cholesky(fit.derivatives[0][free][:, free])
    shared = rows @ np.linalg.solve(factor, fit.jacobian[free] / fit.deviations).T
    curvatures = np.maximum(np.vecdot(rows, rows) - np.vecdot(shared, shared), 1e-30)
    amounts = -rows @ ((fit.residual + step @ fit.jacobian) / fit.deviations) / curvatures
    # A ball of contrast c acts as a change of log σ by 2c over its volume.
    sizes = np.abs(amounts) * field.volumes / 2
    radii = (sizes / BALL[field.dimension]) ** (1 / field.dimension) / stage.length
    possible = (radii > 0.8 * _SMALLEST) & (radii < 0.2) & (np.abs(objects) < 1.5) & (field.areas == 0)
    for sign in (1, -1):
        hinted = sign * stage.comparison.first_image > _HINT
        gains = np.where(possible & hinted & (sign * amounts > 0), amounts**2 * curvatures / 2, 0.0)
        best = [(gains[i], sizes[i], *field.points[i]) for i in np.argsort(gains)[-1:]]
        gain, size, *centre = max(entry for part in field.comm.allgather(best) for entry in part)
        if gain > _PROMISING:
            yield replace(Outline.ellipsoid(0.7 * sign, size / 0.7, np.array(centre)), roughness=(0.3, 0.3))


def softened(fit: Fit) -> Fit:
    """The fit with smooth bumps in place of the objects. Terraces of one sign become one bump. Collective."""
    bumps = []
    for outline in fit.scene.outlines:
        peers = [other for other in fit.scene.outlines if other.sign == outline.sign and other is not outline]
        if not any(other.radius > outline.radius and enclosed(outline, other) > 0.5 for other in peers):
            parts = [outline, *(other for other in peers if enclosed(other, outline) > 0.5)]
            # A bump has the second moments of a disc of twice its area.
            whole, mass = _merged(*parts), sum(part.contrast * part.size for part in parts)
            size = whole.size / len(parts) ** 2 / 2
            bumps.append(replace(Outline.ellipsoid(np.tanh(mass / size), size, whole.centre, whole.moments), soft=True))
    return fit_scene(fit.stage, fit.scene.having(bumps), score(fit) - ODDS * len(bumps))
