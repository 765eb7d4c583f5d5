"""The way of a recording, or of several that are compared: the baseline, then every frame, then the breaths. Serial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import naming, require
from cem_fenicsx.imaging.linear import ChangeImaging
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.imaging.verdict import MOST_UNEXPLAINED
from cem_fenicsx.instrument.faults import Source
from cem_fenicsx.instrument.frames import ExaminedSeries, median_frame
from cem_fenicsx.instrument.screening import noisy_frames
from cem_fenicsx.io.data.vendors.series import BLOCK, Series
from cem_fenicsx.io.periods import PeriodTable
from cem_fenicsx.lungs.breaths import Breathing
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.series import ImageSeries
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.monitor.result import Agreement, Changes, changes_of

_SAMPLED, _SAMPLED_AT_ONCE = 1536, 128
_WILDEST_RATIO = 5.0


def _sampled(series: Series) -> np.ndarray:
    # They are drawn at random, since even steps could fall in with the breaths.
    return np.sort(np.random.default_rng(0).permutation(series.count)[:_SAMPLED])


def sample_of(series: Series) -> Array:
    """Frames from all over a series."""
    chosen = _sampled(series)
    return np.concatenate(
        [series.values(chosen[k : k + _SAMPLED_AT_ONCE]) for k in range(0, len(chosen), _SAMPLED_AT_ONCE)]
    )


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
    imaging: ChangeImaging,
    series: Series,
    reference: Array | None,
    periods: PeriodTable | None = None,
    source: Source | None = None,
) -> Changes:
    """Image a series against the median of (n, P, M) reference frames, or else against a baseline of its own.

    The `source` is that of the baseline.
    """
    require(reference is not None or series.count > 1, "One frame shows no change. Give a series, or a reference.")
    with single_threaded_blas():
        sample = sample_of(series)
        baseline = median_frame(sample if reference is None else reference)
        check_alike(median_frame(sample), baseline)
        imaging.refer_to(baseline, sample, source or Source("The recording" * (reference is None)))
        images, fit = _imaged(imaging, series, [slice(0, series.count)])
        if reference is None:
            images = images.from_expiration("end of expiration", series.count)
        images = images if reference is None else replace(images, baseline="reference")
        return changes_of(images, fit, series.warnings, periods)


def compared(
    imaging: ChangeImaging,
    recordings: Mapping[str, Series],
    reference: Array | None,
    periods: PeriodTable | None,
    source: Source,
) -> Changes:
    """Image named recordings of one protocol one after another, with the same electrodes and the same lung region.

    Each is imaged against its own median frame, so that a change of the gains between them leaves its breaths alone.
    Its level against the (n, P, M) reference frames, or else against the first recording, is then added.
    """
    names, parts = list(recordings), list(recordings.values())
    edges = np.cumsum([0, *(part.count for part in parts)])
    frames = [slice(*pair) for pair in pairwise(edges.tolist())]
    with single_threaded_blas():
        own = np.array([baseline_of(part, None) for part in parts])
        common = own[0] if reference is None else median_frame(reference)
        for name, baseline in zip(names, own, strict=True):
            with naming(name):
                check_alike(baseline, common, names[0] if reference is None else "the reference")
        common = np.where((np.isfinite(own) & (own != 0)).all(axis=0), common, np.nan)
        series, wholes = _joined(recordings, edges, common / np.where(own == 0, np.nan, own))
        sample = sample_of(series)
        imaging.refer_to(common, sample, source)
        images, fit = _imaged(imaging, series, frames)
        images, levels = replace(images, recordings=wholes), imaging.changes.amounts(own)
        for part, level in zip(frames, levels, strict=True):
            images = images.rebased(-level, "first recording" if reference is None else "reference", part)
        if reference is None:
            images = images.from_expiration("end of expiration in the first recording", edges[1])
        # Noise is unexplained too, so only a difference that stands out from the frames' own scatter counts.
        sizes, scatter = (np.linalg.norm(imaging.changes.whitened(each), axis=1) for each in (own, sample))
        unexplained = (
            sizes**2 - np.vecdot(levels, levels) > np.maximum(MOST_UNEXPLAINED * sizes, np.nanmedian(scatter)) ** 2
        )
        warnings = [f"{name}: {warning}" for name, part in recordings.items() for warning in part.warnings]
        warnings += [
            f"The level of {names[k]} differs as no change within the body explains, as when the belt has moved. "
            "Do not compare its end-expiratory level."
            for k in np.flatnonzero(unexplained)
        ]
        stated = periods or PeriodTable((TimeSpan(0.0, np.inf),) * len(parts))
        return changes_of(images, fit, warnings, replace(stated, spans=tuple(map(_within, stated.spans, wholes))))


def _imaged(imaging: ChangeImaging, series: Series, recordings: Sequence[slice]) -> tuple[ImageSeries, Agreement]:
    """Examine and image every frame, and find the breaths and the heart among each recording's frames."""
    model, changes, chosen = imaging.model, imaging.changes, _sampled(series)
    amounts, sample = np.empty((series.count, len(model.map.variances)), dtype=np.float32), []
    whole = ExaminedSeries(np.empty(0), {}, *np.empty((2, series.count)))
    for start in range(0, series.count, BLOCK):
        block = np.arange(start, min(start + BLOCK, series.count))
        frames, findings, whole.noise[block], whole.sizes[block] = imaging.examine(series.values(block))
        whole.findings.update({start + k: own for k, own in findings.items()})
        amounts[block] = changes.amounts(frames)
        sample.append(frames[np.isin(block, chosen)])
    readable, faulty = np.isfinite(amounts[:, 0]), np.isin(np.arange(series.count), whole.faulty)
    require(readable.any(), "Every frame lacks most of the baseline's values. Measure both alike.")
    # A fault that most frames share is the recording's. Otherwise only those frames are lost.
    shared = faulty[readable].mean() > 1 / 2
    spoilt = ~readable | (faulty & ~shared)
    for part in recordings:
        sound = part.start + np.flatnonzero(~spoilt[part])
        spoilt[sound] = noisy_frames(whole.noise[sound], whole.sizes[sound])
    amounts[spoilt] = np.nan
    found = [*imaging.findings, *(replace(each, fault=each.fault and bool(shared)) for each in whole.summarised())]
    unexplained = changes.unexplained(np.concatenate(sample)[~spoilt[chosen]])
    places, time, rate = Places.of(model.mesh), times_of(series), series.frame_rate
    basis, left_out = model.basis(places.points), sorted({k for each in imaging.findings for k in each.electrodes})
    breathing = Breathing.of(amounts, basis, places, time, recordings, timed=rate is not None)
    images = ImageSeries(time, rate, amounts, basis, model, places, left_out, breathing)
    return images, Agreement(found, unexplained, int(np.count_nonzero(changes.trust)))


def _joined(recordings: Mapping[str, Series], edges: np.ndarray, gains: Array) -> tuple[Series, list[TimeSpan]]:
    """One series of all recordings, each times its (P, M) gains, and the span of each."""
    parts, times, spans = list(recordings.values()), [], list[TimeSpan]()
    for name, part in recordings.items():
        times.append(times_of(part) + (spans[-1].end if spans else 0.0))
        spans.append(TimeSpan(float(times[-1][0]), float(times[-1][-1] + 1 / (part.frame_rate or 1.0)), name))

    def values(indices: np.ndarray) -> Array:
        block, owners = np.empty((len(indices), *gains.shape[1:])), np.searchsorted(edges, indices, side="right") - 1
        for k in np.unique(owners):
            block[owners == k] = parts[k].values(indices[owners == k] - edges[k]) * gains[k]
        return block

    return Series(
        "comparison", parts[0].protocol, edges[-1].item(), values, parts[0].frame_rate, np.concatenate(times)
    ), spans


def _within(span: TimeSpan, whole: TimeSpan) -> TimeSpan:
    """A period whose times count from the start of its recording, on the clock of the comparison."""
    start, end = whole.start + span.start, min(whole.start + span.end, whole.end)
    return replace(span, start=start, end=end, name=span.name or whole.name)
