"""The changes in a recording, and their files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.verdict import unexplained_change
from cem_fenicsx.inverse.verdict import Finding, judge
from cem_fenicsx.io import changes as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.periods import PeriodTable
from cem_fenicsx.io.results import write_summary
from cem_fenicsx.io.vtu import write_vtu
from cem_fenicsx.lungs.doubts import doubts_about
from cem_fenicsx.lungs.series import ImageSeries
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.report import Report
from cem_fenicsx.workflow.monitor.summary import Agreement, summary_of, tables_of
from cem_fenicsx.workflow.output import saving

_NUMBERS_AT_ONCE = 2**21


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
