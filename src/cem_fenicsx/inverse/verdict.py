"""Whether a fit explains its data."""

import logging
from collections.abc import Sequence

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.inverse.robust import spread
from cem_fenicsx.optim.outer import Status

logger = logging.getLogger(__name__)

UNTRUSTED = "not to be trusted: "
# A misfit of more standard deviations than this is not noise. Nor is a larger share of gross errors than this.
POOR_FIT, MOST_GROSS_ERRORS = 4.0, 0.03
_REMEDY = (
    "Check the noise level, the equation and the size of the mesh. The prior's weight or bounds may also keep the "
    "parameter from the truth: it stays positive unless `lower` is 0 or less."
)


def verdict(
    status: Status, errors: Errors, fit: Array, data: Array, doubts: Sequence[str] = ()
) -> tuple[str, list[str]]:
    """The status and the warnings of a fit to (n,) data, which are also logged. A poor fit overrules the solver."""
    misfit, robust = errors.whiten(fit - data), errors.loss != "squares"
    over_noise = float(spread(misfit) if robust else np.sqrt(np.mean(misfit**2)))
    # Half of that is too much as well, if the fit is hardly nearer to the data than 0 is.
    unexplained = over_noise > POOR_FIT / 2 and 2 * over_noise > np.sqrt(np.mean(errors.whiten(data) ** 2))
    gross, warnings, text = np.count_nonzero(np.abs(misfit) > POOR_FIT), list(doubts), status.value
    if unexplained or not over_noise <= POOR_FIT:
        warnings.insert(0, f"The fit leaves a misfit of {over_noise:.1f} times the noise. {_REMEDY}")
        text = UNTRUSTED + warnings[0] if status is Status.CONVERGED else text
    elif gross > MOST_GROSS_ERRORS * len(misfit):
        remedy = "They count little under this loss." if robust else _REMEDY
        warnings.append(
            f"{gross} of the {len(misfit)} values lie over {POOR_FIT:g} times the noise from the fit. {remedy}"
        )
    for warning in warnings:
        logger.warning("%s", warning)
    return text, warnings
