"""The page of a recording: one HTML file with Plotly inside it, which needs no network."""

import base64
import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from cem_fenicsx.lungs.ventilation import LungFigures
from cem_fenicsx.viz.report import NOTICE, SIDES, WAVEFORM, Report

# The page holds the images as a few components, which keep all but this share of their variance.
_LOST, _MOST_COMPONENTS = 1e-5, 48
# A longer recording is thinned out to this many frames, which is half an hour at 50 a second.
_MOST_FRAMES = 90_000
_FULL, _MISSING = 32767, -32768


def page_of(report: Report, tables: Mapping[str, str]) -> str:
    """The text of the page, which offers some tables for download under their names."""
    series, ventilation = report.series, report.series.ventilation
    step = -(-len(series.time) // _MOST_FRAMES)
    amounts, basis = _components(series.amounts[::step].copy(), 100 * report.basis)
    curves = {"body": series.waveform, **series.regional_waveforms()}
    breaths, heart = series.breathing.breaths, series.breathing.heart
    whole = {"label": "Whole recording", "figures": report.figures()}
    data = {
        "step": step,
        "time": _packed(report.moments(series.time[::step]), "<f8"),
        "curves": {name: _packed(-100 * curve[::step], "<f4") for name, curve in curves.items()},
        "amounts": _packed(amounts, "<i2"),
        "basis": _packed(report.places.images(basis), "<f4"),
        "starts": (breaths.ends[:, 0] / step).round().astype(int).tolist() if breaths else [],
        "troughs": np.round(report.end_expiration, 4).tolist(),
        "apnoeas": series.breathing.apnoeas.tolist(),
        "views": [whole | (_maps(report, ventilation.whole) if ventilation else {}), *_periods(report)],
        "heart": heart and _image(report.image(heart.beat)),
        "lungs": ventilation and _image(report.places.images(report.lungs) == 1),
        "trial": _trial(report),
        "tables": dict(tables),
        "axes": [axis.tolist() for axis in report.places.axes],
        "electrodes": series.model.electrodes[:, :2].T.tolist(),
        "dead": series.left_out,
        "sides": SIDES if report.is_chest else {},
        "limit": report.limit(),
        "unit": report.time_unit,
        "label": WAVEFORM,
    }
    own = files("cem_fenicsx.viz")
    return Template(own.joinpath("report.html").read_text(encoding="utf-8")).substitute(
        title=escape(report.title),
        notice=NOTICE,
        problems="".join(f"<li>{escape(problem)}</li>" for problem in report.problems),
        baseline=escape(series.baseline),
        last=len(amounts) - 1,
        # A user's words must not end the script.
        data=json.dumps(data).replace("<", "\\u003c"),
        plotly=files("plotly").joinpath("package_data/plotly.min.js").read_text(encoding="utf-8"),
        script=own.joinpath("report.js").read_text(encoding="utf-8"),
    )


def _periods(report: Report) -> list[dict[str, Any]]:
    return [
        {
            "label": report.label(index),
            "span": report.moments(np.array([period.span.start, period.span.end])).tolist(),
            "figures": report.figures_of(period),
            **_maps(report, period.figures),
        }
        for index, period in enumerate(report.periods)
    ]


def _maps(report: Report, figures: LungFigures | None) -> dict[str, Any]:
    if figures is None:
        return {}
    images = dict(zip(("tidal", "delay", "level"), map(_image, report.maps(figures)), strict=True))
    return images | {"breath": figures.period}


def _trial(report: Report) -> dict[str, list[float]] | None:
    trial = report.series.ventilation and report.series.ventilation.trial
    return {name: values.tolist() for name, values in vars(trial).items()} if trial else None


def _image(pixels: np.ndarray) -> dict[str, Any]:
    """An image as whole numbers, with its greatest size."""
    limit = float(np.nanmax(np.abs(pixels, dtype=float), initial=0)) or 1e-3
    return {"limit": limit, "pixels": _packed(np.nan_to_num(np.round(pixels / limit * _FULL), nan=_MISSING), "<i2")}


def _components(amounts: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers (n, k) and images (k, pixels) whose product is close to `amounts @ basis`, with few k."""
    known = np.isfinite(amounts[:, 0])
    amounts[~known] = 0.0
    images, triangle = np.linalg.qr(basis.T)
    variances, mixtures = np.linalg.eigh(triangle @ (amounts.T @ amounts) @ triangle.T)
    count = np.clip(np.count_nonzero(np.cumsum(variances) > _LOST * variances.sum()), 1, _MOST_COMPONENTS)
    mixtures = mixtures[:, -count:]
    values = amounts @ (triangle.T @ mixtures).astype(np.float32)
    steps = np.maximum(np.abs(values).max(axis=0), 1e-20) / _FULL
    return np.where(known[:, None], np.round(values / steps), _MISSING), (images @ mixtures * steps).T


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
