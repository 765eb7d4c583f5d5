"""Solves a frame's pixels with a checkpoint after every iteration, from which a later run goes on."""

from pathlib import Path

import numpy as np

from cem_fenicsx.geometry.arrays import input_indices
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.nonlinear import Progress
from cem_fenicsx.io.checkpoint import Checkpoint, stored_choices
from cem_fenicsx.io.results import CHECKPOINT
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.parallel import on_root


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
