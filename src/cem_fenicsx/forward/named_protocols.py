"""The usual protocols by name, and the protocols that result from reordering or leaving out electrodes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.runtime.limits import MAX_ELECTRODES

type Wiring = Literal["zigzag", "square"]

type Rows = str | Sequence[str] | ArrayLike

_NAMES = ("adjacent", "skip-1", "opposite", "all-against-one", "trigonometric", "one-at-a-time", "electrodes")
# The signs of a pair's first electrode, in a pattern and in a measurement.
_SIGNS = {None: (1, 1), "eidors": (-1, 1), "pyeit": (1, -1)}
_MAX_WEIGHTS = 2**28


def check_rings(electrodes: int, rings: int) -> None:
    """Refuse a number of rings that does not divide the electrodes."""
    require(
        rings >= 1 and electrodes % rings == 0,
        f"{electrodes} electrodes do not make {rings} equal rings. Correct rings.",
    )


def belt_order(wiring: Wiring, electrodes: int, rings: int) -> NDArray[np.int64]:
    """The electrode, counted ring by ring from 0, of each channel of a belt that weaves between the rings."""
    require(wiring in ("zigzag", "square"), f'The wiring must be "zigzag" or "square", not {wiring!r}.')
    require(rings > 1, f'wiring = "{wiring}" joins several rings, and there is only one. Give their number as rings.')
    check_rings(electrodes, rings)
    columns = np.arange(electrodes).reshape(rings, -1).T
    if wiring == "square":
        columns[1::2] = columns[1::2, ::-1]
    return columns.ravel()


def reordered(protocol: Protocol, columns: NDArray[np.int64]) -> Protocol:
    """The protocol whose electrode k does what electrode `columns[k]` of the given one does."""
    return Protocol(protocol.drive, protocol.patterns[:, columns], protocol.measurements[..., columns])


def named_protocol(
    patterns: Rows,
    electrodes: int,
    *,
    measurements: Rows | None = None,
    drive: Literal["current", "voltage"] = "current",
    amplitude: float = 1.0,
    order: Literal["fixed", "rotating"] = "fixed",
    include_driven: bool | None = None,
    exclude_neighbours: int = 0,
    convention: Literal["eidors", "pyeit"] | None = None,
    rings: int = 1,
    wiring: Wiring | None = None,
) -> Protocol:
    """Make a protocol for L electrodes from the names of its patterns and measurements.

    The names give these rows, where e_k is 1 on electrode k, and numbers wrap round a ring:

    - `"adjacent"`, `"skip-n"`, `"opposite"`: e_k − e_(k+1), e_k − e_(k+n+1), e_k − e_(k+L/2) for each k.
    - `"all-against-n"`: e_k − e_n for each k ≠ n. `"all-against-one"` has n = 1.
    - `"trigonometric"`: cos(2πjk/L) for j = 1 … L/2, then sin(2πjk/L) for j < L/2.
    - `"one-at-a-time"` or `"electrodes"`: e_k. A current returns evenly through the other electrodes.

    Args:
        patterns: A name, several names in turn, or a [pattern, electrode] array.
        electrodes: The number L of electrodes.
        measurements: The same for the measurements. By default they are adjacent pairs where every
            pattern is a current between two electrodes, and otherwise each electrode is measured.
        drive: What the patterns set: the currents or the voltages.
        amplitude: The factor on the patterns, in A or V.
        order: With `"rotating"`, each pattern's measurements start at its first driven electrode.
        include_driven: Whether to keep the measurements that touch a driven electrode. By default they are kept,
            except under a convention with other than trigonometric patterns. Rows of zeros pad the patterns
            that keep fewer measurements than others.
        exclude_neighbours: The number of electrodes on each side of a driven one whose measurements are left out
            together with its own.
        convention: `"eidors"` reverses the named pairs that drive, and its trigonometric patterns alternate
            between cosine and sine, with phase 0 at electrode 1. `"pyeit"` reverses the named pairs that measure.
        rings: The number of equal rings of electrodes, numbered one after another. Pairs stay within a ring.
        wiring: The way in which the rings form one belt, along which the names, tables and neighbours then run.
            With two rings A and B, `"zigzag"` goes A1, B1, A2, B2, … and `"square"` goes A1, B1, B2, A2, ….

    Example:
        >>> cem.named_protocol("adjacent", 16, include_driven=False).shape
        (16, 13)
        >>> cem.named_protocol("skip-4", 32, measurements="skip-4", exclude_neighbours=1).shape
        (32, 23)
    """
    if not 2 <= electrodes <= MAX_ELECTRODES:
        raise InputError(f"A protocol needs 2 to {MAX_ELECTRODES} electrodes, not {electrodes}.")
    check_rings(electrodes, rings)
    if convention not in _SIGNS:
        raise InputError(f'The convention must be "eidors" or "pyeit", not {convention!r}.')
    if order not in ("fixed", "rotating"):
        raise InputError(f'The order must be "fixed" or "rotating", not {order!r}.')
    if not isinstance(exclude_neighbours, Integral) or exclude_neighbours < 0:
        raise InputError(f"exclude_neighbours must be a whole number from 0, not {exclude_neighbours!r}.")
    if include_driven and exclude_neighbours:
        raise InputError("exclude_neighbours leaves out the driven electrodes too. Remove include_driven.")
    belt = None if wiring is None else belt_order(wiring, electrodes, rings)
    rings = rings if belt is None else 1
    pattern_sign, measurement_sign = _SIGNS[convention]
    names = _PatternNames(electrodes, rings, interleaved=convention == "eidors")
    rows = names.rows(patterns, pair_sign=pattern_sign, balanced=drive == "current")
    if measurements is None:
        paired = drive == "current" and (np.count_nonzero(rows, axis=1) == 2).all()
        measurements = "adjacent" if paired else "electrodes"
    weights = names.rows(measurements, pair_sign=measurement_sign)
    waves = "trigonometric" in map(_key, _names(patterns))
    if include_driven is None:
        include_driven = not exclude_neighbours and (convention is None or waves)
    if (order == "rotating" or not include_driven) and len(rows) * weights.size > _MAX_WEIGHTS:
        raise InputError("The protocol is too large to vary by pattern. Use a fixed order with include_driven.")
    if order == "rotating":
        # EIDORS turns by one electrode a pattern, also where a wave has no first electrode.
        starts = np.arange(len(rows)) if waves and names.interleaved else names.rows(patterns).argmax(axis=1)
        weights = _rotated(weights, starts, rings)
    protocol = Protocol(drive, amplitude * rows, weights)
    if not include_driven:
        protocol = _without(protocol, touches_driven(protocol, exclude_neighbours, rings))
    return protocol if belt is None else reordered(protocol, np.argsort(belt))


def pair_rows(pairs: ArrayLike, electrodes: int) -> Array:
    """The rows e_a − e_b for pairs (a, b) of electrode numbers from 1."""
    numbers = np.asarray(pairs, dtype=np.float64)
    if numbers.ndim != 2 or numbers.shape[1] != 2:
        raise InputError(f"The electrode pairs have shape {numbers.shape}. Give two numbers a row.")
    valid = np.isin(numbers, np.arange(1, electrodes + 1)).all(axis=1) & (numbers[:, 0] != numbers[:, 1])
    if not valid.all():
        first, second = numbers[np.argmin(valid)]
        raise InputError(
            f"The pair ({first:g}, {second:g}) is not two different electrodes. Number them from 1 to {electrodes}."
        )
    unit = np.eye(electrodes)
    indices = numbers.astype(int) - 1
    return unit[indices[:, 0]] - unit[indices[:, 1]]


def touches_driven(protocol: Protocol, neighbours: int = 0, rings: int = 1) -> NDArray[np.bool_]:
    """Which of the (P, M) measurements use a driven electrode, or one of its `neighbours` on either side.

    A current that returns evenly through all other electrodes drives only the one that it enters by.
    """
    patterns = protocol.patterns
    apart = patterns != np.median(patterns, axis=1, keepdims=True)
    driven = np.where(apart.sum(axis=1, keepdims=True) == 1, apart, patterns != 0)
    by_ring = driven.reshape(len(driven), rings, -1)
    near = by_ring.copy()
    for step in range(1, min(neighbours, by_ring.shape[2]) + 1):
        near |= np.roll(by_ring, step, axis=2) | np.roll(by_ring, -step, axis=2)
    return ((protocol.measurements != 0) @ near.reshape(len(driven), -1, 1))[..., 0]


def _names(rows: Rows) -> list[str]:
    if isinstance(rows, str):
        return [rows]
    return list(rows) if isinstance(rows, Sequence) and all(isinstance(row, str) for row in rows) else []  # type: ignore[arg-type]


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "-", name.strip().lower())


@dataclass(frozen=True)
class _PatternNames:
    """What the names mean on `count` electrodes in equal rings. `interleaved` orders the waves as EIDORS does."""

    count: int
    rings: int
    interleaved: bool

    def rows(self, rows: Rows, *, pair_sign: int = 1, balanced: bool = False) -> Array:
        if names := _names(rows):
            return np.vstack([self._named(name, pair_sign, balanced) for name in names])
        # Protocol names what is wrong with a table.
        table = Protocol("voltage", rows).patterns  # type: ignore[arg-type]
        if table.shape[1] != self.count:
            raise InputError(
                f"A table of patterns or measurements has {table.shape[1]} columns. "
                f"Give one column for each of the {self.count} electrodes."
            )
        return table

    def _named(self, name: str, pair_sign: int, balanced: bool) -> Array:
        key, count = _key(name), self.count
        unit, size = np.eye(count), count // self.rings
        if key in ("one-at-a-time", "electrodes"):
            return (count * unit - 1) / (count - 1) if balanced else unit
        if key == "trigonometric":
            return self._waves()
        if match := re.fullmatch(r"all-against-(one|\d{1,9})", key):
            common = 1 if match[1] == "one" else int(match[1])
            return pair_sign * pair_rows([(k, common) for k in range(1, count + 1) if k != common], count)
        if match := re.fullmatch(r"adjacent|opposite|skip-?(\d{1,9})", key):
            step = int(match[1]) + 1 if match[1] else 1 if key == "adjacent" else size / 2
            if step % 1 or step >= size:
                raise InputError(f'A ring of {size} electrodes has no "{name}" pairs. Choose another name.')
            return pair_sign * (unit - np.kron(np.eye(self.rings), np.roll(np.eye(size), int(step), axis=1)))
        close = get_close_matches(key, _NAMES, n=1)
        advice = f'Did you mean "{close[0]}"?' if close else f"Choose from {', '.join(_NAMES)}."
        raise InputError(f'No patterns or measurements are called "{name}". {advice}')

    def _waves(self) -> Array:
        count = self.count
        places = np.arange(count) + (0 if self.interleaved else 1)
        phases = 2 * np.pi / count * np.outer(np.arange(1, count // 2 + 1), places)
        # On an even number of electrodes the last sine vanishes.
        waves = np.stack([np.cos(phases), np.sin(phases)], axis=int(self.interleaved)).reshape(-1, count)[: count - 1]
        return np.where(np.abs(waves) < 1e-9, 0.0, waves)


def _rotated(weights: Array, starts: NDArray, rings: int) -> Array:
    by_ring = weights.reshape(len(weights), rings, -1)
    return np.stack([np.roll(by_ring, start, axis=2).reshape(weights.shape) for start in starts])


def _without(protocol: Protocol, left_out: NDArray[np.bool_]) -> Protocol:
    counts = (~left_out).sum(axis=1)
    if not counts.any():
        raise InputError(
            "Every measurement touches a driven electrode or an excluded neighbour. "
            "Set include_driven to true, or lower exclude_neighbours."
        )
    weights = np.zeros((len(left_out), counts.max(), protocol.electrode_count))
    weights[np.arange(counts.max()) < counts[:, None]] = protocol.measurements_by_pattern[~left_out]
    return Protocol(protocol.drive, protocol.patterns, weights)


def at_current(protocol: Protocol) -> np.ndarray:
    """Which of the (P, M) measurements use an electrode that carries any current."""
    return ((protocol.measurements != 0) @ (protocol.patterns != 0)[:, :, None])[..., 0]


def without_driven(protocol: Protocol, *, points: bool) -> tuple[Protocol, tuple[str, ...]]:
    """The protocol with zero weights for the values at driven electrodes, and a note if there were any.

    Single-ended voltages are referred to the mean of the electrodes without current.
    """
    cause, remedy = (
        ("the voltage of a point electrode that carries current is infinite", "give the electrodes a width")
        if points
        else ("the contacts of a tall body are not modelled", "give the body a height in m")
    )
    require(protocol.drive == "current", f"Voltages cannot be driven, since {cause}. Drive currents, or {remedy}.")
    left_out, idle = at_current(protocol), protocol.patterns == 0
    weights = protocol.measurements_by_pattern * ~left_out[..., None]
    require(
        weights.any(),
        f"Every value uses a driven electrode, and {cause}. Measure between other electrodes, with "
        f"[protocol] include_driven = false, or {remedy}.",
    )
    totals = weights.sum(axis=2, keepdims=True)
    totals[np.abs(totals) < 1e-12 * np.abs(weights).max()] = 0.0
    if not left_out.any() and not totals.any():
        return protocol, ()
    weights -= totals * (idle / np.maximum(idle.sum(axis=1, keepdims=True), 1))[:, None]
    note = f"The {left_out.sum()} values at driven electrodes are left out, since {cause}."
    return Protocol("current", protocol.patterns, weights), (note,) * bool(left_out.any())
