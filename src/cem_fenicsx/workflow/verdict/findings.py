"""What was found wrong or doubtful, and what follows for an image's status."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.estimate import Estimate, Inclusion
from cem_fenicsx.instrument.phase import Phasors
from cem_fenicsx.instrument.screening import distance
from cem_fenicsx.inverse.verdict import MOST_GROSS_ERRORS, POOR_FIT, UNTRUSTED
from cem_fenicsx.optim.outer import Status

logger = logging.getLogger(__name__)

_STALLED = "not converged, since no step improved the fit: run `cem-fenicsx check` on the data and the reference"
# Sound frames leave a few per cent of their norm, and up to 11 % without a reference. Spoilt ones leave 40 % and more.
_UNEXPLAINED, _UNEXPLAINED_CHANGE, _NEVER_EXPLAINED = 0.2, 0.1, 0.35
# A poor fit is worth a warning if it leaves this share of the data.
_NOTICEABLE = 0.01
_IN_PHASE = "A linear image shows only the part of complex values along their common phase, and so no susceptivity."
_REMEDY = "Run `cem-fenicsx check` on the data and on the reference."


@dataclass(frozen=True)
class Finding:
    """One thing that the user should know.

    Attributes:
        text: Whole sentences with the cause and the remedy.
        fault: Whether it makes the image wrong. Otherwise it is a doubt, which leaves the status as it is.
        subject: A sentence that names the file or frame, if `text` does not.
    """

    text: str
    fault: bool = False
    subject: str = ""

    def __str__(self) -> str:
        return f"{self.subject} {self.text}".lstrip()


def doubtful_objects(objects: Sequence[Inclusion]) -> Iterator[Finding]:
    """Name each small object in a 3D table that touches a large one of the opposite kind.

    A model that is too coarse for an object makes up for its error with such a pair.
    """
    solids = [(k, entry) for k, entry in enumerate(objects, start=1) if len(entry.centre) == 3]
    for (number, small), (other, large) in permutations(solids, 2):
        reach = np.cbrt(3 / (4 * np.pi) * np.array([small.size, large.size])).sum()
        touching = math.dist(small.centre, large.centre) < 1.2 * reach
        if touching and small.conductive != large.conductive and 3 * small.size < large.size:
            yield Finding(
                f"Object {number} touches the larger object {other} of the opposite kind, and so may be false. "
                "The size and the value of that one are then wrong too. See whether it stays on a finer [mesh]."
            )


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A frame that has been examined, with all that the verdict on its image needs.

    Attributes:
        frames: Those of its (n, P, M) repeats that are fit for use.
        findings: What was found in them and in their reference.
        label: The file's name, which is empty for an array.
        noise_stated: Whether the user has stated the noise. Only then can the noise excuse a misfit.
        reference_error: The share of the reference that breaks reciprocity, or None without a reference.
        phasors: The complex repeats, whose part along their common phase `frames` holds, or None for real data.
        at_rest: Those of their reference, if there is one.
        dry: The electrodes, from 0, that gas covers, and whose values were left out.
    """

    frames: Array
    findings: tuple[Finding, ...]
    label: str
    noise_stated: bool
    reference_error: float | None
    phasors: Phasors | None = None
    at_rest: Phasors | None = None
    dry: tuple[int, ...] = ()

    def log(self) -> Self:
        """Log each finding as a warning."""
        for finding in self.findings:
            logger.warning("%s", finding)
        return self

    def verdict(self, estimate: Estimate) -> dict[str, Any]:
        """The `status` and the `warnings` of the frame's image. A fault comes first, since it is the cause."""
        linear, notes = estimate.solution is None, list(estimate.notes)
        notes += [_IN_PHASE] if linear and self.phasors is not None else []
        own = [Finding(note) for note in notes]
        if not linear and not any(finding.fault for finding in self.findings):
            own += [*self._unexplained(estimate), *doubtful_objects(estimate.objects or ())]
        own = [replace(finding, subject=self.label and f"{self.label}:") for finding in own]
        for finding in own:
            logger.warning("%s", finding)
        findings, status = [*self.findings, *own], estimate.history.status.value
        status = _STALLED if status == Status.STALLED else status
        status = next((f"{UNTRUSTED}{finding}" for finding in findings if finding.fault), status)
        return {"status": status, "warnings": list(dict.fromkeys(map(str, findings)))}

    def _unexplained(self, estimate: Estimate) -> Iterator[Finding]:
        relative, over_noise, error = estimate.relative_misfit, estimate.misfits_over_noise[0], self.reference_error
        turn = np.exp(-1j * self.phasors.phase) if self.phasors else 1.0
        limit = _UNEXPLAINED if error is None else np.clip(3 * error, _UNEXPLAINED_CHANGE, _NEVER_EXPLAINED)
        # The norm overlooks the small values, and those that were left out as gross errors.
        each = float(distance((turn * estimate.data).real, (turn * estimate.fit).real))
        unexplained = not relative <= limit or (each > _UNEXPLAINED + limit / 2 and relative > limit / 2)
        if unexplained and not (self.noise_stated and over_noise < 2):
            text = f"The image leaves {100 * max(relative, each):.0f} % of the data unexplained. {_REMEDY}"
            yield Finding(text, fault=True)
        elif over_noise > POOR_FIT and relative > _NOTICEABLE:
            yield Finding(
                f"The image leaves a misfit of {over_noise:.0f} times the noise, so the data may not fit the setup. "
                + _REMEDY
            )
        gross, count = estimate.whitenings[0].outliers, np.isfinite(estimate.data).sum()
        if gross > MOST_GROSS_ERRORS * count:
            yield Finding(f"{gross} of the {count} values are gross errors, and were left out. {_REMEDY}")
