"""The units and factors in titles and comments, which may be those of the values or those of a setting."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cem_fenicsx.io.data.headings import meaning_of, resembles_unit
from cem_fenicsx.io.data.units import ELECTRICAL, Unit, respelt, split_unit

_MOST_NOTES = 400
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
_UNIT_WORD = r"(?:units?|einheit(?:en)?|unit[éà]s?|unidade?s?|единиц\w*|单位|単位|단위)"
_UNIT_KEY = re.compile(rf"(?i)\W*(?:(?:voltage|value|data|y)s?[ _]?)?{_UNIT_WORD}\b[^:=,;]*?[\s:=,;]+(.+?)[ .,;]*$")
_SCALE_KEY = re.compile(
    r"(?i)(?<!full.)(?<!time.)(?:s[ck]al(?:e|ing|ierung)|fa[ck]tor|multipli|divi[ds]|add_offset|per (?:count|bit))"
    r"\D*(\d[\d.,e-]*)"
)
# A number that multiplies or divides, a power of ten, or a number before a unit in its place.
_FACTOR = re.compile(
    r"(?:(?<![^\W_])(?<!\d )|(?<=\b[UV]))(?:[xX](?= ?1[0eE]|\d*\.| \d)|[×*·]) ?\d[\d.]*"
    r"|(?<=[^\d\s]) ?(?:/ ?1[0eE]|[*×] ?\d)[\d.]*"
    r"|(?<![\w.])[\d.]+ ?[*×·] ?(?=[^\W\d]|$)|(?:[(\[/_]|\b[UV] )\s*(?:1?[eE]-?\d+|10[\^*-]+\d+|[\d.]+ ?[mμu]?V\b)|‰"
)


class Notes(NamedTuple):
    """The electrical units that notes give the values, those that may be a setting's, and the notes not understood."""

    sure: set[Unit]
    doubtful: dict[Unit, str]
    unknown: list[str]


def factor_in(heading: str) -> str:
    """The part of a heading that scales its numbers, as in `U x1000`, which may multiply or divide them."""
    # The number in "U12" is part of the name, and -1 is a sign.
    name = re.sub(r"(?<=[^\W\d])(?<!\b[xXeE])(?<![UV_\d][xe])\d+|^-1 ?\*|^[xX]\d{1,3}\b(?![.^])", "", heading[:200])
    return found[0] if re.search(r"\d|‰", name) and (found := _FACTOR.search(respelt(name))) else ""


def units_in_notes(notes: Iterable[str]) -> Notes:
    """What titles, comments and attributes say of the values' unit.

    `# unit: mV` and `Voltage (mV): 16 x 13` give the unit, and `Range (mV): 500` does not. `Voltage (mV): 500` is
    doubtful, since the number may be a count or a setting.
    """
    found = Notes(set(), {}, [])
    # Those that differ only in their numbers say the same.
    for note in list({re.sub(r"\d+", "0", note): note.strip() for note in notes}.values())[:_MOST_NOTES]:
        text = _OTHER_NUMBERS.sub("…", respelt(re.sub(r'[\s"]+', " ", note[:500])))
        units = list(_units(text))
        found.sure.update(unit for unit, sure in units if sure)
        found.doubtful.update((unit, note) for unit, sure in units if not sure)
        if _scales(text) or (not units and _hides_unit(text)):
            found.unknown.append(note)
    return found


def _units(text: str) -> Iterator[tuple[Unit, bool]]:
    """The electrical units in a note, each with whether it is surely that of the values."""
    if (key := _UNIT_KEY.match(text)) and (unit := meaning_of(f"U ({key[1]})").unit):
        text = f"({unit.symbol})"
    for phrase in _PHRASE_END.split(_CELLS_OF_SETTING.sub(r"\1 (\2)", text)):
        # In "U (mV) with offset removed", the first words decide.
        clause = _AFTERTHOUGHT.split(phrase)[0]
        for words in (re.split(r"(?<=[)\]])|[:=]", clause)[0], clause, phrase):
            if (unit := split_unit(words.strip(" .…:=,;"))[1]) and unit.quantity in ELECTRICAL:
                if not _SETTING.search(words):
                    yield unit, not (_WITH_NUMBER.search(phrase) or _SETTING.search(clause))
                break


def _scales(text: str) -> bool:
    """Whether a note gives the values a factor other than one, or an offset."""
    if key := _SCALE_KEY.search(text):
        return not re.fullmatch(r"[01](\.0*)?\W*", key[1])
    of_values = meaning_of(text).role == "value" or not meaning_of(text).stem.strip("xe ")
    return bool(of_values and factor_in(text) and not _SETTING.search(text))


def _hides_unit(text: str) -> bool:
    """Whether a note seems to give the values a unit that is not known. Titles are freer than headings."""
    if key := _UNIT_KEY.match(text):
        return bool(meaning_of(f"U ({key[1]})").unknown or factor_in(f"U ({key[1]})"))
    meaning = meaning_of(text)
    if not meaning.unknown or meaning.unit or _SETTING.search(text):
        return False
    of_values = meaning.role == "value"
    bracketed = re.search(r"[(\[]", text) and (of_values or re.search(r"[^\0-ɏ…]", meaning.unknown))
    spelt = resembles_unit(meaning.unknown) and (of_values or "olt" in text) and not re.search(r"\d", text)
    return bool(bracketed or spelt or (meaning.quantity == "voltage" and meaning.stem.count(" ") < 2))
