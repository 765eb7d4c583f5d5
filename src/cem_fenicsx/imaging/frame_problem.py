"""The posterior of a frame with pixels: one value at each node under a prior, and perhaps the electrodes' places."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.instrument.blocks import PricedLength, located, places_block
from cem_fenicsx.instrument.dry import spanned_nodes
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.reciprocity import unexplained_level
from cem_fenicsx.inverse.blocks import Block
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import fit_fields, pose
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import FewObjects
from cem_fenicsx.inverse.robust import HUBER_THRESHOLD
from cem_fenicsx.inverse.uncertainty import FieldPosterior
from cem_fenicsx.optim.outer import State, Stopping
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


class FrameProblem:
    """Calibrates, estimates the noise and weighs the prior, for (P, M) data or (n, P, M) repeats. Collective.

    An `image` is the conductivity at this rank's dofs from which the solver starts. It does not change the problem.
    The pixels are held at gas within the span of the electrodes that are `dry`, from 0.

    Attributes:
        frame: The calibrated frame.
        posterior: Its unknowns, with the pixels.
        posed: That posterior with the prior's terms.
        stages: The problems for the solver, of which each starts from the solution of the last.
        start: The vector of all unknowns for the body without objects, or for `image`.
        chosen: The values that the prior chose for itself.
    """

    def __init__(
        self, inverse: InverseModel, data: ArrayLike, image: Array | None = None, *, dry: tuple[int, ...] = ()
    ) -> None:
        self._settings = settings = inverse.settings
        model, calibration = inverse.model, settings.calibration
        measured = Frame.of(data, model.protocol, "data")
        fit = inverse.reference_fit or calibration.fit(model, measured.values)
        correction = calibration.correct(fit, measured.values, referenced=inverse.reference is not None)
        reference = inverse.reference if calibration.correction != "none" else None
        if reference is not None and calibration.correction == "ratio":
            whitening = settings.noise.whitening_under_gains(
                model.protocol, measured, reference, fit.data, correction.gain
            )
        else:
            whitening = settings.noise.whitening(model.protocol, measured, reference, fit.data)
        frame = CalibratedFrame(
            inverse, fit.simulation.model, measured.values, correction, (whitening,), _gas_nodes(inverse, dry)
        )
        self.parametrisation = Transform(settings.prior.unknown, fit.conductivity)
        posterior = self._with_pixels(frame)
        if whitening.blind:
            linear = posterior.linearise(posterior.vector(posterior.start))
            level = unexplained_level(linear, inverse.field.volumes, len(posterior.prior_residual(posterior.start)))
            if level > 1:
                frame = replace(frame, whitenings=(whitening.scaled(level),))
                posterior = self._with_pixels(frame)
        if moving := with_places(frame, posterior):
            frame, places = moving
            posterior = self._with_pixels(frame, places)
        self.posed = pose(posterior)
        if image is not None:
            uniform = frame.simulation.conditions(posterior.inputs(posterior.start)).background * fit.pattern
            posterior = posterior.starting_at(
                {"conductivity": self.parametrisation.unknown(fit.conductivity * image / uniform)}
            )
            self.posed = replace(self.posed, start=self.posed.vector(posterior.start))
        self.frame, self.posterior = frame, posterior
        self.stages, self.start, self.chosen = self.posed.stages, self.posed.start, self.posed.chosen

    def _with_pixels(self, frame: CalibratedFrame, *blocks: Block) -> Posterior:
        prior = self._settings.prior
        posterior = frame.posterior if prior.holds_background else frame.posterior.without("background")
        return posterior.having(*blocks, frame.pixel_block(prior))

    def solve(self, start: State | None = None, progress: Callable[[State], None] | None = None) -> Estimate:
        """The image that the settings' solver finds, from the body without objects or from a state."""
        fit = fit_fields(self.posed, self._settings.solver, start, progress)
        return replace(self.frame.estimate(fit), chosen=self.chosen)

    def with_uncertainty(self, pixels: Estimate) -> Estimate:
        """A result of `solve` with its standard deviation, and with the means to sample its posterior."""
        assert pixels.solution is not None
        around = FieldPosterior(self.posed, self.posed.reached(pixels.solution))
        spread = around.standard_deviation() * pixels.surroundings / self.parametrisation.background
        return replace(pixels, spread=spread, sampler=lambda count, seed: around.samples(count, seed) / around.image)


def _gas_nodes(inverse: InverseModel, dry: tuple[int, ...]) -> np.ndarray | None:
    """Which of this rank's dofs lie within the span of dry electrodes, or None if there are none. Collective.

    A liquid's free surface is flat or climbs the wall, so all those are gas.
    """
    if not dry:
        return None
    field = inverse.field
    points, electrodes = field.comm.allgather(field.points), field.comm.bcast(gather_electrodes(inverse.model.body))
    start = sum(map(len, points[: field.comm.rank]))
    return np.any([*spanned_nodes(electrodes, dry, np.concatenate(points)).values()], axis=0)[
        start : start + field.size
    ]


def with_places(frame: CalibratedFrame, pixels: Posterior) -> tuple[CalibratedFrame, Block] | None:
    """The frame on a model whose electrodes move, and the block of their places; or None if they stay. Collective.

    One linearised step of an image of few objects decides: the places stay if objects explain the data at a
    lower price than they could.

    An insulator between two electrodes changes the data much as a wider gap does, so the priors decide between them.
    `FewObjects` adds about 1 to the objective for each standard deviation of the noise by which an object changes the
    data, and the motions get the same price. If objects would cost much more, or one electrode's shift explains most
    of a step, the electrodes are clearly out of place. The motions' price then falls, so that they are fitted in full.
    Most other priors charge so little for false objects at the wall that no electrode would move. Under those, a rough
    image with `FewObjects` finds the places first.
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
