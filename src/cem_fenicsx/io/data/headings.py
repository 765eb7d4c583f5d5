"""What a heading or a label says that its numbers are."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from cem_fenicsx.io.data.units import ELECTRICAL, Unit, split_unit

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
    "quality checksum crc rhoa rho resistivity battery trigger event marker label name unit units",
    "time": "time times timestamp clock elapsed date datetime epoch ts zeit temps tiempo tempo aika",
    "frequency": "frequency freq frequenz fréquence",
    "frame": "frame frames scan sweep cycle repeat repetition rep",
    "pattern": "pattern injection inj stimulation stim projection drive excitation",
    "counter": "index idx ind no nr num number # id count counter sample step row line seq sequence measurement meas "
    "sense channel chan ch pair point electrode unnamed",
    "summary": "mean average avg median total totals sum",
}
_QUANTITY_WORDS = {
    "voltage": "u v voltage voltages volt volts potential potentials vmn umn dv du vp spannung tension voltaje",
    "current": "current currents curr iab iinj strom courant corriente",
    "resistance": "z resistance resistances impedance impedances res reactance transimpedance widerstand impedanz",
    None: "value values val data reading readings signal wert messwert",
}
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
_QUANTITIES = {word: quantity for quantity, words in _QUANTITY_WORDS.items() for word in words.split()}
_ROLE_OF_UNIT = {"time": "time", "frequency": "frequency", "angle": "phase", "share": "error", "other": "ignore"}
_ELECTRODE_NAMES = (
    r"a|c1|[ic](\+|_?p(lus|os))",
    r"b|c2|[ic](-|_?(minus|neg))",
    r"m|p1|[uvp](\+|_?p(lus|os))",
    r"n|p2|[uvp](-|_?(minus|neg))",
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
    """

    role: str | None = None
    quantity: str | None = None
    unit: Unit | None = None
    letter: str = ""
    stem: str = ""


def meaning_of(heading: str) -> Meaning:
    """What a heading means on its own."""
    return _meaning(re.sub(r"\d+", "0", heading[:200]))


def meanings_of(headings: Sequence[str]) -> list[Meaning]:
    """What headings mean side by side: I is a current, but beside Q it is a real part."""
    meanings = list(map(meaning_of, headings))
    names = [heading.strip().lower() for heading in headings]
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
    # A counter may be called n as well.
    return [min(columns, key=lambda k: abs(k - found[2][0] - 1)) for columns in found]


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
    name, unit = split_unit(heading.replace("Âµ", "µ").strip())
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
    if role in PARTS and not quantity and "i" in words:
        quantity = "current"
    if (quantity or quantities) and role in (None, "time", "frequency", *COUNTERS):
        role = "value"
    if words in (["unit"], ["units"]) and quantity:
        role = "value"
    if role is None and not numbered:
        role = {"t": "time", "f": "frequency", "n": "counter", "k": "ignore"}.get(letter)
    if unit and unit.quantity in _ROLE_OF_UNIT and (role != "error" or unit.quantity == "other"):
        role, letter = _ROLE_OF_UNIT[unit.quantity], ""
    elif numbered and role in ("time", "frequency", *COUNTERS):
        # "Frame 3" and "t = 0.5" name a column of values.
        role = None
    return Meaning(role, quantity, unit, letter, " ".join(words))


def _words(name: str) -> list[str]:
    name = re.sub(r"\|(\w+)\|", r"abs \1", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()
    name = (
        re.sub(r"in[-_ ]phase", "inphase", name)
        .replace("real time", "time")
        .replace("x_value", "time")
        .replace("∠", "angle ")
    )
    words = []
    for word in re.findall(r"[^\W\d_]+|#", re.sub(r"\bin\s*$", "", name)):
        glued = None if word in _ROLES else _GLUED.fullmatch(word) or re.fullmatch(r"([uvz])([riqxy])", word)
        words += [part for part in glued.groups() if part] if glued else [word]
    return words
