"""The way of a recording: its baseline and faults from a sample, then every frame, then its breaths. Serial."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.imaging.changes.sensitivity import RelativeSensitivity
from cem_fenicsx.imaging.changes.verdicts import spoilt_frames, unexplained_share
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.io.data.vendors.series import BLOCK, Series
from cem_fenicsx.io.periods import PeriodTable
from cem_fenicsx.lungs.breaths import Breathing
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.series import ImageSeries
from cem_fenicsx.lungs.ventilation import Spirometry, resting_frames
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.monitor.result import Changes, changes_of

_SAMPLED, _SAMPLED_AT_ONCE = 1536, 128
_WILDEST_RATIO = 5.0


def sample_of(series: Series) -> Array:
    """Frames from all over a series. They are drawn at random, since even steps could fall in with the breaths."""
    chosen = np.sort(np.random.default_rng(0).permutation(series.count)[:_SAMPLED])
    return np.concatenate(
        [series.values(chosen[k : k + _SAMPLED_AT_ONCE]) for k in range(0, len(chosen), _SAMPLED_AT_ONCE)]
    )


def median_frame(frames: Array) -> Array:
    """The (P, M) median of the values that (n, P, M) frames have."""
    ordered, counts = np.sort(frames, axis=0), np.count_nonzero(~np.isnan(frames), axis=0)[None]
    return np.take_along_axis(ordered, np.concatenate([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)


def baseline_of(series: Series, reference: Array | None) -> Array:
    """The (P, M) median of the (n, P, M) reference frames, or else of the series."""
    return median_frame(sample_of(series) if reference is None else reference)


def times_of(series: Series) -> Array:
    """From 0, in s. Without a frame rate they count the frames."""
    if series.times is not None and (np.diff(series.times) > 0).all():
        return series.times - series.times[0]
    return np.arange(series.count) / (series.frame_rate or 1.0)


def check_periods(series: Series, spans: Sequence[TimeSpan]) -> None:
    """Refuse periods that do not lie in a series."""
    require(series.frame_rate, "Periods need the frame rate, which is not known. Set [data] frame_rate, or pass it.")
    last = times_of(series)[-1]
    for span in spans:
        require(
            span.start < last,
            f"A period starts at {span.start:g} s, but the recording ends at {last:.5g} s. "
            "Give the times in s from its first frame.",
        )


def check_alike(usual: Array, baseline: Array, other: str = "the reference") -> None:
    """Refuse a (P, M) frame whose unit or sign is not its baseline's."""
    known = np.isfinite(usual) & np.isfinite(baseline) & (baseline != 0)
    ratio = np.median(usual[known] / baseline[known]) if known.any() else 1.0
    require(
        1 / _WILDEST_RATIO < ratio < _WILDEST_RATIO,
        f"The values are {ratio:.3g} times those of {other}, so the two differ in unit or sign. "
        "Measure and save both alike.",
    )


def follow(
    sensitivity: RelativeSensitivity, series: Series, reference: Array | None, periods: PeriodTable | None = None
) -> Changes:
    """Image a series against the median of (n, P, M) reference frames, or else against a baseline of its own."""
    require(reference is not None or series.count > 1, "One frame shows no change. Give a series, or a reference.")
    with single_threaded_blas():
        sample = sample_of(series)
        baseline = median_frame(sample if reference is None else reference)
        check_alike(median_frame(sample), baseline)
        findings = imaged(ChangeMap(sensitivity, baseline, sample), series, sample, [slice(0, series.count)])
        if reference is None and (breaths := findings.breathing.breaths):
            resting = resting_frames(breaths, findings.breathing.amounts)[1].mean(axis=0)
            findings = rebased(findings, resting, "end of expiration")
        findings = measured(findings if reference is None else replace(findings, baseline="reference"), periods)
    return changes_of(findings, [*series.warnings, *(periods.warnings if periods else ())], periods)


def imaged(change_map: ChangeMap, series: Series, sample: Array, recordings: Sequence[slice]) -> ImageSeries:
    """Read every frame, and find the breaths and the heart among each recording's frames."""
    amounts = np.empty((series.count, len(change_map.spectrum.variances)), dtype=np.float32)
    sizes, rests = np.empty((2, series.count))
    for start in range(0, series.count, BLOCK):
        block = np.arange(start, min(start + BLOCK, series.count))
        amounts[block], sizes[block], rests[block] = change_map.read(series.values(block))
    spoilt = np.concatenate([spoilt_frames(sizes[frames], rests[frames]) for frames in recordings])
    require(not spoilt.all(), "Every frame lacks most of the baseline's values. Measure both alike.")
    amounts[spoilt] = np.nan
    places, time, rate = Places.of(change_map.sensitivity.mesh), times_of(series), series.frame_rate
    basis, unexplained = change_map.basis(places.points), unexplained_share(change_map, sample)
    breathing = Breathing.of(amounts, basis, places, time, recordings, timed=rate is not None)
    return ImageSeries(time, rate, amounts, basis, change_map, places, "median", unexplained, [], breathing, None)


def rebased(findings: ImageSeries, level: np.ndarray, baseline: str, frames: slice = slice(None)) -> ImageSeries:
    """Take (r,) amounts off some frames in place, and name the baseline that results."""
    findings.amounts[frames] -= level
    findings.breathing.amounts[frames] -= level
    return replace(findings, baseline=baseline)


def measured(findings: ImageSeries, periods: PeriodTable | None) -> ImageSeries:
    """The findings with the figures of their breaths, for some periods or else for those of steady breathing."""
    breathing, timed = findings.breathing, findings.frame_rate is not None
    if breathing.breaths is None:
        return findings
    images = breathing.amounts, findings.basis, findings.places, findings.time
    ventilation = Spirometry(breathing.breaths, *images, timed=timed).measure(periods.spans if periods else None)
    return replace(findings, ventilation=ventilation)
