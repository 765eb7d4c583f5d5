"""The status of a recording, and the sentences about what is doubtful in it."""

from collections.abc import Iterator, Sequence

import numpy as np

from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.lungs.periods import FEWEST_BREATHS, TimeSpan
from cem_fenicsx.lungs.series import ImageSeries
from cem_fenicsx.lungs.ventilation import Ventilation

# Real chests and tanks leave up to a quarter of their main change unexplained, and values out of order more.
MOST_UNEXPLAINED = 0.35
# The tidal images of real chests have up to 0.16 of the wrong sign.
_MOST_WRONG_SIGN = 0.2
# With this much noise in a simulated tidal image, a share of 0.1 reads 0.05 too high.
_MOST_NOISE = 0.08
# Periods whose shares differ by this much have no common distribution.
_UNLIKE_SHARES = 0.15
# Quartiles of a heart's rate that differ by this factor are no mere variation from beat to beat.
_UNLIKE_RATES = 1.3
_MOST_LISTED = 10


def status_of(findings: ImageSeries) -> str:
    """Whether a change within the body explains the recording, and otherwise why not."""
    if findings.unexplained is None or findings.unexplained < MOST_UNEXPLAINED:
        return "converged"
    return (
        f"not explained: no change within this body gives {100 * findings.unexplained:.0f} % of the recording's main "
        "change. Check the order of the values, the wiring and the electrodes."
    )


def _joined(words: Sequence[str]) -> str:
    shown = [*words[:_MOST_LISTED]] + [f"{len(words) - _MOST_LISTED} more"] * (len(words) > _MOST_LISTED)
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def _listed(numbers: Sequence[int], noun: str) -> str:
    """Words such as "Electrodes 3 and 7 are", for numbers from 0."""
    shown = _joined([str(number + 1) for number in numbers])
    return f"{noun} {shown} is" if len(numbers) == 1 else f"{noun}s {shown} are"


def electrode_warnings(change_map: ChangeMap) -> list[str]:
    """Sentences about the electrodes that are left out."""
    causes = (
        (change_map.failing, "failing: the values change as no body could make them"),
        (change_map.silent, "dead: the values are missing, zero or stuck"),
    )
    return [f"{_listed(numbers, 'Electrode')} {cause}, and are left out." for numbers, cause in causes if numbers]


def warnings_of(findings: ImageSeries, named: Sequence[TimeSpan]) -> Iterator[str]:
    """Sentences about what is left out or doubtful, given the periods that the user has named."""
    yield from electrode_warnings(findings.change_map)
    if findings.change_map.left_out and findings.ventilation:
        yield "The image fades beside an electrode that is left out, so the shares may be off by 0.1 or more."
    if spoilt := np.flatnonzero(np.isnan(findings.amounts[:, 0])).tolist():
        yield f"{_listed(spoilt, 'Frame')} spoilt or missing, and left out."
    if findings.frame_rate is None and len(findings.time) > 1:
        without = " and the breaths have no rate" * bool(findings.ventilation)
        remedy = "Set [data] frame_rate, or pass frame_rate."
        yield f"The frame rate is not known, so the time counts frames{without}. {remedy}"
    if pauses := [f"from {start:.1f} to {end:.1f} s" for start, end in findings.breathing.apnoeas]:
        yield f"There {'is an apnoea' if len(pauses) == 1 else 'are apnoeas'}: no air moves {_joined(pauses)}."
    if (heart := findings.breathing.heart) and not findings.recordings:
        slow, fast = 60 * np.quantile(heart.rates, [0.25, 0.75])
        if fast > _UNLIKE_RATES * slow:
            yield f"The heart's rate is not steady, or not clear: its quartiles are {slow:.0f} and {fast:.0f} a minute."
    if findings.ventilation:
        yield from _doubts(findings.ventilation, compared=bool(findings.recordings))
        yield from _trial_doubts(findings.ventilation)
    elif named:
        yield "No breaths are found, so the periods have no figures."
    if late := [k for k, span in enumerate(named) if span.end > findings.time[-1] + 1 + 1 / (findings.frame_rate or 1)]:
        yield f"{_listed(late, 'Period')} cut short by the end of the recording, at {findings.time[-1]:.1f} s."


def _doubts(ventilation: Ventilation, compared: bool) -> Iterator[str]:
    whole, periods = ventilation.whole, dict(enumerate(period.figures for period in ventilation.periods))
    if whole.count == 1:
        yield "There is only one breath, so its rate and its figures are rough."
    if empty := [k for k, figures in periods.items() if figures is None]:
        yield f"{_listed(empty, 'Period')} without a breath, and so without figures."
    measured = {k: figures for k, figures in periods.items() if figures}
    advice = "Check the electrodes' order and contact, and whether the subject moved."
    if (wrong := whole.distribution.wrong_sign[0]) > _MOST_WRONG_SIGN:
        yield f"Distrust the tidal image and its figures: {100 * wrong:.0f} % of it has the wrong sign. {advice}"
    elif doubtful := [k for k, figures in measured.items() if figures.distribution.wrong_sign[0] > _MOST_WRONG_SIGN]:
        yield f"{_listed(doubtful, 'Period')} not to be trusted: over a fifth of the image has the wrong sign. {advice}"
    shares = [figures.distribution.shares[0] for figures in measured.values() if figures.count >= FEWEST_BREATHS]
    spreads = np.ptp(shares, axis=0) if shares else np.zeros(4)
    if spreads.max() > _UNLIKE_SHARES:
        half = 0 if spreads[0] >= spreads[2] else 2
        least, most = (100 * bound(np.array(shares)[:, half]) for bound in (np.min, np.max))
        if not compared:
            yield (
                f"The air moves between the periods: the {'front' if half else 'left'} takes from {least:.0f} to "
                f"{most:.0f} % of it. The figures of the whole recording average that away, so read each period's."
            )
    elif ventilation.noise > _MOST_NOISE:
        yield (
            f"The breaths are noisy or unlike each other, so the tidal image is uncertain by "
            f"{100 * ventilation.noise:.0f} %. A weak lung's share may read too high."
        )


def _trial_doubts(ventilation: Ventilation) -> Iterator[str]:
    steps = [period.span for period in ventilation.periods if period.span.peep is not None]
    if ventilation.trial is None:
        if steps:
            yield "Collapse and overdistension need breaths at two or more levels of PEEP, so there are none."
        return
    if steps[0].driving_pressure is None:
        yield "No driving_pressure is given, so collapse and overdistension hold only if it never changed."
    if not ventilation.trial.one_way:
        yield (
            "The PEEP both rises and falls. Collapse and overdistension are defined for falling steps, "
            "so give a peep only for those."
        )
