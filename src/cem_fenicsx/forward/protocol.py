"""What is applied to the electrodes, and what is measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.runtime.limits import MAX_ELECTRODES

# Stored patterns are often rounded to a few digits.
_KIRCHHOFF_TOLERANCE = 1e-3


def _real_array(values: ArrayLike, name: str) -> Array:
    if np.iscomplexobj(values):
        raise InputError(f"The {name} are complex. Pass their real part, or their signed magnitude.")
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} are not a rectangular array of numbers.") from error
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"The {name} must be finite numbers, and at least one.")
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, init=False)
class Protocol:
    """How L electrodes are driven, and what is measured under each pattern.

    Datum `[p, m]` is `measurements[p, m] · response[p]`. The response is the electrode voltages (V, summing
    to zero) under current drive, or the currents into the body (A) under voltage drive.

    Args:
        drive: What the patterns set: the electrodes' `"current"` or their `"voltage"`.
        patterns: The (P, L) currents into the body in A, or the voltages in V.
        measurements: The (M, L) weights that all patterns share, or (P, M, L) weights for each.
            By default every electrode is measured.

    Example:
        One milliampere flows from electrode 1 to 4, and the voltage is measured between 2 and 3.

        >>> cem.Protocol("current", [[1e-3, 0, 0, -1e-3]], [[0, 1, -1, 0]]).shape
        (1, 1)
    """

    drive: Literal["current", "voltage"]
    patterns: Array
    measurements: Array

    def __init__(
        self, drive: Literal["current", "voltage"], patterns: ArrayLike, measurements: ArrayLike | None = None
    ) -> None:
        if drive not in ("current", "voltage"):
            raise InputError(f'The drive must be "current" or "voltage", not {drive!r}.')
        patterns = np.atleast_2d(_real_array(patterns, "patterns"))
        count = patterns.shape[-1]
        if patterns.ndim != 2 or not 2 <= count <= MAX_ELECTRODES:
            raise InputError(
                f"The patterns have shape {patterns.shape}; give [pattern, electrode] "
                f"with 2 to {MAX_ELECTRODES} electrodes."
            )
        if not patterns.any():
            raise InputError("Every pattern is zero, so nothing is driven.")
        if drive == "current":
            _check_kirchhoff(patterns)
        weights = np.atleast_2d(_real_array(np.eye(count) if measurements is None else measurements, "measurements"))
        if weights.shape[-1] != count or weights.shape[:-2] not in ((), (len(patterns),)):
            raise InputError(
                f"The measurements have shape {weights.shape}; give [measurement, {count}] "
                f"or [{len(patterns)}, measurement, {count}]."
            )
        object.__setattr__(self, "drive", drive)
        object.__setattr__(self, "patterns", patterns)
        object.__setattr__(self, "measurements", weights)

    @property
    def electrode_count(self) -> int:
        """The number L of electrodes."""
        return self.patterns.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (P, M) of one frame of data."""
        return len(self.patterns), self.measurements.shape[-2]

    @property
    def measurements_by_pattern(self) -> Array:
        """The measurement weights as (P, M, L), whether or not the patterns share them."""
        return np.broadcast_to(self.measurements, (*self.shape, self.electrode_count))

    @cached_property
    def roles(self) -> tuple[np.ndarray, np.ndarray]:
        """Which electrodes drive each pattern, as (P, L), and which measure each value, as (P, M, L)."""
        measuring = np.broadcast_to(_stands_out(self.measurements), self.measurements_by_pattern.shape)
        return _stands_out(self.patterns), measuring

    @cached_property
    def involved(self) -> np.ndarray:
        """(P, M, L) whether each electrode drives or measures each value."""
        return self.roles[0][:, None] | self.roles[1]

    def touching(self, electrodes: Sequence[int]) -> np.ndarray:
        """Which of the (P, M) values are driven or measured at one of some electrodes, which count from 0."""
        return self.involved[:, :, list(electrodes)].any(axis=2)

    def measure(self, transfer: Array) -> Array:
        """The (P, M) data of a body whose (L, L) matrix `transfer` maps a pattern to its response."""
        return np.einsum("pml,pl->pm", self.measurements_by_pattern, self.patterns @ transfer.T)


def _stands_out(rows: Array) -> np.ndarray:
    """The electrodes that each row uses, beyond a share that most have. A row that uses most of them names none."""
    common = np.abs(rows - np.median(rows, axis=-1, keepdims=True)) <= 1e-9 * np.abs(rows).max()
    return ~common & (common.mean(axis=-1, keepdims=True) >= 0.5)


def _check_kirchhoff(currents: Array) -> None:
    totals = currents.sum(axis=1)
    leaking = np.flatnonzero(np.abs(totals) > _KIRCHHOFF_TOLERANCE * np.abs(currents).sum(axis=1))
    if leaking.size:
        raise InputError(
            f"The currents of pattern {leaking[0] + 1} sum to {totals[leaking[0]]:.3g} A, not to zero. "
            "Include the return current, and give one pattern a row."
        )
