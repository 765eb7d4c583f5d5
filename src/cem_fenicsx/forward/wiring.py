"""The order in which an instrument's channels visit the electrodes of several rings."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cem_fenicsx.errors import require
from cem_fenicsx.forward.protocol import Protocol

type Wiring = Literal["zigzag", "square"]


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
