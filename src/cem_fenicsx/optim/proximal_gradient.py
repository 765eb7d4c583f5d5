"""Accelerated proximal gradients (FISTA) for a smooth function plus exact total variation, or any convex terms."""

from itertools import count

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.blocks import PenaltyBlock
from cem_fenicsx.optim.composite import Composite, Course
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.runtime.parallel import global_sum

# The iterations over which the gain is measured, and the dual iterations between two looks at the gap.
_WINDOW, _CHECK_EVERY = 10, 10
_MOST_DUAL_ITERATIONS = 300
# A step grows by this factor while it succeeds, and is halved at most so many times in a row.
_GROWTH, _HALVINGS = 1.1, 60


class _Prox:
    """The prox of all nonsmooth terms in the metric. It maximises the dual, again by FISTA, from the last solution."""

    def __init__(self, problem: Composite) -> None:
        self._problem, self.penalties = problem, [p for p in problem.penalties if not problem.is_smooth(p)]
        blocks = [PenaltyBlock(penalty, 1 / problem.metric, None, by_row=True) for penalty in self.penalties]
        self._weights, self._duals = [b.weights / len(blocks) for b in blocks], [b.dual for b in blocks]

    def value(self, x: Array) -> float:
        """The sum of those terms."""
        share = sum(penalty.functional.value(penalty.operator.apply(x)) for penalty in self.penalties)
        return float(global_sum(self._problem.comm, share + self._problem.pointwise.value(x)))

    def __call__(self, y: Array, gradient: Array, length: float, floor: float) -> tuple[Array, float]:
        """The step from y, and its duality gap, which is to be less than the step's gain or than `floor`."""
        problem, steps, ahead = self._problem, length / self._problem.metric, self._duals
        dual_steps = [weights / length for weights in self._weights]

        def primal(duals: list[Array]) -> Array:
            force = gradient + sum(p.operator.adjoint(dual, y) for p, dual in zip(self.penalties, duals, strict=True))
            return problem.bounds.prox(problem.pointwise.prox(y - steps * force, steps))

        for k in count(1):
            x, last = primal(ahead), self._duals
            parts = list(zip(self.penalties, ahead, dual_steps, strict=True))
            moved = [dual + step * p.operator.apply(x) for p, dual, step in parts]
            self._duals = [p.functional.conjugate_prox(v.copy(), s) for (p, _, s), v in zip(parts, moved, strict=True)]
            ahead = [new + (k - 1) / (k + 2) * (new - old) for new, old in zip(self._duals, last, strict=True)]
            if parts and k % _CHECK_EVERY:
                continue
            x, share = primal(self._duals), 0.0
            for (p, _, step), v, dual in zip(parts, moved, self._duals, strict=True):
                # The dual is a subgradient at this point, which gives the value of the conjugate.
                touching, image = (v - dual) / step, p.operator.apply(x)
                share += p.functional.value(image) - p.functional.value(touching) - float(dual @ (image - touching))
            gap = float(global_sum(problem.comm, share))
            if gap <= max(problem.norm(x - y) ** 2 / (2 * length), floor) or k >= _MOST_DUAL_ITERATIONS:
                return x, gap
        raise AssertionError


def minimise_by_proximal_gradients(problem: Composite, x: Array, course: Course) -> Array:
    """This rank's entries of the minimiser. Collective.

    The momentum starts anew whenever the objective would rise. The iterations do not depend on the mesh, though the
    cheap ones within the prox do.
    """
    prox, history, length = _Prox(problem), course.history, problem.steepest(x)[1]
    smooth = [penalty for penalty in problem.penalties if problem.is_smooth(penalty)]
    least = first = problem.with_penalties(smooth, x)[0] + prox.value(x)
    course.record(first, problem.comm)
    y, momentum, floor, values = x, 1.0, 0.0, [first]
    while history.status is Status.RUNNING:
        value, gradient = problem.with_penalties(smooth, y)
        if not np.isfinite(value):
            y, momentum = x, 1.0
            continue
        for _ in range(_HALVINGS):
            trial, gap = prox(y, gradient, length, floor)
            reached, step = problem.value_with_penalties(smooth, trial), trial - y
            model = value + problem.dot(gradient, step) + problem.norm(step) ** 2 / (2 * length)
            if reached <= model + 1e-13 * abs(value):
                break
            length /= 2
        else:
            history.status = Status.STALLED
            break
        if (reached := reached + prox.value(trial)) < least + gap:
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            y = problem.bounds.prox(trial + (momentum - 1) / following * (trial - x))
            x, least, momentum = trial, reached, following
        else:
            y, momentum = x, 1.0
        length *= _GROWTH
        values.append(least)
        course.record(least, problem.comm)
        floor = course.tolerance * max(abs(least), course.tolerance * abs(first))
        if len(values) > _WINDOW and np.ptp(values[-_WINDOW - 1 :]) <= floor and gap <= _WINDOW * floor:
            history.status = Status.CONVERGED
    return x
