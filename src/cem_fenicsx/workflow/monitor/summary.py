"""The figures of a recording as the entries of its summary, and as the columns of its tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cem_fenicsx import __version__
from cem_fenicsx.imaging.change_model import MODEL_ERROR
from cem_fenicsx.inverse.verdict import Finding, Verdict
from cem_fenicsx.io import changes as files
from cem_fenicsx.lungs.heart import Heart
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.regions import HALVES, Distribution
from cem_fenicsx.lungs.series import ImageSeries
from cem_fenicsx.lungs.ventilation import LungFigures, Period, Ventilation
from cem_fenicsx.viz.report import NOTICE

_CENTRES = ("right_to_left", "front_to_back")
_REGIONAL = (*HALVES, *(f"centre_{axis}" for axis in _CENTRES), "global_inhomogeneity", "wrong_sign_share")
_TIMING = (*(f"delay_{half}" for half in HALVES), "delay_inhomogeneity")
_OF_A_PERIOD = ("breaths", "breaths_per_minute", "tidal_change", "end_expiration", "end_expiration_change")
# The columns of a table of periods that are results, and that a user's table may keep.
PERIOD_RESULTS = ("period", *_OF_A_PERIOD, "collapse", "overdistension", *_REGIONAL, *_TIMING)


class Agreement(NamedTuple):
    """How a recording agrees with the model.

    Attributes:
        findings: What is wrong or doubtful in its values.
        unexplained: The share of its main change that no body makes, if there is such a change.
        values: The number of values that are used.
    """

    findings: list[Finding]
    unexplained: float | None
    values: int


def summary_of(series: ImageSeries, verdict: Verdict, fit: Agreement, named: Sequence[TimeSpan]) -> dict[str, Any]:
    """What `summary.json` holds, given the periods that the user has named."""
    ventilation = series.ventilation
    periods = ventilation.periods if ventilation else [Period(span, None) for span in named]
    summary = {
        **verdict._asdict(),
        "frame_count": len(series.time),
        "frame_rate": series.frame_rate,
        **_breaths(series, ventilation.whole if ventilation else None),
        "end_expiration": ventilation and _end_expiration(series, ventilation),
        "periods": [_period(series, period) for period in periods],
        "peep_trial": ventilation and ventilation.trial and {"crossing": ventilation.trial.crossing},
        "apnoeas": series.breathing.apnoeas.tolist(),
        "heart_beats_per_minute": _beats(series.breathing.heart),
        "left_out": {
            "electrodes": [k + 1 for k in series.left_out],
            "frames": (np.flatnonzero(np.isnan(series.amounts[:, 0])) + 1).tolist(),
        },
        "unexplained_share": fit.unexplained,
        "settings": {
            "baseline": series.baseline,
            "model_error": MODEL_ERROR,
            "values": fit.values,
        },
        "notice": NOTICE,
        "version": __version__,
    }
    if series.recordings:
        summary["recordings"] = [
            {"name": span.name, "start": span.start, "end": span.end, "heart_beats_per_minute": _beats(heart)}
            for span, heart in zip(series.recordings, series.breathing.hearts, strict=True)
        ]
    return summary


def tables_of(series: ImageSeries) -> dict[str, str]:
    """The text of each table by its file's name. There are none without breaths."""
    ventilation = series.ventilation
    if ventilation is None:
        return {}
    table, rows = ventilation.table, [_period(series, period) for period in ventilation.periods]
    breaths = {
        "breath": np.arange(1, len(table.times) + 1),
        **dict(zip(("start", "end_of_inspiration", "end"), table.times.T, strict=True)),
        "period": [k + 1 if k >= 0 else None for k in table.period],
        "tidal_change": table.tidal_change,
        "end_expiration": table.end_expiration,
        **dict(zip(_REGIONAL, _regional(table.distribution).T, strict=True)),
    }
    regional = np.full((len(rows), len(_REGIONAL) + len(_TIMING)), np.nan)
    for row, period in zip(regional, ventilation.periods, strict=True):
        if figures := period.figures:
            row[:] = [*_regional(figures.distribution)[0], *figures.delays, figures.delay_inhomogeneity]
    keys = dict.fromkeys(key for row in rows for key in row if key != "regions")
    periods: dict[str, Any] = {
        "period": np.arange(1, len(rows) + 1),
        **{key: [row.get(key) for row in rows] for key in keys},
        **dict(zip((*_REGIONAL, *_TIMING), regional.T, strict=True)),
    }
    waveforms = {"frame": np.arange(1, len(series.time) + 1), "time": series.time, "body": series.waveform}
    return {
        files.BREATHS: files.csv_of(breaths),
        files.PERIODS: files.csv_of(periods),
        files.WAVEFORMS: files.csv_of(waveforms | series.regional_waveforms()),
    }


def _regional(distribution: Distribution) -> np.ndarray:
    parts = distribution.shares, distribution.centre, distribution.inhomogeneity, distribution.wrong_sign
    return np.column_stack(parts)


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _beats(heart: Heart | None) -> float | None:
    return 60 * heart.rate if heart else None


def _breaths(series: ImageSeries, figures: LungFigures | None) -> dict[str, Any]:
    if figures is None or series.ventilation is None:
        return {"breaths": 0, "breaths_per_minute": None, "regions": None}
    distribution = figures.distribution
    return {
        "breaths": figures.count,
        "breaths_per_minute": 60 / figures.period if series.frame_rate else None,
        "tidal_change": figures.tidal_change,
        "regions": {
            "shares": dict(zip(HALVES, map(_number, distribution.shares[0]), strict=True)),
            "centre_of_ventilation": dict(zip(_CENTRES, map(_number, distribution.centre[0]), strict=True)),
            "global_inhomogeneity": _number(distribution.inhomogeneity[0]),
            "delays": dict(zip(HALVES, map(_number, figures.delays), strict=True)),
            "delay_inhomogeneity": _number(figures.delay_inhomogeneity),
            "lung_share": float(series.places.shares[series.ventilation.lungs].sum()),
            "ventilated_share": float(distribution.ventilated[0]),
            "wrong_sign_share": float(distribution.wrong_sign[0]),
        },
    }


def _end_expiration(series: ImageSeries, ventilation: Ventilation) -> dict[str, Any]:
    (time, change), (slope, error) = ventilation.resting.tolist(), series.trend or (np.nan, np.nan)
    return {"time": time, "change": change, "change_per_minute": _number(slope), "standard_error": _number(error)}


def _period(series: ImageSeries, period: Period) -> dict[str, Any]:
    span, figures = period.span, period.figures
    entries = {"name": span.name, "start": float(span.start), "end": float(span.end), **_breaths(series, figures)}
    entries |= {"end_expiration": None, "end_expiration_change": None}
    if figures and series.ventilation:
        entries["end_expiration"] = float(figures.level @ series.means)
        entries["end_expiration_change"] = float((figures.level - series.ventilation.first_level) @ series.means)
    if span.peep is not None:
        entries |= {"peep": span.peep, "driving_pressure": span.driving_pressure}
        entries |= {"collapse": period.collapse, "overdistension": period.overdistension}
    return entries
