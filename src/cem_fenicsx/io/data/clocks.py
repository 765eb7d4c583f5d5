"""Times in seconds, from the clocks in labels and from columns of numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from cem_fenicsx.io.data.units import Unit, unit_named
from cem_fenicsx.parallel import Array

# A comma is a decimal mark only where no further cell can follow it.
CLOCK = r"(?<![\d:.])(\d{1,2}):([0-5]\d):([0-5]\d)(?:[.:](\d+)|,(\d+)(?=[\s\]);]|$))?(?: ?([AaPp])[Mm]\b)?"
_CLOCK = re.compile(CLOCK)
_DAY = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_ELAPSED = re.compile(
    r"(?i)(?:\b(?:t|time|timestamp)\W{1,4}(?<![.-])|^\[\s*(?=\d+[.,])|(?<![\w.,])(?=[\d.,]+ ?[mµu]?s\b))"
    r"(\d+(?:[.,]\d+)?) ?([mµu]?s\b|min\b)?"
)
_SECONDS_A_DAY = 86400
# The seconds since 1970 of the years 2001 to 2096.
_EPOCH = (1e9, 4e9)
# A spreadsheet's days for the same years. As seconds, so short a step would be 2000 frames a second.
_SPREADSHEET_DAYS, _SHORTEST_STEP = (37_000, 72_000), 5e-4


def times_in_labels(labels: Sequence[str]) -> Array | None:
    """The time that each label holds, as in `10:00:01.5` or `t = 20 ms`, with NaN where one holds none.

    Times of day count from the first, and pass midnight.
    """
    clocks = np.array([_time_of_day(label) if ":" in label else np.nan for label in labels])
    if (known := np.isfinite(clocks)).any():
        midnights = np.cumsum(np.diff(clocks[known], prepend=clocks[known][0]) < -_SECONDS_A_DAY / 2)
        clocks[known] += _SECONDS_A_DAY * midnights - clocks[known][0]
        return clocks.round(6)
    elapsed = np.array([_elapsed(label) if label else np.nan for label in labels])
    return elapsed if np.isfinite(elapsed).any() else None


def times_in_numbers(numbers: Array, unit: Unit | None) -> Array | None:
    """A column of times in s. Without a unit they are seconds, unless they are dates: days, or ms, µs or ns."""
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None
    dated = not unit and len(known) > 1 and _SPREADSHEET_DAYS[0] < known[0] < _SPREADSHEET_DAYS[1]
    if dated and 0 < np.median(np.diff(known)) < _SHORTEST_STEP:
        return _SECONDS_A_DAY * (numbers - known[0])
    for size in (unit.size,) if unit else (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH[0] < size * known[0] < _EPOCH[1]:
            return size * (numbers - known[0])
    return numbers * (unit.size if unit else 1.0)


def advancing(times: Array) -> Array | None:
    """The times of a series if most are known and they advance, with the others on the line through them."""
    indices, known = np.arange(len(times)), np.isfinite(times)
    steps = np.diff(times[known])
    if 2 * known.sum() <= len(times) or (steps < 0).any() or (len(steps) and not steps.any()):
        return None
    step = steps.sum() / max(int(np.ptp(indices[known])), 1)
    return np.where(known, times, np.interp(indices, indices[known], (times - step * indices)[known]) + step * indices)


def rate_of(times: Array | None) -> float | None:
    """The frames a second that these times in s show, if they advance."""
    steps = np.empty(0) if times is None else np.diff(times)
    steps = steps[np.isfinite(steps)]
    if not len(steps) or (usual := np.median(steps)) <= 0:
        return None
    # Pauses do not count, and the mean of the rest undoes the rounding of a coarse clock.
    return float(1 / steps[(steps >= 0) & (steps < 2.5 * usual)].mean())


def _time_of_day(label: str) -> float:
    if not (match := _CLOCK.search(label)):
        return np.nan
    hours = int(match[1]) % 12 + 12 * (match[6].lower() == "p") if match[6] else int(match[1])
    seconds = 3600 * hours + 60 * int(match[2]) + float(f"{match[3]}.{match[4] or match[5] or 0}")
    if day := _DAY.search(label):
        with suppress(ValueError):
            seconds += _SECONDS_A_DAY * (date(*map(int, day.groups())) - date(2020, 1, 1)).days
    return seconds


def _elapsed(label: str) -> float:
    if not (match := _ELAPSED.search(label)):
        return np.nan
    unit = unit_named(match[2] or "s")
    return float(match[1].replace(",", ".")) * (unit.size if unit else 1.0)
