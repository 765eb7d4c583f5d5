"""The units in titles and comments, which may be those of the values or those of a setting."""

import re
from collections.abc import Iterable

from cem_fenicsx.io.data.units import ELECTRICAL, Unit, split_unit

_SETTING = re.compile(r"(?i)range|noise|offset|suppl|excit|resolution|full.?scale|batter|contact|shunt|resistor|lsb")
# Shapes, counts, dates, clocks and frequencies are numbers that cannot be in volts, amperes or ohms.
_OTHER_NUMBERS = re.compile(
    r"(?i)(?<![\w.])(?:\d+(?: ?(?:[x×*]|by) ?\d+)+|\d+([-/.])\d+\1\d+|\d\d?(?::\d\d){1,2}|[\d.]+ ?k?hz\b"
    r"|\d+ (?:value|voltage|electrode|pattern|injection|measurement|reading|channel|sample|point|frame|row|column)s\b)"
)
# A number stays with the name before it, and with the unit in the next cell.
_PHRASE_END = re.compile(r"[,;|](?!\s*[-+]?\d)|\band\b")
_CELLS_OF_SETTING = re.compile(r"([,;|:=] ?[-+]?\d[\d.,]*) ?[,;|] ?([^\W\d]{1,4})(?=[,;| ]*$)")
_WITH_NUMBER = re.compile(r"(?:[)\]:=,;|] ?|^\W*(?=\d[\d.,]*\W*[^\W\d]*\W*$))[-+]?\d")
_AFTERTHOUGHT = re.compile(r"(?i) (?:with|without|after|at|for|over|against|versus|vs)\b")


def units_in_notes(notes: Iterable[str]) -> tuple[set[Unit], dict[Unit, str]]:
    """The electrical units that notes give the values, and the doubtful ones, each with its note.

    `# unit: mV` and `Voltage (mV): 16 x 13` give the unit, and `Range (mV): 500` does not. `Voltage (mV): 500` is
    doubtful, since the number may be a count or a setting.
    """
    sure, doubtful = set(), {}
    for note in notes:
        text = _OTHER_NUMBERS.sub("…", re.sub(r'[\s"]+', " ", note[:500]))
        for phrase in _PHRASE_END.split(_CELLS_OF_SETTING.sub(r"\1 (\2)", text)):
            # In "U (mV) with offset removed", the first words decide.
            clause = _AFTERTHOUGHT.split(phrase)[0]
            for words in (re.split(r"(?<=[)\]])|[:=]", clause)[0], clause, phrase):
                unit = split_unit(words.strip(" .…:=,;"))[1]
                if unit and unit.quantity in ELECTRICAL:
                    break
            else:
                continue
            if _SETTING.search(words):
                continue
            if _WITH_NUMBER.search(phrase) or _SETTING.search(clause):
                doubtful[unit] = note.strip()
            else:
                sure.add(unit)
    return sure, doubtful
