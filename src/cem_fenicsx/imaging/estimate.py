"""An image, its objects and the draws from its posterior, as typed records."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.instrument.noise import Whitening
from cem_fenicsx.inverse.fit import Fit
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.optim.outer import History
from cem_fenicsx.runtime.parallel import single_threaded_blas

# It stands for the open end of a range. Infinity would not survive a complex factor.
UNBOUNDED = 1e200
MOST_ALTERNATIVES = 3

type Kind = Literal["objects", "smooth", "piecewise-constant"]
# The least and the greatest conductivity, and then the same for the susceptivity, in S/m.
type Limits = tuple[float, float, float, float]
# The standard deviation of n Gaussian draws errs by 1 / √(2n), which for so many is 5 %.
_DRAWS = 200


def clipped(values: Any, limits: Limits) -> Any:
    """Real or complex values within their limits."""
    real = np.clip(np.real(values), *limits[:2])
    return real + 1j * np.clip(np.imag(values), *limits[2:]) if np.iscomplexobj(values) else real


@dataclass(frozen=True, eq=False)
class Inclusion:
    """One object. Its values are in S/m, and complex for complex data.

    Attributes:
        centre: Its centre of mass in m.
        size: Its area in m² or its volume in m³.
        points: (n, d) its outline or surface in m.
        facets: (f, d) indices into `points`.
        extremes: Values that span its 95 % range.
        value: The value with which it is drawn, or None for a region of pixels.
        measured: Whether the data give that value, and not just a bound.
        has_phase: Whether they give its phase.
        sizes: The 95 % range of its size.
        shape: "compact", "long", "crack", "C" or "ring"; or None for a region of pixels.
        length: In m along its middle, unless it is compact.
        direction: The unit vector along a long object or a crack.
    """

    conductive: bool
    centre: Array
    size: float
    points: Array
    facets: np.ndarray
    extremes: np.ndarray
    value: Any = None
    measured: bool = False
    has_phase: bool = False
    sizes: tuple[float, float] = (0.0, UNBOUNDED)
    shape: str | None = None
    length: float | None = None
    direction: Array | None = None


@dataclass(frozen=True)
class Phase:
    """What the imaginary part of a frame shows.

    Attributes:
        instrument: The phase in rad that is put down to the instrument.
        evidence: The logarithm of the odds for a phase that varies within the body.
        above_noise: Whether those suffice to image it.
    """

    instrument: float
    evidence: float
    above_noise: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """An image as plain arrays, which are complex for complex data.

    Attributes:
        conductivity: The values in S/m at this rank's dofs.
        surroundings: The same without the objects.
        background: The typical value of those.
        data: The (P, M) measured values.
        fit: The (P, M) values that the image predicts.
        history: The record of the solve that gave this image.
        solution: The posterior at its values. A linear image has none, and nothing that follows from one.
        whitenings: The errors of the data's real part and, if there is one, of their imaginary part.
        contact_impedance: (L,) in Ω·m².
        electrode_shifts: (L, d) the vector in m by which each electrode was moved.
        body: The body with the electrodes where they were found.
        chosen: The values that the prior chose for itself.
        kind: Where the data chose among kinds of image, the one that they chose, and the `reason`.
        pixels: The record of the solve for the pixels that came before outlines.
        objects: The objects, largest first, if they have been described.
        spread: The conductivity's standard deviation, if it is known.
        parameters: Those of a parametrisation, if one gave the image, with their `parameter_covariance`.
        sampler: For a count and a seed, gives (count, dofs) draws from the posterior over `conductivity`. Collective.
        alternatives: Other images that the data allow, each with how it differs as its `reason`.
        least_seen: Without objects, the size of the least solid that would be found in half of the body, and anywhere.
        mixture: If the body seems a fine mixture, the share of it that solids would fill; negative for insulators.
        unexplained_change: For a linear image, the share of the data's change that no change of the body gives.
        carried: In a series of outlines, what the next frame starts from, as JSON values.
        notes: Sentences on what the data or the settings leave open.
    """

    conductivity: np.ndarray
    surroundings: np.ndarray
    background: Any
    data: np.ndarray
    fit: np.ndarray
    history: History
    body: Body
    solution: Fit | None = None
    whitenings: tuple[Whitening, ...] = ()
    contact_impedance: np.ndarray = field(default_factory=lambda: np.empty(0))
    electrode_shifts: Array = field(default_factory=lambda: np.empty(0))
    chosen: dict[str, Any] = field(default_factory=dict)
    kind: Kind | None = None
    reason: str = ""
    pixels: History | None = None
    objects: tuple[Inclusion, ...] | None = None
    spread: Array | None = None
    parameters: Array | None = None
    parameter_covariance: Array | None = None
    sampler: Callable[[int, int], np.ndarray] | None = None
    alternatives: tuple["Estimate", ...] = ()
    least_seen: tuple[float, float] | None = None
    mixture: float | None = None
    phase: Phase | None = None
    unexplained_change: float | None = None
    carried: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    relative_misfit: float = np.nan
    misfits_over_noise: tuple[float, ...] = ()

    def scaled(self, factor: Any) -> Self:
        """The estimate with every conductivity multiplied by a factor, such as one that turns its phase."""
        objects = self.objects and tuple(
            replace(o, extremes=factor * o.extremes, value=o.value and factor * o.value) for o in self.objects
        )
        values = {name: factor * getattr(self, name) for name in ("conductivity", "surroundings", "background")}
        values["alternatives"] = tuple(other.scaled(factor) for other in self.alternatives)
        return replace(self, **values, contact_impedance=self.contact_impedance / factor, objects=objects)

    def within(self, limits: Limits) -> Self:
        """The estimate with its image and its objects' values clipped."""
        objects = self.objects and tuple(
            replace(o, extremes=clipped(o.extremes, limits), value=o.value and clipped(o.value, limits))
            for o in self.objects
        )
        others = tuple(other.within(limits) for other in self.alternatives)
        return replace(self, conductivity=clipped(self.conductivity, limits), objects=objects, alternatives=others)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Multiplies an `image` by random `factors`, within the `limits` in S/m. It holds the model, and is not pickled."""

    image: np.ndarray
    factors: Callable[[int, int], np.ndarray]
    limits: tuple[Any, Any]

    @classmethod
    def of(cls, estimate: Estimate, prior: Prior) -> Self | None:
        """That of an estimate whose uncertainty was asked for."""
        return None if estimate.sampler is None or estimate.spread is None else cls._within(estimate, prior)

    @classmethod
    def _within(cls, estimate: Estimate, prior: Prior) -> Self:
        assert estimate.sampler is not None
        image, (low, high) = estimate.conductivity, prior.limits(estimate.background.real)
        return cls(image, estimate.sampler, (np.minimum(low, image.real), np.maximum(high, image.real)))

    def __call__(self, count: int, seed: int) -> Array:
        require(isinstance(count, Integral) and count > 0, f"count must be a whole number from 1, not {count!r}.")
        require(isinstance(seed, Integral) and seed >= 0, f"seed must be a whole number from 0, not {seed!r}.")
        with single_threaded_blas():
            return np.clip((self.image * self.factors(count, seed)).real, *self.limits)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def with_sampled_spread(estimate: Estimate, prior: Prior) -> Estimate:
    """An image of outlines with the standard deviation of its samples, for which no formula holds. Collective."""
    return replace(estimate, spread=Sampler._within(estimate, prior)(_DRAWS, 0).std(axis=0, ddof=1))
