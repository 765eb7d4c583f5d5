"""Arrays of frames without their protocol, as the EIDORS collection keeps them in MAT files.

The number of values, the places of the zeros, reciprocity and the likeness to a uniform disc tell the protocol.
"""

from collections.abc import Iterator

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data.recording import pattern_factors
from cem_fenicsx.io.data.vendors.belt import (
    MOST_RECIPROCITY_ERROR,
    belt_protocol,
    common_phase,
    disc_values,
    in_phase,
    reciprocity_error,
)
from cem_fenicsx.io.data.vendors.series import Series, spread_over
from cem_fenicsx.io.setup import Setup

_RATE_NAMES = ("fr", "frame_rate", "framerate")
_MOST_SKIPPED, _MOST_ELECTRODES = 7, 64
# Chests reach 0.8 to 0.95 under their own protocol, and less under any other.
_LEAST_LIKENESS, _LEAST_RIGHT_SIGNS = 0.72, 0.95


def stated_frame_rate(variables: dict[str, np.ndarray]) -> float | None:
    """The frame rate in 1/s that a variable of one of the usual names holds."""
    for name, array in variables.items():
        if name.lower() in _RATE_NAMES and array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < 1e6:
            return float(array.item())
    return None


def from_variables(variables: dict[str, np.ndarray], setup: Setup) -> Series | None:
    """The frames of the only array, or of the one that the setup names, if they are those of a belt.

    A setup with a protocol must have the same drive.
    """
    named = (setup.data.variable or "").lower()
    arrays = [a for k, a in variables.items() if a.dtype.kind in "iufc" and a.size > 1 and named in ("", k.lower())]
    electrodes, given = setup.count_electrodes(), setup.channel_protocol()
    if len(arrays) != 1 or arrays[0].ndim > 2 or not 8 <= electrodes <= _MOST_ELECTRODES:
        return None
    table = np.atleast_2d(arrays[0])
    fitting = [
        (_likeness(rows[spread_over(len(rows))], protocol), protocol, rows)
        for protocol in _belts(electrodes)
        if given is None or _same_drive(given, protocol)
        for rows in (table.T, table)
        if rows.shape[1] == np.prod(protocol.shape)
    ]
    likeness, protocol, rows = max(fitting, key=lambda fit: fit[0], default=(0, None, table))
    if protocol is None or likeness < _LEAST_LIKENESS:
        return None
    turn = common_phase(rows[spread_over(len(rows))].reshape(-1, *protocol.shape), protocol)
    factors = np.where(touches_driven(protocol), np.nan, setup.units.factor("voltage"))

    def values(indices: np.ndarray) -> Array:
        return in_phase(rows[indices].reshape(-1, *protocol.shape), turn, setup) * factors

    first, second = np.flatnonzero(protocol.patterns[0])
    pairs = "adjacent" if second == first + 1 else f"skip-{second - first - 1}"
    return Series(f"EIDORS-style {pairs} file", protocol, len(rows), values)


def _belts(electrodes: int) -> Iterator[Protocol]:
    for skip in range(min(_MOST_SKIPPED + 1, electrodes // 2 - 1)):
        yield belt_protocol(electrodes, skip=skip, include_driven=True)
        yield belt_protocol(electrodes, skip=skip)
        yield belt_protocol(electrodes, skip=skip, order="rotating")
        if electrodes > 12:
            yield belt_protocol(electrodes, skip=skip, neighbours=1)


def _same_drive(one: Protocol, other: Protocol) -> bool:
    alike = one.drive == other.drive and one.patterns.shape == other.patterns.shape
    return alike and bool(pattern_factors(one.patterns, other.patterns)[1].all())


def _likeness(rows: np.ndarray, protocol: Protocol) -> float:
    """1 if just the driven values are zero, or else how the values and their sizes correlate with a disc's."""
    expected = disc_values(protocol).ravel()
    used = np.isfinite(expected)
    with np.errstate(all="ignore"):
        turned = np.nan_to_num(rows / common_phase(rows.reshape(-1, *protocol.shape), protocol))
        usual = np.median(turned.real, axis=0)
        if not used.all() and np.array_equal(usual != 0, used):
            return 1.0
        reciprocal = reciprocity_error(usual.reshape(1, *protocol.shape), protocol) < MOST_RECIPROCITY_ERROR
        if not reciprocal or np.abs(usual) @ (usual * expected > 0) < _LEAST_RIGHT_SIGNS * np.abs(usual[used]).sum():
            return 0.0
        pair = np.array([usual[used], expected[used]])
        return float(np.nan_to_num(np.corrcoef(pair)[0, 1] + np.corrcoef(np.sqrt(np.abs(pair)))[0, 1]) / 2)
