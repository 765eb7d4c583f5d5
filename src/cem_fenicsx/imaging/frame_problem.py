"""The recipe for an image of pixels: one value at each node, under a prior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.placing import with_places
from cem_fenicsx.instrument.dry import spanned_nodes
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.reciprocity import unexplained_level
from cem_fenicsx.inverse.blocks import Block
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.inverse.fit import fit_fields, pose
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.uncertainty import FieldPosterior
from cem_fenicsx.optim.outer import State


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
