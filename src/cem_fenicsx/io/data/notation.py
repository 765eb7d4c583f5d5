"""Numbers as people write them: decimal commas, thousands separators, and words for a missing value."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.units import unit_named


class Tagged(NamedTuple):
    """A number that shares its cell with a name or a unit, as in `ch3: 0.5` and `12 mV`."""

    number: float | complex
    name: str
    unit: str
    text: str


# None is an empty cell, and NaN one that says that its value is missing.
type Cell = float | complex | Tagged | str | None

_MISSING = {"na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--", "—", "?"}
_PLAIN = str.maketrans("−–－．\u00a0\u202f\u2009’", "---.   '")
_OTHER = {".": ",", ",": "."}
_UNGROUPED = {mark: re.compile(rf"[+-]?\d*[{mark}]\d*([eEdD][+-]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TAGGED = re.compile(
    r"(?:([^\W\d][^:=]{0,40}?)\s*[:=]\s*|([^\W\d][^:=]{0,40}?) +(?=[-+]\d|\d+[.,]\d{3}))?"
    r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?(?:[-+][\d.,]+(?:[eE][-+]?\d+)?[ij])?|(?i:nan)) ?"
    r"([^\W\d]+(?: [AD]C| rms)?|[°%㎀-㏟])?"
)


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark, and whether the other mark is known to separate thousands."""

    decimal: str = "."
    grouped: bool = False

    def row(self, texts: list[str]) -> list[Cell]:
        """The cells of one row."""
        # Nearly every row holds plain numbers after its first cells, and this is several times faster.
        joined = "\n".join(texts[2:-1])
        if joined and "_" not in joined and _OTHER[self.decimal] not in joined:
            with suppress(ValueError):
                inner = map(float, joined.replace(",", ".").split("\n"))
                return [*map(self.cell, texts[:2]), *inner, self.cell(texts[-1])]
        return list(map(self.cell, texts))

    def cell(self, text: str) -> Cell:
        """The number that `text` spells, or else the text itself."""
        if "_" not in text and _OTHER[self.decimal] not in text:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        text = _tidy(text)
        if not text:
            return None
        if text.lower() in _MISSING:
            return math.nan
        if (number := self._number(text)) is not None:
            return number
        name, digits, unit = _untagged(text)
        if (name or unit) and (number := self._number(digits)) is not None:
            return Tagged(number, name, unit, text)
        return text

    def _number(self, text: str) -> float | complex | None:
        digits = text
        if _GROUPED[self.decimal].fullmatch(text) and (self.grouped or not _EITHER.fullmatch(text)):
            digits = re.sub(f"[{_OTHER[self.decimal]} ']", "", text)
        if _OTHER[self.decimal] in digits or "_" in digits:
            return None
        # Fortran writes 1D-3, MATLAB 1+2i, and LabVIEW 1 +2 i.
        digits = re.sub(r"(?<=\d)[dD](?=[+-]\d)", "e", digits.replace(",", "."))
        try:
            if re.search(r"\d ?[ij]\)?$", digits):
                return complex(re.sub(r"i(?=\)?$)", "j", digits.replace(" ", "")).replace("+-", "-"))
            return float(digits)
        except ValueError:
            return None


def detect(texts: Iterable[str], *, stated: str | None, natural: str | None) -> Notation:
    """The notation of a file's cells.

    Args:
        texts: The cells.
        stated: The decimal mark that the setup gives.
        natural: The mark that goes with the file's delimiter, for when the numbers do not tell.
    """
    votes = dict.fromkeys(_OTHER, 0)
    undecided, grouped = None, False
    for text in (_untagged(_tidy(text))[1] for text in texts):
        if text.endswith(("i", "j", "j)")) and (part := re.search(r"\d+[.,]\d+", text)):
            text = part[0] + "e0"
        if _EITHER.fullmatch(text):
            undecided = text
            continue
        for mark, other in _OTHER.items():
            if _GROUPED[mark].fullmatch(text) and other in text:
                votes[mark] += 1
                grouped = True
            elif _UNGROUPED[mark].fullmatch(text) or (mark in text and _GROUPED[mark].fullmatch(text)):
                votes[mark] += 1
        if sum(votes.values()) > 2000:
            break
    if stated:
        return Notation(stated, grouped or not any(votes.values()))
    if any(votes.values()) or undecided is None:
        return Notation(max(votes, key=votes.__getitem__), grouped)
    if undecided[-4] != natural:
        raise InputError(
            f'in "{undecided}" the "{undecided[-4]}" may mark decimals or thousands. '
            'Set [data] decimal = "." or "," to the decimal mark.'
        )
    return Notation(undecided[-4])


def _tidy(text: str) -> str:
    # A spreadsheet marks a number kept as text with a leading apostrophe.
    text = text.translate(_PLAIN).replace("\u200b", "").strip()
    return text if re.search("^-?[ZUV]['\"]+$", text) else text.strip("\"'").strip()


def _untagged(text: str) -> tuple[str, str, str]:
    """A cell's name, number and unit."""
    match = _TAGGED.fullmatch(text)
    if not match or (match[4] and not unit_named(match[4])):
        return "", text, ""
    return match[1] or match[2] or "", match[3], match[4] or ""
