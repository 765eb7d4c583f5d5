"""Primal-dual proximal splitting for the convex problem of one Gauss–Newton step."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.optim.functionals import Coefficient
from cem_fenicsx.optim.fused import FusedIteration
from cem_fenicsx.optim.subproblem import DataBlock, DualBlock, PenaltyBlock, SpectralDataBlock, Subproblem
from cem_fenicsx.runtime.parallel import global_sum

# δ, the margin in the step condition.
_MARGIN = 0.01
_OVER_RELAXATION = 1.8
_CHECK_EVERY = 20
# A solve that is not done after so many iterations goes on in sweeps, each of at least this length.
_LONG, _SWEEP = 160, 160
# The steps of a sweep relative to t, and the data's dual step in it relative to a penalty's.
_SWEEP_STEPS, _DATA_SHARE = (3.0, 1.0, 0.3, 0.06), 0.3
# Those under several penalties, whose values stay far above their least until the steps are shorter still.
_COUPLED_STEPS = (1.0, 0.2, 0.04, 0.008)
# Under several penalties a solve that has not descended yet may take so many times its iterations.
_OVERTIME = 8
# A sweep is dear, so it counts the caller's floor so many times.
_SWEEP_FLOORS = 4
# The step's first guess, and its range, as the share of its scale that an unknown moves in one iteration.
_FIRST_MOVE, _LEAST_MOVE, _MOST_MOVE = 0.03, 1e-3, 1e4


@dataclass
class Memory:
    """What one solve hands to the next: the penalties' duals, and the step relative to its first guess."""

    duals: list[Array | None] = field(default_factory=list)
    step_factor: float = 1.0


@dataclass(frozen=True, kw_only=True)
class PDPS:
    """The inner solver of `RIPGN`: primal-dual proximal splitting for the convex problem min G(x) + F(K x).

    With the primal steps T and the dual steps S, it repeats x ← prox_{TG}(x − T Kᵀy) and
    y ← prox_{SF*}(y + S K(2x − x_old)).

    Attributes:
        step: A fixed primal step t, in the unknown's units, gives the plain iteration. By default t follows from the
            problem's scales and adapts, long solves sweep it from long to short, and the iteration is over-relaxed.
        iterations: One solve takes at most this many iterations. Under several penalties it goes on, up to eight
            times as long, while it lies above its start.
        tolerance: A solve ends when its estimated distance from the least value is this share of the decrease so far.
            With 0 it takes all its iterations.
        balance: `"directions"` gives a dual step to each singular direction of the Jacobian and each row of a penalty,
            `"blocks"` one to the data and one to each penalty, as in the paper, and `"none"` one to all.
        warm_start: Whether a solve starts from the dual variables of the one before.

    Example:
        Solve each convex problem ten times as closely as usual:

        >>> solver = cem.RIPGN(inner=cem.PDPS(tolerance=0.002, iterations=5000))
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
        limit = _LONG if splitting.can_sweep and self.iterations >= _LONG + _SWEEP else None
        done, solved = self._settle(splitting, limit or self.iterations, floor)
        best = splitting.proposal
        if limit and not solved:
            best, done = self._sweep(splitting, done, floor)
        splitting.remember(memory)
        return best, done

    def _close_enough(self, gap: float, decrease: float, floor: float) -> bool:
        return gap <= self.tolerance * max(decrease, floor) and (decrease > 0 or -decrease < 0.1 * floor)

    def _settle(self, splitting: "Splitting", limit: int, floor: float) -> tuple[int, bool]:
        """Iterate while t adapts. Returns the number of iterations, and whether they met the tolerance."""
        done, decrease = 0, np.inf
        while done < limit:
            count = min(_CHECK_EVERY, limit - done)
            splitting.advance(count - 1)
            gap, done = splitting.checked_advance(), done + count
            doubled = (done // _CHECK_EVERY).bit_count() == 1
            # The decrease costs several iterations and changes slowly, so it is only evaluated when it may decide.
            if self.tolerance and (doubled or self._close_enough(gap, 1.2 * abs(decrease), floor)):
                decrease = splitting.subproblem.decrease(splitting.proposal)
                if self._close_enough(gap, decrease, floor):
                    return done, True
            if self.step is None and doubled:
                splitting.adapt()
        return done, False

    def _sweep(self, splitting: "Splitting", done: int, floor: float) -> tuple[Array, int]:
        """Sweep until that gains little. Returns the best point, and the number of all iterations."""
        best, most = splitting.proposal.copy(), splitting.subproblem.decrease(splitting.proposal)
        limit, utmost = self.iterations, self.iterations * (_OVERTIME if splitting.coupled else 1)
        while done < limit:
            count = max(_SWEEP, done // 2)
            count = count if done + count + _SWEEP <= limit else limit - done
            splitting.sweep(count, (self.iterations / limit) ** 2)
            decrease, done = splitting.subproblem.decrease(splitting.proposal), done + count
            # A sweep closes about three quarters of the gap.
            gap = abs(decrease - most) / 3
            if decrease > most:
                best, most = splitting.proposal.copy(), decrease
            if done == limit and most < -floor:
                # A point above the start would stall the caller. It is too rough, which shorter steps mend.
                limit = min(2 * limit, utmost)
            if self.tolerance and self._close_enough(gap, most, _SWEEP_FLOORS * floor):
                break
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
        data: DualBlock
        if balance == "directions" and problem.is_least_squares:
            data = SpectralDataBlock(subproblem, self.metric, self.t)
        else:
            data = DataBlock(subproblem, jacobian.squared_norm(self.metric))
        self.blocks, self.coupled = [data, *penalties], len(penalties) > 1
        self.can_sweep = step is None and not curvature and isinstance(data, SpectralDataBlock)
        if balance == "none":
            # ‖K‖² is at most the sum over the blocks, and near the largest of them when their scales differ.
            shared = len(self.blocks) / sum(1.0 / block.weights for block in self.blocks)
            for block in self.blocks:
                block.weights = shared
        self.proposal, self._shares = self.x, np.ones(len(self.blocks))
        self.fused = FusedIteration.of(subproblem, self.blocks, self.over_relaxation)
        if self.fused:
            self.x, self.proposal = self.fused.x, self.fused.proposal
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
        budget = (1 - _MARGIN) / (self.t * self._shares.sum())
        self._dual = [budget * share * block.weights for share, block in zip(self._shares, self.blocks, strict=True)]
        self._prox = self.subproblem.prox(self._primal)
        if self.fused:
            self.fused.set_steps(self._primal, self._dual)

    def _iterate(self) -> None:
        moved = self.blocks[0].adjoint(self.x)
        for block in self.blocks[1:]:
            moved += block.adjoint(self.x)
        moved *= self._primal
        self.proposal = self._prox(np.subtract(self.x, moved, out=moved)).copy()
        change = self.proposal - self.x
        ahead = self.proposal + change
        for block, steps in zip(self.blocks, self._dual, strict=True):
            dual = block.ascend(ahead, steps)
            if self.over_relaxation != 1.0:
                dual -= block.dual
                dual *= self.over_relaxation
                dual += block.dual
            block.dual = dual
        self.x = self.proposal if self.over_relaxation == 1.0 else self.x + self.over_relaxation * change

    def advance(self, iterations: int) -> None:
        """Iterate so many times."""
        if self.fused:
            self.fused.advance(iterations)
            return
        for _ in range(iterations):
            self._iterate()

    def checked_advance(self) -> float:
        """Iterate once, and estimate the gap as the residual times the distance travelled."""
        before = self._snapshot()
        self.advance(1)
        residual, travelled = self._squares_from(before).sum(), self._squares_from(self._start).sum()
        return float(np.sqrt(residual * travelled)) / self.over_relaxation

    def adapt(self) -> None:
        """Move t towards the value at which the primal and dual variables travel equally far."""
        primal, dual = self._squares_from(self._mark)
        self._mark = self._snapshot()
        if primal > 0 and dual > 0:
            move = _FIRST_MOVE * self.t / self._guess * np.clip((primal / dual) ** 0.25, 0.3, 3.0)
            self.t = min(np.clip(move, _LEAST_MOVE, _MOST_MOVE) / _FIRST_MOVE * self._guess, self._longest)
            self.set_steps()

    def sweep(self, iterations: int, shortening: float = 1.0) -> None:
        """Iterate with steps that fall from long to short, and then restore t.

        No one step suits a fine mesh: long ones move whole plateaus, and short ones flatten them. The data settle
        sooner than the penalties, whose duals cross one cell an iteration, and so get less of the step condition.
        """
        adapted, self._shares[0] = self.t, _DATA_SHARE
        middle = np.clip(self._guess, adapted / 3, 3 * adapted)
        for part, factor in enumerate(_COUPLED_STEPS if self.coupled else _SWEEP_STEPS):
            self.t = shortening * factor * middle
            self.set_steps()
            self.advance((iterations + part) // len(_SWEEP_STEPS))
        self.t = adapted

    def remember(self, memory: Memory) -> None:
        """Store what a next solve can start from."""
        memory.duals, memory.step_factor = [block.dual for block in self.blocks[1:]], self.t / self._guess

    def _snapshot(self) -> list[Array]:
        return [self.x.copy(), *(block.dual.copy() for block in self.blocks)]

    def _squares_from(self, snapshot: list[Array]) -> Array:
        """The squared primal and dual distances from an earlier point, in the metric of the steps."""
        comm, now = self.subproblem.comm, [self.x, *(block.dual for block in self.blocks)]
        steps: list[Coefficient] = [self._primal, *self._dual]
        primal, *duals = (np.vdot(way, way / s) for way, s in zip(map(np.subtract, now, snapshot), steps, strict=True))
        counted = (d for d, block in zip(duals, self.blocks, strict=True) if comm.rank == 0 or not block.replicated)
        return global_sum(comm, np.array([primal, sum(counted)]))
