"""The colour scale of a field."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError

# The least half-range relative to the background, so that noise on a flat image stays pale.
_LEAST_SPAN = 0.2
# A field that leaves the background by more than this factor is shown on a logarithmic scale.
_WIDE = 2.0


@dataclass(frozen=True)
class ColourScale:
    """Maps `low` … `high` to the positions 0 … 1 on a colour bar, diverging from `background` if there is one."""

    low: float
    high: float
    background: float | None
    logarithmic: bool

    @classmethod
    def of(cls, values: Array, background: float | None, limits: tuple[float, float] | None) -> "ColourScale":
        """The scale for some values, which covers them unless `limits` are given."""
        if limits is not None:
            ends = np.array(limits, dtype=object)
            numeric = ends.shape == (2,) and all(isinstance(end, Real) for end in ends)
            if not (numeric and -np.inf < ends[0] < ends[1] < np.inf):
                raise InputError(f"The limits of the colour bar must be (low, high) with low < high, not {limits}.")
        if background is not None and not np.isfinite(background):
            raise InputError(f"The background must be a finite number, not {background}.")
        low, high = limits if limits is not None else (float(np.nanmin(values)), float(np.nanmax(values)))
        if background is None:
            if limits is None and high - low <= 1e-6 * abs(high):
                margin = _LEAST_SPAN * abs(high) or 1.0
                low, high = low - margin, high + margin
            return cls(low, high, None, False)
        factor = max(high / background, background / low) if min(low, background) > 0 else 0.0
        if limits is None and factor > _WIDE:
            low, high = background / factor, background * factor
        elif limits is None:
            span = max(high - background, background - low, _LEAST_SPAN * abs(background)) or 1.0
            low = background - span if low < 0 or background <= 0 else max(background - span, 0)
            high = background + span
        return cls(low, high, background, factor > _WIDE)

    def position(self, values: ArrayLike) -> Array:
        """Where values lie along the bar; outside 0 … 1 if they pass the limits."""
        if self.logarithmic:
            return np.log(np.maximum(values, 1e-3 * self.low) / self.low) / np.log(self.high / self.low)
        return (np.asarray(values) - self.low) / (self.high - self.low)

    def value(self, position: float) -> float:
        """The inverse of `position`."""
        if self.logarithmic:
            return self.low * (self.high / self.low) ** position
        return self.low + position * (self.high - self.low)

    def colours(self, positions: Array) -> NDArray[np.uint8]:
        """RGBA at positions along the bar."""
        if self.background is None:
            return colormaps["viridis"](positions, bytes=True)
        centre = float(self.position(self.background))
        return colormaps["RdBu_r"](0.5 + 0.48 * (positions - centre) / max(centre, 1 - centre), bytes=True)

    def ticks(self) -> dict[float, str]:
        """Round values along the bar: their labels by position."""
        values = np.asarray(MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        decades = np.log10(self.high / self.low) if self.logarithmic else 0
        if decades > 0.8:
            steps = (1, 2, 3, 5) if decades < 1.5 else (1, 2, 5) if decades < 3 else (1, 3) if decades < 4.5 else (1,)
            powers = np.arange(np.floor(np.log10(self.low)), np.log10(self.high) + 1, np.ceil(decades / 9))
            values = np.outer(10**powers, steps).ravel()
        return {
            float(at): f"{value:.7g}".replace("-", "−")
            for value, at in zip(values, self.position(values), strict=True)
            if -1e-9 <= at <= 1 + 1e-9
        }
