"""The recipe for a body as outlines in a background, under errors of noise and clutter.

A smooth body or an uneven background is a random field, written as a sum of standing waves.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.calibrated import CalibratedFrame
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.outline import CONTRAST, RADIUS, Outline
from cem_fenicsx.imaging.objects.painting import OutlineParameters, Painter, enclosed
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.inverse.blocks import Affine, Block, Marginal, Normal
from cem_fenicsx.inverse.clutter import LEAST_NOISE, Clutter, ClutterLevels
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.fit import ParameterFit, fit_parameters
from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import History, Stopping

_WAVE_COUNT = {2: 150, 3: 200}
# The correlation lengths, as shares of the body, and the standard deviations of log σ, among which the data choose.
_LENGTHS, _DEVIATIONS = (0.09, 0.14, 0.22, 0.35), (0.01, 0.03, 0.08, 0.2, 0.5)
_PATTERN_SPREAD = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveAmplitudes(Normal):
    """Gaussian amplitudes, whose `spreads` are the row of `choices` with the greatest evidence."""

    choices: Array

    def log_volume(self, x: Array) -> float:
        return super().log_volume(x) + float(np.log(len(self.choices)))

    def renewed(self, marginal: Marginal) -> Self:
        hessian, load = marginal.likelihood()

        def cost(spreads: Array) -> float:
            factor = np.linalg.cholesky(hessian * spreads * spreads[:, None] + np.eye(len(spreads)))
            explained = scipy.linalg.solve_triangular(factor, spreads * load, lower=True, check_finite=False)
            return np.log(factor.diagonal()).sum() - explained @ explained / 2

        best = min(self.choices, key=cost)
        return self if np.array_equal(best, self.spreads) else replace(self, spreads=best)


def wave_block(name: str, field: Field, pattern: Array | float, unit: complex = 1.0) -> Block:
    """The longest standing waves of a box around the body, times a unit, as a term of log σ. Collective.

    Their amplitudes have Matérn's spectrum of a high smoothness. The last wave is the logarithm of an uneven
    reference's `pattern`, which lets one material change while another stays, as when water warms beside foam.
    """
    points, dimension = field.points, field.dimension
    ends = field.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    low, high = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
    low, sides = low - 0.15 * (high - low), 1.3 * (high - low)
    orders = np.array(list(product(range(40), repeat=dimension)))
    squares = np.sum((orders * sides.max() / sides) ** 2, axis=1)
    numbers = np.pi * orders[np.argsort(squares.round(6), kind="stable")[: _WAVE_COUNT[dimension]]] / sides
    waves = np.prod(2 ** (np.sign(numbers) / 2)[:, None] * np.cos(numbers[:, None] * (points - low)), axis=2)
    waves, choices = np.vstack([waves, np.log(pattern) + np.zeros(field.size)]), []
    for length, deviation in product(_LENGTHS, _DEVIATIONS):
        spectrum = (1 + np.vecdot(numbers, numbers) * length**2 * field.measure ** (2 / dimension) / 12) ** -(
            6 + dimension / 2
        )
        choices.append(np.append(deviation * np.sqrt(spectrum / spectrum.sum()), _PATTERN_SPREAD))
    zeros = np.zeros(len(waves))
    return Block(
        name,
        "log_ratio",
        Affine(unit * waves),
        WaveAmplitudes(zeros, choices[0], choices=np.array(choices)),
        zeros,
        stride=0.25,
    )


# The log of the odds against each further object, since real clutter has longer tails than a Gaussian field.
ODDS = 5.0
# Such clutter is slight, clings to a true object, or makes up for one of the other kind. So those odds fade for a
# further object of a kind if it does as much as a solid of this share of the body, and keeps this share of the body's
# length from all greater ones.
_SUBSTANTIAL, _APART = 0.0055, 0.04
# The same against a strip, where a compact object would do.
_BAND_ODDS = 1.0
# The same against bumps, which the data often cannot tell from smaller objects with an edge.
_BUMP_ODDS = 4.0
# A fit whose score trails the best by less than this has more than a twentieth of its probability.
CLOSE = 3.0
# A fit ends when the next step would gain less than this in the logarithm of the evidence.
_TOLERANCE = 0.5
# A trial gets so many iterations. The fit that wins goes on to the solver's own limit.
_TRIAL_ITERATIONS = 15
# By dimension, the blur of an edge in cells: the least for which the data move smoothly with an outline.
# A surface meets more nodes than a curve does, and so needs less.
_REACH = {2: 1.2, 3: 0.75}
# On a fine mesh the blur must still span the gaps between the points of a large outline. This is a share of the body.
_LEAST_REACH = {2: 0.012, 3: 0.04}
# The reduction of the data holds a few dense matrices of this many numbers.
_MOST_ENTRIES = 6e7


class ObjectModel:
    """Makes and fits the posteriors of one frame with outlines and waves. Its methods are collective.

    Args:
        frame: The calibrated frame.
        start: A posterior whose start explains the frame. It tells the gross errors and the instrument's unknowns.
        seconds: The time that the frame has taken so far.
        earlier: What was found in the frame before, in a series.
        explained: Whether `start` does explain the frame. Otherwise no value counts as a gross error.

    Attributes:
        uniform: The posterior without objects.
        length: The side of a square or cube as large as the body.
        cell: The typical size of the mesh's cells.
        tried: The credible fits that the search has met, among which are the rivals of its result.
        units: 1 for the real part of log σ and, for complex data, 1j.
    """

    def __init__(
        self,
        frame: CalibratedFrame,
        start: Posterior,
        seconds: float = 0.0,
        *,
        earlier: PreviousFrame | None = None,
        explained: bool = True,
    ) -> None:
        self.earlier = earlier or PreviousFrame()
        self.frame, self.field, self._began = frame, frame.inverse.field, time.perf_counter() - seconds
        field, self.units = self.field, (1.0, 1j)[: len(frame.whitenings)]
        self.length, self.cell = (
            field.measure ** (1 / field.dimension),
            field.mean(field.volumes ** (1 / field.dimension)),
        )
        self.painter = Painter(
            field.points, max(_REACH[field.dimension] * self.cell, _LEAST_REACH[field.dimension] * self.length)
        )
        # The imaginary part of a complex frame is yet to be explained.
        likelihood = frame.likelihood.reduced(
            start.inputs(start.start), slice(frame.whitenings[0].used.sum() * explained)
        )
        instrument = tuple(replace(block, prior=prior.about(block.start)) for block, prior in start.parameters)
        rest = Posterior(likelihood, instrument, {name: v for name, v in start.fixed.items() if name != "ratio"})
        self.clutter = Clutter(likelihood, rest.inputs(rest.start), "log_ratio", field, self.units)
        middle, extent = self._centre_prior()
        mean, spreads = np.append([0.0, np.log(0.1 * self.length)], middle), np.append([1.0, 1.0], extent)
        self._parameters = OutlineParameters((), self.painter, mean, spreads, len(self.units) > 1)
        self.uniform = self.with_outlines(
            replace(rest, likelihood=self.clutter.likelihood, levels=ClutterLevels(self.clutter)), ()
        )
        self._scores: list[tuple[float, float]] = []
        self.tried: list[ObjectFit] = []

    @staticmethod
    def suits(frame: CalibratedFrame) -> bool:
        """Whether a frame has few enough values and electrodes."""
        return frame.likelihood.readout.size * len(frame.likelihood.data) <= _MOST_ENTRIES

    def _centre_prior(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of an object's centre.

        It may be anywhere, but a ring of electrodes cannot tell an object above it from a smaller one within it.
        So where the body extends to both sides of the electrodes, objects are expected among those.
        """
        field, electrodes = self.field, gather_electrodes(self.frame.model.body)
        points = field.comm.bcast(electrodes and electrodes.points[:, : field.dimension])
        middle = np.array([field.mean(axis) for axis in field.points.T])
        extent = np.sqrt([field.mean(axis**2) for axis in (field.points - middle).T])
        near = 1.5 * points.std(axis=0) + 0.02 * self.length
        among = (np.abs(points.mean(axis=0) - middle) < 1.2 * extent) & (near < extent)
        return np.where(among, points.mean(axis=0), middle), np.where(among, near, 1.4 * extent)

    def with_outlines(self, posterior: Posterior, outlines: Sequence[Outline]) -> Posterior:
        """The posterior with these outlines, but for any whose kind the bounds forbid."""
        limits = dict(zip((-1, 1), (2 / (1 + np.array(self.frame.ratios(posterior))) - 1) * (1, -1), strict=True))
        limited = tuple(
            replace(outline, limit=limits[outline.sign]) for outline in outlines if limits[outline.sign] > 0
        )
        return posterior.having(replace(self._parameters, outlines=limited, _kept={}).block())

    @cached_property
    def _waves(self) -> list[Block]:
        names, pattern = ("waves", "waves of phase"), self.frame.correction.fit.pattern
        return [wave_block(name, self.field, pattern, unit) for name, unit in zip(names, self.units, strict=False)]

    def with_waves(self, posterior: Posterior) -> Posterior:
        """The posterior in a background that may be uneven."""
        return posterior.having(*self._waves)

    def fit(self, posterior: Posterior, rival: float = np.inf, *, final: bool = False) -> "ObjectFit":
        """Fit, but give up once the score cannot fall below a rival's.

        The noise and the clutter start as high as the misfit, so coarse features settle before fine ones count.
        """
        start, limits = Laplace.of(posterior), self.frame.inverse.settings.solver.stopping
        if "waves" in posterior:
            # The waves get the first chance to explain what clutter would.
            levels: Any = start.posterior.levels
            start = replace(start, posterior=replace(posterior, levels=replace(levels, strength=levels.strength / 10)))
        stopping = Stopping(
            relative=0.0,
            absolute=_TOLERANCE,
            iterations=limits.iterations if final else min(limits.iterations, _TRIAL_ITERATIONS),
            seconds=limits.seconds and max(limits.seconds - self._seconds(), 1e-9),
        )
        odds = self.odds_against(outlines_of(posterior))
        fit = ObjectFit(self, fit_parameters(start, LevenbergMarquardt(stopping=stopping), rival - odds))
        self._scores.append((fit.score, self._seconds()))
        return fit

    def odds_against(self, outlines: Sequence[Outline]) -> float:
        """The logarithm of the prior odds against some objects."""
        odds = _BAND_ODDS * sum(isinstance(o, Band) for o in outlines) + _BUMP_ODDS * any(o.soft for o in outlines)
        odds += self.earlier.odds_against(outlines)
        ordered = sorted(outlines, key=lambda outline: -outline.mass)
        for index, outline in enumerate(ordered):
            gaps = [
                cdist(outline.surface[0], other.surface[0]).min() * (enclosed(outline, other) < 0.5)
                for other in ordered[:index]
            ]
            sure = min(min(gaps, default=0.0) / (_APART * self.length), 1.0) * (not outline.soft)
            sure *= any(other.sign == outline.sign for other in ordered[:index])
            sure /= 1 + (_SUBSTANTIAL * self.field.measure / outline.mass) ** 4
            # A fit finds only one of the n! orders of n objects.
            odds += (1 - sure) * ODDS - sure * np.log(index + 1)
        return float(odds)

    def _seconds(self) -> float:
        return self.field.comm.bcast(time.perf_counter() - self._began)

    def history(self, fit: "ObjectFit") -> History:
        """The best score so far, after each fit that lowered it towards that of the one which was chosen."""
        history, shift = History(status=fit.history.status), -len(fit.laplace.misfit) * np.log(LEAST_NOISE)
        uniform = Laplace.of(self.uniform)
        first = uniform.objective + np.log(uniform.deviations).sum(), self._scores[0][1]
        for score, seconds in (first, *self._scores):
            if fit.score < score < min(history.objective, default=np.inf) - shift:
                # The shift keeps the objective positive.
                history.record(float(score + shift), seconds)
        history.record(float(fit.score + shift), self._seconds())
        steps = len(history.objective) - 1
        return replace(history, relaxations=[1.0] * steps, inner_iterations=[0] * steps)


def outlines_of(posterior: Posterior) -> tuple[Outline, ...]:
    """The outlines at the start of a posterior that has some."""
    block = posterior["outlines"]
    assert isinstance(block.prior, OutlineParameters)
    return block.prior.at(block.start)


@dataclass(frozen=True, eq=False)
class ObjectFit:
    """A fit of an `ObjectModel`, as outlines and waves."""

    model: ObjectModel
    fit: ParameterFit

    @property
    def laplace(self) -> Laplace:
        """The linear model at the values found."""
        return self.fit.laplace

    @property
    def history(self) -> History:
        """The record of the solve."""
        return self.fit.history

    @cached_property
    def outlines(self) -> tuple[Outline, ...]:
        """The outlines that were found."""
        return outlines_of(self.fit.posterior)

    @property
    def waves(self) -> np.ndarray:
        """The waves' share of log σ at this rank's dofs."""
        own = (block.map(block.start) for block in self.fit.posterior.blocks if block.name.startswith("waves"))
        return sum(own, np.zeros(self.model.field.size))

    @cached_property
    def score(self) -> float:
        """Minus the logarithm of the probability of these objects, up to a constant."""
        return self.laplace.cost + self.model.odds_against(self.outlines)

    @property
    def smooth(self) -> bool:
        """Whether the body varies, but without any edge."""
        return all(outline.soft for outline in self.outlines) and bool(self.outlines or "waves" in self.fit.posterior)

    def having(self, outlines: Sequence[Outline]) -> Posterior:
        """The posterior that goes on from this fit with other outlines."""
        return self.model.with_outlines(self.fit.posterior, outlines)

    def places(self, parameter: int) -> np.ndarray:
        """The place among all parameters of one of each outline."""
        widths = [len(outline.parameters) for outline in self.outlines]
        return self.laplace.parts["outlines"].start + parameter + np.cumsum([0, *widths])[:-1]

    @property
    def contrasts(self) -> tuple[Array, Array]:
        """The log |contrast| of each outline, and its standard deviation."""
        estimates = np.array([outline.parameters[CONTRAST] for outline in self.outlines])
        return estimates, np.linalg.norm(self.laplace.root[:, self.places(CONTRAST)], axis=0)

    @property
    def angle_spreads(self) -> Array:
        """The standard deviation of each outline's angle, which is 0 for real data."""
        end, count = self.laplace.parts["outlines"].stop, len(self.outlines)
        return np.linalg.norm(self.laplace.root[:, end - count : end], axis=0) * (len(self.model.units) > 1)

    @property
    def significances(self) -> Array:
        """Each outline's contrast times its size, over the standard deviation of that product."""
        root = self.laplace.root
        return 1 / np.linalg.norm(
            root[:, self.places(CONTRAST)] + self.model.field.dimension * root[:, self.places(RADIUS)], axis=0
        )

    @cached_property
    def by_nodes(self) -> tuple[Array, Array]:
        """At this rank's dofs of each unit: the best change of log σ there while the rest adapts, and its precision."""
        laplace = self.laplace
        quadratic, step = laplace.quadratic, laplace.quadratic.newton[0]
        nodal = self.model.clutter.linearise(self.fit.inputs, laplace.deviations).jacobian
        # A parameter that has reached its bound cannot adapt.
        free = (quadratic.lower < step) & (step < quadratic.upper)
        factor = np.linalg.cholesky(quadratic.hessian[free][:, free])
        shared = nodal.adjoint(np.linalg.solve(factor, laplace.jacobian[free] / laplace.deviations).T)
        curvatures = np.maximum(nodal.column_norms(exact=True) ** 2 - np.vecdot(shared, shared), 1e-30)
        return -nodal.adjoint((laplace.misfit + step @ laplace.jacobian) / laplace.deviations) / curvatures, curvatures
