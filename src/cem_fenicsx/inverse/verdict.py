"""The status of a result, from what was found in its data and in its fit."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.likelihood import Errors
from cem_fenicsx.inverse.robust import spread
from cem_fenicsx.optim.outer import Status

logger = logging.getLogger(__name__)

# The status of a sound result, and the first words of one whose image is wrong and of one that has no image.
CONVERGED, UNTRUSTED, FAILED = Status.CONVERGED.value, "not to be trusted: ", "failed: "
# A misfit of more standard deviations than this is not noise. Nor is a larger share of gross errors than this.
POOR_FIT, MOST_GROSS_ERRORS = 4.0, 0.03
_MOST_LISTED = 10
_REMEDY = (
    "Check the noise level, the equation and the size of the mesh. The prior's weight or bounds may also keep the "
    "parameter from the truth: it stays positive unless `lower` is 0 or less."
)


@dataclass(frozen=True)
class Finding:
    """One thing that the user should know.

    Attributes:
        text: Whole sentences with the cause and the remedy.
        fault: Whether it makes the image wrong. Otherwise it is a doubt, which leaves the status as it is.
        subject: Words that name the file or the frame, if `text` does not.
        kind: A word for the cause, where other code acts on that.
        electrodes: Those, from 0, whose values are left out for it.
    """

    text: str
    fault: bool = False
    subject: str = ""
    kind: str = ""
    electrodes: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.subject} {self.text}".lstrip()

    def about(self, name: object) -> Self:
        """The finding with the name of a file before it, if there is a name."""
        return replace(self, subject=f"{name}:") if name else self


def listed(words: Sequence[str]) -> str:
    """Words such as "3, 7 and 9" for a message, of which only the first few are shown."""
    shown = [*words[:_MOST_LISTED], *[f"{len(words) - _MOST_LISTED} more"] * (len(words) > _MOST_LISTED)]
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def numbered(noun: str, indices: Sequence[int]) -> str:
    """Words such as "Frames 3 and 7", for indices from 0."""
    return f"{noun}{'s' * (len(indices) > 1)} {listed([str(k + 1) for k in indices])}"


class Verdict(NamedTuple):
    """The `status` of a result, and its `warnings`."""

    status: str
    warnings: list[str]

    def log(self, known: Iterable[object] = ()) -> Self:
        """Log the warnings, but for those that are `known` already."""
        told = set(map(str, known))
        for warning in self.warnings:
            if warning not in told:
                logger.warning("%s", warning)
        return self


def judge(findings: Sequence[Finding], ending: str = CONVERGED, *, imaged: bool = True) -> Verdict:
    """The verdict on a result whose solver has ended with the status `ending`, or on a frame that is not `imaged`.

    The first fault takes the place of the solver's status, since it is the cause.
    """
    faults = (f"{UNTRUSTED if imaged else FAILED}{finding}" for finding in findings if finding.fault)
    return Verdict(next(faults, ending), list(dict.fromkeys(map(str, findings))))


def verdict(status: Status, errors: Errors, fit: Array, data: Array, doubts: Sequence[str] = ()) -> Verdict:
    """Judge and log the fit of any model to (n,) data. A poor fit is a fault, if the solver has converged."""
    misfit, robust = errors.whiten(fit - data), errors.loss != "squares"
    over_noise = float(spread(misfit) if robust else np.sqrt(np.mean(misfit**2)))
    # Half of that is too much as well, if the fit is hardly nearer to the data than 0 is.
    unexplained = over_noise > POOR_FIT / 2 and 2 * over_noise > np.sqrt(np.mean(errors.whiten(data) ** 2))
    gross, findings = np.count_nonzero(np.abs(misfit) > POOR_FIT), [Finding(doubt) for doubt in doubts]
    if unexplained or not over_noise <= POOR_FIT:
        text = f"The fit leaves a misfit of {over_noise:.1f} times the noise. {_REMEDY}"
        findings.insert(0, Finding(text, fault=status is Status.CONVERGED))
    elif gross > MOST_GROSS_ERRORS * len(misfit):
        text = f"{gross} of the {len(misfit)} values lie over {POOR_FIT:g} times the noise from the fit."
        findings.append(Finding(f"{text} {'They count little under this loss.' if robust else _REMEDY}"))
    return judge(findings, status.value).log()
