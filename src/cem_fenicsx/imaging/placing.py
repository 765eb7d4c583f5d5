"""Decides whether the electrodes' places are fitted with the image, and where that fit starts."""

import logging

import numpy as np

from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.imaging.misfit import Misfit
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.imaging.side_unknowns.places import ElectrodePlaces
from cem_fenicsx.instrument.calibration import Correction
from cem_fenicsx.inverse.field import Field, Parametrisation
from cem_fenicsx.inverse.posing import pose, start_vector
from cem_fenicsx.inverse.priors import FewObjects
from cem_fenicsx.optim.pdps import PDPS
from cem_fenicsx.optim.ripgn import RIPGN
from cem_fenicsx.optim.stopping import Stopping
from cem_fenicsx.optim.subproblem import Subproblem
from cem_fenicsx.parallel import Array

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


def with_places(misfit: Misfit, field: Field, settings: Settings, correction: Correction) -> Misfit:
    """The misfit with the electrodes' places as further unknowns, or as it is if they are to stay. Collective.

    One linearised step of an image of few objects decides: the places stay if objects explain the data at a
    lower price than they could.
    """
    calibration, prior = settings.calibration, settings.prior
    automatic = calibration.electrodes == "auto"
    if calibration.electrodes == "fixed" or (automatic and correction.referenced):
        return misfit
    model = misfit.model if isinstance(misfit.model, MovingModel) else calibration.moving_copy(misfit.model)
    if model is None:
        return misfit
    contrast = Parametrisation(RIVAL_PRIOR.unknown, correction.fit.conductivity)
    trial = misfit.changed(model=model, parametrisation=contrast)
    at_rest = trial.predict(start_vector(field, contrast, RIVAL_PRIOR, None, trial.scalars)[0])
    changes = at_rest.gain * model.motion_derivative(at_rest.solution)[:, misfit.whitening.used]
    if not changes.any():
        return misfit
    changes = changes @ misfit.whitening.matrix.T
    places = ElectrodePlaces.seen_as(model, changes)
    trial = trial.changed(side=places)
    (problem,), x, _ = pose(trial, field, contrast, RIVAL_PRIOR, scalars=trial.scalars)
    step = x.copy()
    step.array[:], _ = PDPS().solve(Subproblem(problem, trial.linearise(x), x.array_r.copy()))
    # At the minimum the slope of the places' squares is what objects would charge to stand in for them.
    found = trial.side_values(step)[-1]
    rival_price = float(np.linalg.norm(found / np.square(places.spread)))
    if rival_price * _one_shift_share(places.basis @ found @ changes, changes[~model.motions.grows]) > _LONE:
        # A pair of opposite objects mimics one shift cheaply, but is far less likely than that.
        rival_price = max(rival_price, 2 * _DOUBT)
    logger.info("False objects would cost %.2g times as much as moved electrodes.", rival_price)
    filled = field.mean(np.abs(step.array_r[: field.size] - contrast.centre) > _FAINT)
    # In a body that is no few objects, such as a chest, that image would pass its own error off as shifts.
    if automatic and (rival_price < 1 or (filled > _FULL and not isinstance(prior, FewObjects))):
        return misfit
    places = places.at_price(float(np.clip(_DOUBT / max(rival_price, 1), _LEAST_PRICE, 1)))
    if not isinstance(prior, FewObjects) or prior.weight is not None or settings.noise.loss == "absolute":
        # Other objectives are on another scale: most charge less for false objects at the wall than for any shift.
        trial = misfit.changed(model=model, parametrisation=contrast, side=places)
        problems, x, _ = pose(trial, field, contrast, RIVAL_PRIOR, scalars=trial.scalars)
        found = trial.side_values(ROUGH_SOLVER.solve(problems, x).x)[-1]
        if automatic and places.prior_weight(found) == 1:
            return misfit
        places = places.located_at(found)
    return misfit.changed(model=model, side=places)


def _one_shift_share(change: Array, shifts: Array) -> float:
    """The greatest share of the squares of an (n,) change of the data that one of (K, n) `shifts` explains."""
    return float(np.max((shifts @ change) ** 2 / np.maximum(np.vecdot(shifts, shifts) * (change @ change), 1e-300)))


def electrode_shifts(misfit: Misfit) -> list[list[float]]:
    """The vector in m by which each electrode had shifted in the misfit's last prediction."""
    model = misfit.model
    at_rest = np.zeros((model.body.electrode_count, model.body.mesh.topology.dim))
    return (model.shifts if isinstance(model, MovingModel) else at_rest).tolist()
