"""The other readings that the data allow, and the ranges and samples that cover them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cem_fenicsx.imaging.estimate import Inclusion
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.model import CLOSE, ObjectFit
from cem_fenicsx.imaging.objects.outline import BALL
from cem_fenicsx.imaging.objects.ridge import Ridges
from cem_fenicsx.inverse.posterior import Posterior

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
    """(count, dofs) draws over the image of `shown`, from each of some fits as often as it is probable. Collective."""
    random, ridges, comm = np.random.default_rng(seed), [Ridges(fit) for fit in fits], shown.comm
    weights = np.exp([fits[0].score - fit.score for fit in fits])
    chosen = comm.bcast(random.choice(len(fits), count, p=weights / weights.sum()))
    return np.exp(np.array([log_ratio(ridges[index].sample(random)) for index in chosen]) - log_ratio(shown))
