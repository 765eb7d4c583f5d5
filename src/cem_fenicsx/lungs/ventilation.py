"""The figures of each breath, of each period and of a whole recording, all on one lung region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.lungs.breaths import APNOEA, Breaths
from cem_fenicsx.lungs.mean_breath import MeanBreath, batches
from cem_fenicsx.lungs.periods import FEWEST_BREATHS, PeepTrial, TimeSpan, steady_runs
from cem_fenicsx.lungs.regions import Distribution, halves, lung_region

# A place has a delay if it has this share of the greatest swing, and a half if it has this share of the air.
_TIMED_PLACE, _TIMED_HALF = 0.1, 0.05
# A breath whose level moves by this share of its depth more than its neighbours' do spans a step of the pressure.
_STEP = 0.3
# In s. An oscillator's breaths are so quick that a few of them are no period.
_SHORTEST_PERIOD = 3.0


@dataclass(frozen=True, eq=False)
class LungFigures:
    """Those of some breaths. Times are in s, or in frames if their rate is unknown.

    Attributes:
        count: The number of breaths.
        period: The usual time from one to the next.
        breath: Their mean course.
        level: (r,) the mean amounts at the end of expiration.
        distribution: That of the air in their tidal image.
        delays: (4,) by which each half fills after the whole; NaN for one that takes next to no air.
        delay_inhomogeneity: The standard deviation of the places' delays, as a share of the time of inspiration.
    """

    count: int
    period: float
    breath: MeanBreath
    level: Array
    distribution: Distribution
    delays: Array
    delay_inhomogeneity: float

    @property
    def tidal_change(self) -> float:
        """That of the body's mean Δσ/σ, which is negative."""
        return -float(np.ptp(self.breath.air))


@dataclass(frozen=True, eq=False)
class Period:
    """A span of time with the figures of its breaths, if it has any, and its part in a trial of PEEP."""

    span: TimeSpan
    figures: LungFigures | None
    collapse: float | None = None
    overdistension: float | None = None


@dataclass(frozen=True, eq=False)
class BreathTable:
    """The figures of each of k breaths.

    Attributes:
        times: (k, 3) the start, the end of inspiration and the end.
        period: (k,) the index of the first period that holds it, or −1.
        tidal_change: (k,) that of the body's mean Δσ/σ.
        end_expiration: (k,) the body's mean Δσ/σ at its end; NaN if the frames break off before.
        distribution: That of its air.
    """

    times: Array
    period: np.ndarray
    tidal_change: Array
    end_expiration: Array
    distribution: Distribution


@dataclass(frozen=True, eq=False)
class Ventilation:
    """All that follows from a recording's breaths.

    Attributes:
        lungs: (n,) which places are lung.
        whole: The figures of all breaths.
        noise: The error of the whole's tidal image as a share of it, judged by the odd and the even breaths.
        resting: (2, m) the times of all ends of expiration, and the body's mean Δσ/σ then.
    """

    lungs: np.ndarray
    whole: LungFigures
    periods: list[Period]
    table: BreathTable
    noise: float
    resting: Array
    trial: PeepTrial | None

    @property
    def first_level(self) -> Array:
        """(r,) the amounts at the end of expiration in the first period that has breaths."""
        return next((period.figures for period in self.periods if period.figures), self.whole).level

    def maps(self, figures: LungFigures | None, basis: Array, lungs: np.ndarray) -> Array:
        """The (3, n) tidal image, delays, and change of the end-expiratory level from the first period's."""
        if figures is None:
            return np.full((3, len(lungs)), np.nan)
        tidal, level = figures.breath.tidal(basis), (figures.level - self.first_level) @ basis
        return np.array([tidal, _delay_image(figures.breath, tidal, basis, lungs), level])

    @property
    def trend(self) -> tuple[float, float] | None:
        """The slope of the end-expiratory level over time, and its standard error, which is NaN for two levels."""
        if self.resting.shape[1] < 2:
            return None
        times, levels = self.resting - self.resting.mean(axis=1, keepdims=True)
        slope = times @ levels / (times @ times)
        variance = np.sum((levels - slope * times) ** 2) / (len(times) - 2) if len(times) > 2 else np.nan
        return float(slope), float(np.sqrt(variance / (times @ times)))


def _delay_image(breath: MeanBreath, tidal: Array, basis: Array, lungs: np.ndarray) -> Array:
    """The (n,) delay of each place of the lungs, with NaN where there is too little air to tell it."""
    image, timed = np.full(len(tidal), np.nan), lungs & (tidal < _TIMED_PLACE * tidal.min())
    image[timed] = breath.delays(basis[:, timed])
    return image


def resting_frames(breaths: Breaths, amounts: np.ndarray) -> tuple[Array, np.ndarray]:
    """The (m,) frames of all ends of expiration, and the (m, r) amounts there."""
    frames, first = np.unique(breaths.ends[breaths.seen], return_index=True)
    return frames, breaths.levels(amounts, breaths.ends)[breaths.seen][first]


class Spirometry:
    """Measures the breaths in the images `amounts @ basis`, which have these times; `timed` says that they are in s."""

    def __init__(
        self, breaths: Breaths, amounts: np.ndarray, basis: Array, places: Places, times: Array, *, timed: bool
    ) -> None:
        self._breaths, self._amounts, self._basis, self._places = breaths, amounts, basis, places
        self._times, self._timed, self._means = times, timed, basis @ places.shares
        self._ends, self._peaks = self._at(breaths.ends), times[breaths.peaks]
        # A clock may jitter, and the recordings of a comparison may differ in their frame rates.
        steps = ndimage.median_filter(np.gradient(times), 15, mode="mirror")
        self._periods = breaths.periods * steps[breaths.peaks]
        self._rests = breaths.levels(amounts, breaths.ends)
        self._levels = self._rests @ self._means
        # A breath that spans a step belongs to the higher level: it is the first of a step up, the last of one down.
        self._higher = np.arange(len(breaths)), np.where(breaths.seen, self._levels, np.inf).argmin(axis=1)
        self._swings = breaths.levels(amounts, breaths.peaks) - self._rests[self._higher]
        self._depths = np.maximum(-self._swings @ self._means, 1e-9)

    def measure(self, spans: Sequence[TimeSpan] | None) -> Ventilation:
        """The figures for some periods, or else for those of steady breathing."""
        if spans is None:
            members = self._steady()
            spans = [TimeSpan(self._ends[each[0], 0], self._ends[each[-1], 1]) for each in members]
        else:
            members = [np.flatnonzero((self._peaks >= span.start) & (self._peaks < span.end)) for span in spans]
        every = np.arange(len(self._breaths))
        groups = [every, *members]
        means = {k: self._mean(each) for k, each in enumerate(groups) if len(each)}
        tidal = {k: mean.tidal(self._basis) for k, mean in means.items()}
        telling = [image for k, image in tidal.items() if not k or len(groups[k]) >= FEWEST_BREATHS]
        lungs = lung_region(np.array(telling), self._places)
        figures = {k: self._figures(groups[k], mean, tidal[k], lungs) for k, mean in means.items()}
        periods = [Period(span, figures.get(k)) for k, span in enumerate(spans, start=1)]

        steps = [k for k, period in enumerate(periods) if period.figures and period.span.peep is not None]
        trial = None
        if len({spans[k].peep for k in steps}) > 1:
            air = -np.array([tidal[k + 1][lungs] for k in steps])
            pressures = np.array([(spans[k].peep, spans[k].driving_pressure or 1.0) for k in steps])
            trial = PeepTrial.of(air, self._places.shares[lungs], *pressures.T)
            for k, collapse, overdistension in zip(steps, trial.collapse, trial.overdistension, strict=True):
                periods[k] = replace(periods[k], collapse=float(collapse), overdistension=float(overdistension))

        owners = np.full(len(every), -1)
        for k in reversed(range(len(members))):
            owners[members[k]] = k
        frames, resting = resting_frames(self._breaths, self._amounts)
        levels = np.array([self._at(frames), resting @ self._means])
        table = self._table(owners, means, lungs)
        return Ventilation(lungs, figures[0], periods, table, self._noise(), levels, trial)

    def _noise(self) -> float:
        if len(self._swings) < 2:
            return 0.0
        odd, even = (self._mean(np.arange(first, len(self._swings), 2)).tidal(self._basis) for first in (0, 1))
        odd, even = (image / np.linalg.norm(image) for image in (odd, even))
        return float(np.linalg.norm(odd - even) / 2)

    def _at(self, frames: Array) -> Array:
        return np.interp(frames, np.arange(len(self._times)), self._times)

    def _steady(self) -> list[np.ndarray]:
        """The breaths of each stretch of steady breathing. A pause or a gap ends one."""
        moments = self._places.shares[:, None] * np.insert(self._places.relative, 0, 1.0, axis=1)
        images = (self._swings[batch] @ self._basis for batch in batches(np.arange(len(self._breaths))))
        fall = np.vstack([np.maximum(-image, 0) @ moments for image in images])
        centres = fall[:, 1:] / np.maximum(fall[:, :1], 1e-30)
        levels = self._levels[self._higher]
        rises = self._at(self._breaths.knots[:, 1])
        longest = np.maximum(2 * self._periods[1:], APNOEA if self._timed else 0)
        apart = (self._ends[1:, 0] - self._ends[:-1, 1] >= longest) | (np.diff(rises) > longest + 2 * self._periods[1:])
        runs = []
        for run in np.split(np.arange(len(rises)), np.flatnonzero(apart) + 1):
            lengths = np.diff(rises[run]) if len(run) > 1 else self._periods[run]
            lengths = np.append(lengths, lengths[-1])[: len(run)]
            depths = self._depths[run]
            figures = np.column_stack([levels[run] / np.median(depths), np.log(depths), np.log(lengths), centres[run]])
            fewest = max(FEWEST_BREATHS, round(self._timed * _SHORTEST_PERIOD / np.median(lengths)))
            runs += [run[part] for part in steady_runs(figures, fewest)]
        return runs

    def _typical(self, members: np.ndarray) -> np.ndarray:
        """Those of some breaths that span no step of the level, unless that is most of them."""
        moves = np.diff(self._levels[members])[:, 0] / self._depths[members]
        typical = np.abs(moves - np.median(moves)) < _STEP
        return members[typical] if typical.mean() > 0.5 else members

    def _mean(self, members: np.ndarray) -> MeanBreath:
        return self._breaths[self._typical(members)].mean(self._amounts, self._means, self._times)

    def _figures(self, members: np.ndarray, breath: MeanBreath, tidal: Array, lungs: np.ndarray) -> LungFigures:
        typical, shares = self._typical(members), self._places.shares
        distribution = Distribution.of(tidal[None], lungs, self._places)
        # Each place counts by its air, which keeps the ringing of one lung out of the other's half.
        weights = halves(self._places) * lungs * np.maximum(-tidal, 0) * shares
        delays = np.where(distribution.shares[0] > _TIMED_HALF, breath.delays(self._basis @ weights.T), np.nan)
        image = _delay_image(breath, tidal, self._basis, lungs)
        known = np.isfinite(image)
        spread = np.sqrt(np.cov(image[known], aweights=shares[known], ddof=0)) if known.any() else np.nan
        level = self._rests[typical][self._breaths.seen[typical]].mean(axis=0, dtype=float)
        period = self._period(members)
        return LungFigures(
            len(members), period, breath, level, distribution, delays, float(spread / breath.inspiration)
        )

    def _period(self, members: np.ndarray) -> float:
        """That of the rhythm for all breaths, and else the mean time between those that follow without a pause."""
        if len(members) == len(self._breaths):
            return float(np.quantile(self._periods, 0.5, method="lower"))
        lengths = np.diff(self._at(self._breaths.knots[members, 1]))
        if not len(lengths):
            return float(np.ptp(self._ends[members]))
        usual = np.quantile(lengths, 0.5, method="lower")
        return float(lengths[(lengths > 0.5 * usual) & (lengths < 1.6 * usual)].mean())

    def _table(self, owners: np.ndarray, means: dict[int, MeanBreath], lungs: np.ndarray) -> BreathTable:
        """Each breath is measured with the timing of its period's places."""
        order, changes, parts = [], [], []
        for owner in np.unique(owners):
            mean = means[owner + 1]
            for batch in batches(np.flatnonzero(owners == owner)):
                each = self._breaths[batch].courses(self._amounts, mean.phases)
                order.append(batch)
                changes.append(-np.ptp(each @ self._means, axis=1))
                parts.append(Distribution.of(mean.swings(each, self._basis), lungs, self._places))
        back = np.argsort(np.concatenate(order))
        return BreathTable(
            np.column_stack([self._ends[:, 0], self._peaks, self._ends[:, 1]]),
            owners,
            np.concatenate(changes)[back],
            np.where(self._breaths.seen[:, 1], self._levels[:, 1], np.nan),
            Distribution(*(part[back] for part in vars(Distribution.joined(parts)).values())),
        )
