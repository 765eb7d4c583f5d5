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
from cem_fenicsx.viz.fields import animate_fields
from cem_fenicsx.workflow.jobs import Source
from cem_fenicsx.workflow.result import load_result

logger = logging.getLogger(__name__)

_MOST_ANIMATED = 150


def write_series(source: Source, statuses: Mapping[Path, str], *, pictures: bool) -> str:
    """Write them into the source's folder, beside the last frame as an ordinary result. Returns the status."""
    frames = {job.folder.name: statuses[job.folder] for job in source.jobs}
    failed = {name: status for name, status in frames.items() if status.startswith("failed")}
    require(len(failed) < len(frames), next(iter(failed.values()), "").removeprefix("failed: "))
    for name, status in failed.items():
        logger.warning("Frame %s %s", name, status)
    times = {name: time for time, name in enumerate(source.frame_names) if name in frames and name not in failed}
    status = next((f"{frames[name]} (frame {name})" for name in times if frames[name] != "converged"), "converged")
    last = load_result(source.folder / list(times)[-1], comm=MPI.COMM_SELF)
    last.summary.update(status=status, frames=frames | {name: f"failed: {why}" for name, why in source.skipped.items()})
    segmented = (source.folder / list(times)[-1] / files.SEGMENTATION).exists()
    last.save(source.folder, segment=segmented, pictures=pictures, overwrite=True)
    write_pvd(source.folder / files.SERIES, [(time, Path(name, files.FIELDS)) for name, time in times.items()])
    if pictures:
        shown = list(times)[:: -(-len(times) // _MOST_ANIMATED)]
        stored = [files.read_arrays(source.folder / name) for name in shown]
        with atomic_path(source.folder / files.ANIMATION) as path:
            values = np.array([frame.fields["conductivity"] for frame in stored])
            animate_fields(
                stored[0].mesh,
                values,
                path=path,
                electrodes=stored[0].electrodes,
                titles=shown,
                background=last.background,
            )
    return status
