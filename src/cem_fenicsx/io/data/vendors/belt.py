"""What the instruments share: pairs round one belt of electrodes, and tests of whether values are such data."""

from typing import Literal

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.named_protocols import named_protocol, touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument.phase import common_turn
from cem_fenicsx.instrument.reciprocity import Reciprocity
from cem_fenicsx.io.data.table import real_values
from cem_fenicsx.io.setup import Setup

# Chests obey reciprocity to a few per cent, and misread values miss it by about 100 %.
MOST_RECIPROCITY_ERROR = 0.15


def belt_protocol(
    electrodes: int,
    *,
    skip: int = 0,
    order: Literal["fixed", "rotating"] = "fixed",
    include_driven: bool = False,
    neighbours: int = 0,
    amperes: float = 5e-3,
) -> Protocol:
    """Pairs that are `skip` electrodes apart drive and measure, with the signs of EIDORS."""
    return named_protocol(
        f"skip-{skip}",
        electrodes,
        measurements=f"skip-{skip}",
        amplitude=amperes,
        order=order,
        include_driven=include_driven,
        exclude_neighbours=neighbours,
        convention="eidors",
    )


def disc_values(protocol: Protocol) -> Array:
    """The (P, M) data of point electrodes round a uniform disc, up to a factor; NaN at driven electrodes."""
    steps = np.arange(protocol.electrode_count)
    chords = np.abs(np.sin(np.pi * (steps - steps[:, None]) / len(steps))) + np.eye(len(steps))
    return np.where(touches_driven(protocol), np.nan, protocol.measure(-np.log(chords)))


def common_phase(frames: np.ndarray, protocol: Protocol) -> complex:
    """The number of modulus 1 by which the instrument has turned (n, P, M) values, sign included."""
    usual = np.median(np.nan_to_num(frames.real), axis=0) + 1j * np.median(np.nan_to_num(frames.imag), axis=0)
    return common_turn(usual, disc_values(protocol), touches_driven(protocol))


def in_phase(values: np.ndarray, turn: complex, setup: Setup) -> Array:
    """The part of complex values that the setup names, or else the part along their common phase."""
    return real_values(values, setup.data) if setup.data.complex_part else (values / turn).real


def require_numbers(values: np.ndarray, maker: str) -> None:
    """Refuse a file without a signature whose bytes do not read as measurements."""
    sizes = np.abs(values)
    plausible = (sizes > 1e-9) & (sizes < 1e9)
    if plausible.mean() < 0.25 or (plausible | (sizes == 0)).mean() < 0.8:
        raise InputError(f"it has the ending of a {maker} file, but its bytes are not such frames. Check the file.")


def typical_reciprocity_error(frames: Array, protocol: Protocol) -> float:
    """The median difference between twins over their size, in the median of (n, P, M) frames.

    A faulty electrode spoils a quarter of the values, and a wrong layout all.
    """
    values = np.median(frames, axis=0)
    used = np.isfinite(values) & ~touches_driven(protocol)
    if not values[used].any():
        return np.inf
    twins = Reciprocity(protocol, used, np.ones(used.shape), most_entries=0)
    # Each twin's error is their difference over √2.
    errors, sizes = np.sqrt(2) * np.abs(twins.errors(values[used][None])[0]), np.abs(values[used])
    kept = twins.checked & (errors + sizes > 0)
    return float(np.median(errors[kept] / np.maximum(sizes[kept], 1e-300))) if kept.any() else np.inf


def require_reciprocity(maker: str, error: float) -> None:
    """Refuse values whose `typical_reciprocity_error` shows that they are misread."""
    if not error < MOST_RECIPROCITY_ERROR:
        raise InputError(
            f"read as a {maker} recording, its values do not obey reciprocity, so the layout is not the published "
            "one or the file is damaged. Export the voltages with the maker's software."
        )


def unchecked(files: str, error: float) -> str:
    """The warning for a reader that no real file tested, whose values have that error of reciprocity."""
    return (
        f"The reader of {files} is unchecked: it follows a published layout, and was never tried on a real "
        f"file. These values obey reciprocity to {100 * error:.1f} %."
    )
