"""The usual protocols, by name."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.limits import MAX_ELECTRODES
from cem_fenicsx.parallel import Array

type Rows = str | Sequence[str] | ArrayLike

_NAMES = ("adjacent", "skip-1", "opposite", "all-against-one", "trigonometric", "one-at-a-time", "electrodes")
# The signs of a pair's first electrode, in a pattern and in a measurement.
_SIGNS = {None: (1, 1), "eidors": (-1, 1), "pyeit": (1, -1)}
_MAX_WEIGHTS = 2**28


def named_protocol(
    patterns: Rows,
    electrodes: int,
    *,
    measurements: Rows | None = None,
    drive: Literal["current", "voltage"] = "current",
    amplitude: float = 1.0,
    order: Literal["fixed", "rotating"] = "fixed",
    include_driven: bool | None = None,
    convention: Literal["eidors", "pyeit"] | None = None,
    rings: int = 1,
) -> Protocol:
    """A protocol for L electrodes from the names of its patterns and measurements.

    The names give these rows, where e_k is 1 on electrode k, and numbers wrap round a ring:

    - `"adjacent"`, `"skip-n"`, `"opposite"`: e_k − e_(k+1), e_k − e_(k+n+1), e_k − e_(k+L/2) for each k.
    - `"all-against-n"`: e_k − e_n for each k ≠ n. `"all-against-one"` has n = 1.
    - `"trigonometric"`: cos(2πjk/L) for j = 1 … L/2, then sin(2πjk/L) for j < L/2.
    - `"one-at-a-time"` or `"electrodes"`: e_k. A current returns evenly through the other electrodes.

    Args:
        patterns: A name, several names in turn, or a [pattern, electrode] array.
        electrodes: The number L.
        measurements: The same for the measurements. By default, adjacent pairs where every pattern
            is a current between two electrodes, and otherwise each electrode.
        drive: What the patterns set.
        amplitude: The factor of the patterns, in A or V.
        order: `"rotating"` starts each pattern's measurements at its first driven electrode.
        include_driven: Whether to keep the measurements that touch a driven electrode. By default they
            are kept, except under a convention. Rows of zeros pad patterns that keep fewer than others.
        convention: `"eidors"` reverses the named patterns and `"pyeit"` the named measurement pairs,
            as those packages do.
        rings: The number of equal rings, numbered one after another, within which pairs stay.
    """
    if not 2 <= electrodes <= MAX_ELECTRODES:
        raise InputError(f"A protocol needs 2 to {MAX_ELECTRODES} electrodes, not {electrodes}.")
    if rings < 1 or electrodes % rings:
        raise InputError(f"{electrodes} electrodes do not make {rings} equal rings. Correct rings.")
    if convention not in _SIGNS:
        raise InputError(f'The convention must be "eidors" or "pyeit", not {convention!r}.')
    if order not in ("fixed", "rotating"):
        raise InputError(f'The order must be "fixed" or "rotating", not {order!r}.')
    pattern_sign, measurement_sign = _SIGNS[convention]
    rows = _rows(patterns, electrodes, rings, balanced=drive == "current")
    if measurements is None:
        paired = drive == "current" and (np.count_nonzero(rows, axis=1) == 2).all()
        measurements = "adjacent" if paired else "electrodes"
    weights = _rows(measurements, electrodes, rings, balanced=False)
    if include_driven is None:
        include_driven = convention is None
    if (order == "rotating" or not include_driven) and len(rows) * weights.size > _MAX_WEIGHTS:
        raise InputError("The protocol is too large to vary by pattern. Use a fixed order with include_driven.")
    if order == "rotating":
        weights = _rotated(weights, rows, rings)
    if _names(patterns):
        rows = pattern_sign * rows
    if _names(measurements):
        weights = np.where(np.count_nonzero(weights, axis=-1, keepdims=True) == 2, measurement_sign, 1) * weights
    protocol = Protocol(drive, amplitude * rows, weights)
    return protocol if include_driven else _without_driven(protocol)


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


def touches_driven(protocol: Protocol) -> NDArray[np.bool_]:
    """Which of the (P, M) measurements use an electrode that their pattern drives."""
    return ((protocol.measurements != 0) @ (protocol.patterns != 0)[:, :, None])[..., 0]


def _names(rows: Rows) -> list[str]:
    if isinstance(rows, str):
        return [rows]
    return list(rows) if isinstance(rows, Sequence) and all(isinstance(row, str) for row in rows) else []  # type: ignore[arg-type]


def _rows(rows: Rows, count: int, rings: int, *, balanced: bool) -> Array:
    if names := _names(rows):
        return np.vstack([_named_rows(name, count, rings, balanced) for name in names])
    # Protocol names what is wrong with a table.
    table = Protocol("voltage", rows).patterns  # type: ignore[arg-type]
    if table.shape[1] != count:
        raise InputError(
            f"A table of patterns or measurements has {table.shape[1]} columns. "
            f"Give one column for each of the {count} electrodes."
        )
    return table


def _named_rows(name: str, count: int, rings: int, balanced: bool) -> Array:
    key = re.sub(r"[\s_]+", "-", name.strip().lower())
    unit, size = np.eye(count), count // rings
    if key in ("one-at-a-time", "electrodes"):
        return (count * unit - 1) / (count - 1) if balanced else unit
    if key == "trigonometric":
        phases = 2 * np.pi / count * np.outer(np.arange(1, count // 2 + 1), np.arange(1, count + 1))
        waves = np.vstack([np.cos(phases), np.sin(phases[: (count - 1) // 2])])
        return np.where(np.abs(waves) < 1e-9, 0.0, waves)
    if match := re.fullmatch(r"all-against-(one|\d{1,9})", key):
        common = 1 if match[1] == "one" else int(match[1])
        return pair_rows([(k, common) for k in range(1, count + 1) if k != common], count)
    if match := re.fullmatch(r"adjacent|opposite|skip-?(\d{1,9})", key):
        step = int(match[1]) + 1 if match[1] else 1 if key == "adjacent" else size / 2
        if step % 1 or step >= size:
            raise InputError(f'A ring of {size} electrodes has no "{name}" pairs. Choose another name.')
        return unit - np.kron(np.eye(rings), np.roll(np.eye(size), int(step), axis=1))
    close = get_close_matches(key, _NAMES, n=1)
    advice = f'Did you mean "{close[0]}"?' if close else f"Choose from {', '.join(_NAMES)}."
    raise InputError(f'No patterns or measurements are called "{name}". {advice}')


def _rotated(weights: Array, patterns: Array, rings: int) -> Array:
    size = patterns.shape[1] // rings
    by_ring = weights.reshape(len(weights), rings, size)
    return np.stack(
        [np.roll(by_ring, first % size, axis=2).reshape(weights.shape) for first in patterns.argmax(axis=1)]
    )


def _without_driven(protocol: Protocol) -> Protocol:
    kept = ~touches_driven(protocol)
    counts = kept.sum(axis=1)
    if not counts.any():
        raise InputError("Every measurement touches a driven electrode. Set include_driven to true.")
    weights = np.zeros((len(kept), counts.max(), protocol.electrode_count))
    weights[np.arange(counts.max()) < counts[:, None]] = protocol.measurements_by_pattern[kept]
    return Protocol(protocol.drive, protocol.patterns, weights)
