"""Times in seconds, from the clocks and dates in labels and from columns of numbers."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.io.data.headings import Meaning
from cem_fenicsx.io.data.units import unit_named
from cem_fenicsx.io.setup.tables import DataTable

# A comma is a decimal mark only where no further cell can follow it.
_FRACTION = r"(?:[.:](\d+)|,(\d+)(?=[\s\]);]|$))?(?: ?([AaPp])\.?[Mm]\b)?"
CLOCK = rf"(?<![\d:.])(\d{{1,2}}):([0-5]\d):([0-5]\d){_FRACTION}"
_CLOCK = re.compile(
    rf"(?<![\d:.])(\d{{1,3}}):([0-5]\d)(?::([0-5]\d))?{_FRACTION}"
    r"(?: ?(?:UTC|GMT)?([-+]\d\d?):?(\d\d)?(?![\d:.])| ([A-Z]{1,3}[SDE][TZ])\b)?"
)
_COMPACT = re.compile(
    r"\b((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)(?:[T_ -]?([0-2]\d)[-.]?([0-5]\d)(?:[-.]?([0-5]\d))?)?(?![\d:])"
)
_MONTH = r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b"
_DATE = re.compile(
    rf"(?i)(?<![\d.])(?:\d{{1,4}}(?:[-/.年] ?\d\d?)[-/.月] ?\d{{1,4}}"
    rf"|(?:\d{{4}}-)?(?:\d\d?\W{{1,2}})?{_MONTH}(?:\W+\d+){{1,2}}|\d+(?= days?\b))"
)
_ORDERS = (
    *("%d %m %Y", "%d %m %y", "%Y %m %d", "%m %d %Y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d", "%b %d"),
)
_ELAPSED = re.compile(
    r"(?i)(?:\b(?:t|time|timestamp)\W{1,4}(?<![.-])|^\[\s*(?=\d+[.,])|(?<![\w.,])(?=[\d.,]+ ?(?:[mµμu]?s|min|h)\b))"
    r"(\d+(?:[.,]\d+)?) ?([^\W\d]++(?! ?[\d=]))?"
)
_DAY = 86400
# The years 2001 to 2096 in seconds since 1970, and in the days of spreadsheets, of MATLAB and of the Julian count.
_EPOCH, _DAYS = (1e9, 4e9), ((37_000, 72_000), (730_000, 766_000), (2_452_000, 2_487_000))
# As seconds, so short a step would be over 200 frames a second.
_SHORT_STEP = 5e-3


class Times(NamedTuple):
    """Times in s, with NaN where one is not known, and what is doubtful about them."""

    seconds: Array
    doubt: str = ""


def times_in_labels(labels: Sequence[str], headed: Sequence[str] = ()) -> Times:
    """The time that each label holds, as in `13.3.2026 10:00:01.5` or `t = 20 ms`.

    Clocks count from the first, and pass midnight. `headed` are examples of the cells that must be times.
    """
    seconds, dates, zones, rests = zip(*map(_clock, labels), strict=True)
    if not (known := np.isfinite(times := np.array(seconds))).any():
        times, words = zip(*map(_elapsed, labels), strict=True)  # type: ignore[assignment]
        word = next(filter(None, words), "") or (headed[0] if headed and np.isnan(times).all() else "")
        return Times(np.array(times), f'"{word[:40]}" is not understood' * bool(word and len(set(labels)) > 1))
    dates, doubt = tuple(date for date, clock in zip(dates, known, strict=True) if clock), ""
    if len(set(dates)) == 1:
        times[known] += _DAY * np.cumsum(np.diff(times[known], prepend=times[known][0]) < -_DAY / 2)
    else:
        times[known], doubt = _dated(times[known], dates)
    # What is left of a time must not change, unless it is the name of a day beside a date.
    examples = (_clock(text)[3] for text in headed or [rest for rest in rests[:1] if re.search(r"\b20\d\d\b", rest)])
    unread = any(re.search(r"\d" if dates[0] else r"\d|[^\W\dUTCZ]", rest) for rest in examples)
    if len(set(zones) - {""}) > 1 or (unread and len(set(rests)) > 1):
        doubt = f'the date or the zone in "{labels[-1][:40]}" is not understood'
    return Times((times - times[known][0]).round(6), doubt)


def times_in_numbers(numbers: Array, meaning: Meaning, name: str) -> Times:
    """The times in a column of that meaning and name. Without a unit they are seconds, unless they are dates."""
    known, unit = numbers[np.isfinite(numbers)], meaning.unit
    start, step = (known[0], np.median(np.diff(known))) if len(known) > 1 else (0.0, 1.0)
    if not unit and _COMPACT.fullmatch(f"{start:.0f}"):
        return times_in_labels([f"{number:f}".rstrip("0").rstrip(".") for number in numbers], [f"{start:.0f}"])
    for size in (unit.size,) if unit else (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH[0] < size * start < _EPOCH[1]:
            return Times(size * (numbers - start))
    days = not unit and step <= 31 and any(first < start < last for first, last in _DAYS)
    if days and (step < _SHORT_STEP or re.search("dat[eu]|excel|serial|julian", meaning.stem)):
        return Times(_DAY * (numbers - start))
    # Large whole numbers are ticks of some clock, and a spreadsheet keeps the time of day as a share of the day.
    ticks, shares = start >= 1e4 and not (known % 1).any(), 0 < step < _SHORT_STEP * (1 if 0 < start < 1 else 0.1)
    doubt = f"{name} is read in {unit.symbol if unit else 's'}, but may be in another unit"
    doubtful = meaning.unknown or (not unit and (days or ticks or shares))
    return Times(numbers * (unit.size if unit else 1.0), doubt if doubtful else "")


def settled_times(options: Iterable[Times], given: DataTable) -> tuple[Array | None, tuple[str, ...]]:
    """The surest and finest of a file's times that advance, and a warning unless the setup's rate overrides them."""
    options = sorted(map(_advancing, options), key=lambda each: (bool(each.doubt), -len(np.unique(each.seconds))))
    found = [each for each in options if len(each.seconds)]
    doubt = found[0].doubt if found else max((each.doubt for each in options), default="")
    spans = [np.ptp(times) for times, doubt in found if not doubt]
    # A clock may be rounded to whole seconds.
    doubt = "its clocks disagree" if spans and np.ptp(spans) > 1 + 0.05 * max(spans) else doubt
    remedy = 'Set [data] frame_rate, or give a column of numbers its unit, as with "time (ms)" in [data] columns.'
    warnings = (f"The file's times are in doubt: {doubt}. {remedy}",) if doubt and not given.frame_rate else ()
    return found[0].seconds if found else None, warnings


def _advancing(times: Times) -> Times:
    """The times with the unknown ones on the line through the others, or none unless most are known and advance."""
    seconds, indices = times.seconds, np.arange(len(times.seconds))
    known = indices[np.isfinite(seconds)]
    steps = np.diff(seconds[known])
    if 2 * len(known) <= len(seconds) or (len(steps) and not steps.any()):
        return Times(seconds[:0], times.doubt)
    if (steps < 0).any():
        return Times(seconds[:0], f"they go back after frame {known[np.argmax(steps < 0)] + 1}, and are not used")
    line = indices * steps.sum() / max(int(np.ptp(known)), 1)
    filled = np.where(np.isfinite(seconds), seconds, np.interp(indices, known, (seconds - line)[known]) + line)
    return Times(filled, times.doubt if len(steps) else "")


def rate_of(times: Array | None) -> float | None:
    """The frames a second that these times in s show, if they advance."""
    steps = np.empty(0) if times is None else np.diff(times)
    steps = steps[np.isfinite(steps)]
    if not len(steps) or (usual := np.median(steps)) <= 0:
        return None
    # Pauses do not count, and the mean of the rest undoes the rounding of a coarse clock.
    return float(1 / steps[(steps >= 0) & (steps < 2.5 * usual)].mean())


def _clock(label: str) -> tuple[float, str, str, str]:
    """A label's seconds since midnight in UTC, its date, the name of its zone, and the rest of it."""
    if (parts := _COMPACT.search(label)) and (parts[4] or "-" not in parts[0]):
        label = label.replace(parts[0], "{}-{}-{} {}:{}:{}".format(*parts.groups("00")))
    rest = label.replace(clock[0], " ", 1) if (clock := _CLOCK.search(label)) else label
    date = found[0] if (found := _DATE.search(rest)) else ""
    if not clock:
        return 0.0 if re.search(r"(19|20)\d\d", date) else np.nan, date, "", rest.replace(date, "")
    hours, minutes, seconds, point, comma, half, ahead, more, zone = clock.groups("")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    time: float = 3600 * hour + 60 * int(minutes) + int(seconds or 0)
    if not (seconds or date or half):
        # With a fraction, 10:05 is minutes and seconds. Without, it may as well be hours and minutes.
        time = time / 60 if point or comma else np.nan
    offset = 3600 * int(ahead or 0) + 60 * int(ahead[:1] + (more or "0"))
    return time + float(f"0.{point or comma}") - offset, date, zone, rest.replace(date, "")


def _dated(clocks: Array, dates: Sequence[str]) -> tuple[Array, str]:
    """Clocks with the days of their dates, in the order of day, month and year under which they advance least."""
    words = {date: " ".join(re.findall(r"(?<![a-z])[a-z]{3}|\d+", date.lower())) for date in dates}
    readings = {}
    for order in ("", *_ORDERS):
        with suppress(ValueError):
            days = {k: datetime.strptime(text, order).toordinal() if order else int(text) for k, text in words.items()}
            times = clocks + _DAY * np.array([days[date] - days[dates[0]] for date in dates])
            readings[np.inf if np.diff(times).min() < -_DAY / 2 else np.ptp(times)] = times
    if not readings:
        return np.nan * clocks, f'the date "{dates[-1]}" is not understood'
    # With points, the day comes first. Steps of years are no rival, nor is any reading of a run through midnight.
    shortest = min(readings)
    first = next((span for span in readings if span < np.inf), shortest) if "." in dates[0] else shortest
    rivals = [span for span in readings if shortest < span < 365 * _DAY * (len(words) - 1) and "." not in dates[0]]
    doubtful = rivals and np.diff(readings[first]).max() > _DAY / 2
    return readings[first], f'in "{dates[-1]}", the day or the month may come first' if doubtful else ""


def _elapsed(label: str) -> tuple[float, str]:
    """The seconds in a label such as `t = 20 ms`, and its unit if that is not known."""
    if not (match := _ELAPSED.search(label)):
        return np.nan, ""
    unit, number = unit_named(match[2] or "s"), float(match[1].replace(",", "."))
    return (number * unit.size, "") if unit and unit.quantity == "time" else (number, label)
