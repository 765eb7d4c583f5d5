"""Names the objects that merely make up for the model, and the likely cause. Collective."""

from copy import copy
from dataclasses import replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.geometry.arrays import electrode_centres
from cem_fenicsx.imaging.estimate import Estimate, Inclusion
from cem_fenicsx.imaging.frame_problem import RIVAL_PRIOR, ROUGH_SOLVER, FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel, Settings
from cem_fenicsx.imaging.objects.description import with_regions
from cem_fenicsx.inverse.priors import FewObjects

# Water that warms by 5 K changes by this share. A greater change of the whole body may be a mixture.
_DRIFT = 0.1
# Fewer objects than this are no pattern.
_PATTERN = 3
# Another image explains the data if it leaves no more than so many times the image's misfit.
_AS_WELL = 1.5
# The shift that is told, as a share of the electrodes' mean distance, and the share of its squares that makes an oval.
_LARGE, _OVAL = 0.06, 0.6
# `check` reports shifts from this share of that distance on, and names a few electrodes whose shift is large. Half as
# much is enough for an electrode that stands out from the others.
_NOTICEABLE, _MOST_ELECTRODES_NAMED = 0.01, 3


def with_causes(inverse: InverseModel, frames: Array, estimate: Estimate) -> Estimate:
    """The estimate of (n, P, M) frames, with notes on a mixture, a wrong wall or large shifts if it shows those."""
    if estimate.parameters is not None:
        return estimate
    estimate = _as_mixture(inverse, estimate)
    note = _on_pattern(inverse, frames, estimate)
    if not note and (told := _shift_words(inverse, estimate.electrode_shifts)):
        note = f"The image has the electrodes {told}"
    return replace(estimate, notes=(*estimate.notes, note)) if note else estimate


def _as_mixture(inverse: InverseModel, estimate: Estimate) -> Estimate:
    """Many small objects change the whole body, and the gaps among them then look like objects of the other kind."""
    objects, field = estimate.objects or (), inverse.field
    if inverse.reference_fit is None or not objects or (estimate.kind == "objects" and len(objects) < _PATTERN):
        return estimate
    rest = inverse.reference_fit.conductivity * inverse.reference_fit.pattern
    ratios = np.abs(estimate.conductivity / rest)
    drift, mean = abs(estimate.background / inverse.reference_fit.conductivity), np.exp(field.mean(np.log(ratios)))
    if abs(np.log(drift)) < _DRIFT:
        return estimate

    def is_gap(entry: Inclusion) -> bool:
        near = np.linalg.norm(field.points - entry.centre, axis=1) < entry.size ** (1 / field.dimension) / 2
        level = field.mean(near * np.log(ratios)) / max(field.mean(1.0 * near), 1e-300)
        # An image overshoots, so a gap may pass the reference by as much as the body has left it.
        return entry.conductive == (drift < 1) and abs(level) < abs(np.log(drift))

    kept = tuple(entry for entry in objects if not is_gap(entry))
    if len(kept) == len(objects):
        return estimate
    # Maxwell's formula for solid discs or balls.
    d = field.dimension
    share = float((mean - 1) / (mean + d - 1) * (d - 1 if mean < 1 else 1))
    note = (
        f"The whole body has changed to {mean:.2g} times the reference, and unevenly. It seems a mixture, as of small "
        f"{'bubbles' if share < 0 else 'metal grains'} that fill {100 * abs(share):.0f} % of it. "
        f"{len(objects) - len(kept)} region(s) that are only gaps in the mixture are not listed as objects."
    )
    return replace(estimate, objects=kept, mixture=share, alternatives=(), notes=(*estimate.notes, note))


def _on_pattern(inverse: InverseModel, frames: Array, estimate: Estimate) -> str | None:
    """Says so if most of a crowd of objects of both kinds vanish once the electrodes are allowed to move.

    A wrong wall and an anisotropy are both the same to the data as a shift of the electrodes.
    """
    objects, calibration = estimate.objects or (), inverse.settings.calibration
    if calibration.electrodes != "fixed" or inverse.reference is not None:
        return None
    if len(objects) < _PATTERN or len({entry.conductive for entry in objects}) < 2:
        return None
    freed = copy(inverse)
    freed.settings = Settings(
        prior=FewObjects(), noise=inverse.settings.noise, calibration=replace(calibration, electrodes="auto")
    )
    other = with_regions(inverse.field, FrameProblem(freed, frames).solve())
    left, told = len(other.objects or ()), _shift_words(inverse, other.electrode_shifts, least=0.0)
    worse = other.misfits_over_noise[0] > _AS_WELL * max(estimate.misfits_over_noise[0], 1.0)
    if worse or not told or 2 * left > len(objects):
        return None
    return (
        f"The {len(objects)} objects may merely make up for the model. A body with {left or 'none'} explains the data "
        f"as well, with the electrodes {told}"
    )


def _shift_words(inverse: InverseModel, shifts: Array, least: float = _LARGE) -> str | None:
    """The end of a sentence on (L, d) shifts in m, and the shape that they suggest; or None if they are small."""
    if not shifts.any():
        return None
    places, lengths = electrode_centres(inverse.model.body), np.linalg.norm(shifts, axis=1)
    spacing = np.sort(np.linalg.norm(places - places[:, None], axis=2))[:, 1].mean()
    if np.sqrt(np.mean(lengths**2)) < least * spacing:
        return None
    return f"up to {1e3 * lengths.max():.2g} mm from their places in the setup. {_wall_words(places, shifts)}"


def _wall_words(places: Array, shifts: Array) -> str:
    """The conformal map from the wall r = 1 + e cos 2(θ − φ) to a circle shifts the angle θ by −e sin 2(θ − φ).

    Electrodes that keep their distances along that wall seem to move by 1.5 times as much. An anisotropy k, with φ as
    the direction that conducts less, moves them by ½ log k in place of e.
    """
    arms, moves = (places - places.mean(axis=0))[:, :2] @ [1, 1j], shifts[:, :2] @ [1, 1j]
    if np.ptp(np.abs(arms)) < 0.1 * np.abs(arms).mean():
        angles, turns = np.angle(arms), (moves / arms).imag
        # The data of a uniform body cannot tell a rotation or the first wave, which map the disc onto itself.
        waves = np.column_stack([f(k * angles) for k in range(3) for f in (np.cos, np.sin)])
        sine, cosine = np.linalg.lstsq(waves, turns)[0][:-3:-1]
        rest = [np.sum((turns - w @ np.linalg.lstsq(w, turns)[0]) ** 2) for w in (waves[:, :4], waves)]
        if rest[1] < (1 - _OVAL) * rest[0]:
            e, axis = np.hypot(sine, cosine), round(np.degrees(np.arctan2(cosine, -sine)) / 2) % 180
            return (
                f"That suggests an oval wall, {(1.5 + e) / (1.5 - e):.2f} times as long at {axis}° from x as "
                f"across; or a material that conducts {np.exp(2 * e):.2f} times less in that direction. Correct the "
                "shape or the anisotropy in [body]."
            )
    return "Compare [electrodes] and the wall in [body] with the real ones."


def misplaced_electrodes(model: ForwardModel, frames: Array, settings: Settings) -> str | None:
    """A line on the electrodes that are out of place, if some are. An image is fitted too, so objects are no cause."""
    rough = replace(
        settings, prior=RIVAL_PRIOR, solver=ROUGH_SOLVER, calibration=replace(settings.calibration, electrodes="auto")
    )
    problem = FrameProblem(InverseModel(model, rough), frames)
    if not isinstance(moved := problem.frame.model, MovingModel):
        return None
    distances, spacing = np.linalg.norm(problem.solve().electrode_shifts, axis=1), np.median(moved.motions.spacings)
    if distances.max() < _NOTICEABLE * spacing:
        return None
    line = f"Electrode places: {1e3 * np.sqrt(np.mean(distances**2)):.2g} mm rms from the setup's, along the wall."
    limit = np.clip(3 * np.median(distances), _LARGE * spacing / 2, _LARGE * spacing)
    far = [k for k in np.argsort(-distances)[:_MOST_ELECTRODES_NAMED] if distances[k] > limit]
    line += "".join(f" Electrode {k + 1} is about {1e3 * distances[k]:.2g} mm from its place." for k in far)
    if settings.calibration.electrodes == "fixed":
        return line + ' Correct [electrodes], or set [calibration] electrodes = "auto".'
    return line + " `reconstruct` fits the places."
