"""Units as headings, titles and cells spell them."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from cem_fenicsx.errors import InputError


class Unit(NamedTuple):
    """A unit by its usual symbol, with what it measures and its size in SI."""

    symbol: str
    quantity: str
    size: float


ELECTRICAL = ("voltage", "current", "resistance")

_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIX_WORDS = {"kilo": "k", "mega": "M", "milli": "m", "micro": "u", "mikro": "u", "nano": "n", "µ": "u", "μ": "u"}
_ALTERNATING = r"(?:[ _-]?(?:rms|pp|p-p|pk|peak|eff|ac|dc))?"
_BASES = (
    (rf"(?:v|volts?){_ALTERNATING}", Unit("V", "voltage", 1.0)),
    (rf"(?:a|amps?|amp[eè]res?){_ALTERNATING}", Unit("A", "current", 1.0)),
    (r"ohms?|ω|v/a|mv/ma", Unit("Ω", "resistance", 1.0)),
    (r"s|secs?|seconds?", Unit("s", "time", 1.0)),
    (r"hz|hertz", Unit("Hz", "frequency", 1.0)),
    (r"rad|radians?", Unit("rad", "angle", 1.0)),
)
_UNPREFIXED = (
    (r"°|º|deg|degs|degrees?|grad", Unit("deg", "angle", math.pi / 180)),
    (r"min|minutes?", Unit("min", "time", 60.0)),
    (r"h|hours?", Unit("h", "time", 3600.0)),
    (r"millis", Unit("ms", "time", 1e-3)),
    (r"micros", Unit("us", "time", 1e-6)),
    (r"%|percent", Unit("%", "share", 0.01)),
    (r"db[mvu]?", Unit("dB", "level", 1.0)),
    (r"° ?[cf]|deg ?c|celsius|(ohms?|ω)[ .·*-]?m|m?s/c?m", Unit("", "other", 1.0)),
)
_BRACKETED = re.compile(r"[(\[{<]\s*(?:in )?([^()\[\]{}<>]*?)\s*[)\]}>]")
# Outside brackets, only these spellings cannot be names. A unit after a number belongs to that number.
_UNMISTAKABLE = re.compile(
    r"(?:(?<![^\W\d_])|(?<=\b[UV])|(?<=\bI)(?=.A))(?<![\d.])(?<!\d )"
    rf"((?:[muµμn]V|[muµμn]A|(?i:mv|(?:milli|micro|nano)-?(?:volt|amp|ampere)s?)|uv){_ALTERNATING}"
    r"|(?i:[kmµμ]?(?:ohms?|Ω)(?:[ .·*-]?m)?|[km]?hz|m?rad|radians?|deg(?:ree)?s?|(?:milli|micro)?sec(?:onds|s)?)"
    r"|(?i:millis|micros)|[muµμn]s|dB|°C?|%)(?![^\W\d_])"
)
_LAST_WORD = re.compile(rf"(?:(?<=[^\W_])\s*[/_,:=]\s*|(?<=[^\W\d_])\s+)((?i:volts?)|[VA]{_ALTERNATING}|s|min)\s*$")
_RESPELLINGS = tuple(
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"мкВ", "uV"),
        (r"мВ", "mV"),
        (r"\b[UV] ?/ ?I\b(?! ?[(\[])", "Z"),
        # Programs that make names of headings turn mV into "M V", "m_v", "Mv" or "MV".
        (r"(?<=[^\W\d_][ _])([mMuU])[ _][vV]$|(?<=_)(U)V$|(?<=[a-z])([MU])v$|(?<=[a-z])([mµ])V$", r" (\1\2\3\4V)"),
        # The number in "ch1 mV" and "channel 1 mV" belongs to the name.
        (r"(?i)([^\W\d_]\d+|\b(?:ch|channel|frame|electrode) \d+)[ _]*(?=[mµμun]?V\b)", r"\1 in "),
    )
)
_SCALED = re.compile(
    r"(?i)[(\[/]\s*(?:[x×*]\s*1\d|(?:10\s*\^?|1e)\s*[-−⁻]|(?:0?\.0*1|10+)\s*[mµu]?V)|[(\[][^\x00-\x7f]+V[)\]]"
)


@lru_cache(maxsize=1024)
def unit_named(word: str) -> Unit | None:
    """The unit that a word spells, in any letter case. Nothing is measured in megavolts, so MV is mV."""
    lower = word.strip().lower()
    if word.strip() in ("NA", "na"):
        # This marks a missing value, and nanoamperes are nA.
        return None
    for pattern, unit in _UNPREFIXED:
        if re.fullmatch(pattern, lower):
            return unit
    for pattern, unit in _BASES:
        if match := re.fullmatch(rf"({'|'.join(_PREFIX_WORDS)}|[kmunp]?)-? ?(?:{pattern})", lower):
            prefix = _PREFIX_WORDS.get(match[1], match[1])
            if word.lstrip()[0] == "M" and match[1] == "m" and unit.quantity in ("resistance", "frequency"):
                prefix = "M"
            return Unit(prefix + unit.symbol, unit.quantity, _PREFIXES[prefix])
    return None


def split_unit(text: str) -> tuple[str, Unit | None]:
    """A heading without its unit, and the unit. A heading such as `V` or `V3` is only a name."""
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    for pattern in (_BRACKETED, _UNMISTAKABLE, _LAST_WORD):
        for match in reversed(list(pattern.finditer(text))):
            if unit := unit_named(match[1]):
                rest = f"{text[: match.start()]} {text[match.end() :]}"
                # In "tank A" or "U_s", the letter tells two things apart.
                named = re.search(r"(?i)\b(i|t)(\b|_|\d)|current|time|ampl|\bin\b|unit", rest)
                if pattern is not _LAST_WORD or unit.quantity == "voltage" or named:
                    return rest, unit
    return text, None


def refuse_scaled(heading: str) -> None:
    """Refuse a heading whose unit has a factor or a garbled prefix, rather than pass over it."""
    if _SCALED.search(heading) and not split_unit(heading)[1]:
        raise InputError(f'the unit in "{heading[:40]}" is not known. State it, as in [data] columns = ["value (mV)"].')
