"""The homogeneous body that fits a frame best."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.electrode_motions import Motions
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.instrument import contacts
from cem_fenicsx.inverse.robust import ratio, spread, typical
from cem_fenicsx.parallel import Array

_ITERATIONS = 12
# Standard deviations of the priors: of the mean contact unknown, and of each about that mean.
_COMMON_SPREAD, _OWN_SPREAD = 2.0, 0.5
# Those of an electrode's shift and of its growth, as shares of its distance from the next.
_SHIFT_SPREAD, _GROWTH_SPREAD = 0.05, 0.01
# That of one step of a motion, as a share of the room that the mesh has for it.
_STRIDE = 0.15
# For the gain, a contact and a motion. The reach is the longest step.
_START_BOUNDS_AND_REACH = [
    (0.0, -np.inf, np.inf, 1.0),
    (contacts.START, contacts.LOWER, contacts.UPPER, 1.5),
    (0.0, -np.inf, np.inf, np.inf),
]
# The share of the residual that the motions may leave. Those of an instrument's or an object's leave more.
_WORTH_MOVING = 0.3
# Many motions can always move the data a little, so their fit ends when a step leaves this share of the residual.
_PROGRESS = 0.75
_LEAST_ERROR = 1e-4
# Small values are not known better than this share of a typical one allows.
_FLOOR = 0.3


@dataclass(frozen=True, eq=False)
class HomogeneousFit:
    """The uniform body that explains a frame best.

    Attributes:
        conductivity: Its conductivity in S/m.
        contact_impedance: (L,) the electrodes' contact impedances in Ω·m².
        contact_unknowns: The unknowns of `instrument.contacts` that stand for those, or None if they were not fitted.
        data: (P, M) the values that this body gives.
        residual: The norm of the misfit, relative to that of the data.
        moved: The model whose electrodes were moved to fit, or None if they stayed.
        motion: The amounts in m that were asked of that model's `move`.
    """

    conductivity: float
    contact_impedance: Array
    contact_unknowns: Array | None
    data: Array
    residual: float
    moved: MovingModel | None = None
    motion: Array | float = 0.0


def drive_exponent(model: ForwardModel) -> int:
    """The power of σ with which the data scale: voltages fall, and currents rise."""
    return -1 if model.protocol.drive == "current" else 1


def _motion_scales(motions: Motions) -> tuple[Array, Array]:
    """The spread in m of each motion's prior, and that of a step, which stays within the linearisation's range."""
    spreads = motions.spacings * np.where(motions.grows, _GROWTH_SPREAD, _SHIFT_SPREAD)
    room = np.minimum(motions.upper, -motions.lower)
    return np.minimum(spreads, room / 2), _STRIDE * room


def _promising(columns: Array, residual: Array, weights: Array, prior: Array) -> bool:
    """Whether a step, taken as if the noise were a tenth of the residual, would remove most of that."""
    rows = columns.T * (10 * weights) ** 2
    step = np.linalg.solve(rows @ columns + prior.T @ prior, rows @ residual)
    return bool(spread(residual - columns @ step) < _WORTH_MOVING * spread(residual))


def fit_homogeneous(
    model: ForwardModel, data: Array, *, fit_contacts: bool = True, rival: HomogeneousFit | None = None
) -> HomogeneousFit:
    """Fit a uniform body to (P, M) data, in which NaN is not measured. Collective.

    The method is Gauss–Newton with a robust loss, and with bounds and a prior on the contacts.
    Without `fit_contacts` the model's impedances are kept. With it they play no part, so units do not either.
    The electrodes of a `MovingModel` move too. The fit goes on from a `rival` with fixed electrodes, and returns
    that unless its first step promises to leave a much smaller residual.
    """
    used, exponent = np.isfinite(data), drive_exponent(model)
    size = model.conductivity_space.dofmap.index_map.size_local
    moving, count = model if isinstance(model, MovingModel) else None, model.body.electrode_count * fit_contacts
    # The unknowns are the logarithm of the gain, then those of the contacts, and then the amounts of the motions.
    spreads, strides = _motion_scales(moving.motions) if moving else np.empty((2, 0))
    parts = [1, count, len(spreads)]
    start, lower, upper, reach = np.repeat(_START_BOUNDS_AND_REACH, parts, axis=0).T
    of_contacts = (np.eye(count) - 1 / max(count, 1)) / _OWN_SPREAD + 1 / (max(count, 1) ** 1.5 * _COMMON_SPREAD)
    prior, unknowns = block_diag(0.0, of_contacts, np.diag(1 / spreads)), start.copy()
    own, motion, given = slice(1, 1 + count), slice(1 + count, None), model.contact_impedance.real
    damping = np.eye(len(start))[motion] / strides[:, None]

    def solve(conductivity: float) -> tuple[Solution, Array]:
        if moving:
            moving.move(unknowns[motion])
        # The data at σ and ζ are a multiple of those at 1 and σζ.
        impedance = contacts.lengths(model, unknowns[own]) if fit_contacts else conductivity * given
        solution = model.solution(np.ones(size), impedance)
        return solution, model.protocol.measure(solution.transfer)

    if rival and fit_contacts:
        unknowns[own] = rival.contact_unknowns
    gain = rival.conductivity**exponent if rival else ratio(data, solve(1e-3)[1])
    if not gain > 0:
        raise InputError(
            "The data do not resemble those of any conductivity: their sign or their order is not the "
            "setup's. Run `cem-fenicsx check` on them, which names the line to change."
        )
    unknowns[0], level = np.log(gain), np.inf
    for iteration in range(_ITERATIONS):
        solution, unit_data = solve(gain**exponent)
        fitted = gain * unit_data
        sizes = np.hypot(fitted, _FLOOR * typical(fitted[used]))[used]
        residual = (data - fitted)[used] / sizes
        last, level = level, max(float(spread(residual)), _LEAST_ERROR)
        if moving and iteration > 2 and level > _PROGRESS * last:
            break
        weights = 1 / np.hypot(level, residual / 3)
        by_contact = contacts.data_derivative(model, solution)[:, used]
        if fit_contacts:
            rows = [unit_data[used], by_contact * contacts.log_slope(unknowns[own])[:, None]]
        else:
            rows = [unit_data[used] + exponent * by_contact.sum(axis=0)]
        rows += [moving.motion_derivative(solution)[:, used]] if moving else []
        columns = gain * (np.vstack(rows) / sizes).T
        if rival and not iteration and not model.comm.bcast(_promising(columns, residual, weights, prior)):
            return rival
        step = lsq_linear(
            np.vstack([columns * weights[:, None], prior, damping]),
            np.concatenate([weights * residual, prior @ (start - unknowns), np.zeros(len(damping))]),
            (np.maximum(lower - unknowns, -reach), np.minimum(upper - unknowns, reach)),
            method="bvls",
        ).x
        step = model.comm.bcast(step)
        if np.sqrt(np.mean((columns @ step) ** 2)) < 0.2 * level or iteration == _ITERATIONS - 1:
            break
        unknowns = np.clip(unknowns + step, lower, upper)
        gain = np.exp(unknowns[0])
    conductivity = float(gain**exponent)
    misfit = float(np.linalg.norm((data - fitted)[used]) / np.linalg.norm(data[used]))
    impedance, found = solution.contact_impedance / conductivity, unknowns[own] if fit_contacts else None
    return HomogeneousFit(conductivity, impedance, found, fitted, misfit, moving, unknowns[motion] if moving else 0.0)
