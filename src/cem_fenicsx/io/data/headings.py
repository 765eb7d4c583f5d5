"""What a heading, a label, a title or a comment says about the numbers: their role, their unit and their sign."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from cem_fenicsx.io.data.units import ELECTRICAL, GAP, Unit, respelt, split_unit, unit_named

PARTS = ("real", "imaginary", "magnitude", "phase")
MEASURED = ("value", *PARTS)
COUNTERS = ("frame", "pattern", "counter")
ELECTRODES = ("a", "b", "m", "n")

# Where a heading has words of several roles, the first of these holds.
_ROLE_WORDS = {
    "error": "std stdev stddev sd dev deviation err error errors sigma sem se uncertainty unc variance noise snr "
    "scatter spread min max minimum maximum fehler σ",
    "imaginary": "im imag imaginary img quadrature quad reactance reactive imaginärteil imaginaire",
    "real": "re real inphase realteil réel",
    "phase": "phase phases phi theta arg angle ang ph pha phs winkel fase φ ϕ θ",
    "magnitude": "mag magn magnitude magnitudes abs modulus mod amplitude amplitudes ampl amp betrag",
    "ignore": "temp temperature temperatur humidity comment comments remark remarks note notes status flag flags valid "
    "quality checksum crc rhoa rho resistivity battery trigger event marker label name unit units digits",
    "time": "time times timestamp clock elapsed date datetime epoch ts zeit temps tiempo tempo aika datum fecha "
    "время 时间 時間",
    "frequency": "frequency freq frequenz fréquence",
    "frame": "frame frames scan sweep cycle repeat repetition rep",
    "pattern": "pattern injection inj stimulation stim projection drive excitation",
    "counter": "index idx ind no nr num number # id count counter sample step row line seq sequence measurement meas "
    "sense channel chan ch pair point electrode unnamed",
    "summary": "mean average avg median total totals sum",
}
_QUANTITY_WORDS = {
    "voltage": "u v voltage voltages volt volts potential potentials vmn umn dv du vp spannung tension voltaje "
    "tensión tensão tensione напряжение 电压 電圧 전압",
    "current": "current currents curr iab iinj strom courant corriente",
    "resistance": "z resistance resistances impedance impedances res reactance transimpedance widerstand impedanz",
    None: "value values val data reading readings signal wert messwert",
}
# These words say nothing of a unit or a sign.
_NEUTRAL = (
    "a the of and at to on for with from in per each all part total measured simulated sim true exact noisy calc model "
    "ref reference base baseline background bg empty water saline tank phantom obj object target hom homog homogeneous "
    "inhom inhomogeneous anomaly before after test run diff differential difference delta d single ended boundary eit "
    "el elec electrodes e p m n b x y t f r q i s ai out output input transfer complex rms peak pp ac dc eff shift "
    "rel relative absolute start end stamp unix posix utc local pc host system since acquisition si untitled var col "
    "mn ab adjacent opposite measurements channels patterns 通道"
)
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
_QUANTITIES = {word: quantity for quantity, words in _QUANTITY_WORDS.items() for word in words.split()}
_KNOWN = {*_ROLES, *_QUANTITIES, *_NEUTRAL.split()}
_KNOWN_OF_TIME = {"t", "frame", *re.findall(r"\w\w+", f"{_NEUTRAL} {_ROLE_WORDS['counter']}")}
_ROLE_OF_UNIT = {"time": "time", "frequency": "frequency", "angle": "phase", "share": "error", "other": "ignore"}
_ELECTRODE_NAMES = (
    r"a|c1|source|src|[ic](\+|_?p(lus|os))",
    r"b|c2|sink|[ic](-|_?(minus|neg))",
    r"m|p1|[uvp](\+|_?p(lus|os))",
    r"n|p2|[uvp](-|_?(minus|neg))",
)
_POLES = {
    1: r"\+|\b(source|src|plus|pos\w*|hi(gh)?|in|from|a|m|quelle|anode|fwd|forward|[iv]p)\b",
    -1: r"-\W*$|\b(sink|snk|drain|return|gnd|ground|minus|neg\w*|low?|out|to|b|n|senke|cathode|rev\w*|[iv][nm])\b",
}
# Where a heading puts its unit: in brackets, or after a slash, a comma or "in".
_UNIT_PLACE = re.compile(r"[(\[{<]([^()\[\]{}<>]*)|(?:[/,]|\b[ie]n\b)([^(\[{<]*)")
# A prefix or a unit within a word, or a V after something that may be a garbled prefix.
_LIKE_UNIT = re.compile(
    r"(?i:mil+i|mi[ck]ro|nano|kilo|(?<=[a-z])[vw]olt(?!a[gj])|ohm|[a-z][mun]v\b)|\b[munk]V"
    r"|(?:[^\s\w(\[/,.+-] ?|[^\0-\x7f] ?|[(\[/]\s*[a-z]{1,2}\W?)V\b|(?:\.{3}|__)V"
)
_UNCALIBRATED = re.compile(r"(?i)(?<![a-z])(adc|lsb|raw|counts|codes?|arb|scaled|norm\w*)(?![a-z])")
# A minus opens the heading, or stands just before the name of a part. Elsewhere it may be a dash or a difference.
_PART = r"(?=\(?(?:[uvz]?(?:im|imag\w*)|ph[aie]\w*|theta|arg|z|x|q)(?![a-z]))"
_NEGATED = re.compile(
    rf"(?i)^-(?:1 ?\* ?)?(?=[^\W\d]|[(|∠])(?!.*-$)|^- {_PART}|(?<![^\s_])(?:-|(?:minus|neg|negative)[ _.]?){_PART}"
)
_SYNONYMS = (
    (r"\b([ZUV]) ?(''|\")", r"\1 im "),
    (r"\b([ZUV])'(?!\w)", r"\1 re "),
    (r"(?<=[a-z])(?=[A-Z])", " "),
    (r"\|(\w+)\|", r"abs \1"),
    (r"(?i)in[-_ ]phase", "inphase"),
    (r"(?i)real time|x_value", "time"),
    ("∠", "angle "),
    (r"(?i)\bin\s*$", ""),
)
_GLUED = re.compile(r"(?:([uvzi])(re|im|real|imag|mag|abs|amp|phase|phi|std|err|rms)|(re|im|real|imag|abs|arg)([uvz]))")


class Meaning(NamedTuple):
    """The role of a column or row, which is None where its heading does not tell.

    Attributes:
        role: One of `MEASURED`, `COUNTERS` or `ELECTRODES`, or "time", "frequency", "error", "summary" or "ignore".
        quantity: "voltage", "current" or "resistance", if the heading tells.
        unit: The unit that the heading states.
        letter: A name of one letter, whose meaning depends on the headings beside it.
        stem: The heading's words, which the columns of one family share.
        sign: -1 if the numbers are the negatives of what the role says, and 0 if that is in doubt.
        unknown: The part of the heading that is not understood and may tell a unit.
    """

    role: str | None = None
    quantity: str | None = None
    unit: Unit | None = None
    letter: str = ""
    stem: str = ""
    sign: int = 1
    unknown: str = ""


def meaning_of(heading: str) -> Meaning:
    """What a heading means on its own."""
    # Headings that differ only in their numbers mean the same, unless those are part of an escape or a unit.
    literal = re.search(r"[&\\<⁻]|[(\[/] *1[0eE]|-1 ?\*", heading)
    return _meaning(heading[:200] if literal else re.sub(r"[0-9]+", "0", heading[:200]))


def resembles_unit(text: str) -> bool:
    """Whether a text that is not understood has a piece of an electrical unit in it."""
    return bool(_LIKE_UNIT.search(text))


def meanings_of(headings: Sequence[str]) -> list[Meaning]:
    """What headings mean side by side: I is a current, but beside Q it is a real part."""
    names = [heading.strip().lower() for heading in headings]
    # The software of IRIS's Syscal states no units, and always writes these.
    usual = {"vp": "U (mV)", "in": "I (mA)"} if "spa.1" in names else {}
    meanings = [meaning_of(usual.get(name, heading)) for name, heading in zip(names, headings, strict=True)]
    if sum(len(a) == len(b) == 1 and ord(b) == ord(a) + 1 for a, b in pairwise(names)) > max(3, len(names) // 4):
        # These are a spreadsheet's letters.
        return [Meaning()] * len(names)
    letters, roles = {each.letter for each in meanings}, {each.role for each in meanings}
    voltages = (
        name for name, each in zip(names, meanings, strict=True) if each[:2] == ("value", "voltage") and not each.letter
    )
    plain = any(not name.endswith(("+", "-")) for name in voltages)
    pairs = [] if plain else [pair for pair in ("iq", "xy", "rx") if set(pair) <= letters][:1]
    if {"r", "i"} <= {each.letter for each in meanings if each.quantity in ("voltage", "resistance")}:
        pairs = ["ri"]
    parts = {letter: part for pair in pairs for letter, part in zip(pair, PARTS, strict=False)}
    # A lock-in amplifier calls the size of its voltage R.
    lock_in = "xy" in pairs or any(re.search("theta|θ", each.stem) for each in meanings)
    counts = "phase" not in roles and any(each.role in (None, "value", "real") and each.stem for each in meanings)
    return [_in_context(each, parts, lock_in=lock_in, counts=counts) for each in meanings]


def electrode_columns(headings: Sequence[str]) -> list[int] | None:
    """Which headings name the electrodes A, B, M and N, if all four are named."""
    names = [re.sub(r"electrode|elec|\bel|[(\[].*|[#\s]", "", each.lower()).strip("_") for each in headings[:64]]
    found = [[k for k, name in enumerate(names) if re.fullmatch(pattern, name)] for pattern in _ELECTRODE_NAMES]
    if not all(found):
        return None
    if set(ELECTRODES) <= set(names):
        # Beside these, I+ and I- are the two polarities of the current.
        found = [[k for k in columns if names[k] in ELECTRODES] for columns in found]
    # A counter may be called n as well.
    return [min(columns, key=lambda k: abs(k - found[2][0] - 1)) for columns in found]


def polarity(heading: str) -> int:
    """1 if a heading names the electrode at which a current enters or a voltage is positive, -1 for the other, or 0."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", respelt(heading)).lower()
    return sum(sign for sign, pattern in _POLES.items() if re.search(pattern, name))


def oriented(columns: Sequence[int], headings: Sequence[str]) -> list[int]:
    """Columns of electrodes in pairs, with the positive one first where the headings tell."""
    pairs = (columns[k : k + 2] for k in range(0, len(columns), 2))
    return [k for pair in pairs for k in sorted(pair, key=lambda k: -polarity(headings[k]) if headings else 0)]


def _in_context(meaning: Meaning, parts: dict[str, str], *, lock_in: bool, counts: bool) -> Meaning:
    letter, quantity = meaning.letter, meaning.quantity
    if letter in parts:
        return meaning._replace(role=parts[letter], quantity=quantity or ("resistance" if parts.get("r") else None))
    if letter == "r" and lock_in:
        return meaning._replace(role="magnitude")
    if letter in ("i", "r") and meaning.stem != "run":
        return meaning._replace(role="value", quantity=quantity or ("current" if letter == "i" else "resistance"))
    if meaning.stem == "amplitude" and not quantity and counts:
        return meaning._replace(role="value", quantity="current")
    return meaning


@lru_cache(maxsize=4096)
def _meaning(heading: str) -> Meaning:
    name, unit = split_unit(respelt(heading.strip()))
    name, minuses = _NEGATED.subn("", name)
    name = re.sub(r"\d+", "0", name)
    numbered = "0" in name
    words = _words(name)
    roles = {_ROLES[word] for word in words if word in _ROLES}
    quantities = [_QUANTITIES[word] for word in words if word in _QUANTITIES]
    quantity = unit.quantity if unit and unit.quantity in ELECTRICAL else next(filter(None, quantities), None)
    rest = [word for word in words if word not in _QUANTITIES and _ROLES.get(word) not in (*COUNTERS, "summary")]
    letter = rest[0] if len(rest) == 1 and len(rest[0]) == 1 and rest[0] not in _ROLES else ""
    # Rows and runs are numbered r1, r2, …, whereas a resistance is a capital.
    words = ["run"] if re.fullmatch(r"r[ _]?0", name.strip()) and not unit else words
    role = next((role for role in _ROLE_WORDS if role in roles), None)
    role = "time" if role == "error" and "time" in roles else role
    if role in PARTS and not quantity and "i" in words:
        quantity = "current"
    if (quantity or quantities) and role in (None, "time", "frequency", *COUNTERS):
        role = "value"
    if words in (["unit"], ["units"]) and quantity:
        role = "value"
    if role in (None, "error") and not numbered and re.match(r"t[\W_]", name):
        role = "time"
    if role is None and not numbered:
        role = {"t": "time", "f": "frequency", "n": "counter", "k": "ignore"}.get(letter)
    if not unit and not numbered and (role == "time" or (role is None and len(words) == 1 and not letter)):
        # In "time_h", "t/h" or "hours", a word of its own is the unit.
        unit = next((each for each in map(unit_named, reversed(words)) if each and each.quantity == "time"), None)
    if unit and unit.quantity in _ROLE_OF_UNIT and (role != "error" or unit.quantity == "other"):
        role, letter = _ROLE_OF_UNIT[unit.quantity], ""
    elif numbered and role in ("time", "frequency", *COUNTERS):
        # "Frame 3" and "t = 0.5" name a column of values.
        role = None
    # A minus that was lost to an encoding, or to the rules for a variable's name, leaves a trace.
    lost = re.match(r"[^\w\s|(\[∠#+]|[Xx]?[._]|[^\0-ɏφθ∠]", name) or not _KNOWN.issuperset(words)
    unsure = re.search(r"[(\[*/×] ?-(?![)\]]\W*$)", name) or (role in ("imaginary", "phase") and lost and not minuses)
    sign = 0 if unsure and role in MEASURED else (-1) ** minuses if role in MEASURED or letter else 1
    return Meaning(role, quantity, unit, letter, " ".join(words), sign, _unknown(name, unit, role))


def _unknown(name: str, unit: Unit | None, role: str | None) -> str:
    """What is not understood in a heading from which its unit was taken, and is no mere name."""
    known = _KNOWN_OF_TIME if role == "time" else _KNOWN

    def strange(text: str) -> list[str]:
        return [word for word in _words(text) if word not in known and not (unit and unit_named(word) == unit)]

    # A longer text is a title, which may have remarks in brackets.
    short = len(_words(_UNIT_PLACE.sub("", name))) <= 3
    for place in filter(None, map("".join, _UNIT_PLACE.findall(name))):
        odd = strange(place) or re.search(rf"[^\w\s,:.+#'|={GAP})-]|^\W*(?:[mnpx]|a\.? ?u)\W*$", place)
        if odd and (GAP in place or (short and not unit)):
            return place.replace(GAP, unit.symbol if unit else "").strip()
    if unit and (unit.size != 1 or GAP not in name):
        return name * bool(role == "time" and re.search("[x×*/] ?0", name))
    if resembles_unit(name) or _UNCALIBRATED.search(name):
        return name.replace(GAP, "").strip()
    # One word alone is a name, if it can be read at all.
    beside = short and (role in ("time", "frequency") or any(word in _QUANTITIES for word in _words(name)))
    words = (word for word in strange(name) if _ROLES.get(word) != "time")
    return " ".join(word for word in words if beside or re.search(r"[^\0-ɏ]", word))


def _words(name: str) -> list[str]:
    for pattern, replacement in _SYNONYMS:
        name = re.sub(pattern, replacement, name)
    words = []
    for word in re.findall(r"[^\W\d_]+|[#\ufffd]", name.lower()):
        glued = None if word in _ROLES else _GLUED.fullmatch(word) or re.fullmatch(r"([uvz])([riqxy])", word)
        words += [part for part in glued.groups() if part] if glued else [word]
    return words


_MOST_NOTES = 400
_SETTING = re.compile(r"(?i)range|noise|offset|suppl|excit|resolution|full.?scale|batter|contact|shunt|resistor|lsb")
_GAIN = re.compile(r"(?i)gain|amplifi|verstärk|(?<![a-z])pga")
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
                if not _SETTING.search(words) and not _GAIN.search(words):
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
    # A name with a number, as in "Gain_V1: 10", is a setting.
    if (
        not meaning.unknown
        or meaning.unit
        or _SETTING.search(text)
        or re.fullmatch(r"[\w .]+[:=] ?[-+]?[\d.e+-]+", text)
    ):
        return False
    of_values = meaning.role == "value"
    bracketed = re.search(r"[(\[]", text) and (of_values or re.search(r"[^\0-ɏ…]", meaning.unknown))
    spelt = resembles_unit(meaning.unknown) and (of_values or "olt" in text) and not re.search(r"\d", text)
    return bool(bracketed or spelt or (meaning.quantity == "voltage" and meaning.stem.count(" ") < 2))
