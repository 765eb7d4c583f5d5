"""The page of a recording: one HTML file with Plotly inside it, which needs no network."""

import base64
import json
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from cem_fenicsx.viz.report import NOTICE, SIDES, WAVEFORM, Report

# The page holds the images as a few components, which keep all but this share of their variance.
_LOST, _MOST_COMPONENTS = 1e-5, 48
# A longer recording is thinned out to this many frames, which is half an hour at 50 a second.
_MOST_FRAMES = 90_000
_FULL, _MISSING = 32767, -32768


def page_of(report: Report) -> str:
    """The text of the page."""
    frames = np.arange(0, len(report.time), -(-len(report.time) // _MOST_FRAMES))
    amounts, basis = _components(report.amounts[frames], 100 * report.basis)
    data = {
        "step": int(frames[1]) if len(frames) > 1 else 1,
        "time": _packed(report.time[frames], "<f8"),
        "waveform": _packed(report.waveform[frames], "<f4"),
        "amounts": _packed(amounts, "<i2"),
        "basis": _packed(report.places.images(basis), "<f4"),
        "tidal": report.breaths and _packed(report.image(report.breaths.tidal), "<f4"),
        "troughs": report.end_expiration,
        "axes": [axis.tolist() for axis in report.places.axes],
        "electrodes": report.electrodes.T.tolist(),
        "sides": SIDES if report.is_chest else {},
        "limit": report.limit(),
        "unit": report.time_unit,
        "label": WAVEFORM,
    }
    template = Template(files("cem_fenicsx.viz").joinpath("report.html").read_text(encoding="utf-8"))
    return template.substitute(
        title=escape(report.title),
        notice=NOTICE,
        problems="".join(f"<li>{escape(problem)}</li>" for problem in report.problems),
        figures="".join(
            f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in report.figures()
        ),
        last=len(frames) - 1,
        data=json.dumps(data),
        plotly=files("plotly").joinpath("package_data/plotly.min.js").read_text(encoding="utf-8"),
    )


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
