"""Frames of data together with their protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol

# Stored patterns are often rounded to a few digits.
_TOLERANCE = 1e-4


class SweepError(InputError):
    """A file holds several `frequencies` in Hz, and the setup names none of them."""

    def __init__(self, message: str, frequencies: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.frequencies = tuple(frequencies)


def chosen_frequency(known: Array, wanted: float | None, subject: str = "it") -> float:
    """The one among a file's frequencies in Hz that the setup names. Those within 1 % of each other are the same."""
    nearest = float(known[np.argmin(np.abs(known - (wanted or 0)))])
    if (np.ptp(known) if wanted is None else abs(nearest - wanted)) > 0.01 * abs(wanted or nearest):
        listed = ", ".join(f"{frequency:g}" for frequency in known[:40])
        message = f"{subject} was measured at {listed} Hz. Choose one: [data] frequency = {nearest:g}."
        raise SweepError(message, known.tolist())
    return nearest


@dataclass(frozen=True, eq=False)
class Recording:
    """One frame of data, or a series.

    Attributes:
        protocol: What was driven and measured, in SI units.
        frames: (n, P, M) in V or A, real or complex, with NaN for what was not measured.
        source: The file's name in messages.
        frame_names: One name a frame.
        problems: Why a frame, by its index from 0, is unusable. Such a frame is all NaN.
        reading: One line that says how the file was read.
        times: (n,) in s, if the file tells when each frame was measured.
        frame_rate: In 1/s, from `[data] frame_rate`, the file's header or its times.
        warnings: Sentences about what is doubtful in the file.
        errors: (P, M) the relative standard deviations that the file states, for `Noise(floor=...)`.
        phase_errors: (P, M) those of the phases in rad, for `Noise(phase_floor=...)`.
    """

    protocol: Protocol
    frames: Array
    source: str = ""
    frame_names: tuple[str, ...] = ()
    problems: dict[int, str] = field(default_factory=dict)
    reading: str = ""
    times: Array | None = None
    frame_rate: float | None = None
    warnings: tuple[str, ...] = ()
    errors: Array | None = None
    phase_errors: Array | None = None

    def aligned_to(self, protocol: Protocol) -> Array:
        """The (n, P, M) frames as `protocol` would have measured them.

        Its patterns may differ by a factor each, and its single-ended voltages by their ground.
        """
        own = self.protocol
        if (own.drive, own.shape, own.electrode_count) != (protocol.drive, protocol.shape, protocol.electrode_count):
            raise self._mismatch(f"it has {_describe(own)}, and the data have {_describe(protocol)}")
        factors, parallel = pattern_factors(own.patterns, protocol.patterns)
        if not parallel.all():
            raise self._mismatch(f"its pattern {np.argmin(parallel) + 1} differs by more than an amplitude")
        frames = self.frames * factors[:, None]
        if not np.array_equal(own.measurements, protocol.measurements):
            for index, target in enumerate(protocol.measurements_by_pattern):
                frames[:, index] = self._regrounded(frames[:, index], own.measurements_by_pattern[index], target)
        if np.isnan(frames).all():
            raise self._mismatch("it lacks electrodes that the data use (list them in [electrodes] dead)")
        return frames

    def _regrounded(self, values: Array, own: Array, target: Array) -> Array:
        """One pattern's (n, M) values under `target` weights, which differ from `own` by one common row."""
        shared = np.isfinite(values).any(axis=0) & target.any(axis=1)
        values = np.where(shared, values, np.nan)
        if not shared.any():
            return values
        # Responses sum to zero, so a constant row of weights measures nothing.
        own, target = (rows[shared] - rows[shared].mean(axis=1, keepdims=True) for rows in (own, target))
        shift = (target - own)[0]
        if np.abs(target - own - shift).max() > _TOLERANCE:
            raise self._mismatch("it measures between other electrodes")
        if np.abs(shift).max() < 1e-12:
            return values
        mixture = np.linalg.lstsq(own.T, shift, rcond=1e-10)[0]
        if np.abs(mixture @ own - shift).max() > _TOLERANCE:
            return np.full_like(values, np.nan)
        return values + (values[:, shared] @ mixture)[:, None]

    def _mismatch(self, reason: str) -> InputError:
        return InputError(f"{self.source}: this does not match the data, since {reason}. Measure both alike.")


def pattern_factors(patterns: Array, targets: Array) -> tuple[Array, np.ndarray]:
    """The factor that takes each pattern to its target (NaN if either is zero), and whether it fits."""
    driven = patterns.any(axis=1) & targets.any(axis=1)
    factors = np.full(len(patterns), np.nan)
    factors[driven] = (patterns * targets).sum(axis=1)[driven] / (patterns * patterns).sum(axis=1)[driven]
    misfits = np.abs(factors[:, None] * patterns - targets).max(axis=1)
    return factors, ~driven | (misfits <= _TOLERANCE * np.abs(targets).max(axis=1))


def _describe(protocol: Protocol) -> str:
    patterns, measurements = protocol.shape
    return (
        f"{patterns} {protocol.drive} patterns of {measurements} measurements on {protocol.electrode_count} electrodes"
    )
