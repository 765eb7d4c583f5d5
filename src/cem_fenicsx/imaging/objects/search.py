"""Which objects there are: outlines are dropped, merged, split and added for as long as the evidence grows."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from mpi4py import MPI

import numpy as np
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.band import Band, bands
from cem_fenicsx.imaging.objects.model import CLOSE, ObjectFit, ObjectModel, outlines_of
from cem_fenicsx.imaging.objects.outline import BALL, STRONG, THIN, Outline
from cem_fenicsx.imaging.objects.painting import USUAL_IMAGINARY, enclosed
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.runtime.parallel import global_sum

logger = logging.getLogger(__name__)

MOST_OBJECTS = 10
# The least contrast of an object, and the least radius, as a share of the body, of a solid that does as much.
_FAINTEST, _SMALLEST = 0.03, 0.028
# An object is tried as two if it is so many times longer than wide. A weak one may surround both, and be rounder.
_LONG, _OVAL = 1.6, 1.25
# A new object is tried if it promises this gain in the logarithm of the evidence.
_PROMISING = 5.0
_MOST_TRIALS = 30
# An object must gain about 15, for its odds and the freedom of its place and size. That takes √30 standard
# deviations, and 1.6 more to succeed 19 times in 20. Near the least size that is kept, the second factor does the same.
_SEEN, _SAFELY = 7.1, 1.5
# An object is never dropped if its effect on the data is so many standard deviations, and its contrast times its size
# is this share of the greatest.
_SURE, _WEAK = 20.0, 0.4
# A ball as large as a crack has less than this share of its surface.
_SLIM = 0.7

type Change = tuple[tuple[int, ...], list[Outline]]


def search(model: ObjectModel, start: Posterior | ObjectFit) -> ObjectFit:
    """The most probable objects that single changes lead to from a start, which may be fitted. Collective."""
    posterior = start.fit.posterior if isinstance(start, ObjectFit) else start
    kept = _credible(model, outlines_of(posterior))[:MOST_OBJECTS]
    fitted = isinstance(start, ObjectFit) and len(kept) == len(start.outlines) and start
    best = fitted or _fitted(model, model.with_outlines(posterior, kept))
    trials, changes = iter(range(_MOST_TRIALS)), _changes(best)
    model.tried.append(best)
    while best.history.status is not Status.SECONDS:
        for (gone, new), _ in zip(changes, trials, strict=False):
            new = [replace(outline, angle=best.outlines[gone[0]].angle) for outline in new] if gone else new
            outlines = [o for index, o in enumerate(best.outlines) if index not in gone] + new
            trial = model.fit(best.having(outlines), best.score + CLOSE)
            kept = _credible(model, trial.outlines)
            if not gone and kept == list(trial.outlines[:-1]) and trial.score > best.score:
                # The new object has dwindled away, and the others have gained nothing.
                continue
            if len(kept) < len(trial.outlines):
                trial = _fitted(model, trial.having(kept), best.score + CLOSE)
            if not all(outline.sound for outline in trial.outlines):
                continue
            model.tried.append(trial)
            kinds = [type(outline).__name__ for outline in new]
            logger.debug("Outlines %s for %s: %.1f against %.1f.", gone, kinds, trial.score, best.score)
            # Any trial gains a little by further steps. One more object of a known kind needs no margin for that.
            known = {o.sign for o in trial.outlines} <= {o.sign for o in best.outlines}
            if trial.score < best.score - (0 if known and len(trial.outlines) > len(best.outlines) else 1):
                # A new object that has dwindled away leaves the same objects, fitted a little further.
                same = not gone and len(trial.outlines) == len(best.outlines)
                # A band that gains little gives the same data, and what was tried before need not be again.
                slight = any(isinstance(o, Band) for o in new) and trial.score > best.score - _PROMISING
                best = trial
                if not same:
                    changes = _bands(best) if slight else _changes(best)
                    break
        else:
            break
    return best


def _credible(model: ObjectModel, outlines: Sequence[Outline]) -> list[Outline]:
    """The outlines without mere traces, the linings of cracks, and weak ones at the wall or as small as a cell."""
    field, least = model.field, BALL[model.field.dimension] * (_SMALLEST * model.length) ** model.field.dimension
    # Only what lies within the body counts.
    sizes = global_sum(field.comm, [field.volumes @ model.painter.shares(outline) for outline in outlines])
    masses, kept = np.abs([outline.contrast for outline in outlines]) * sizes, []
    for outline, mass in zip(outlines, masses, strict=True):
        # Errors of the model mimic such objects, of which the ACT5 benchmark would get two.
        gap = min(field.comm.allgather(cdist(field.points[field.areas > 0], outline.surface[0]).min(initial=np.inf)))
        speck = mass < BALL[field.dimension] * (1.1 * model.cell) ** field.dimension
        doubtful = mass < _WEAK * masses.max() and (gap < 0.7 * model.cell or speck)
        if abs(outline.contrast) > _FAINTEST and mass > least and not doubtful:
            kept.append(outline)
    return [outline for outline in kept if not any(_clings_to_crack(outline, other, model.cell) for other in outlines)]


def _clings_to_crack(small: Outline, large: Outline, cell: float) -> bool:
    """Whether an object clings to a crack, which is a larger, strong and slim one of the other kind.

    The mesh makes a crack too thick, so that it also blocks the current along it. A false conductor would undo that.
    """
    if small.sign == large.sign or small.radius >= large.radius or abs(large.contrast) < STRONG:
        return False
    if large.thickness > min(THIN * cell, _SLIM * 2 * large.radius / large.dimension):
        return False
    return bool(np.median(cdist(small.surface[0], large.surface[0]).min(axis=1)) < THIN * cell)


def _fitted(model: ObjectModel, posterior: Posterior, rival: float = np.inf) -> ObjectFit:
    """The fit of a posterior, without the objects that dwindle to traces in it."""
    fit = model.fit(posterior, rival)
    kept = _credible(model, fit.outlines)
    return fit if len(kept) == len(fit.outlines) else _fitted(model, fit.having(kept), rival)


def _changes(fit: ObjectFit) -> Iterator[Change]:
    """The outlines to take out and those to put in, with the simplifying changes first."""
    outlines = fit.outlines
    masses = np.array([outline.mass for outline in outlines])
    for index in np.argsort(masses).tolist():
        if masses[index] < _WEAK * masses.max() or fit.significances[index] < _SURE:
            yield (index,), []
    for (i, one), (j, other) in combinations(enumerate(outlines), 2):
        gap = cdist(one.surface[0], other.surface[0]).min()
        if one.sign == other.sign and gap < fit.model.cell + min(one.radius, other.radius) / 2:
            yield (i, j), [_merged(one, other)]
    if len(outlines) < MOST_OBJECTS:
        for new in _missing(fit):
            yield (), [new]
        for outline in outlines:
            yield from _splits(outline, outlines)
    yield from _bands(fit)


def _bands(fit: ObjectFit) -> Iterator[Change]:
    for index in range(len(fit.outlines) * (fit.model.field.dimension == 2)):
        yield from bands(index, fit.outlines, fit.model.length)


def _splits(outline: Outline, others: Sequence[Outline]) -> Iterator[Change]:
    """The two objects that an outline may stand for: if it is long, or if others are carved out of it."""
    if isinstance(outline, Band):
        return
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
    elif not holes and values[-1] > (_LONG if abs(outline.contrast) > STRONG else _OVAL) ** 2 * values[0]:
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


def _missing(fit: ObjectFit) -> Iterator[Outline]:
    """Of each kind, the small object that lowers the misfit most while the rest adapts: the topological derivative."""
    model, field, block = fit.model, fit.model.field, fit.laplace.posterior["outlines"]
    amounts, curvatures = fit.by_nodes
    inside = (np.abs(block.map(block.start)) < 1.5) & (field.areas == 0)
    for unit, amount, curvature in zip(
        model.units, *np.reshape([amounts, curvatures], (2, len(model.units), -1)), strict=True
    ):
        # A ball of contrast c acts as a change of log σ by 2c over its volume.
        sizes = np.abs(amount) * field.volumes / 2
        radii = (sizes / BALL[field.dimension]) ** (1 / field.dimension) / model.length
        for sign in (1, -1):
            possible = inside & (radii > 0.8 * _SMALLEST) & (radii < 0.2) & (sign * amount > 0)
            gains = np.where(possible, amount**2 * curvature / 2, 0.0)
            best = [(gains[i], sizes[i], *field.points[i]) for i in np.argsort(gains)[-1:]]
            gain, size, *centre = max(entry for part in field.comm.allgather(best) for entry in part)
            if gain > _PROMISING:
                largest = BALL[field.dimension] * (0.2 * model.length) ** field.dimension
                contrast = 0.7 if unit == 1 else max(USUAL_IMAGINARY, size / largest)
                new = Outline.ellipsoid(contrast * sign, size / contrast, np.array(centre))
                yield replace(new, roughness=(0.3, 0.3), angle=float(np.angle(unit)))


def least_seen(fit: ObjectFit) -> tuple[float, float]:
    """The size of the least solid that the search would add to a fit in half of the body, and anywhere. Collective."""
    field, curvatures = fit.model.field, fit.by_nodes[1][: fit.model.field.size]
    least = BALL[field.dimension] * (_SMALLEST * fit.model.length) ** field.dimension
    # An insulating ball acts as a change of log σ by d/(d − 1) over its volume, and a metal as no less.
    sizes = np.maximum(_SEEN * field.volumes / np.sqrt(curvatures) * (1 - 1 / field.dimension), _SAFELY * least)
    sizes = np.minimum(sizes, field.measure)
    return float(field.median(sizes)), float(field.comm.allreduce(sizes.max(initial=0.0), MPI.MAX))


def softened(fit: ObjectFit) -> ObjectFit:
    """The fit with smooth bumps in place of the objects. Terraces of one sign become one bump. Collective."""
    bumps = []
    for outline in fit.outlines:
        peers = [other for other in fit.outlines if other.sign == outline.sign and other is not outline]
        if not any(other.radius > outline.radius and enclosed(outline, other) > 0.5 for other in peers):
            parts = [outline, *(other for other in peers if enclosed(other, outline) > 0.5)]
            # A bump has the second moments of a disc of twice its area.
            whole, mass = _merged(*parts), sum(part.contrast * part.size for part in parts)
            size = whole.size / len(parts) ** 2 / 2
            bump = Outline.ellipsoid(np.tanh(mass / size), size, whole.centre, whole.moments)
            bumps.append(replace(bump, soft=True, angle=outline.angle))
    return fit.model.fit(fit.having(bumps), fit.score + CLOSE)
