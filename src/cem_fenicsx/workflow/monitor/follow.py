"""The way of one recording: its baseline and faults from a sample, then every frame, then its breaths. Serial."""

from dataclasses import replace
from typing import Any

import numpy as np

from cem_fenicsx import __version__
from cem_fenicsx.errors import require
from cem_fenicsx.imaging.changes.breaths import Breaths, find_breaths
from cem_fenicsx.imaging.changes.change_map import MODEL_ERROR, ChangeMap
from cem_fenicsx.imaging.changes.places import Places
from cem_fenicsx.imaging.changes.regions import regional_figures
from cem_fenicsx.imaging.changes.sensitivity import Sensitivity
from cem_fenicsx.imaging.changes.verdicts import spoilt_frames, unexplained_share
from cem_fenicsx.io.data.vendors.series import BLOCK, Series
from cem_fenicsx.parallel import Array, single_threaded_blas
from cem_fenicsx.viz.report import NOTICE
from cem_fenicsx.workflow.monitor.result import Changes

_SAMPLED, _SAMPLED_AT_ONCE = 1536, 128
# Real chests and tanks leave up to a quarter of their main change unexplained, and values out of order more.
_MOST_UNEXPLAINED = 0.35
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


def follow(sensitivity: Sensitivity, series: Series, reference: Array | None) -> Changes:
    """Image a series against the median of (n, P, M) reference frames, or else against a baseline of its own."""
    require(reference is not None or series.count > 1, "One frame shows no change. Give a series, or a reference.")
    with single_threaded_blas():
        sample = sample_of(series)
        baseline = median_frame(sample if reference is None else reference)
        _check_reference(median_frame(sample), baseline)
        change_map = ChangeMap(sensitivity, baseline, sample)
        amounts = np.empty((series.count, len(change_map.spectrum.variances)), dtype=np.float32)
        sizes, rests = np.empty((2, series.count))
        for start in range(0, series.count, BLOCK):
            block = np.arange(start, min(start + BLOCK, series.count))
            amounts[block], sizes[block], rests[block] = change_map.read(series.values(block))
        spoilt = spoilt_frames(sizes, rests)
        require(not spoilt.all(), "Every frame lacks most of the baseline's values. Measure both alike.")
        amounts[spoilt] = np.nan
        unexplained = unexplained_share(change_map, sample)

        places, time = Places.of(sensitivity.mesh), _times(series)
        basis = change_map.basis(places.points)
        breaths = find_breaths(amounts, basis, places, time, timed=series.frame_rate is not None)
    if reference is None and breaths is not None:
        level = breaths.resting.mean(axis=0)
        amounts -= level
        breaths = replace(breaths, resting=breaths.resting - level)
    summary = {
        "status": _status(unexplained),
        "warnings": [*series.warnings, *_warnings(series, change_map, spoilt, breaths)],
        "frame_count": series.count,
        "frame_rate": series.frame_rate,
        **_breathing(breaths, basis, places, time, timed=series.frame_rate is not None),
        "left_out": {
            "electrodes": [k + 1 for k in sorted({*change_map.failing, *change_map.silent})],
            "frames": (np.flatnonzero(spoilt) + 1).tolist(),
        },
        "unexplained_share": unexplained,
        "settings": {
            "baseline": "reference" if reference is not None else "end of expiration" if breaths else "median",
            "model_error": MODEL_ERROR,
            "values": int(np.count_nonzero(change_map.spectrum.weights)),
        },
        "notice": NOTICE,
        "version": __version__,
    }
    return Changes(time, summary, amounts, change_map, places, breaths)


def _check_reference(usual: Array, baseline: Array) -> None:
    known = np.isfinite(usual) & np.isfinite(baseline) & (baseline != 0)
    ratio = np.median(usual[known] / baseline[known]) if known.any() else 1.0
    require(
        1 / _WILDEST_RATIO < ratio < _WILDEST_RATIO,
        f"The values are {ratio:.3g} times those of the reference, so the two differ in unit or sign. "
        "Measure and save both alike.",
    )


def _times(series: Series) -> Array:
    """From 0, in s. Without a frame rate they count the frames."""
    if series.times is not None and (np.diff(series.times) > 0).all():
        return series.times - series.times[0]
    return np.arange(series.count) / (series.frame_rate or 1.0)


def _status(unexplained: float | None) -> str:
    if unexplained is None or unexplained < _MOST_UNEXPLAINED:
        return "converged"
    return (
        f"not explained: no change within this body gives {100 * unexplained:.0f} % of the recording's main change. "
        "Check the order of the values, the wiring and the electrodes."
    )


def listed(numbers: list[int], noun: str) -> str:
    """Words such as "Electrodes 3 and 7 are", for numbers from 0."""
    shown = [str(number + 1) for number in numbers[:10]] + [f"{len(numbers) - 10} more"] * (len(numbers) > 10)
    return f"{noun} {shown[0]} is" if len(shown) == 1 else f"{noun}s {', '.join(shown[:-1])} and {shown[-1]} are"


def electrode_warnings(change_map: ChangeMap) -> list[str]:
    """Sentences about the electrodes that are left out."""
    causes = (
        (change_map.failing, "failing: the values change as no body could make them"),
        (change_map.silent, "dead: the values are missing, zero or stuck"),
    )
    return [f"{listed(numbers, 'Electrode')} {cause}, and are left out." for numbers, cause in causes if numbers]


def _warnings(series: Series, change_map: ChangeMap, spoilt: np.ndarray, breaths: Breaths | None) -> list[str]:
    warnings = electrode_warnings(change_map)
    if spoilt.any():
        warnings.append(f"{listed(np.flatnonzero(spoilt).tolist(), 'Frame')} spoilt or missing, and left out.")
    if breaths is not None and len(breaths.peaks) == 1:
        warnings.append("There is only one breath, so its rate and its figures are rough.")
    if series.frame_rate is None and series.count > 1:
        warnings.append(
            f"The frame rate is not known, so the time counts frames{' and the breaths have no rate' * bool(breaths)}. "
            "Set [data] frame_rate, or pass frame_rate."
        )
    return warnings


def _breathing(breaths: Breaths | None, basis: Array, places: Places, time: Array, *, timed: bool) -> dict[str, Any]:
    if breaths is None:
        return {"breaths": 0, "breaths_per_minute": None, "regions": None, "end_expiration": None}
    means = basis @ places.shares
    levels = breaths.resting @ means
    return {
        "breaths": len(breaths.peaks),
        "breaths_per_minute": 60 / breaths.period if timed else None,
        "tidal_change": float(breaths.tidal @ means),
        "regions": regional_figures(breaths.tidal @ basis, places),
        "end_expiration": {
            "time": time[breaths.troughs].tolist(),
            "change": levels.tolist(),
            "change_per_minute": float(60 * np.polyfit(time[breaths.troughs], levels, 1)[0]) if timed else None,
        },
    }
