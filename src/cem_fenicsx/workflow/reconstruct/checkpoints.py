"""Solves a frame with a checkpoint after every iteration, from which a later run goes on."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cem_fenicsx.geometry.arrays import input_indices
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame
from cem_fenicsx.io.checkpoint import Checkpoint, stored_choices
from cem_fenicsx.io.results import CHECKPOINT
from cem_fenicsx.optim.outer import State
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.workflow.reconstruct.one_frame import Progress, solve_frame
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.summary import Clock
from cem_fenicsx.workflow.verdict import Diagnosis


class Checkpoints:
    """Those of the image with this `fingerprint`, in its `folder`. With `resume`, a stored one is the start."""

    def __init__(self, folder: Path, fingerprint: str, *, resume: bool) -> None:
        self._path, self._fingerprint, self._resume = folder / CHECKPOINT, fingerprint, resume

    def solve(
        self,
        inverse: InverseModel,
        data: Diagnosis,
        *,
        uncertainty: bool,
        progress: Progress,
        resume: Callable[[FrameProblem], State | None],
        clock: Clock | None = None,
        earlier: PreviousFrame | None = None,
    ) -> Result:
        """As `solve_frame`, whose `resume` is asked only if no checkpoint is the start. Collective."""

        def start(problem: FrameProblem) -> State | None:
            nodes = input_indices(inverse.field.space)
            # A prior's own fields follow the nodes, and then come the instrument's unknowns.
            others = len(problem.posterior.entries(lambda block: block.start)) - len(nodes)
            count = max(inverse.model.comm.allgather(nodes.max(initial=0))) + 1
            fields = np.arange((problem.start.local_size - others) // max(len(nodes), 1))
            labels = np.append(count * fields[:, None] + nodes, -1 - np.arange(others))
            duals = [penalty.labels for penalty in problem.stages[0].penalties]
            choices = {name: getattr(inverse.settings.calibration, name) for name in ("electrodes", "background")}
            self._file = Checkpoint(self._path, inverse.model.comm, self._fingerprint, labels, duals, choices)
            if not self._resume or (state := self._file.load(problem.start)) is None:
                return resume(problem)
            if "background" not in on_root(inverse.model.comm, lambda: stored_choices(self._path)):
                # Earlier releases calibrated a little differently, which must not count as a rise or a fall.
                state.objective[-1] = problem.stages[state.stage].convex_at(state.x).objective(state.x)
            return state

        def after_iteration(state: State) -> None:
            self._file.save(state)
            progress(state)

        return solve_frame(
            inverse, data, uncertainty=uncertainty, progress=after_iteration, resume=start, clock=clock, earlier=earlier
        )
