"""The usual faults of a whole frame and slips of a setup, each with the words that name it and its remedy. Serial."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from cem_fenicsx.arrays import Array, Indices
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.phase import in_phase
from cem_fenicsx.instrument.reciprocity import reciprocity_error
from cem_fenicsx.inverse.robust import ratio, typical

# Water misfits by up to 0.1, most objects by 0.3, and several large ones by 0.55. A wrong order gives 0.6 and more.
POOR, POOR_WITH_OBJECTS = 0.4, 0.55
# Swapped cables change the values of their electrodes by more than this share.
SWAPPED = 0.15
_SUSPECTS = 8
_MOST_ZEROS, FEWEST_CLIPPED = 0.03, 4
# No converter spans so many times its larger readings.
_OVERLOAD = 1e8
MEASURE_AGAIN = "Check how the frame was recorded and saved, or measure it again."


@dataclass(frozen=True, eq=False)
class Acquisition:
    """What a setup says about how the values were recorded, so that a finding can name the line that mends it.

    Attributes:
        magnitudes: Whether the values have lost their signs.
        sign: The factor by which they were multiplied when they were read.
        dead: The electrodes, from 1, that are listed as dead.
        channels: The electrode, from 0, that each channel is wired to, if not each to its own.
        unit_slip: For the conductivity of a uniform fit, names a unit that has probably slipped.
    """

    magnitudes: bool = False
    sign: int = 1
    dead: tuple[int, ...] = ()
    channels: Indices | None = None
    unit_slip: Callable[[float], str | None] = lambda _: None


@dataclass(frozen=True, eq=False)
class Source:
    """Where some frames come from.

    Attributes:
        name: That of their file, or nothing for an array.
        warnings: What the file's reader found doubtful.
        other_orders: Reads the file in the setup's order and then in other usual ones. It gives the lines of the setup
            that choose each order, with the protocol and the frames.
    """

    name: str = ""
    warnings: tuple[str, ...] = ()
    other_orders: Callable[[], Iterable[tuple[list[str], Protocol, np.ndarray]]] = tuple


def misfits(data: Array, model: Array) -> Array:
    """Each value's distance from the best positive multiple of the model, relative to their sizes: 0 to 1."""
    sizes = np.abs(model) + 0.1 * typical(model[np.isfinite(data)])
    scale = ratio(data / sizes, model / sizes)
    if not scale > 0:
        return np.where(np.isfinite(data), 1.0, np.nan)
    return np.minimum(np.abs(data - scale * model) / (scale * sizes), 1.0)


def misfit(data: Array, model: Array) -> float:
    """The mean distance of the data from the best positive multiple of the model, from 0 to 1."""
    return float(np.nanmean(misfits(data, model)))


def overloads(frames: np.ndarray) -> np.ndarray:
    """Which of some real or complex values are codes such as 9.9e37, and no measurement."""
    sizes = np.nan_to_num(np.abs(frames))
    return sizes > _OVERLOAD * np.quantile(sizes[sizes > 0], 0.9, method="lower") if sizes.any() else sizes > 0


def is_shuffled(data: Array, model: Array) -> bool:
    """Whether the data are about the model's values, in whatever order."""
    known = np.isfinite(data)
    return misfit(np.sort(data[known]), np.sort(model[known])) < POOR / 2


def distance(values: Array, base: Array) -> Array:
    """The mean difference of each (…, P, M) frame from a base, relative to the base's sizes and at most 1 a value."""
    sizes = np.maximum(np.abs(base) + 0.1 * typical(base), 1e-300)
    shares = np.minimum(np.abs(values - base) / sizes, 1.0)
    return np.nansum(shares, axis=(-2, -1)) / np.maximum(np.isfinite(shares).sum(axis=(-2, -1)), 1)


def too_few(protocol: Protocol, values: Array) -> str | None:
    """Says so if (P, M) values are too few for an image."""
    count, usual = np.isfinite(values).sum(), protocol.measurements_by_pattern.any(axis=2).sum()
    # One unknown goes to each contact, and as many again would hardly place an object or two.
    if count >= min(2 * protocol.electrode_count, usual / 2):
        return None
    return f"{usual - count} of the {usual} values are missing, which leaves too few for an image. {MEASURE_AGAIN}"


def zeros(protocol: Protocol, values: Array, expected: Array) -> str | None:
    """Says so if many of (P, M) values are zero where a uniform body's are not."""
    known = np.isfinite(values)
    lost = (values == 0) & (np.abs(expected) > 0.02 * typical(expected[known]))
    if lost.sum() <= _MOST_ZEROS * known.sum():
        return None
    if not (lost & ~touches_driven(protocol)).any():
        return "The values at driven electrodes are zero. Set [protocol] include_driven = false."
    return (
        f"{lost.sum()} of the {known.sum()} values are exactly zero, as in a frame that was cut short. "
        "Leave such values empty, or write NaN, to mark them as missing."
    )


def clipping(values: Array) -> str | None:
    """Says so if many of (P, M) values are at the instrument's limit."""
    # A ground or an amplitude of its own moves each pattern's limit.
    ends = np.fmin.reduce(values, axis=1, keepdims=True), np.fmax.reduce(values, axis=1, keepdims=True)
    tied = np.maximum(*((values == end).sum(axis=1) for end in ends)) >= 3
    by_pattern = [_at_limit(row, 3) for row in values[tied]]
    count = _at_limit(values.ravel(), FEWEST_CLIPPED) or (sum(by_pattern) if np.count_nonzero(by_pattern) >= 3 else 0)
    if not count:
        return None
    return (
        f"{count} values are clipped at the instrument's limit. Lower the gain or the current, "
        "or write NaN in their place."
    )


def _at_limit(values: Array, least: int) -> int:
    """How many values share the highest or the lowest one, if far more do so than share any of the next ones."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 4:
        return 0
    ends = (levels[0], counts[0], counts[1:9]), (levels[-1], counts[-1], counts[-9:-1])
    large = 0.3 * np.abs(levels).max()
    return sum(
        int(n)
        for level, n, others in ends
        if abs(level) > large and n >= least * np.median(others[:-1]) and n > 2 * others.max()
    )


def wrong_sign(data: Array, expected: Array, acquisition: Acquisition) -> str | None:
    """Name a flipped or a lost sign of (P, M) data, given a homogeneous body's."""
    own, flipped, known = misfit(data, expected), misfit(-data, expected), data[np.isfinite(data)]
    one_sign = (known >= 0).all() or (known <= 0).all()
    if one_sign and min(own, flipped) > 0.03 + 1.5 * misfit(np.abs(data), np.abs(expected)) < 0.03 + 1.5 * POOR:
        return "The values are magnitudes without signs. Export signed values, or set [data] magnitudes = true."
    if flipped < min(POOR, own):
        return f"The sign of the values is flipped. Set [data] sign = {-acquisition.sign}."
    return None


def swapped_cables(protocol: Protocol, data: Array, transfer: Array, acquisition: Acquisition) -> str | None:
    """Name the electrodes that have changed places, given a homogeneous body's (L, L) transfer matrix."""
    pairs = _swapped_pairs(protocol, data, transfer)
    if not pairs:
        return None
    electrodes = np.arange(protocol.electrode_count)
    channels = electrodes.copy() if acquisition.channels is None else acquisition.channels
    for i, j in reversed(pairs):
        electrodes[[i, j]] = electrodes[[j, i]]
    named = ", ".join(f"{i + 1} and {j + 1}" for i, j in pairs)
    wiring = (np.argsort(electrodes) + 1)[channels].tolist()
    return f"Electrodes {named} are swapped. Mend the cables, or set [data] channels = {wiring}."


def _swapped_pairs(protocol: Protocol, data: Array, transfer: Array) -> list[tuple[int, int]]:
    """The pairs, from 0, whose exchange removes much of the misfit."""
    known, pairs = np.isfinite(data), list[tuple[int, int]]()
    touches = protocol.involved[known]
    while len(pairs) < protocol.electrode_count // 2:
        errors = misfits(data, protocol.measure(transfer))[known]
        by_electrode = errors @ touches / np.maximum(touches.sum(axis=0), 1)
        best = 0.5, (0, 0), transfer
        for i, j in combinations(sorted(np.argsort(-by_electrode)[:_SUSPECTS]), 2):
            near = touches[:, i] | touches[:, j]
            if near.any() and errors[near].mean() > SWAPPED:
                order = np.arange(len(transfer))
                order[[i, j]] = j, i
                exchanged = transfer[np.ix_(order, order)]
                left = misfits(data, protocol.measure(exchanged))[known][near].mean() / errors[near].mean()
                best = min(best, (left, (int(i), int(j)), exchanged), key=lambda trial: trial[0])
        if best[2] is transfer:
            break
        pairs.append(best[1])
        transfer = best[2]
    return pairs


def wrong_order(source: Source, transfer: Array, acquisition: Acquisition) -> str | None:
    """Name the usual order of values under which a file fits a homogeneous body, or obeys reciprocity, much better."""
    trials = []
    for lines, protocol, frames in source.other_orders():
        expected = protocol.measure(transfer)
        values = Frame.of(in_phase(frames, protocol, expected), protocol, "data").values
        trials.append((misfit(values, expected), lines, protocol, values))
        trials.append((misfit(-values, expected), [*lines, f"[data] sign = {-acquisition.sign}"], protocol, -values))
    if not trials:
        return None
    # Of orders that fit alike, the first changes the fewest lines.
    best, lines, protocol, values = min(trials, key=lambda trial: round(trial[0], 6))
    if not lines or best > POOR_WITH_OBJECTS:
        return None
    # Objects and swapped cables spoil the fit under the right order too, but they keep reciprocity.
    errors = reciprocity_error(protocol, values), reciprocity_error(*trials[0][2:])
    if best >= min(POOR, trials[0][0] / 2) and (errors[0] is None or errors[1] is None or 4 * errors[0] > errors[1]):
        return None
    swapped = swapped_cables(protocol, values, transfer, acquisition)
    return f"The values are in another order than the setup's. Set {' and '.join(lines)}. {swapped or ''}".rstrip()


def failing_channel(electrodes: tuple[int, ...], acquisition: Acquisition) -> str:
    """Name a failing electrode, or the two electrodes of a failing channel. They are given from 0."""
    first, *second = (k + 1 for k in electrodes)
    subject = f"The channel between electrode {first} and electrode {second[0]}" if second else f"Electrode {first}"
    listed = sorted({*acquisition.dead, first})
    return (
        f"{subject} is dead or failing, so its values are left out. Check the cable, or set [electrodes] dead = "
        f"{listed}."
    )
