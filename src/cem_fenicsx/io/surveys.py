"""The files of resistivity surveys: the unified format of BERT and pyGIMLi, ResIPy's protocol.dat, and CRTomo's .crt.

Each is a counted list of rows with four electrodes and a transfer resistance.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require

NO_FACTORS = (
    "its values are apparent resistivities, which mean nothing without the geometric factors that made them. "
    'Export the resistances ("r"), or add the factors as a column "k".'
)
HALF_SPACE = (
    "An open half-space is outside the scope of cem-fenicsx, which images closed bodies; use pyGIMLi or ResIPy."
)

_START = r"\A\s*(?:#.*\n\s*)*"
_UNIFIED = re.compile(rf"(?i){_START}\d+[ \t]*(?:#.*)?\n[-+\d.e\s]*(?:#.*\n[-+\d.e\s]*)*?#\s*a\s+b\s+m\s+n\b")
_CRTOMO = re.compile(_START + r"\d+(?:[ \t]+[TF])?\s*\n\s*\d{5,8}[ \t]+\d{1,8}[ \t]+-?\d*\.\d")
_RESIPY = re.compile(_START + r"\d+\s*\n\s*1(?:[ \t]+\d+){4}(?:(?:[ \t]+\d+){4})?[ \t]+\S+.*\n\s*2[ \t]")
_COUNTED = re.compile(r"((?:[^\d\s].*\n|[ \t]*\n){0,20})[ \t]*\d+[ \t,;]*(?:[TF]|#.*)?[ \t]*\n")
_UNITS = {"v": 1, "a": 1, "ohm": 1, "ohmm": 1, "m": 1, "mv": 1e-3, "ma": 1e-3, "uv": 1e-6, "ua": 1e-6, "%": 1e-2}
_UNITS |= {"cm": 1e-2, "mm": 1e-3, "mrad": 1e-3, "rad": 1, "deg": np.pi / 180, "°": np.pi / 180}
_NAMES = {"rho": "r", "z": "r", "ra": "rhoa", "error": "err", "std": "err", "phi": "ip"}


@dataclass(frozen=True, eq=False)
class Survey:
    """The n rows of a file.

    Attributes:
        account: The format, and the columns that were used.
        numbers: (n, 4) the electrodes A, B, M and N.
        resistances: (n,) in Ω, complex if there are phases, and NaN where they are marked as invalid.
        errors: (n,) their relative standard deviations, if the file has them.
        phase_errors: (n,) those of the phases in rad, likewise.
        positions: (L, 2 or 3) the electrodes' places, likewise.
        per_ampere: False if the values are volts, since the file has no currents.
    """

    account: str
    numbers: Array
    resistances: np.ndarray
    errors: Array | None = None
    phase_errors: Array | None = None
    positions: Array | None = None
    per_ampere: bool = True


def recognises(start: str) -> bool:
    """Whether a text begins as one of these files does."""
    start = _plain(start)
    return any(pattern.match(start) for pattern in (_UNIFIED, _CRTOMO, _RESIPY))


def _plain(text: str) -> str:
    """A text that begins with a count, without what a spreadsheet adds: a title, separators and decimal commas."""
    if not (found := _COUNTED.match(text)):
        return text
    title, rest = "#\n" * found[1].count("\n"), text[found.end(1) :]
    if not re.search(r"(?m)^[^#\n]*\d\.\d", rest):
        rest = re.sub(r"(?<=\d),(?=\d)", ".", rest)
    return title + rest.replace(",", " ").replace(";", " ")


def read(text: str, volts: float = 1.0, amperes: float = 1.0) -> Survey:
    """The survey in a text that is recognised. Voltages and currents without a unit have the given ones."""
    lines = _Lines(text := _plain(text))
    if _UNIFIED.match(text):
        return _unified(lines, {"u": volts, "i": amperes, "ip": 1e-3, "iperr": 1e-3})
    rows = lines.block("rows")[1]
    survey = _crtomo(rows, next(lines.rest(), [])) if _CRTOMO.match(text) else _resipy(rows)
    require(next(lines.rest(), None) is None, f"more than the {len(rows)} rows that line 1 states follow. Correct it.")
    return survey


class _Lines:
    """The lines of a text that are no comments, with the words of the comments before each."""

    def __init__(self, text: str) -> None:
        self._lines, self._comments, self._number = enumerate(text.split("\n"), start=1), list[list[str]](), 0

    def rest(self) -> Iterator[list[str]]:
        for self._number, line in self._lines:  # noqa: B020
            if cells := line.partition("#")[0].split():
                yield cells
            elif words := line.lower().replace("#", " ").split():
                self._comments.append(words)

    def block(self, noun: str, *firsts: str) -> tuple[list[str], Array]:
        """The headings, which begin with one of `firsts`, and the rows of numbers after a line that counts them."""
        count, rows = next(self.rest(), [""])[0], list[list[float]]()
        require(
            count.isdecimal() and int(count), f"line {self._number} should be the number of {noun}. Check the counts."
        )
        self._comments = []
        for _, cells in zip(range(int(count)), self.rest(), strict=False):
            try:
                rows.append([float(cell.lower().replace("d", "e")) for cell in cells])
            except ValueError:
                raise InputError(f"line {self._number} is no row of numbers. Mend it.") from None
            require(
                len(cells) == len(rows[0]),
                f"line {self._number} has {len(cells)} numbers, and the {noun} before it {len(rows[0])}. "
                f"Mend it, or the count of {count} {noun}.",
            )
        require(len(rows) == int(count), f"it ends after {len(rows)} of its {count} {noun}. Copy it again.")
        return next((words for words in self._comments if words[0].partition("/")[0] in firsts), []), np.array(rows)


def _unified(lines: _Lines, usual: dict[str, float]) -> Survey:
    axes, positions = lines.block("electrodes", "x")
    positions = positions[:, :3] * _UNITS.get(axes[0].partition("/")[2] if axes else "m", 1)
    require(np.isfinite(positions).all(), "an electrode's position is no number. Mend it.")
    headings, rows = lines.block("rows", "a")
    require(len(headings) == rows.shape[1], f"it has {len(headings)} headings for {rows.shape[1]} columns. Mend them.")
    require(
        (after := next(lines.rest(), ["0"])) == ["0"],
        f"more than its {len(rows)} rows follow. Correct that count."
        if after[1:]
        else f"it has topography. {HALF_SPACE}",
    )
    require(rows[:, :4].max() <= len(positions), f"a row names an electrode beyond its {len(positions)}. Mend it.")
    columns, units = {}, {}
    for heading, column in zip(headings[4:], rows.T[4:], strict=True):
        name, _, unit = heading.partition("/")
        name = _NAMES.get(name, name)
        # pyGIMLi fills the columns that it lacks with zeros. An ip in mV/V is a chargeability, and no phase.
        if name in ("r", "u", "i", "rhoa", "k", "err", "ip", "iperr") and column.any() and unit != "mv/v":
            require(unit in ("", *_UNITS), f'the unit of the heading "{heading}" is not known. Give it in SI units.')
            columns[name], units[name] = column * _UNITS.get(unit, usual.get(name, 1)), unit
    used = next((names for names in (["r"], ["u", "i"], ["rhoa", "k"]) if set(names) <= columns.keys()), None)
    if used is None:
        require("rhoa" not in columns, NO_FACTORS)
        require("u" in columns, 'it has no column "r", nor "u" and "i", with values. Export the resistances.')
        used = ["u"]
    values = columns[used[0]] / (np.where(columns[used[1]] == 0, np.nan, columns[used[1]]) if used[1:] else 1.0)
    values[rows[:, headings.index("valid")] == 0 if "valid" in headings else []] = np.nan
    errors = columns["err"] / (np.abs(values) if units["err"] == "ohm" else 1) if "err" in columns else None
    require(
        errors is None or np.nanmedian(errors) < 1, 'its errors exceed 100 %. Head their column "err/%" or "err/Ohm".'
    )
    # The column ip holds the phase by which the voltage lags.
    values = values * np.exp(-1j * columns["ip"]) if "ip" in columns else values
    account = ", ".join([" / ".join(used), *(name for name in ("ip", "err", "iperr") if name in columns)])
    found = values, errors, columns.get("iperr"), positions, used != ["u"]
    return Survey(f"the unified format, with {account}", rows[:, :4], *found)


def _with_errors(name: str, numbers: Array, values: Array, others: Array, *, phases: bool) -> Survey:
    """From the columns after the resistances: perhaps a phase in mrad, then errors in Ω and in mrad."""
    words = ["resistances", *["phases"] * phases, "errors", "phase errors"][: 1 + others.shape[1]]
    found = dict(zip(words[1:], others.T, strict=False))
    return Survey(
        f"{name}, with {', '.join(words)}",
        numbers,
        values * np.exp(1e-3j * found["phases"]) if phases and found["phases"].any() else values,
        np.abs(found["errors"] / values) if "errors" in found else None,
        1e-3 * np.abs(found["phase errors"]) if "phase errors" in found else None,
    )


def _crtomo(rows: Array, factors: list[str]) -> Survey:
    """A pair of electrodes is 10000 A + B. Errors come with a last line of two factors."""
    require(rows.shape[1] <= 6, f"it has {rows.shape[1]} columns, and a CRTomo file at most 6. Export it again.")
    require(
        not factors or (len(factors) <= 2 and all(re.fullmatch(r"1(\.0*)?([eE]\+?0+)?", each) for each in factors)),
        f'"{" ".join(factors)}" follows its {len(rows)} rows. Correct line 1, or give errors with factors of 1.',
    )
    numbers = np.stack(np.divmod(rows[:, :2], 10000), axis=2).reshape(-1, 4)
    phases = rows.shape[1] in (4, 6) and not (factors and rows.shape[1] == 4)
    return _with_errors("CRTomo's format", numbers, rows[:, 2], rows[:, 3:], phases=phases)


def _resipy(rows: Array) -> Survey:
    """A counter, then M, N, A and B, in 3D each as its string and its number in that."""
    strung = rows.shape[1] >= 10
    numbers, values, others = rows[:, 1:5], rows[:, 9 if strung else 5], rows[:, 10 if strung else 6 :]
    if strung:
        pairs, places = np.unique(rows[:, 1:9].reshape(-1, 2), axis=0, return_inverse=True)
        numbers = rows[:, 2:9:2]
        if len(np.unique(numbers)) < len(pairs):
            # The numbers begin anew in each string, so the electrodes are counted string after string.
            whole = np.isin(pairs[:, 1], [1]) | (np.diff(pairs[:, 1], prepend=0) == 1)
            require(
                whole.all(), "some electrodes of its strings are never used. Number all strings' electrodes in turn."
            )
            numbers = (places.reshape(-1, 4) + 1).astype(float)
    phases = others.shape[1] > 1 or bool((others <= 0).any())
    require(
        others.shape[1] in (0, 1, 3)
        and (phases or not others.size or np.mean(others[:, 0] < np.abs(values) / 2) > 0.9),
        "the columns after its resistances are neither errors nor phases, and may be apparent resistivities. Remove "
        'line 1 and state the roles, as in [data] columns = ["counter", "M", "N", "A", "B", "resistance", "ignore"].',
    )
    return _with_errors("ResIPy's protocol.dat", numbers[:, [2, 3, 0, 1]], values, others, phases=phases)
