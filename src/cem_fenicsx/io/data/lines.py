"""Frames from a text that comes a line at a time: a frame a line, or a pattern a line."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.files import open_text
from cem_fenicsx.io.data.notation import NUMBER, is_numeric
from cem_fenicsx.io.data.streaming import made_real
from cem_fenicsx.io.setup import Setup

_COMMENT = re.compile(r"\s*(#(?!DIV|N/A|VALUE|NUM|REF)|%|//|[\s,;|]*$)")
_STAMPED_TEXT = re.compile(rf"(?i)\s*{NUMBER}[\s,;|]+(?!nan)(?:[^\W\d]|[-*=]{{2}})[^.,;]*")
_MOST_HEADINGS = 20
# So many sound frames go before each batch, so that their columns are always read alike.
_CONTEXT = 2


def _mostly_numbers(line: str) -> bool:
    """Whether a line with some text in it is a damaged row of values, and so no heading."""
    return len(re.findall(r"(?<![\w.])\d+[.,]\d", line)) > max(len(re.findall(r"[^\W\d_]{2,}", line)), 3) * 2


class Arrival(NamedTuple):
    """One frame of a stream, as real (P, M) values under a protocol, or else with the `problem` that spoilt it.

    Attributes:
        time: In s, if the data or the setup tell it.
        skipped: How many frames before this one were passed over for lack of time.
    """

    values: Array | None = None
    protocol: Protocol | None = None
    problem: str = ""
    time: float | None = None
    skipped: int = 0


class LineFrames:
    """Groups lines into frames, and reads those as `read_data` would read a file of them.

    Attributes:
        reading: How the first frame was read, once one was.
        warnings: What its reader found doubtful.
        unfinished: Whether the text has ended within its last line, which may then have lost digits.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, protocol = setup, setup.channel_protocol()
        self._shape = protocol.shape if protocol else (1, 1)
        self._headings: list[str] = []
        self._context: list[str] = []
        self._rows: list[str] = []
        self._number, self._height, self._begun = 0, 0, False
        self.reading, self.warnings = "", tuple[str, ...]()
        self.unfinished = False

    def group(self, line: str) -> tuple[int, str] | None:
        """Take the next line. If it ends a frame, return its number and the frame's text."""
        self._number += 1
        if (blank := _COMMENT.match(line)) or not is_numeric(line) or _STAMPED_TEXT.fullmatch(line):
            if not self._begun and (blank or not _mostly_numbers(line)):
                self._headings = [*self._headings, line][-_MOST_HEADINGS:]
                return None
            # Between patterns a line of text ends the frame, which finds the frames again after a line was lost.
            if self._height > 1:
                return self.rest()
            return None if blank or line in self._headings else (self._number, line)
        self._begun = True
        cells, (patterns, measurements) = len(re.split(r"[\s,;|]+", line.strip())), self._shape
        if not self._height and self._stands_for_pattern(cells):
            self._height = patterns
        self._rows.append(line)
        if self._height > 1 and not self.reading and cells > 2 * measurements + 4:
            # The first line was only the tail of a frame.
            self._height, self._rows = 1, [line]
        return self.rest() if len(self._rows) >= self._height else None

    def _stands_for_pattern(self, cells: int) -> bool:
        measurements = self._shape[1]
        return measurements - 4 <= cells <= 2 * measurements + 4

    def rest(self) -> tuple[int, str] | None:
        """The lines of a frame that has begun, as `group` returns them."""
        rows, self._rows = self._rows, []
        return (self._number, "\n".join(rows)) if rows else None

    def read(self, frames: Sequence[tuple[int, str]]) -> Iterator[Arrival]:
        """Read the texts of some frames. One that is bad does not harm the others."""
        known, texts = len(self._context), [text for _, text in frames]
        # An empty line parts frames of several lines, in place of any marker that came between them.
        body = ("\n\n" if self._height > 1 else "\n").join([*self._context, *texts])
        cut = False
        try:
            ending = "" if self.unfinished and frames[-1][0] == self._number else "\n"
            series = made_real(open_text("\n".join([*self._headings, body]) + ending, self._setup))
            if not ending and known and any("ends within a number" in warning for warning in series.warnings):
                cut = True
                raise InputError("the stream ends within a number, so this frame has lost digits.")
            if series.count != known + len(texts):
                raise InputError("this is no whole frame.")
            values = series.values(np.arange(known, series.count))
            if not np.isfinite(values).any(axis=(1, 2)).all():
                raise InputError("its values are too few, too many, zero or no numbers.")
        except InputError as error:
            if len(frames) > 1:
                half = len(frames) // 2
                yield from self.read(frames[:half])
                yield from self.read(frames[half:])
            else:
                why = f"{error}" if cut or not known else f'"{texts[0][:30]}" is no frame like those before it.'
                yield Arrival(problem=f"Line {frames[0][0]}: {why}")
            return
        if not self.reading:
            self.reading, self.warnings = series.maker.partition(" of ")[2], series.warnings
            self._height = self._height or 1
        self._context = [*self._context, *texts][:_CONTEXT]
        timed = series.times is not None and not self._setup.data.frame_rate
        for k, frame in enumerate(values):
            yield Arrival(frame, series.protocol, time=float(series.times[known + k]) if timed else None)  # type: ignore[index]
