"""The changes in a recording, and their files."""

import os
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.imaging.changes.breaths import Breaths
from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.imaging.changes.places import Places
from cem_fenicsx.io import changes as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.folders import clear
from cem_fenicsx.io.locks import claimed
from cem_fenicsx.io.results import check_free, make_folder, write_summary
from cem_fenicsx.io.vtu import write_vtu
from cem_fenicsx.parallel import Array, on_root
from cem_fenicsx.viz.report import Report

_NUMBERS_AT_ONCE = 2**21


@dataclass(eq=False)
class Changes:
    """The images of a recording, with its breaths and its regional figures. Every rank holds all of it.

    An image is Δσ/σ as float32. In 2D it has 64 × 64 pixels over the body's bounding box, with row 0 at +y and
    NaN outside. In 3D it has one value for each node of the conductivity's mesh, in the order of `tidal.vtu`.

    Attributes:
        time: This is the time of each frame in s, from 0. Without a frame rate it counts the frames.
        summary: This dictionary holds what `summary.json` holds, such as the figures under `"regions"`.
    """

    time: Array
    summary: dict[str, Any] = field(repr=False)
    _amounts: np.ndarray = field(repr=False)
    _map: ChangeMap = field(repr=False)
    _places: Places = field(repr=False)
    _breaths: Breaths | None = field(repr=False)
    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF, repr=False)

    @property
    def status(self) -> str:
        """This is `"converged"` if a change within the body explains the data, and otherwise says why not."""
        return self.summary["status"]

    @property
    def warnings(self) -> list[str]:
        """These sentences say what was left out or is doubtful. The list is empty when all is well."""
        return self.summary["warnings"]

    @property
    def breaths_per_minute(self) -> float | None:
        """This is the usual rate of breathing. It is None without breaths, or without a frame rate."""
        return self.summary["breaths_per_minute"]

    @cached_property
    def change(self) -> np.ndarray:
        """These are the images of all frames, which take 16 kB each in 2D. A frame that is left out is all NaN."""
        return self._images(self._amounts)

    @property
    def waveform(self) -> Array:
        """This is each frame's mean of Δσ/σ over the body. Air lowers it."""
        return (self._amounts @ (self._places.shares @ self._basis.T).astype(np.float32)).astype(np.float64)

    @property
    def tidal(self) -> np.ndarray | None:
        """This is the image of inspiration against expiration, as the mean over the breaths; or None without any."""
        return None if self._breaths is None else self._images(self._breaths.tidal)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the arrays, the summary and the reports into a folder. It is collective.

        An earlier result in the folder is replaced only with `overwrite`.
        """
        with claimed([Path(folder)], self._comm):
            if not overwrite:
                remedy = "Pass overwrite=True, or name another folder."
                on_root(self._comm, lambda: check_free(Path(folder), remedy, files.FILES))
            on_root(self._comm, partial(self._write, Path(folder)))

    @cached_property
    def _basis(self) -> np.ndarray:
        return self._map.basis(self._places.points).astype(np.float32)

    def _images(self, amounts: np.ndarray) -> np.ndarray:
        # A product with NaN outside fills the images faster than an assignment to their inside does.
        basis = self._places.images(self._basis)
        return np.tensordot(amounts.astype(np.float32, copy=False), basis, 1)

    def _write(self, folder: Path) -> None:
        from cem_fenicsx.viz.report_page import page_of
        from cem_fenicsx.viz.report_picture import picture_of

        make_folder(folder)
        clear(folder, names=files.FILES)
        mesh, shape = self._map.sensitivity.mesh, self._places.inside.shape
        step = max(_NUMBERS_AT_ONCE // self._places.inside.size, 1)
        blocks = (self._images(self._amounts[start : start + step]) for start in range(0, len(self.time), step))
        where = dict(zip("xy", self._places.axes, strict=True)) if mesh.dimension == 2 else {"points": mesh.points}
        others = {"time": self.time, "waveform": self.waveform, **where}
        files.write_changes(folder, (len(self.time), *shape), blocks, others)
        if self._breaths is not None:
            write_vtu(folder / files.TIDAL, mesh, {"change": self._breaths.tidal @ self._map.basis(mesh.points)})
        report = Report.of(self._map, self._amounts, self.time, self.waveform, self._breaths, self.summary)
        with atomic_path(folder / files.PICTURE) as path:
            picture_of(report).save(path, compress_level=3)
        with atomic_path(folder / files.PAGE) as path:
            path.write_text(page_of(report), encoding="utf-8", errors="replace")
        write_summary(folder, self.summary)
