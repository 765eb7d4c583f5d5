"""Where the solver of a frame starts: at a checkpoint, or in a series at the frame before, if that is safe.

A concave prior has several minima, and an image that is carried on for ever can keep what is no longer there.
So a series falls into short runs that each begin from the homogeneous body, as does any frame that has changed much.
Outlines go on through the whole series, by way of the frames' summaries, so that a resumed run has them too.
A rank takes whole runs or such series, and therefore the images do not depend on the number of ranks.
"""

from collections.abc import Sequence
from copy import deepcopy
from itertools import groupby
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.geometry.arrays import input_indices
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.nonlinear import Progress
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.io.checkpoint import Checkpoint, stored_choices
from cem_fenicsx.io.folders import summary_of
from cem_fenicsx.io.results import CHECKPOINT
from cem_fenicsx.optim.outer import State, Status
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.workflow.reconstruct.plan import DataFile, PlannedImage

_RUN_LENGTH = 8
# The earlier image is used if it leaves at most this share of the excess objective of the homogeneous body.
_CLOSE = 0.05

type Work = tuple[DataFile, PlannedImage]


def run_of(file: DataFile, image: PlannedImage) -> Path:
    """The folder of the image that begins the run to which an image belongs."""
    place = next(k for k, other in enumerate(file.images) if other is image)
    return file.images[place - place % _RUN_LENGTH].folder


def own_share(work: Sequence[Work], comm: MPI.Comm, *, linear: bool, outlines: bool) -> list[Work]:
    """The images that this rank makes: whole runs or files, or single frames if they are `linear` and need no start."""

    def key(job: Work) -> Path:
        return job[1].folder if linear else job[0].folder if outlines else run_of(*job)

    runs = [list(run) for _, run in groupby(work, key)]
    return [job for run in runs[comm.rank :: comm.size] for job in run]


def reading_before(file: DataFile, image: PlannedImage) -> PreviousFrame:
    """The reading of the last frame that has converged, within a run's length before an image. Serial."""
    place = next(k for k, other in enumerate(file.images) if other is image)
    for other in reversed(file.images[max(place - _RUN_LENGTH, 0) : place]):
        summary = summary_of(other.folder)
        if (summary.get("fingerprint"), summary.get("status")) == (
            other.fingerprint,
            "converged",
        ) and "carried" in summary:
            return PreviousFrame.from_json(summary["carried"])
    return PreviousFrame()


def warm_start(problem: FrameProblem, earlier: State) -> State | None:
    """The state from which to solve a problem after the `earlier` one, or None to start afresh. Collective."""
    alike = earlier.x.size == problem.start.size and earlier.stage == len(problem.stages) - 1
    if earlier.status is not Status.CONVERGED or not alike:
        return None
    last, x = problem.stages[-1], earlier.x.copy()
    last.bounds.prox(x.array)
    # In this order both forward solutions are ones that are needed anyway.
    afresh, warm = (last.objective(point) - earlier.objective[-1] for point in (problem.start, x))
    return State(x, stage=earlier.stage, memory=deepcopy(earlier.memory)) if warm < _CLOSE * afresh else None


def solve_with_checkpoints(
    problem: FrameProblem, start: State | None, progress: Progress, folder: Path, fingerprint: str, *, resume: bool
) -> Estimate:
    """Solve for the image with this `fingerprint`. With `resume`, a checkpoint replaces `start`. Collective."""
    inverse, path = problem.frame.inverse, folder / CHECKPOINT
    nodes = input_indices(inverse.field.space)
    # A prior's own fields follow the nodes, and then come the instrument's unknowns.
    others = len(problem.posterior.entries(lambda block: block.start)) - len(nodes)
    count = max(inverse.model.comm.allgather(nodes.max(initial=0))) + 1
    fields = np.arange((problem.start.local_size - others) // max(len(nodes), 1))
    labels = np.append(count * fields[:, None] + nodes, -1 - np.arange(others))
    duals = [penalty.labels for penalty in problem.stages[0].penalties]
    choices = {name: getattr(inverse.settings.calibration, name) for name in ("electrodes", "background")}
    file = Checkpoint(path, inverse.model.comm, fingerprint, labels, duals, choices)
    if resume and (stored := file.load(problem.start)) is not None:
        start = stored
        if "background" not in on_root(inverse.model.comm, lambda: stored_choices(path)):
            # Earlier releases calibrated a little differently, which must not count as a rise or a fall.
            start.objective[-1] = problem.stages[start.stage].convex_at(start.x).objective(start.x)

    def after_iteration(state: State) -> None:
        file.save(state)
        progress(state)

    return problem.solve(start, after_iteration)
