"""Frames of data: as the user gives them, checked, and as their examination leaves them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument.phase import Phasors
from cem_fenicsx.inverse.verdict import Finding, numbered


@dataclass(frozen=True, eq=False)
class Frame:
    """One measurement of the body under all P patterns.

    Attributes:
        values: (P, M) volts or amperes, with NaN where nothing was measured.
        variance: (P, M) the variance of those values as repeats show it, or None if there are no repeats.
    """

    values: Array
    variance: Array | None

    @classmethod
    def of(cls, data: ArrayLike, protocol: Protocol, name: str) -> "Frame":
        """Make a frame of (P, M) values, of the same as a vector, or of the mean of (n, P, M) repeats."""
        values, shape = checked_frames(data, protocol, name), protocol.shape
        known = np.isfinite(values)
        counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        mean = np.nansum(values, axis=0) / counts
        require(np.nan_to_num(mean).any(), f"Every value of the {name} is missing or zero. Check the recording.")
        if len(values) == 1:
            return cls(mean, None)
        squares = np.nansum((values - mean) ** 2, axis=0)
        return cls(mean, np.nan_to_num(squares / (counts * np.maximum(counts - 1, 1))).reshape(shape))


@dataclass(frozen=True, eq=False)
class Examined:
    """One scene that has been examined.

    Attributes:
        frames: Those of its (n, P, M) repeats that are fit for use, with NaN for the values that are left out.
        findings: What was found in them and in their reference.
        name: That of their file, or nothing for an array.
        phasors: The complex repeats, whose part along their common phase `frames` holds, or None for real data.
    """

    frames: Array
    findings: tuple[Finding, ...]
    name: str = ""
    phasors: Phasors | None = None

    @property
    def dry(self) -> tuple[int, ...]:
        """The electrodes, from 0, that gas covers."""
        return next((finding.electrodes for finding in self.findings if finding.kind == "dry"), ())


class ExaminedSeries(NamedTuple):
    """n consecutive frames that have been examined.

    Attributes:
        frames: (n, P, M) with NaN for the values that are left out.
        findings: What was found in each frame that has any findings, by its index.
        noise: (n,) the root mean square of each frame's reciprocity error, as a share of the values' sizes.
        sizes: (n,) the same for its whole change from the reference.
    """

    frames: Array
    findings: dict[int, list[Finding]]
    noise: Array
    sizes: Array

    @property
    def faulty(self) -> list[int]:
        """The indices of the frames that have a fault."""
        return [k for k, findings in self.findings.items() if any(finding.fault for finding in findings)]

    def summarised(self) -> list[Finding]:
        """Each finding once, with the frames that it is about. Those of one kind count as one."""
        frames: dict[tuple[str, tuple[int, ...]], list[tuple[int, Finding]]] = {}
        for k, findings in sorted(self.findings.items()):
            for finding in findings:
                frames.setdefault((finding.kind or finding.text, finding.electrodes), []).append((k, finding))
        return [own[0][1].about(numbered("Frame", [k for k, _ in own])) for own in frames.values()]


def checked_frames(data: ArrayLike, protocol: Protocol, name: str, *, real: bool = True) -> Array:
    """The data as a new (n, P, M) array, with NaN for a protocol's padding. Unless `real`, they may be complex."""
    try:
        kind = np.complex128 if np.iscomplexobj(data) else np.float64
        # A list may hold masked arrays. Making one of a plain array would take as long as a linear image.
        plain = type(data) is np.ndarray
        values: np.ndarray = np.array(data, kind) if plain else np.ma.array(data, dtype=kind, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {name} are not an array of numbers. Read a file with read_data.") from None
    require(kind is np.float64 or not real, f"The {name} are complex. Pass their real part, or signed magnitude.")
    shape = protocol.shape
    require(
        values.size and (values.shape == (shape[0] * shape[1],) or (values.ndim < 4 and values.shape[-2:] == shape)),
        f"The {name} have shape {values.shape}, but the protocol gives {shape}. Pass [pattern, measurement].",
    )
    require(not np.isinf(values).any(), f"The {name} hold an infinite value. Write NaN for what is missing.")
    values = values.reshape(-1, *shape)
    values[np.isnan(values) | ~protocol.measurements_by_pattern.any(axis=2)] = np.nan
    return values


def median_frame(frames: Array) -> Array:
    """The (P, M) median of the values that (n, P, M) frames have."""
    ordered, counts = np.sort(frames, axis=0), np.count_nonzero(~np.isnan(frames), axis=0)[None]
    return np.take_along_axis(ordered, np.concatenate([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)
