"""Rows of A, B, M, N, each for the value U_M − U_N of a current that enters at A and leaves at B."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import pair_rows
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.headings import (
    COUNTERS,
    ELECTRODES,
    MEASURED,
    Meaning,
    electrode_columns,
    meaning_of,
    oriented,
)
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.setup.tables import Tables
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES, MAX_ELECTRODES

NO_FACTORS = (
    "its values are apparent resistivities, which mean nothing without the geometric factors that made them. "
    'Export the resistances ("r"), or add the factors as a column "k".'
)
_APPARENT = r"(rho|ρ)(a|app)?|ra|app(arent)?(res(istivity)?|rho)|resistivity"
_VALUE_NAMES = ("u", "v", "value", "voltage", "r", "z", "resistance", "impedance")


@dataclass(frozen=True, eq=False)
class Listing:
    """The protocol of such rows, with one pattern for each pair (A, B), and each row's place in a flattened frame."""

    protocol: Protocol
    places: np.ndarray


def listing(numbers: Array, setup: Tables, count: int) -> Listing:
    """The protocol of (n, 4) electrode numbers. A repeated row is a further measurement of its pattern."""
    if setup.protocol_table.drive != "current":
        raise InputError('rows of A, B, M and N describe currents. Set [protocol] drive = "current".')
    if numbers.min() == 0 and setup.data.numbered_from == 1:
        raise InputError("a row names electrode 0. Number them from 1, or set [data] numbered_from = 0.")
    if 8 * len(numbers) * count > MAX_DATA_FILE_BYTES:
        raise InputError(f"{len(numbers)} rows are too many for one protocol. Give each frame a column.")
    numbers = numbers + 1 - setup.data.numbered_from
    drives, weights = pair_rows(numbers[:, :2], count), pair_rows(numbers[:, 2:], count)
    groups: dict[tuple[float, float], list[int]] = {}
    for row, (a, b) in enumerate(numbers[:, :2]):
        groups.setdefault((a, b), []).append(row)
    width = max(map(len, groups.values()))
    places, measurements = np.zeros(len(numbers), dtype=int), np.zeros((len(groups) * width, count))
    for pattern, rows in enumerate(groups.values()):
        places[rows] = pattern * width + np.arange(len(rows))
    measurements[places] = weights
    amplitude = (setup.protocol_table.amplitude or 1.0) * setup.units.factor("current")
    patterns = amplitude * drives[[rows[0] for rows in groups.values()]]
    return Listing(Protocol("current", patterns, measurements.reshape(len(groups), width, count)), places)


def with_resistances(table: Table, setup: Tables) -> Table:
    """The table with resistances in place of apparent resistivities, if those are its only values."""
    names = [re.sub(r"[(\[/].*|[\W_]", "", heading.lower()) for heading in table.headings]
    apparent = [k for k, name in enumerate(names) if re.fullmatch(_APPARENT, name)]
    measured = (meaning_of(heading).role in MEASURED for k, heading in enumerate(table.headings) if k not in apparent)
    if (
        not apparent
        or setup.data.columns
        or not electrode_columns(table.headings)
        or any(measured)
        or {*names} & {*_VALUE_NAMES, "vp"}
    ):
        return table
    if "k" not in names:
        raise InputError(NO_FACTORS)
    values, headings = table.values.astype(np.result_type(float, table.values)), list(table.headings)
    values[:, apparent[0]] /= values[:, names.index("k")]
    headings[apparent[0]] = "R (Ω)"
    return replace(table, values=values, headings=tuple(headings))


def mark_electrodes(
    columns: list[Meaning], headings: Sequence[str], content: Array, numeric: list[int], setup: Tables
) -> None:
    """Give four of the columns the roles of A, B, M and N in place, if their headings or their content say so."""
    layout = setup.data.layout
    content = content[np.isfinite(content).any(axis=1)]
    if layout not in (None, "abmn") or not len(content) or any(meaning.role in ELECTRODES for meaning in columns):
        return
    found = None if setup.data.columns else electrode_columns(headings)
    if found is None or not _are_electrodes(content[:, found], MAX_ELECTRODES):
        found = None if setup.data.columns else _by_content(columns, content, numeric, setup)
    if found is None and layout:
        raise InputError('[data] layout = "abmn" needs the columns A, B, M, N and a value. Correct that line.')
    for k, role in zip(oriented(found or [], headings), ELECTRODES, strict=False):
        columns[k] = Meaning(role)
    # Surveying instruments write many columns of their own beside one that they call U or R.
    named = [k for k in numeric if columns[k].role == "value" and columns[k].stem in _VALUE_NAMES]
    if found and named and not any(character.isdecimal() for k in named for character in headings[k]):
        for k in (k for k in numeric if columns[k].role is None and columns[k].stem):
            columns[k] = Meaning("ignore")


def split_frames(numbers: Array, groupings: Iterable[np.ndarray], *, stated: bool) -> np.ndarray:
    """Each row's frame from 0: by the first grouping if that is `stated`, or where the same rows come again."""
    kinds = np.unique(numbers, axis=0, return_inverse=True)[1].ravel()
    for k, frames in enumerate(chain(groupings, [np.cumsum(kinds == kinds[0]) - 1])):
        sizes = np.sort(np.bincount(frames))
        again = len(sizes) > 1 and sizes[-1] > 1 and kinds.max() < 1.2 * sizes[-1] and kinds.max() > 0
        if again and ((stated and k == 0) or 2 * sizes[-2] >= sizes[-1]):
            return frames
    return np.zeros(len(numbers), dtype=int)


def distinct_rows(numbers: Array, frames: np.ndarray) -> tuple[Array, np.ndarray]:
    """The rows that any frame has, in the order of their first use, and which of them each row is."""
    seen: dict[tuple[int, tuple[float, ...]], int] = {}
    distinct: dict[tuple[int, tuple[float, ...]], int] = {}
    which = []
    for frame, row in zip(frames.tolist(), map(tuple, numbers.tolist()), strict=True):
        repeat = seen[frame, row] = seen.get((frame, row), 0) + 1
        which.append(distinct.setdefault((repeat, row), len(distinct)))
    return np.array([row for _, row in distinct]), np.array(which)


def _are_electrodes(numbers: Array, most: int) -> bool:
    return bool(np.isin(numbers, np.arange(most + 1)).all())


def _by_content(columns: list[Meaning], content: Array, numeric: list[int], setup: Tables) -> list[int] | None:
    """The first four columns after those that count, if they hold pairs of small whole numbers."""
    numeric = [k for k in numeric if columns[k].role not in ("time", "ignore", "frequency")]
    for offset in (2, 1, 0):
        found, before = numeric[offset : offset + 4], numeric[:offset]
        if len(numeric) <= offset + 4 or any(columns[k].role not in COUNTERS and np.ptp(content[:, k]) for k in before):
            continue
        most = setup.electrodes.total or MAX_ELECTRODES if offset else MAX_ELECTRODES
        if setup.data.layout and not offset:
            return found
        if len(content) > 1 and _are_electrodes(numbers := content[:, found], most) and _repeats_pairs(numbers):
            return found
    return None


def _repeats_pairs(numbers: Array) -> bool:
    """Whether whole numbers look like electrodes rather than like counts from a converter."""
    a, b, m, n = numbers.T
    return bool(np.mean((a != b) & (m != n)) > 0.9) and len(np.unique(numbers, axis=0)) > len(np.unique(a))
