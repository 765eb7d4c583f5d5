"""The `.RAW` files of the Sheffield Mk 1: half frames, each value with an amplifier's gain."""

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.io.data.vendors.belt import belt_protocol, require_numbers
from cem_fenicsx.io.data.vendors.series import BinaryFile, Series, spread_over
from cem_fenicsx.io.setup import Setup

_MAKER = "Sheffield Mk 1"
_VALUES = 104
# The factors that undo the gains of the 13 pairs of a drive, which lie 2 … 8 … 2 steps from it.
_FACTORS = np.array([849, 213, 87, 45, 28, 21, 19, 21, 28, 45, 87, 213, 849])
_STORED = np.arange(16)[:, None] + np.arange(2, 15) < 16


def recognises(file: BinaryFile) -> bool:
    """The format has no signature, so its ending tells."""
    return file.is_bare(".raw")


def read(file: BinaryFile, setup: Setup) -> Series:
    """The frames without the gains. The reciprocal half is missing."""
    offsets, warnings = file.whole_frames(0, 4 * _VALUES, _MAKER)
    require_numbers(file.rows(offsets[spread_over(len(offsets))], "<f4", _VALUES), _MAKER)
    if setup.data.frame_rate is None:
        warnings += ("The file does not state its frame rate, so one a second is assumed. Set [data] frame_rate.",)

    def values(indices: np.ndarray) -> Array:
        frames = np.full((len(indices), 16, 13), np.nan)
        frames[:, _STORED] = file.rows(offsets[indices], "<f4", _VALUES)
        return frames * _FACTORS * setup.units.factor("voltage")

    return Series(_MAKER, belt_protocol(16, order="rotating"), len(offsets), values, frame_rate=1.0, warnings=warnings)
