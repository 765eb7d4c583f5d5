"""Decides whether the electrodes' places are fitted with the image, and where that fit starts.

An insulator between two electrodes changes the data much as a wider gap does, so the priors decide between them.
`FewObjects` adds about 1 to the objective for each standard deviation of the noise by which an object changes the data,
and the motions get the same price. If objects would cost much more, or one electrode's shift explains most of a step,
the electrodes are clearly out of place. The motions' price then falls, so that they are fitted in full.

Most other priors charge so little for false objects at the wall that no electrode would move. Under those, a rough
image with `FewObjects` finds the places first.
"""

import logging
from dataclasses import replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.instrument.blocks import PricedLength, located, places_block
from cem_fenicsx.inverse.blocks import Block
from cem_fenicsx.inverse.fit import fit_fields, pose
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import FewObjects
from cem_fenicsx.inverse.robust import HUBER_THRESHOLD
from cem_fenicsx.optim.outer import Stopping
from cem_fenicsx.optim.pdps import PDPS
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.optim.subproblem import Subproblem

logger = logging.getLogger(__name__)

# The prior against which the places' own is weighed.
RIVAL_PRIOR = FewObjects(reweight=False)
# Up to this rival price, a strong object may be the cause. Beyond it the places' own price falls.
_DOUBT, _LEAST_PRICE = 1.5, 0.25
# An electrode is out of place if this much of the rival price is for its shift. Objects beside it reach 0.8.
_LONE = 0.85
# The least contrast of an object, and the greatest share of a body that few objects fill.
_FAINT, _FULL = 0.05, 1 / 3
ROUGH_SOLVER = RIPGN(stopping=Stopping(relative=0.02, iterations=10))


def with_places(frame: CalibratedFrame, pixels: Posterior) -> tuple[CalibratedFrame, Block] | None:
    """The frame on a model whose electrodes move, and the block of their places; or None if they stay. Collective.

    One linearised step of an image of few objects decides: the places stay if objects explain the data at a
    lower price than they could.
    """
    settings, field = frame.inverse.settings, frame.inverse.field
    calibration, prior, automatic = settings.calibration, settings.prior, settings.calibration.electrodes == "auto"
    if calibration.electrodes == "fixed" or (automatic and frame.correction.referenced):
        return None
    model = frame.model if isinstance(frame.model, MovingModel) else calibration.moving_copy(frame.model)
    if model is None:
        return None
    frame = replace(frame, model=model)
    trial = replace(pixels, likelihood=frame.likelihood).having(frame.pixel_block(RIVAL_PRIOR))
    changes = frame.likelihood.changes(np.asarray(frame.simulation.derivative(trial.inputs(trial.start), "motion")))
    if not changes.any():
        return None
    places = model.comm.bcast(places_block(model.motions, changes))
    posed = pose(trial.having(places))
    (problem,), x = posed.stages, posed.start
    x.array[:], _ = PDPS().solve(Subproblem(problem, posed.posterior.linearise(x), x.array_r.copy()))
    step = posed.posterior.values(x)
    # At the minimum the slope of the places' squares is what objects would charge to stand in for them.
    rival_price = float(np.linalg.norm(step["places"])) / HUBER_THRESHOLD**2
    if rival_price * _one_shift_share(places.map(step["places"]) @ changes, changes[~model.motions.grows]) > _LONE:
        # A pair of opposite objects mimics one shift cheaply, but is far less likely than that.
        rival_price = max(rival_price, 2 * _DOUBT)
    logger.info("False objects would cost %.2g times as much as moved electrodes.", rival_price)
    filled = field.mean(np.abs(step["conductivity"]) > _FAINT)
    # In a body that is no few objects, such as a chest, that image would pass its own error off as shifts.
    if automatic and (rival_price < 1 or (filled > _FULL and not isinstance(prior, FewObjects))):
        return None
    priced = PricedLength(float(np.clip(_DOUBT / max(rival_price, 1), _LEAST_PRICE, 1)))
    places = replace(places, prior=priced)
    if isinstance(prior, FewObjects) and prior.weight is None and settings.noise.loss != "absolute":
        return frame, places
    # Other objectives are on another scale: most charge less for false objects at the wall than for any shift.
    found = fit_fields(pose(trial.having(places)), ROUGH_SOLVER).posterior["places"].start
    return None if automatic and priced.weight(found) == 1 else (frame, located(places, found))


def _one_shift_share(change: Array, shifts: Array) -> float:
    """The greatest share of the squares of an (n,) change of the data that one of (K, n) `shifts` explains."""
    return float(np.max((shifts @ change) ** 2 / np.maximum(np.vecdot(shifts, shifts) * (change @ change), 1e-300)))
