"""Several recordings of one subject as the periods of one report. Serial."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import naming
from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.imaging.changes.sensitivity import RelativeSensitivity
from cem_fenicsx.io.data.vendors.series import Series
from cem_fenicsx.io.periods import PeriodTable
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.ventilation import resting_frames
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.monitor import follow
from cem_fenicsx.workflow.monitor.result import Changes, changes_of
from cem_fenicsx.workflow.monitor.verdict import MOST_UNEXPLAINED


def compared(
    sensitivity: RelativeSensitivity,
    recordings: Mapping[str, Series],
    reference: Array | None,
    periods: PeriodTable | None,
) -> Changes:
    """Image named recordings of one protocol one after another, with the same electrodes and the same lung region.

    Each is imaged against its own median frame, so that a change of the gains between them leaves its breaths alone.
    Its level against the (n, P, M) reference frames, or else against the first recording, is then added.
    """
    names, parts = list(recordings), list(recordings.values())
    edges = np.cumsum([0, *(part.count for part in parts)])
    frames = [slice(*pair) for pair in pairwise(edges.tolist())]
    with single_threaded_blas():
        own = np.array([follow.baseline_of(part, None) for part in parts])
        common = own[0] if reference is None else follow.median_frame(reference)
        for name, baseline in zip(names, own, strict=True):
            with naming(name):
                follow.check_alike(baseline, common, names[0] if reference is None else "the reference")
        common = np.where((np.isfinite(own) & (own != 0)).all(axis=0), common, np.nan)
        series, wholes = _joined(recordings, edges, common / np.where(own == 0, np.nan, own))
        sample = follow.sample_of(series)
        change_map = ChangeMap(sensitivity, common, sample)
        findings = replace(follow.imaged(change_map, series, sample, frames), recordings=wholes)

        levels, sizes, rests = change_map.read(own)
        for part, level in zip(frames, levels, strict=True):
            findings = follow.rebased(findings, -level, "first recording" if reference is None else "reference", part)
        breaths = findings.breathing.breaths
        if reference is None and breaths and (first := breaths[breaths.peaks < edges[1]]):
            resting = resting_frames(first, findings.breathing.amounts)[1].mean(axis=0)
            findings = follow.rebased(findings, resting, "end of expiration in the first recording")

        stated = periods or PeriodTable((TimeSpan(0.0, np.inf),) * len(parts))
        table = replace(stated, spans=tuple(map(_within, stated.spans, wholes)))
        findings = follow.measured(findings, table)
    warnings = [f"{name}: {warning}" for name, part in recordings.items() for warning in part.warnings]
    # Noise is unexplained too, so only a difference that stands out from the frames' own scatter counts.
    scatter = np.nanmedian(change_map.read(sample).sizes)
    warnings += [
        f"The level of {name} differs as no change within the body explains, as when the belt has moved. "
        "Do not compare its end-expiratory level."
        for name, size, rest in zip(names, sizes, rests, strict=True)
        if rest > max(MOST_UNEXPLAINED * size, scatter)
    ]
    return changes_of(findings, [*warnings, *table.warnings], table)


def _joined(recordings: Mapping[str, Series], edges: np.ndarray, gains: Array) -> tuple[Series, list[TimeSpan]]:
    """One series of all recordings, each times its (P, M) gains, and the span of each."""
    parts, times, spans = list(recordings.values()), [], list[TimeSpan]()
    for name, part in recordings.items():
        times.append(follow.times_of(part) + (spans[-1].end if spans else 0.0))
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
