"""Finds out why a frame does not fit a homogeneous body, by trying the changes that would mend it."""

from itertools import combinations

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument.blocks import usual_lengths
from cem_fenicsx.inverse.robust import ratio, typical

# Water misfits by up to 0.1, most objects by 0.3, and several large ones by 0.55. A wrong order gives 0.6 and more.
POOR = 0.4
POOR_WITH_OBJECTS = 0.55
_DEAD = 0.3
# Beside a large object an electrode's values keep a cosine of 0.6 and more with the model's.
_UNRELATED = 0.55
_SUSPECTS = 8
_FEW_SPIKES = 0.025
# No converter spans so many times its larger readings.
_OVERLOAD = 1e8


def unit_solution(model: ForwardModel) -> Solution:
    """The solution for the body at 1 S/m with ordinary contacts, from which a homogeneous fit starts."""
    size = model.conductivity_space.dofmap.index_map.size_local
    return model.solution(np.ones(size), usual_lengths(model))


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


def _roles(protocol: Protocol) -> np.ndarray:
    """Whether each value is measured, and whether it is driven, mainly at each electrode; with shape (2, L, P, M)."""

    def leading(rows: Array) -> np.ndarray:
        large = np.abs(rows) > 0.6 * np.abs(rows).max(axis=-1, keepdims=True)
        return large & (large.sum(axis=-1, keepdims=True) <= 2)

    roles = np.broadcast_arrays(leading(protocol.measurements_by_pattern), leading(protocol.patterns)[:, None])
    return np.moveaxis(np.array(roles), -1, 1)


def touching(protocol: Protocol, electrodes: list[int]) -> np.ndarray:
    """Which of the (P, M) values are driven or measured mainly at one of some electrodes, given from 0."""
    return _roles(protocol)[:, electrodes].any(axis=(0, 1)) if electrodes else np.zeros(protocol.shape, bool)


def _blame(errors: Array, touches: np.ndarray) -> Array:
    """The mean misfit of the values that rest on each of the L electrodes."""
    counted = touches & np.isfinite(errors)
    return np.tensordot(counted, np.nan_to_num(errors), 2) / np.maximum(counted.sum(axis=(1, 2)), 1)


def swapped_electrodes(protocol: Protocol, data: Array, transfer: Array) -> list[tuple[int, int]]:
    """The pairs, from 0, whose exchange removes much of the misfit."""
    touches = _roles(protocol).any(axis=0)
    pairs: list[tuple[int, int]] = []
    while len(pairs) < protocol.electrode_count // 2:
        errors = misfits(data, protocol.measure(transfer))
        blame = _blame(errors, touches)
        best = 0.5, (0, 0), transfer
        for i, j in combinations(sorted(np.argsort(-blame)[:_SUSPECTS]), 2):
            near = (touches[i] | touches[j]) & np.isfinite(errors)
            if near.any() and errors[near].mean() > 0.15:
                order = np.arange(len(transfer))
                order[[i, j]] = j, i
                exchanged = transfer[np.ix_(order, order)]
                left = misfits(data, protocol.measure(exchanged))[near].mean() / errors[near].mean()
                best = min(best, (left, (int(i), int(j)), exchanged), key=lambda trial: trial[0])
        if best[2] is transfer:
            break
        pairs.append(best[1])
        transfer = best[2]
    return pairs


def _cosine(data: Array, model: Array, touches: np.ndarray) -> Array:
    """The cosine between the data and the model on each electrode, with small values counting like large ones."""
    sizes = np.where(np.isfinite(data), np.abs(model) + 0.1 * typical(model[np.isfinite(data)]), np.nan)
    data, model = data / sizes, model / sizes
    lengths = np.sqrt(_blame(data**2, touches) * _blame(model**2, touches))
    return _blame(data * model, touches) / np.where(lengths > 0, lengths, 1.0)


def dead_electrodes(protocol: Protocol, data: Array, transfer: Array, *, objects: bool) -> list[int]:
    """The electrodes, from 0, whose values misfit grossly while the others fit.

    An object near the wall can do that too. So with `objects`, the values must also have lost the model's pattern.
    """
    roles, model, data = _roles(protocol), protocol.measure(transfer), data.copy()
    # A few scattered gross errors would outweigh all the other values of their electrodes.
    spikes = np.abs(data) > 2 * ratio(np.abs(data), np.abs(model)) * (np.abs(model) + 0.5 * typical(model))
    if spikes.sum() <= _FEW_SPIKES * np.isfinite(data).sum():
        data[spikes] = np.nan
    dead: list[int] = []
    while len(dead) < protocol.electrode_count // 4:
        errors, fitted = misfits(data, model), np.where(np.isfinite(data), ratio(data, model) * model, np.nan)
        blame = np.array([_blame(errors, role) for role in roles])
        # A common-mode error spoils a channel's small values, while it still follows its large ones.
        gross = np.array([_blame((data - fitted) ** 2, role) > _blame(fitted**2, role) / 4 for role in roles])
        if objects:
            gross &= np.array([_cosine(data, model, role) < _UNRELATED for role in roles])
        suspicion = (blame * gross).max(axis=0)
        if suspicion.max() < max(_DEAD, 2 * np.median(blame)):
            break
        dead.append(int(suspicion.argmax()))
        data[roles[:, dead[-1]].any(axis=0)] = np.nan
    return sorted(dead) if np.isfinite(data).any() and misfit(data, model) < POOR else []
