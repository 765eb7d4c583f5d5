"""The files that join the frames of a series: a ParaView collection, an animation and a summary."""

import logging
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.vtu import write_pvd
from cem_fenicsx.viz.fields import FieldView
from cem_fenicsx.workflow.reconstruct.plan import DataFile
from cem_fenicsx.workflow.result import load_result

logger = logging.getLogger(__name__)

_MOST_ANIMATED = 150


def write_series(file: DataFile, statuses: Mapping[Path, str], *, pictures: bool) -> str:
    """Write them into the file's folder, beside the last frame as an ordinary result. Returns the status."""
    frames = {image.folder.name: statuses[image.folder] for image in file.images}
    failed = {name: status for name, status in frames.items() if status.startswith("failed")}
    require(len(failed) < len(frames), next(iter(failed.values()), "").removeprefix("failed: "))
    for name, status in failed.items():
        logger.warning("Frame %s %s", name, status)
    times = {name: time for time, name in enumerate(file.frame_names) if name in frames and name not in failed}
    status = next((f"{frames[name]} (frame {name})" for name in times if frames[name] != "converged"), "converged")
    last = load_result(file.folder / list(times)[-1], comm=MPI.COMM_SELF)
    last.summary.update(status=status, frames=frames | {name: f"failed: {why}" for name, why in file.skipped.items()})
    segmented = (file.folder / list(times)[-1] / files.SEGMENTATION).exists()
    last.save(file.folder, segment=segmented, pictures=pictures, overwrite=True)
    write_pvd(file.folder / files.SERIES, [(time, Path(name, files.FIELDS)) for name, time in times.items()])
    if pictures:
        shown = list(times)[:: -(-len(times) // _MOST_ANIMATED)]
        stored = [files.read_arrays(file.folder / name) for name in shown]
        with atomic_path(file.folder / files.ANIMATION) as path:
            values = np.array([frame.fields["conductivity"] for frame in stored])
            FieldView(stored[0].mesh, stored[0].electrodes, last.background).animate(values, path, shown)
    return status
