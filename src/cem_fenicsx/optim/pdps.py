"""Primal-dual proximal splitting for the convex problem of one Gauss–Newton step."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.optim.blocks import Block, DataBlock, PenaltyBlock, SpectralDataBlock
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.subproblem import Subproblem
from cem_fenicsx.parallel import Array, global_sum

# δ, the margin in the step condition.
_MARGIN = 0.01
_OVER_RELAXATION = 1.8
_CHECK_EVERY = 20
# The step's first guess, and its range, as the share of its scale that an unknown moves in one iteration.
_FIRST_MOVE, _LEAST_MOVE, _MOST_MOVE = 0.03, 1e-3, 1e4


@dataclass
class Memory:
    """What one solve hands to the next: the penalties' duals, and the step relative to its first guess."""

    duals: list[Array | None] = field(default_factory=list)
    step_factor: float = 1.0


@dataclass(frozen=True, kw_only=True)
class PDPS:
    """The inner solver: x ← prox_{TG}(x − T Kᵀy), then y ← prox_{SF*}(y + S K(2x − x_old)).

    Attributes:
        step: A fixed primal step t, in the unknown's units, for the plain iteration. By default t follows
            from the problem's scales and adapts, and the iteration is over-relaxed.
        iterations: The most iterations of one solve.
        tolerance: Stop when the estimated gap is this share of the decrease so far. With 0, never.
        balance: A dual step for each singular direction of the Jacobian and each row of a penalty,
            one for each block as in the paper, or one for all.
        warm_start: Start from the dual variables of the last solve.
    """

    step: float | None = None
    iterations: int = 1000
    tolerance: float = 0.02
    balance: Literal["directions", "blocks", "none"] = "directions"
    warm_start: bool = True

    def __post_init__(self) -> None:
        require(self.step is None or 0 < self.step < np.inf, f"step must be positive, not {self.step}.")
        require(self.iterations >= 1, f"iterations must be 1 or more, not {self.iterations}.")
        require(self.tolerance >= 0, f"tolerance must be 0 or more, not {self.tolerance}.")
        require(self.balance in ("directions", "blocks", "none"), f"There is no balance {self.balance!r}.")

    def solve(self, subproblem: Subproblem, memory: Memory | None = None, floor: float = 0.0) -> tuple[Array, int]:
        """This rank's entries of a feasible near-minimiser, and the number of iterations.

        A decrease below `floor` is of no interest to the caller. `memory` is updated.
        """
        memory = memory if memory is not None and self.warm_start else Memory()
        splitting = Splitting(subproblem, self.step, self.balance, memory)
        best, done = splitting.x.copy(), 0
        while done < self.iterations:
            count = min(_CHECK_EVERY, self.iterations - done)
            splitting.advance(count - 1)
            best, gap = splitting.checked_advance()
            done += count
            if self.tolerance:
                decrease = subproblem.decrease(best)
                if gap <= self.tolerance * max(decrease, floor) and (decrease > 0 or -decrease < 0.1 * floor):
                    break
            if self.step is None and (done // _CHECK_EVERY).bit_count() == 1:
                splitting.adapt()
        splitting.remember(memory)
        return best, done


class Splitting:
    """The iterates and step lengths of one run of PDPS. `step` and `balance` are as there."""

    def __init__(self, subproblem: Subproblem, step: float | None, balance: str, memory: Memory) -> None:
        problem, jacobian = subproblem.problem, subproblem.linearisation.jacobian
        self.subproblem, self.x = subproblem, subproblem.point.copy()
        self.metric = np.full_like(self.x, problem.scale**2 if step is None else 1.0)
        duals = memory.duals or [None] * len(problem.penalties)
        penalties = [
            PenaltyBlock(penalty, self.metric, dual, by_row=balance == "directions")
            for penalty, dual in zip(problem.penalties, duals, strict=True)
        ]
        curvature = sum(penalty.curvature(self.metric) for penalty in problem.penalties)
        self._longest = 1.0 / curvature if curvature else np.inf
        self.over_relaxation = _OVER_RELAXATION if step is None and not curvature else 1.0
        self._guess = step or self._first_guess(sum(block.energy for block in penalties))
        self.t = step or min(self._guess * memory.step_factor, self._longest)
        data: Block
        if balance == "directions" and problem.is_least_squares:
            data = SpectralDataBlock(subproblem, self.metric, self.t)
        else:
            data = DataBlock(subproblem, jacobian.squared_norm(self.metric))
        self.blocks = [data, *penalties]
        if balance == "none":
            # ‖K‖² is at most the sum over the blocks, and near the largest of them when their scales differ.
            shared = len(self.blocks) / sum(1.0 / block.weights for block in self.blocks)
            for block in self.blocks:
                block.weights = shared
        self._start = self._mark = self._snapshot()
        self.set_steps()

    def _first_guess(self, energy: float) -> float:
        problem, scale = self.subproblem.problem, np.sqrt(self.metric)
        share = energy + (problem.pointwise.rise(scale) if problem.pointwise else 0.0)
        total, count = global_sum(self.subproblem.comm, [share, len(scale)])
        return _FIRST_MOVE * count / (total if total > 0 else max(self.subproblem.initial_value, 1.0))

    def set_steps(self) -> None:
        """Derive all step lengths from t and the blocks' weights."""
        self._primal = self.t * self.metric
        self._dual = [(1 - _MARGIN) / (self.t * len(self.blocks)) * block.weights for block in self.blocks]
        self._prox = self.subproblem.prox(self._primal)

    def _proposal(self) -> tuple[Array, Array, list[Array]]:
        """The next x, its change, and the next duals, before over-relaxation."""
        moved = self.blocks[0].adjoint(self.x)
        for block in self.blocks[1:]:
            moved += block.adjoint(self.x)
        moved *= self._primal
        x = self._prox(np.subtract(self.x, moved, out=moved))
        change = x - self.x
        ahead = x + change
        return x, change, [block.ascend(ahead, s) for block, s in zip(self.blocks, self._dual, strict=True)]

    def _accept(self, x: Array, change: Array, duals: list[Array]) -> None:
        if self.over_relaxation == 1.0:
            self.x = x
            for block, dual in zip(self.blocks, duals, strict=True):
                block.dual = dual
            return
        change *= self.over_relaxation
        self.x += change
        for block, dual in zip(self.blocks, duals, strict=True):
            dual -= block.dual
            dual *= self.over_relaxation
            block.dual += dual

    def advance(self, iterations: int) -> None:
        """Iterate."""
        for _ in range(iterations):
            self._accept(*self._proposal())

    def checked_advance(self) -> tuple[Array, float]:
        """Iterate once. Returns a feasible x, and the gap estimated as residual times distance travelled."""
        x, change, duals = self._proposal()
        residual = self._squares([x, *duals], [self.x, *(block.dual for block in self.blocks)])
        travelled = self._squares([x, *duals], self._start)
        feasible = x.copy()
        self._accept(x, change, duals)
        return feasible, float(np.sqrt(residual.sum() * travelled.sum()))

    def adapt(self) -> None:
        """Move t towards the value at which the primal and dual variables travel equally far."""
        now = self._snapshot()
        primal, dual = self._squares(now, self._mark)
        self._mark = now
        if primal > 0 and dual > 0:
            move = _FIRST_MOVE * self.t / self._guess * np.clip((primal / dual) ** 0.25, 0.3, 3.0)
            self.t = min(np.clip(move, _LEAST_MOVE, _MOST_MOVE) / _FIRST_MOVE * self._guess, self._longest)
            self.set_steps()

    def remember(self, memory: Memory) -> None:
        """Store what a next solve can start from."""
        memory.duals, memory.step_factor = [block.dual for block in self.blocks[1:]], self.t / self._guess

    def _snapshot(self) -> list[Array]:
        return [self.x.copy(), *(block.dual.copy() for block in self.blocks)]

    def _squares(self, one: list[Array], other: list[Array]) -> Array:
        """The squared primal and dual distances between two points, in the metric of the steps."""
        comm = self.subproblem.comm
        steps: list[Coefficient] = [self._primal, *self._dual]
        primal, *duals = (np.vdot(a - b, (a - b) / s) for a, b, s in zip(one, other, steps, strict=True))
        counted = (d for d, block in zip(duals, self.blocks, strict=True) if comm.rank == 0 or not block.replicated)
        return global_sum(comm, np.array([primal, sum(counted)]))
