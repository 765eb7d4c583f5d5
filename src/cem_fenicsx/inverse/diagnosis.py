"""Finds out why a frame does not fit a homogeneous body, by trying the changes that would mend it."""

from itertools import combinations

import numpy as np

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse import contacts
from cem_fenicsx.inverse.robust import ratio, typical
from cem_fenicsx.parallel import Array

# Water misfits by up to 0.1, and large objects by up to 0.3. A wrong order misfits by 0.6 and more.
POOR = 0.4
_SUSPECTS = 8


def unit_transfer(model: ForwardModel) -> Array:
    """The transfer matrix of the body at 1 S/m with ordinary contacts, from which a homogeneous fit starts."""
    size, count = model.conductivity_space.dofmap.index_map.size_local, model.body.electrode_count
    return model.solution(
        np.ones(size), contacts.Contacts.of(model).impedance(np.full(count, contacts.START), 1.0)
    ).transfer


def misfits(data: Array, model: Array) -> Array:
    """Each value's distance from the best positive multiple of the model, relative to their sizes: 0 to 1."""
    sizes = np.abs(model) + 0.1 * typical(model[np.isfinite(data)])
    scale = ratio(data / sizes, model / sizes)
    if not scale > 0:
        return np.where(np.isfinite(data), 1.0, np.nan)
    return np.minimum(np.abs(data - scale * model) / (scale * sizes), 1.0)


def misfit(data: Array, model: Array) -> float:
    """The mean of `misfits`."""
    return float(np.nanmean(misfits(data, model)))


def _touches(protocol: Protocol) -> np.ndarray:
    """(L, P, M): whether a value rests mainly on an electrode."""

    def leading(rows: Array) -> np.ndarray:
        large = np.abs(rows) > 0.6 * np.abs(rows).max(axis=-1, keepdims=True)
        return large & (large.sum(axis=-1, keepdims=True) <= 2)

    return np.moveaxis(leading(protocol.measurements_by_pattern) | leading(protocol.patterns)[:, None], -1, 0)


def _blame(errors: Array, touches: np.ndarray) -> Array:
    """(L,) the mean misfit of the values that rest on each electrode."""
    counted = touches & np.isfinite(errors)
    return np.tensordot(counted, np.nan_to_num(errors), 2) / np.maximum(counted.sum(axis=(1, 2)), 1)


def swapped_electrodes(protocol: Protocol, data: Array, transfer: Array) -> list[tuple[int, int]]:
    """The pairs, from 0, whose exchange removes much of the misfit."""
    touches = _touches(protocol)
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


def dead_electrodes(protocol: Protocol, data: Array, transfer: Array) -> list[int]:
    """The electrodes, from 0, whose values misfit grossly while the others fit."""
    touches, model, data = _touches(protocol), protocol.measure(transfer), data.copy()
    dead: list[int] = []
    while len(dead) < protocol.electrode_count // 4:
        blame = _blame(misfits(data, model), touches)
        # A channel with a common-mode error spoils its small values, and still follows its large ones.
        fitted = np.where(np.isfinite(data), ratio(data, model) * model, np.nan)
        blame[_blame((data - fitted) ** 2, touches) < 0.25**2 * _blame(fitted**2, touches)] = 0.0
        worst = int(np.argmax(blame))
        if blame[worst] < max(POOR, 2 * np.median(_blame(misfits(data, model), touches))):
            break
        dead.append(worst)
        data[touches[worst]] = np.nan
    return sorted(dead) if np.isfinite(data).any() and misfit(data, model) < POOR else []
