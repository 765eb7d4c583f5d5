"""The changes in a recording, with their summary, their tables and their files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from cem_fenicsx import __version__
from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.change_model import MODEL_ERROR
from cem_fenicsx.imaging.verdict import unexplained_change
from cem_fenicsx.inverse.verdict import Finding, Verdict, judge
from cem_fenicsx.io import changes as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.periods import PeriodTable
from cem_fenicsx.io.results import write_summary
from cem_fenicsx.io.vtu import write_vtu
from cem_fenicsx.lungs.heart import Heart
from cem_fenicsx.lungs.periods import TimeSpan
from cem_fenicsx.lungs.regions import HALVES, Distribution
from cem_fenicsx.lungs.series import ImageSeries, doubts_about
from cem_fenicsx.lungs.ventilation import LungFigures, Period, Ventilation
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.report import NOTICE, Report
from cem_fenicsx.workflow.output import saving

_CENTRES = ("right_to_left", "front_to_back")
_REGIONAL = (*HALVES, *(f"centre_{axis}" for axis in _CENTRES), "global_inhomogeneity", "wrong_sign_share")
_TIMING = (*(f"delay_{half}" for half in HALVES), "delay_inhomogeneity")
_OF_A_PERIOD = ("breaths", "breaths_per_minute", "tidal_change", "end_expiration", "end_expiration_change")
# The columns of a table of periods that are results, and that a user's table may keep.
PERIOD_RESULTS = ("period", *_OF_A_PERIOD, "collapse", "overdistension", *_REGIONAL, *_TIMING)
_NUMBERS_AT_ONCE = 2**21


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


@dataclass(eq=False)
class Changes:
    """The images of a recording, with its breaths and its regional figures. Every rank holds all of it.

    An image is Δσ/σ as float32. In 2D it has 64 × 64 pixels over the body's bounding box, with row 0 at +y and
    NaN outside. In 3D it has one value for each node of the conductivity's mesh, in the order of `tidal.vtu`.

    Attributes:
        time: The time of each frame in s, from 0. Without a frame rate it counts the frames.
        summary: The content of `summary.json`, such as the figures under `"regions"`.
    """

    time: Array
    summary: dict[str, Any] = field(repr=False)
    _series: ImageSeries = field(repr=False)
    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF, repr=False)

    @property
    def status(self) -> str:
        """Either `"converged"`, if a change within the body explains the data, or the reason why none does."""
        return self.summary["status"]

    @property
    def warnings(self) -> list[str]:
        """Sentences on what was left out or is doubtful. The list is empty when all is well."""
        return self.summary["warnings"]

    @property
    def breaths_per_minute(self) -> float | None:
        """The usual rate of breathing, or None without breaths, or without a frame rate."""
        return self.summary["breaths_per_minute"]

    @cached_property
    def change(self) -> np.ndarray:
        """The images of all frames, which take 16 kB each in 2D. A frame that is left out is all NaN."""
        return self._images(self._series.amounts)

    @property
    def waveform(self) -> Array:
        """Each frame's mean of Δσ/σ over the body. Air lowers it."""
        return self._series.waveform

    @property
    def tidal(self) -> np.ndarray | None:
        """Each place's change from its own expiration to its inspiration in the mean breath, or None."""
        series, ventilation = self._series, self._series.ventilation
        return series.places.images(ventilation.whole.breath.tidal(series.basis)) if ventilation else None

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the arrays, the summary and the reports into a folder. Collective.

        An earlier result in the folder is replaced only with `overwrite`.
        """
        with saving(Path(folder), self._comm, overwrite=overwrite, names=files.FILES):
            on_root(self._comm, partial(self._write, Path(folder)))

    def _images(self, amounts: np.ndarray) -> np.ndarray:
        # A product with NaN outside fills the images faster than an assignment to their inside does.
        return np.tensordot(amounts, self._series.places.images(self._series.basis), 1)

    def _maps(self) -> dict[str, np.ndarray]:
        """The images of the breaths, of each period and of the heart, by their names in `changes.npz`."""
        places, basis, ventilation = self._series.places, self._series.basis, self._series.ventilation
        heart = self._series.breathing.heart
        maps = {"heart": places.images(heart.beat @ basis)} if heart else {}
        if ventilation:
            whole, *periods = (
                places.images(ventilation.maps(figures, basis, ventilation.lungs))
                for figures in (ventilation.whole, *(period.figures for period in ventilation.periods))
            )
            maps |= {"lungs": places.images(ventilation.lungs) == 1, "tidal": whole[0], "delay": whole[1]}
            names = "period_tidal", "period_delay", "period_end_expiration"
            maps |= dict(zip(names, np.swapaxes(periods, 0, 1), strict=True))
        return maps

    def _write(self, folder: Path) -> None:
        series, places = self._series, self._series.places
        mesh, step = series.model.mesh, max(_NUMBERS_AT_ONCE // places.inside.size, 1)
        blocks = (self._images(series.amounts[start : start + step]) for start in range(0, len(self.time), step))
        where = dict(zip("xy", places.axes, strict=True)) if mesh.dimension == 2 else {"points": mesh.points}
        others = {"time": self.time, "waveform": self.waveform, **where, **self._maps()}
        files.write_changes(folder, (len(self.time), *places.inside.shape), blocks, others)
        if series.ventilation:
            tidal = series.ventilation.whole.breath.tidal(series.model.basis(mesh.points))
            write_vtu(folder / files.TIDAL, mesh, {"change": tidal})
        self._write_reports(folder)
        write_summary(folder, self.summary)

    def _write_reports(self, folder: Path) -> None:
        from cem_fenicsx.viz.report_page import page_of
        from cem_fenicsx.viz.report_picture import picture_of

        series = self._series
        setup = PurePath(self.summary.get("setup", {}).get("source", "")).name
        title = PurePath(self.summary.get("source", "Changes over time")).name
        # A fault stands first, as the status.
        problems = [self.status[0].upper() + self.status[1:]] * (self.status != "converged")
        problems += [warning for warning in self.warnings if warning not in self.status]
        report, tables = (
            Report.of(series, title, problems, chest=setup.lower().startswith("chest-")),
            tables_of(series),
        )
        with atomic_path(folder / files.PICTURE) as path:
            picture_of(report).save(path, compress_level=3)
        # The page makes the table of the waveforms from its own curves.
        page = page_of(report, {name: text for name, text in tables.items() if name != files.WAVEFORMS})
        for name, text in {**tables, files.PAGE: page}.items():
            with atomic_path(folder / name) as path:
                path.write_text(text, encoding="utf-8", errors="replace")


def changes_of(series: ImageSeries, fit: Agreement, warnings: Sequence[str], periods: PeriodTable | None) -> Changes:
    """Judge a recording's images, given the warnings about its input and the periods that the user has named."""
    named = periods.spans if periods else ()
    series = series.measured(named or None)
    findings = [*map(Finding, warnings), *map(Finding, periods.warnings if periods else ()), *fit.findings]
    findings += [*unexplained_change(fit.unexplained), *map(Finding, doubts_about(series, named))]
    return Changes(series.time, summary_of(series, judge(findings), fit, named), series)
