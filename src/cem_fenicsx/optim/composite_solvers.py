"""The minimisers of a `Composite`: L-BFGS, projected Newton and FISTA."""

from itertools import count
from typing import cast

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.composite import ROUND_OFF, Composite, Descent
from cem_fenicsx.optim.hessian import conjugate_gradients, regulariser_model
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.subproblem import PenaltyBlock
from cem_fenicsx.runtime.parallel import global_sum
from cem_fenicsx.runtime.petsc import factorise_with_best, solve_columns

_PREFIX = "minimise_"
# The pairs that L-BFGS remembers.
_MEMORY = 20
# In units of the first step's gain, no objective with a minimum falls so far.
_ENDLESS = 1e30
# The gradient of an entry that a bound holds is cut to this share, which leaves TAO only its sign. L-BFGS then learns
# the Hessian of the free entries, and not the whole one, and takes a third of the steps.
_HELD = 1e-20
_OUT_OF_RANGE, _NO_LIMIT = 63, 2**30


class _Scaled:
    """The problem in variables z, in which the first gradient and the curvature along it are 1.

    Under an ℓ¹ distance z holds the positive and then the negative part of x − centre, in which that is linear.
    """

    def __init__(self, problem: Composite, x: Array) -> None:
        self.problem, self.split = problem, bool(problem.pointwise.terms)
        self._weight, self._centre = problem.distance()
        lower, upper = problem.bounds.lower - self._centre, problem.bounds.upper - self._centre
        pairs = [(lower, -upper), (upper, -lower), (x - self._centre, self._centre - x)]
        ends = [np.maximum(np.concatenate(pair), 0.0) if self.split else pair[0] for pair in pairs]
        self.units, self.gain, length = np.ones_like(ends[0]), 1.0, problem.steepest(x)[1]
        metric, gradient = np.resize(problem.metric, len(self.units)), self.evaluate(ends[2])[1]
        gradient[np.where(gradient > 0, ends[2] <= ends[0], ends[2] >= ends[1])] = 0.0
        self.slope = np.sqrt(problem.dot(gradient, gradient / metric))
        if self.slope:
            self.units, self.gain = length * self.slope / np.sqrt(metric), length * self.slope**2
        self.lower, self.upper, self.start = (values / self.units for values in ends)

    def point(self, z: Array) -> Array:
        """x."""
        parts = (self.units * z).reshape(1 + self.split, -1)
        return self._centre + parts[0] - parts[1:].sum(axis=0)

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        value, gradient = self.problem.with_penalties((), self.point(z))
        if self.split:
            value += self.problem.dot(np.tile(self._weight, 2), self.units * z)
            gradient = np.concatenate([self._weight + gradient, self._weight - gradient])
        return value / self.gain, gradient * self.units / self.gain


def minimise_by_tao(problem: Composite, x: Array, descent: Descent) -> Array:
    """This rank's entries of the minimiser of a problem without penalties, by TAO's L-BFGS. Collective.

    It works in variables whose Euclidean norm is the problem's own. The gradient is then that of the function space,
    and the iterations do not grow with the mesh.
    """
    scaled, comm, history = _Scaled(problem, x), problem.comm, descent.history
    z, lower, upper = (PETSc.Vec().createWithArray(a, comm=comm) for a in (scaled.start, scaled.lower, scaled.upper))
    best, tao = scaled.start.copy(), PETSc.TAO().create(comm)

    def evaluate(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, slope = scaled.evaluate(at := point.array_r)
        held = np.where(slope > 0, at <= scaled.lower, at >= scaled.upper)
        gradient.array[:] = np.where(held, _HELD * slope, slope)
        return value

    def test(_: PETSc.TAO) -> None:
        iteration, value, slope = tao.getSolutionStatus()[:3]
        if not iteration or value * scaled.gain < history.objective[-1]:
            best[:] = z.array_r
            descent.record(value * scaled.gain, comm)
        if slope <= descent.tolerance or slope**2 <= np.finfo(float).eps * abs(value):
            history.status = Status.CONVERGED
        elif value - history.objective[0] / scaled.gain < -_ENDLESS:
            history.status = Status.DIVERGED
        elif iteration >= descent.limits.iterations:
            history.status = Status.ITERATIONS
        if history.status is not Status.RUNNING:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    tao.setOptionsPrefix(_PREFIX)
    tao.setObjectiveGradient(evaluate, z.duplicate())
    tao.setVariableBounds(lower, upper)
    _configure(tao)
    tao.setConvergenceTest(test)
    try:
        try:
            tao.solve(z)
        except PETSc.Error as error:
            # The line search raises this where the objective is linear without end, or lost in round-off.
            if error.ierr != _OUT_OF_RANGE:
                raise
    finally:
        tao.destroy()
    # Scaling rounds, and what rests on a bound is to equal it.
    found, bounds = scaled.point(best), problem.bounds
    for bound in (bounds.lower, bounds.upper):
        found = np.where(np.isclose(found, bound, rtol=1e-14, atol=0.0), bound, found)
    found = bounds.prox(found)
    if history.status is Status.RUNNING:
        # The line search has failed. That is convergence if the steepest descent, too, has nothing left to gain.
        value, left = history.objective[-1], _Scaled(problem, found)
        least = max(ROUND_OFF * abs(value), descent.tolerance / 100 * (history.objective[0] - value))
        history.status = Status.CONVERGED if not left.slope or left.gain <= least else Status.STALLED
    return found


def _configure(tao: PETSc.TAO) -> None:
    tao.setType("bqnls")
    # TAO's own rules would end the solve before the test of `minimise_by_tao` does.
    tao.setTolerances(0.0, 0.0, 0.0)
    tao.setMaximumIterations(_NO_LIMIT)
    tao.setMaximumFunctionEvaluations(_NO_LIMIT)
    # A diagonal that is learned from the steps would depend on the mesh, and so would a margin around the bounds.
    defaults = {"tao_bqnls_mat_lmvm_hist_size": _MEMORY, "tao_bqnls_mat_lmvm_scale_type": "scalar"}
    defaults["tao_bnk_as_type"] = "none"
    options = PETSc.Options(_PREFIX)
    unset = [name for name in defaults if not options.hasName(name)]
    for name in unset:
        options[name] = defaults[name]
    tao.setFromOptions()
    for name in unset:
        del options[name]


# The share of x over which the gradient is differenced.
_DIFFERENCE = 1e-6
# This share of the first curvature keeps a preconditioner definite that is blind to constants.
_SHIFT = 1e-3
# Conjugate gradients end when the squared residual has fallen to this share, or else after so many steps.
_FORCING, _MOST_PRODUCTS = 1e-5, 200
_NEWTON_HALVINGS, _SUFFICIENT = 40, 1e-4


def minimise_by_projected_newton(problem: Composite, x: Array, descent: Descent) -> Array:
    """This rank's entries of the minimiser, by Bertsekas's projected Newton method. Collective.

    It is for smooth terms that couple the dofs, such as ∫|∇x|², whose Hessian no diagonal is like on a fine mesh. Its
    sparse part preconditions conjugate gradients instead, whose products are differences of the gradient. An ℓ¹
    distance is linear within an orthant, which joins the bounds of a step.
    """
    (weight, centre), history, bounds = problem.distance(), descent.history, problem.bounds
    shift = _SHIFT / problem.steepest(x)[1] * problem.metric

    def objective(point: Array) -> float:
        return problem.value_with_penalties(problem.penalties, point) + problem.dot(weight, np.abs(point - centre))

    descent.record(first := objective(x), problem.comm)
    while history.status is Status.RUNNING:
        value, smooth = history.objective[-1], problem.with_penalties(problem.penalties, x)[1]
        side = np.where(x != centre, np.sign(x - centre), -np.sign(smooth) * (np.abs(smooth) > weight))
        lower = np.where((weight > 0) & (side >= 0), np.maximum(bounds.lower, centre), bounds.lower)
        upper = np.where((weight > 0) & (side <= 0), np.minimum(bounds.upper, centre), bounds.upper)
        gradient = smooth + side * weight
        step = _newton_step(problem, x, smooth, gradient, (lower, upper), shift)
        promised = -problem.dot(gradient, step)
        if promised <= max(descent.tolerance**2 * (first - value), np.finfo(float).eps * abs(value)):
            history.status = Status.CONVERGED
            break
        for share in 0.5 ** np.arange(_NEWTON_HALVINGS):
            reached = objective(trial := np.clip(x + share * step, lower, upper))
            if reached < value - _SUFFICIENT * share * promised:
                x = trial
                descent.record(reached, problem.comm)
                break
            if share * promised <= ROUND_OFF * max(abs(value), first - value):
                history.status = Status.CONVERGED if share > 0.01 else Status.STALLED
                break
        else:
            history.status = Status.STALLED
    return x


def _newton_step(
    problem: Composite, x: Array, smooth: Array, gradient: Array, ends: tuple[Array, Array], shift: Array
) -> Array:
    """Entries that a Jacobi step would take to a bound go there, and the others take Newton's step."""
    terms = problem.stiffness() if problem.stiffness else []
    matrix, *others = terms + ([regulariser_model(cast(Problem, problem), x)[1]] if problem.penalties else [])
    for other in others:
        matrix.axpy(1.0, other)
    diagonal, mask = matrix.getDiagonal(), matrix.createVecLeft()
    diagonal.array[:] = np.abs(diagonal.array_r) + shift
    jacobi = np.clip(x - gradient / diagonal.array_r, *ends)
    free = (ends[0] < jacobi) & (jacobi < ends[1])
    mask.array[:] = free
    matrix.diagonalScale(mask, mask)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(diagonal)
    ksp = PETSc.KSP().create(problem.comm)
    ksp.setOperators(matrix)
    factorise_with_best(ksp, symmetric=True)

    def precondition(residual: Array) -> Array:
        return solve_columns(ksp, residual[:, None])[:, 0]

    def times(direction: Array) -> Array:
        length = _DIFFERENCE * max(problem.norm(x) / problem.norm(direction), 1.0)
        return free * (problem.with_penalties(problem.penalties, x + length * direction)[1] - smooth) / length

    # This step stands if the curvature along it is not positive.
    step = precondition(-gradient * free)
    for iterate in conjugate_gradients(problem.comm, times, precondition, -gradient * free, _MOST_PRODUCTS):
        step = iterate.solution
        if not iterate.left > _FORCING:
            break
    ksp.destroy()
    matrix.destroy()
    return np.where(free, step, jacobi - x)


# The iterations over which the gain is measured, and the dual iterations between two looks at the gap.
_WINDOW, _CHECK_EVERY = 10, 10
_MOST_DUAL_ITERATIONS = 300
# A step grows by this factor while it succeeds, and is halved at most so many times in a row.
_GROWTH, _FISTA_HALVINGS = 1.1, 60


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


def minimise_by_proximal_gradients(problem: Composite, x: Array, descent: Descent) -> Array:
    """This rank's entries of the minimiser under any convex terms, by FISTA. Collective.

    The momentum starts anew whenever the objective would rise. The iterations do not depend on the mesh, though the
    cheap ones within the prox do.
    """
    prox, history, length = _Prox(problem), descent.history, problem.steepest(x)[1]
    smooth = [penalty for penalty in problem.penalties if problem.is_smooth(penalty)]
    least = first = problem.with_penalties(smooth, x)[0] + prox.value(x)
    descent.record(first, problem.comm)
    y, momentum, floor, values = x, 1.0, 0.0, [first]
    while history.status is Status.RUNNING:
        value, gradient = problem.with_penalties(smooth, y)
        if not np.isfinite(value):
            y, momentum = x, 1.0
            continue
        for _ in range(_FISTA_HALVINGS):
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
        descent.record(least, problem.comm)
        floor = descent.tolerance * max(abs(least), descent.tolerance * abs(first))
        if len(values) > _WINDOW and np.ptp(values[-_WINDOW - 1 :]) <= floor and gap <= _WINDOW * floor:
            history.status = Status.CONVERGED
    return x
