"""Units as headings, titles and cells spell them."""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from cem_fenicsx.io.setup.tables import UNITS
from cem_fenicsx.io.text import in_other_code_pages


class Unit(NamedTuple):
    """A unit by its usual symbol, with what it measures and its size in SI."""

    symbol: str
    quantity: str
    size: float


ELECTRICAL = ("voltage", "current", "resistance")

# Marks the place from which a unit without brackets was taken.
GAP = "¤"

_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIX_WORDS = {"kilo": "k", "mega": "M", "milli": "m", "mili": "m", "micro": "u", "mikro": "u", "nano": "n", "μ": "u"}
_PREFIX = "|".join(_PREFIX_WORDS)
_VOLT = r"[vw]olt(?:s|ios?|[iyu]|t?ia|ti|ech)?"
_ALTERNATING = r"(?:[ _-]?(?:rms|pp|p-p|pk|peak|eff|ac|dc))?"
_BASES = (
    (rf"(?:v|{_VOLT}){_ALTERNATING}", Unit("V", "voltage", 1.0)),
    (rf"(?:a|amps?|amp[eè]r(?:es?|ios?)?){_ALTERNATING}", Unit("A", "current", 1.0)),
    (r"ohm(?:s|ios?)?|ω|v/a|mv/ma", Unit("Ω", "resistance", 1.0)),
    (r"s|se[ck]s?|se[ckg][ou]nd(?:s|e[ns]?|os?|i)?", Unit("s", "time", 1.0)),
    (r"hz|hertz", Unit("Hz", "frequency", 1.0)),
    (r"rad|radians?", Unit("rad", "angle", 1.0)),
)
_UNPREFIXED = (
    (r"°|deg|degs|degrees?|grad", Unit("deg", "angle", math.pi / 180)),
    (r"mins?|minut(?:e[ns]?|os?|i)", Unit("min", "time", 60.0)),
    (r"h|hrs?|hours?|stunden?|heures?|horas?", Unit("h", "time", 3600.0)),
    (r"d|days?|tage|jours?|d[ií]as?", Unit("d", "time", 86400.0)),
    (r"millis", Unit("ms", "time", 1e-3)),
    (r"micros", Unit("us", "time", 1e-6)),
    (r"%|percent", Unit("%", "share", 0.01)),
    (r"db[mvu]?", Unit("dB", "level", 1.0)),
    (r"° ?[cf]|deg ?c|celsius|(ohms?|ω)[ .·*-]?m|m?s/c?m", Unit("", "other", 1.0)),
)
_BRACKETED = re.compile(r"[(\[{<]\s*(?:[ie]n )?([^()\[\]{}<>]*?)\s*[)\]}>]")
# Outside brackets, only these spellings cannot be names. A unit after a number belongs to that number.
_UNMISTAKABLE = re.compile(
    r"(?:(?<![^\W\d_])|(?<=\b[UV])|(?<=\bI)(?=.A)|(?<=[^\0-ɏ])|(?<=[a-z])(?=[MNK][a-z]{3}))(?<!\d)(?<!\d[. ])"
    rf"((?:[muμnk]V|[muμn]A|(?i:mv|uv|(?:{_PREFIX}|[mun])[- ]?{_VOLT}|(?:{_PREFIX})-?(?:V|amp|ampere)s?)){_ALTERNATING}"
    r"|(?i:[kmμ]?(?:ohms?|Ω)(?:[ .·*-]?m)?|[km]?hz|m?rad|radians?|deg(?:ree)?s?|(?:milli|micro)?sec(?:onds|s)?)"
    r"|(?i:millis|micros)|[muμn]s|dB|°C?|%)(?![^\W\d_])"
)
_LAST_WORD = re.compile(rf"(?:(?<=[\w)])\s*[/_,:=]\s*|(?<=[^\W\d_])\s+)((?i:{_VOLT})|[VA]{_ALTERNATING}|s|min)\s*$")
_CYRILLIC = {"мк": "u", "м": "m", "к": "k", "н": "n", "": "", "В": "V", "А": "A", "Ом": "Ohm", "Гц": "Hz", "с": "s"}
_WORDS = {
    **{"milli": "милли|мілі|毫|ミリ|밀리", "micro": "микро|мікро|微|マイクロ|마이크로", "second": "секунд[а-я]*|秒"},
    **{"volt": "вольт[а-я]*|伏特?|ボルト|볼트", "ohm": "欧姆|オーム", "min": "мин|分钟", "hour": "час[а-я]*|小时"},
}
_SPELLINGS: tuple[tuple[str, Any], ...] = (
    # Escapes of Python and R, and the markup of Origin and LaTeX.
    (r"(?i)\\u([\da-f]{4})|\\x([\da-f]{2})|<U\+([\da-f]{4})>", lambda code: chr(int(code[code.lastindex], 16))),
    (r"\\g\(m\)|\\(?:text|up)?mu ?", "μ"),
    (r"\\g\(W\)|\\Omega", "Ω"),
    (r".*[$\\].*", lambda text: re.sub(r"\\(?:math[a-z]+|text|rm|si|unit|[,;! ])?|[${}]", "", text[0])),
    (r"\b(мк|м|к|н|)(В|А|Ом|Гц|с)\b", lambda symbol: _CYRILLIC[symbol[1]] + _CYRILLIC[symbol[2]]),
    *((f"(?i){others}", word) for word, others in _WORDS.items()),
    (r"(?<=[(\[/]) *(?:10[*^(]*|1[eE])-0?([369])\)? ?(?=[VA]\b)", lambda power: "mun"[int(power[1]) // 3 - 1]),
    (r"\b[UV] ?/ ?I\b(?! ?[(\[])", "Z"),
    # Programs that make names of headings turn mV into "M V", "m_v", "Mv" or "MV".
    (r"(?<=[^\W\d_][ _])([mMuU])[ _][vV]$|(?<=_)(U)V$|(?<=[a-z])([MU])[vV]$|(?<=[a-z])([mμ])V$", r" (\1\2\3\4V)"),
    # The number in "ch1 mV" and "channel 1 mV" belongs to the name.
    (r"(?i)([^\W\d_]\d+|\b(?:ch|channel|frame|electrode) \d+)[ _]*(?=[mμun]?V\b)", r"\1 in "),
)
_PLAIN = str.maketrans("º˚−–—‐′’″”【】", "°°----''\"\"[]")


@lru_cache(maxsize=4096)
def respelt(text: str) -> str:
    """A heading with its markup resolved and its units in Latin letters, in the encoding in which it names a unit."""
    own, *others = map(_respelt, (text, *in_other_code_pages(text)))
    units = {unit: other for other in reversed(others) if (unit := split_unit(other)[1]) and unit.quantity != "share"}
    return next(iter(units.values())) if len(units) == 1 and not split_unit(own)[1] else own


def _respelt(text: str) -> str:
    text = html.unescape(text)
    for k, (pattern, replacement) in enumerate(_SPELLINGS):
        text = re.sub(pattern, replacement, text)
        text = text if k else unicodedata.normalize("NFKC", text.translate(_PLAIN)).translate(_PLAIN)
    return text


@lru_cache(maxsize=1024)
def unit_named(word: str) -> Unit | None:
    """The unit that a word spells, in any letter case. Nothing is measured in megavolts, so MV is mV."""
    word = word if word.isascii() else _respelt(word)
    lower = word.strip().lower()
    if word.strip() in ("NA", "na", "ADC"):
        # These mark a missing value and a converter's counts.
        return None
    for pattern, unit in _UNPREFIXED:
        if re.fullmatch(pattern, lower):
            return unit
    for pattern, unit in _BASES:
        if match := re.fullmatch(rf"({_PREFIX}|[kmunp]?)(?:(?<=.)[- ])?(?:{pattern})", lower):
            prefix = _PREFIX_WORDS.get(match[1], match[1])
            if word.lstrip()[0] == "M" and match[1] == "m" and unit.quantity in ("resistance", "frequency"):
                prefix = "M"
            return Unit(prefix + unit.symbol, unit.quantity, _PREFIXES[prefix])
    return None


def length_named(word: str) -> float:
    """The size in m of the unit of length that a word spells, or 0."""
    word = re.sub(r"met(?:er|re)[ns]?$", "m", word.strip().lower())
    word = re.sub(r"^(c)enti|^(m)illi|^(μ)|^mi[ck]ro", lambda prefix: prefix[1] or prefix[2] or "u", word)
    return UNITS["length"].get({"inch": "in", "inches": "in", "foot": "ft", "feet": "ft"}.get(word, word), 0.0)


def name_and_unit(heading: str) -> tuple[str, str]:
    """The name in a short heading such as `x/ft`, `i [mA]` or `start_s`, and what stands in the place of its unit."""
    text = respelt(heading).strip()
    if found := re.fullmatch(r"(.+?)[\s_]*(?:[/(\[{<,][\s(\[]*(?:in )?|[ _]in[ _])\s*(.+?)[\s)\]}>]*", text):
        return found[1], found[2]
    found = re.fullmatch(r"(.+?)[\s_]+([^\s_]+)", text)
    return (found[1], found[2]) if found and (unit_named(found[2]) or length_named(found[2])) else (text, "")


def coordinates(headings: Sequence[str]) -> dict[int, str]:
    """The columns that are headed x, y and z, in that order, each with its unit as it is spelt."""
    parts = list(map(name_and_unit, headings))
    axes = [re.sub(r"^pos(ition)?[\W_]|(?<=^[xyz])([\W_\d].*|pos.*|coord.*)", "", name.lower()) for name, _ in parts]
    return {axes.index(axis): parts[axes.index(axis)][1] for axis in "xyz" if axis in axes}


def split_unit(text: str) -> tuple[str, Unit | None]:
    """A `respelt` heading without its unit, and the unit. A heading such as `V` or `V3` is only a name."""
    for pattern in (_BRACKETED, _UNMISTAKABLE, _LAST_WORD):
        for match in reversed(list(pattern.finditer(text))):
            if unit := unit_named(match[1]):
                rest = f"{text[: match.start()]} {GAP * (pattern is not _BRACKETED)}{text[match.end() :]}"
                # In "tank A" or "U_s", the letter tells two things apart.
                named = re.search(r"(?i)\b(i|t)(\b|_|\d)|current|time|ampl|\bin\b|unit", rest)
                if pattern is not _LAST_WORD or unit.quantity == "voltage" or named:
                    return rest, unit
    return text, None
