"""A long recording that is read a block of frames at a time, and the binary file under it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.text import decode, read_bytes

# Ten hours of 32 electrodes at 50 frames a second.
MAX_BYTES = 2**34
BLOCK = 512
UNKNOWN_UNIT = "The unit of the values is not known, so conductivities are right only up to a factor."
# A clock that stands still or leaps by more seconds than this is not trusted.
_LONGEST_PAUSE = 3600
_HEAD = 16384
_OTHER_SIGNATURES = (b"\x93NUMPY", b"PK\3\4", b"MATLAB")


class BinaryFile:
    """A file's size and first bytes, with access to the rest."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.head = read_bytes(path, MAX_BYTES, _HEAD)
        self.size = path.stat().st_size

    def rows(self, offsets: np.ndarray, dtype: str, count: int) -> np.ndarray:
        """The (offsets, count) numbers that start at each of some byte offsets."""
        rows = np.empty((len(offsets), count), dtype)
        with self.path.open("rb", buffering=0) as stream:
            for offset, row in zip(offsets.tolist(), rows, strict=True):
                stream.seek(offset)
                if stream.readinto(row) != row.nbytes:
                    raise InputError("the file became shorter while it was read. Wait until it is complete.")
        return rows

    def is_bare(self, ending: str) -> bool:
        """Whether the file has this ending, and is neither text nor of a format with a signature."""
        if self.path.suffix.lower() != ending or self.head.startswith(_OTHER_SIGNATURES):
            return False
        return decode(self.head) is None

    def whole_frames(self, start: int, length: int, maker: str) -> tuple[np.ndarray, tuple[str, ...]]:
        """The offsets of the frames of `length` bytes from `start`, and a warning if bytes are left over."""
        count, rest = divmod(self.size - start, length)
        if count < 1:
            raise InputError(f"this {maker} recording ends before its first frame of {length} bytes. Copy it again.")
        return start + length * np.arange(count), (cut_short(count),) if rest else ()


def cut_short(count: int) -> str:
    """The warning for a file that breaks off."""
    return f"The file is cut short or damaged after frame {count}, so the rest of it is left out."


@dataclass(frozen=True, eq=False)
class Series:
    """The frames of a file, on the instrument's channels.

    Attributes:
        maker: Names the format, or says how the file is read.
        count: The number of whole frames.
        values: Gives the (k, P, M) frames with some indices.
        frame_rate: In 1/s, if the file tells it.
        times: (count,) in s, if the file has a clock.
        warnings: Sentences about what is doubtful in the file.
        calibrated: Whether the values are known to be volts. Relative changes do not depend on that.
        problems: Why a frame, by its index, is unusable, where the file's form shows that.
        names: One name a frame, if the frames have their own.
        errors, phase_errors: As in `Recording`.
    """

    maker: str
    protocol: Protocol
    count: int
    values: Callable[[np.ndarray], Array]
    frame_rate: float | None = None
    times: Array | None = None
    warnings: tuple[str, ...] = ()
    calibrated: bool = False
    problems: dict[int, str] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    errors: Array | None = None
    phase_errors: Array | None = None


def with_clock(series: Series, steps: np.ndarray, stated_rate: float | None) -> Series:
    """The series with the times of its clock's steps in s, which are truer than the header's rate, and its gaps."""
    if not len(steps) or not ((steps > 0) & (steps < _LONGEST_PAUSE)).all():
        told = ("The file's time stamps stop, leap or go back, so they are not used.",) * bool(steps.any())
        rate = stated_rate if stated_rate and 1e-3 < stated_rate < 1e4 else None
        return replace(series, frame_rate=rate, warnings=series.warnings + told)
    # One lost frame doubles a step.
    gaps, times = steps > 1.75 * np.median(steps), np.append(0, np.cumsum(steps))
    told = (
        f"The time stamps show {gaps.sum()} gap{'s' * int(gaps.sum() > 1)}. "
        f"The longest lasts {steps.max():.3g} s, after frame {steps.argmax() + 1}.",
    ) * bool(gaps.any())
    rate = round(float(1 / steps[~gaps].mean()), 6)
    return replace(series, times=times, frame_rate=rate, warnings=series.warnings + told)


def spread_over(count: int, most: int = 64) -> np.ndarray:
    """At most `most` indices, evenly spread over `count` frames."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
