"""The homogeneous body that fits a frame best."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.instrument import contacts
from cem_fenicsx.inverse.robust import ratio, spread, typical
from cem_fenicsx.parallel import Array

_ITERATIONS = 12
# Standard deviations of the priors: of the mean contact unknown, and of each about that mean.
_COMMON_SPREAD, _OWN_SPREAD = 2.0, 0.5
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
    """

    conductivity: float
    contact_impedance: Array
    contact_unknowns: Array | None
    data: Array
    residual: float


def drive_exponent(model: ForwardModel) -> int:
    """The power of σ with which the data scale: voltages fall, and currents rise."""
    return -1 if model.protocol.drive == "current" else 1


def fit_homogeneous(model: ForwardModel, data: Array, *, fit_contacts: bool = True) -> HomogeneousFit:
    """Fit a uniform body to (P, M) data, in which NaN is not measured. Collective.

    The method is Gauss–Newton with a robust loss, and with bounds and a prior on the contacts.
    Without `fit_contacts` the model's impedances are kept. With it they play no part, so units do not either.
    """
    used, exponent, count = np.isfinite(data), drive_exponent(model), model.body.electrode_count
    unknowns = np.full(count, contacts.START)
    size = model.conductivity_space.dofmap.index_map.size_local

    def solve(conductivity: float) -> tuple[Solution, Array]:
        # The data at σ and ζ are a multiple of those at 1 and σζ.
        impedance = contacts.lengths(model, unknowns) if fit_contacts else conductivity * model.contact_impedance
        solution = model.solution(np.ones(size), impedance)
        return solution, model.protocol.measure(solution.transfer)

    solution, unit_data = solve(1e-3 if not fit_contacts else 1.0)
    gain = ratio(data, unit_data)
    if not gain > 0:
        raise InputError(
            "The data do not resemble those of any conductivity: their sign or their order is not the "
            "setup's. Run `cem-fenicsx check` on them, which names the line to change."
        )
    prior = (np.eye(count) - 1 / count) / _OWN_SPREAD + 1 / (count**1.5 * _COMMON_SPREAD)
    for iteration in range(_ITERATIONS):
        if iteration or not fit_contacts:
            solution, unit_data = solve(gain**exponent)
        fitted = gain * unit_data
        sizes = np.hypot(fitted, _FLOOR * typical(fitted[used]))[used]
        residual = (data - fitted)[used] / sizes
        level = max(float(spread(residual)), _LEAST_ERROR)
        weights = 1 / np.hypot(level, residual / 3)
        by_contact = gain * contacts.data_derivative(model, solution)[:, used].T
        if fit_contacts:
            columns = np.column_stack([fitted[used], by_contact * contacts.log_slope(unknowns)])
            step = lsq_linear(
                np.vstack([columns * (weights / sizes)[:, None], np.column_stack([np.zeros(count), prior])]),
                np.concatenate([weights * residual, prior @ (contacts.START - unknowns)]),
                (
                    np.append(-1, np.maximum(contacts.LOWER - unknowns, -1.5)),
                    np.append(1, np.minimum(contacts.UPPER - unknowns, 1.5)),
                ),
                method="bvls",
            ).x
        else:
            columns = (fitted[used] + exponent * by_contact.sum(axis=1))[:, None]
            step = np.clip(np.linalg.lstsq(columns * (weights / sizes)[:, None], weights * residual)[0], -1, 1)
        step = model.comm.bcast(step)
        if np.sqrt(np.mean((columns @ step / sizes) ** 2)) < 0.2 * level or iteration == _ITERATIONS - 1:
            break
        gain *= np.exp(step[0])
        if fit_contacts:
            unknowns = np.clip(unknowns + step[1:], contacts.LOWER, contacts.UPPER)
    conductivity = float(gain**exponent)
    misfit = float(np.linalg.norm((data - fitted)[used]) / np.linalg.norm(data[used]))
    impedance = solution.contact_impedance / conductivity
    return HomogeneousFit(conductivity, impedance, unknowns if fit_contacts else None, fitted, misfit)
