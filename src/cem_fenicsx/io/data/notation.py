"""Numbers as people write them: decimal commas, thousands separators, and words for a missing value."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.cells import Cell

_MISSING = {"na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--", "—", "?"}
_PLAIN = str.maketrans("−–\u00a0\u202f\u2009’", "--   '")
_OTHER = {".": ",", ",": "."}
_UNGROUPED = {mark: re.compile(rf"[+-]?\d*[{mark}]\d*([eEdD][+-]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark, and whether the other mark is known to separate thousands."""

    decimal: str = "."
    grouped: bool = False

    def cell(self, text: str) -> Cell:
        """The number that `text` spells, or else the text itself."""
        if self.decimal == "." and "_" not in text:
            try:
                return float(text)
            except ValueError:
                pass
        text = _tidy(text)
        if not text:
            return None
        if text.lower() in _MISSING:
            return math.nan
        digits = text
        if _GROUPED[self.decimal].fullmatch(text) and (self.grouped or not _EITHER.fullmatch(text)):
            digits = re.sub(f"[{_OTHER[self.decimal]} ']", "", text)
        if _OTHER[self.decimal] in digits or "_" in digits:
            return text
        # Fortran writes 1D-3, and MATLAB 1+2i.
        digits = re.sub(r"(?<=\d)[dD](?=[+-]\d)", "e", digits.replace(",", "."))
        try:
            if re.search(r"\d[ij]\)?$", digits):
                return complex(re.sub(r"i(?=\)?$)", "j", digits.replace(" ", "")).replace("+-", "-"))
            return float(digits)
        except ValueError:
            return text


def detect(texts: Iterable[str], *, stated: str | None, natural: str | None) -> Notation:
    """The notation of a file's cells.

    Args:
        texts: The cells.
        stated: The decimal mark that the setup gives.
        natural: The mark that goes with the file's delimiter, for when the numbers do not tell.
    """
    votes = dict.fromkeys(_OTHER, 0)
    undecided, grouped = None, False
    for text in map(_tidy, texts):
        if _EITHER.fullmatch(text):
            undecided = text
            continue
        for mark, other in _OTHER.items():
            if _GROUPED[mark].fullmatch(text) and other in text:
                votes[mark] += 1
                grouped = True
            elif _UNGROUPED[mark].fullmatch(text) or (mark in text and _GROUPED[mark].fullmatch(text)):
                votes[mark] += 1
        if sum(votes.values()) > 10_000:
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
    return text.translate(_PLAIN).strip().strip("\"'\u200b").strip()
