"""The files that join the frames of a series: a table, a ParaView collection, an animation and a summary."""

import logging
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.inverse.verdict import FAILED, UNTRUSTED
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.series import SeriesTable
from cem_fenicsx.io.vtu import read_own_array, write_pvd
from cem_fenicsx.viz.animation import animate, most_frames
from cem_fenicsx.viz.renderer import draw
from cem_fenicsx.workflow.figures import draw_series
from cem_fenicsx.workflow.pictures import conductivity_view
from cem_fenicsx.workflow.reconstruct.plan import DataFile
from cem_fenicsx.workflow.result import load_result

logger = logging.getLogger(__name__)

_ANIMATION_SECONDS = 600


def write_series(file: DataFile, statuses: Mapping[Path, str], probes: list[str], *, pictures: bool) -> str:
    """Write them into the file's folder, beside the last frame as an ordinary result. Returns the status.

    Frames that are not to be trusted are left out, unless all are.
    """
    found = {image.folder.name: statuses[image.folder] for image in file.images}
    frames = {name: found.get(name) or FAILED + file.skipped[name] for name in file.frame_names}
    imaged = [name for name, status in frames.items() if not status.startswith(FAILED)]
    require(imaged, next(iter(found.values())).removeprefix(FAILED))
    kept = [name for name in imaged if not frames[name].startswith(UNTRUSTED)] or imaged
    status = next((f"{frames[name]} (frame {name})" for name in kept if frames[name] != "converged"), "converged")
    left_out = [
        f"{file.path}: frame {name} is left out: {frames[name].removeprefix(FAILED).removeprefix(UNTRUSTED)}"
        for name in sorted(frames.keys() - set(kept))
    ]
    for warning in left_out:
        logger.warning("%s", warning)
    warnings: list[str] = []
    times, trusted = dict(zip(file.frame_names, file.times, strict=True)), set(kept)
    with atomic_path(file.folder / files.TABLE) as path, closing(SeriesTable(path, probes)) as table:
        for number, name in enumerate(file.frame_names, 1):
            summary = files.read_summary(file.folder / name) if name in trusted else {}
            warnings += summary.get("warnings", ())
            table.add(
                summary | summary.get("probes", {}) | {"frame": number, "time": times[name], "status": frames[name]}
            )

    last = load_result(file.folder / kept[-1], comm=MPI.COMM_SELF)
    last.summary.update(status=status, warnings=[*left_out, *dict.fromkeys(warnings)], frames=frames)
    write_pvd(file.folder / files.SERIES, [(times[name], Path(name, files.FIELDS)) for name in kept])
    if pictures:
        timed = not np.array_equal(file.times, np.arange(len(file.times)))
        draw_series(file.folder, probes, last.summary["conductivity_unit"], timed=timed)
        view = conductivity_view(last._stored, last.summary)
        shown = kept[:: -(-len(kept) // most_frames(view))]
        values = np.array([read_own_array(file.folder / name / files.FIELDS, "conductivity") for name in shown])
        with atomic_path(file.folder / files.ANIMATION) as path:
            draw(partial(animate, view, values, path, shown), _ANIMATION_SECONDS)
    labels = last._labels() if files.is_segmented(file.folder / kept[-1]) else None
    last._write(file.folder, labels, pictures=pictures)
    return status
