"""The part of a protocol that a body without modelled contacts can give: one with point electrodes, or a tall one."""

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.forward.protocol import Protocol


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
