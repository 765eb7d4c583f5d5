"""What the fit of an image shows to be wrong or doubtful. Nothing is solved here."""

import math
from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from cem_fenicsx.imaging.estimate import Estimate, Inclusion
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.instrument.faults import distance
from cem_fenicsx.instrument.frames import Examined
from cem_fenicsx.inverse.verdict import MOST_GROSS_ERRORS, POOR_FIT, Finding, Verdict, judge
from cem_fenicsx.optim.outer import Status

_STALLED = "not converged, since no step improved the fit: run `cem-fenicsx check` on the data and the reference"
# Sound frames leave a few per cent of their norm, and up to 11 % without a reference. Spoilt ones leave 40 % and more.
_UNEXPLAINED, _UNEXPLAINED_CHANGE, _NEVER_EXPLAINED = 0.2, 0.1, 0.35
# A poor fit is worth a warning if it leaves this share of the data.
_NOTICEABLE = 0.01
# Real chests and tanks leave up to a quarter of their change beyond a linear or an online image, and values that are
# out of order leave more.
MOST_UNEXPLAINED = 0.35
_REMEDY = "Run `cem-fenicsx check` on the data and on the reference."


def verdict_on(experiment: Experiment, examined: Examined, estimate: Estimate) -> Verdict:
    """Judge the image of a frame, and log what its examination has not told already."""
    own = [Finding(note) for note in estimate.notes]
    if not any(finding.fault for finding in examined.findings):
        own += unexplained_change(estimate.unexplained_change)
        if estimate.solution is not None:
            own += [*_misfits(experiment, examined, estimate), *doubtful_objects(estimate.objects or ())]
    ending = _STALLED if estimate.history.status is Status.STALLED else estimate.history.status.value
    findings = [*examined.findings, *(finding.about(examined.name) for finding in own)]
    return judge(findings, ending).log(known=examined.findings)


def unexplained_change(share: float | None) -> list[Finding]:
    """The fault of an image that leaves this share of the change from the reference, if the share is too large."""
    if share is None or share < MOST_UNEXPLAINED:
        return []
    text = f"The data are not explained: the image leaves {100 * share:.0f} % of their change. "
    return [Finding(text + "Check the order of the values, the wiring and the electrodes.", fault=True)]


def _misfits(experiment: Experiment, examined: Examined, estimate: Estimate) -> Iterator[Finding]:
    relative, over_noise = estimate.relative_misfit, estimate.misfits_over_noise[0]
    turn, error = np.exp(-1j * examined.phasors.phase) if examined.phasors else 1.0, experiment.examiner.reference_error
    limit = _UNEXPLAINED if error is None else np.clip(3 * error, _UNEXPLAINED_CHANGE, _NEVER_EXPLAINED)
    # The norm overlooks the small values, and those that were left out as gross errors.
    each = float(distance((turn * estimate.data).real, (turn * estimate.fit).real))
    unexplained = not relative <= limit or (each > _UNEXPLAINED + limit / 2 and relative > limit / 2)
    if unexplained and not (experiment.settings.noise.given and over_noise < 2):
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
