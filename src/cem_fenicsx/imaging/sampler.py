"""Draws images from the posterior of an estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.runtime.parallel import single_threaded_blas

# The standard deviation of n Gaussian draws errs by 1 / √(2n), which for so many is 5 %.
_DRAWS = 200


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
