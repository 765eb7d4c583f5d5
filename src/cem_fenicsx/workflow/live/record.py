"""What a live run keeps of its frames: files that are whole after every frame, a window, and a result at the end."""

from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx import __version__
from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.small_model import nodal_interpolation
from cem_fenicsx.geometry.arrays import gather_electrodes, gather_mesh
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.io import changes, folders
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import PARTIAL
from cem_fenicsx.io.data import Recording
from cem_fenicsx.io.data.lines import Arrival
from cem_fenicsx.io.series import GrowingArray, SeriesTable
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.probes import COLUMNS
from cem_fenicsx.io.vtu import write_vtu
from cem_fenicsx.viz.curves import SeriesFigure, Window
from cem_fenicsx.workflow.figures import draw_series, probe_names
from cem_fenicsx.workflow.live.tracker import Tracker
from cem_fenicsx.workflow.monitor.from_arrays import monitor
from cem_fenicsx.workflow.setups import conductivity_unit

FILES = tuple(dict.fromkeys((*files.FILES, *changes.FILES)))
_MOST_WARNINGS, _BLOCK = 50, 256


class Record:
    """Takes over a folder, and writes each frame of a tracker into it. Its memory does not grow with the frames."""

    def __init__(
        self, folder: Path, setup: Setup, model: ForwardModel, tracker: Tracker, window: Window | None
    ) -> None:
        self._folder, self._model, self._tracker, self._window = folder, model, tracker, window
        self._mesh, self._rest = MeshArrays(tracker.points, tracker.cells), tracker._online.conductivity
        self._probes, self._rate = probe_names(setup), setup.data.frame_rate
        files.make_folder(folder)
        folders.clear(folder, names=FILES)
        write_vtu(folder / files.FIELDS, self._mesh, {"conductivity": np.full(len(tracker.points), self._rest)})
        self._table = SeriesTable(folder / files.TABLE, self._probes)
        self._images = GrowingArray(folder / files.IMAGES, (len(tracker.points),), np.float32)
        self._frames = GrowingArray(folder / f"{PARTIAL}frames.npy", model.protocol.shape, np.float32)
        self._times = GrowingArray(folder / f"{PARTIAL}times.npy", (), np.float64)
        self._number = self._skipped = self._sound = 0
        self._began: float | None = None
        self._clocked, self._time, self._trouble, self._warnings = False, 0.0, "", dict[str, None]()
        self._image, self._title = np.full(len(tracker.points), self._rest), ""
        self._figure: SeriesFigure | None = None

    def add(self, arrival: Arrival, status: str, values: Array | None, image: Array | None) -> dict[str, Any]:
        """Write a frame, which has no `image` if it was passed over, and return its row."""
        self._number, self._skipped = self._number + arrival.skipped + 1, self._skipped + arrival.skipped
        row: dict[str, Any] = dict.fromkeys([*COLUMNS, *self._probes])
        row |= {"frame": self._number, "time": self._time_of(arrival), "status": status}
        if image is not None:
            row, self._image = row | self._tracker.figures, image
        if values is not None and len(self._warnings) < _MOST_WARNINGS:
            self._warnings |= dict.fromkeys(self._tracker.warnings)
        self._sound += status == "converged"
        self._trouble = self._trouble or f"{status} (frame {self._number})" * (status != "converged")
        self._frames.append(np.nan if image is None or values is None else values)
        self._images.append(np.nan if image is None else image)
        self._times.append(self._time)
        self._table.add(row)
        if self._window:
            self._shown().add(row)
            self._title = f"Frame {self._number}" + f": {status.partition(':')[0]}" * (status != "converged")
        return row | {"skipped": arrival.skipped}

    def _time_of(self, arrival: Arrival) -> float | None:
        """In s from the first frame, by the setup's rate or else by the data's clock. Without both it counts frames."""
        if self._began is None and arrival.values is not None:
            self._clocked, self._began = arrival.time is not None and not self._rate, arrival.time or 0.0
        if not self._clocked:
            self._time = (self._number - 1) / (self._rate or 1)
        elif arrival.time is None:
            return None
        else:
            self._time = round(arrival.time - (self._began or 0.0), 6)
        return self._time

    @property
    def _timed(self) -> bool:
        """Whether the times are those of the measurements."""
        return bool(self._rate) or self._clocked

    def _shown(self) -> SeriesFigure:
        if self._figure is None:
            height = gather_electrodes(self._model.body).points[:, -1].mean()  # type: ignore[union-attr]
            self._pixels = Places.pixels(self._mesh, height)
            self._to_pixels = nodal_interpolation(self._mesh, self._pixels.points)
            names, unit = (
                [name for name in (*COLUMNS, *self._probes) if name != "status"],
                conductivity_unit(self._model),
            )
            self._figure = SeriesFigure(names, unit, self._pixels.box[:, :2], self._rest, timed=self._timed)
        return self._figure

    def show(self) -> None:
        """Draw the newest frame, if there is a window whose time for that has come."""
        if self._window and self._window.due() and self._title:
            self._shown().show(self._pixels.images(self._to_pixels @ self._image), self._title)
            self._window.draw(self._shown())
            self._title = ""

    def account(self) -> str:
        """The numbers of the frames in words."""
        count = len(self._images)
        return f"{count} frames, of which {count - self._sound} are spoilt or doubtful, and {self._skipped} skipped"

    def finish(self, reference: Recording, described: dict[str, Any], doubts: list[str]) -> str:
        """Write the plot, the last image and the files of `monitor`, and return the status: that of most frames."""
        folder, count = self._folder, len(self._images)
        status = "converged" if 2 * self._sound >= count else self._trouble
        warnings = [*doubts, *self._warnings, *[f"There were {self.account()}."] * (self._sound < self._number)]
        counts = {
            "frame_count": count,
            "skipped_frames": self._skipped,
            "conductivity_unit": conductivity_unit(self._model),
        }
        write_vtu(folder / files.FIELDS, self._mesh, {"conductivity": self._image})
        draw_series(folder, self._probes, conductivity_unit(self._model), timed=self._timed)
        times = self._times[np.arange(count)]
        # Frames that were skipped leave no even rate.
        steps = np.diff(times)
        rate = (
            float(1 / np.median(steps))
            if self._timed and not self._skipped and steps.size and np.median(steps) > 0
            else None
        )
        frames: Any = self._frames
        try:
            found = monitor(self._model, Recording(reference.protocol, frames, frame_rate=rate), reference)
        except InputError as error:
            summary: dict[str, Any] = {"version": __version__, "warnings": [f"There is no report. {error}"]}
        else:
            found.summary.update(described)
            found.save(folder, overwrite=True)
            (folder / files.SUMMARY).unlink()
            self._replace_changes(times if self._timed else None)
            summary = found.summary
        summary = summary | described | counts | {"status": status, "warnings": [*warnings, *summary["warnings"]]}
        files.write_summary(folder, summary)
        return status

    def _replace_changes(self, times: Array | None) -> None:
        """Put the tracker's images in the place of the linear ones."""
        body, count = self._model.body, len(self._images)
        places = Places.of(gather_mesh(body.conductivity_mesh or body.mesh))  # type: ignore[arg-type]
        matrix = nodal_interpolation(self._mesh, places.points)
        parts = np.split(np.arange(count), range(_BLOCK, count, _BLOCK))
        means = np.concatenate([self._images[part] @ (places.shares @ matrix) for part in parts]) / self._rest - 1
        with np.load(self._folder / changes.CHANGES) as stored:
            others = {name: stored[name] for name in stored.files if name not in ("change", "format_version")}
        others |= {"waveform": means} | ({} if times is None else {"time": times})
        blocks = (places.images((matrix @ self._images[part].T).T / self._rest - 1) for part in parts)
        changes.write_changes(self._folder, (count, *places.inside.shape), blocks, others)

    def close(self) -> None:
        """Close the files, and remove those that were only for the end."""
        for each in (self._table, self._images, self._frames, self._times):
            each.close()
        for path in self._folder.glob(f"{PARTIAL}*.npy"):
            path.unlink()
