"""TAO's L-BFGS for a smooth problem within bounds, in variables whose Euclidean norm is the problem's own.

The gradient is then that of the function space, and the iterations do not grow with the mesh.
"""

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.composite import ROUND_OFF, Composite, Course
from cem_fenicsx.optim.outer import Status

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


def minimise_by_tao(problem: Composite, x: Array, course: Course) -> Array:
    """This rank's entries of the minimiser of a problem without penalties. Collective."""
    scaled, comm, history = _Scaled(problem, x), problem.comm, course.history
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
            course.record(value * scaled.gain, comm)
        if slope <= course.tolerance or slope**2 <= np.finfo(float).eps * abs(value):
            history.status = Status.CONVERGED
        elif value - history.objective[0] / scaled.gain < -_ENDLESS:
            history.status = Status.DIVERGED
        elif iteration >= course.limits.iterations:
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
        least = max(ROUND_OFF * abs(value), course.tolerance / 100 * (history.objective[0] - value))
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
