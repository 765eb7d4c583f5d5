"""Bertsekas's projected Newton method, for a smooth problem in which terms such as ∫|∇x|² couple the dofs.

No diagonal is like such a Hessian on a fine mesh. Its sparse part preconditions conjugate gradients instead, whose
products are differences of the gradient. An ℓ¹ distance is linear within an orthant, which joins the bounds of a step.
"""

from typing import cast

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.composite import ROUND_OFF, Composite, Course
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.quadratic import regulariser_model
from cem_fenicsx.runtime.petsc import factorise_with_best, solve_columns

# The share of x over which the gradient is differenced.
_DIFFERENCE = 1e-6
# This share of the first curvature keeps a preconditioner definite that is blind to constants.
_SHIFT = 1e-3
# Conjugate gradients end when the squared residual has fallen to this share, or else after so many steps.
_FORCING, _MOST_PRODUCTS = 1e-5, 200
_HALVINGS, _SUFFICIENT = 40, 1e-4


def minimise_by_projected_newton(problem: Composite, x: Array, course: Course) -> Array:
    """This rank's entries of the minimiser. Collective."""
    (weight, centre), history, bounds = problem.distance(), course.history, problem.bounds
    shift = _SHIFT / problem.steepest(x)[1] * problem.metric

    def objective(point: Array) -> float:
        return problem.value_with_penalties(problem.penalties, point) + problem.dot(weight, np.abs(point - centre))

    course.record(first := objective(x), problem.comm)
    while history.status is Status.RUNNING:
        value, smooth = history.objective[-1], problem.with_penalties(problem.penalties, x)[1]
        side = np.where(x != centre, np.sign(x - centre), -np.sign(smooth) * (np.abs(smooth) > weight))
        lower = np.where((weight > 0) & (side >= 0), np.maximum(bounds.lower, centre), bounds.lower)
        upper = np.where((weight > 0) & (side <= 0), np.minimum(bounds.upper, centre), bounds.upper)
        gradient = smooth + side * weight
        step = _step(problem, x, smooth, gradient, (lower, upper), shift)
        promised = -problem.dot(gradient, step)
        if promised <= max(course.tolerance**2 * (first - value), np.finfo(float).eps * abs(value)):
            history.status = Status.CONVERGED
            break
        for share in 0.5 ** np.arange(_HALVINGS):
            reached = objective(trial := np.clip(x + share * step, lower, upper))
            if reached < value - _SUFFICIENT * share * promised:
                x = trial
                course.record(reached, problem.comm)
                break
            if share * promised <= ROUND_OFF * max(abs(value), first - value):
                history.status = Status.CONVERGED if share > 0.01 else Status.STALLED
                break
        else:
            history.status = Status.STALLED
    return x


def _step(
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
    residual, (step, direction), last, squares = -gradient * free, np.zeros((2, len(x))), np.inf, []
    for _ in range(_MOST_PRODUCTS):
        preconditioned = solve_columns(ksp, residual[:, None])[:, 0]
        squares.append(problem.dot(residual, preconditioned))
        if not squares[-1] > _FORCING * squares[0]:
            break
        direction, last = preconditioned + squares[-1] / last * direction, squares[-1]
        length = _DIFFERENCE * max(problem.norm(x) / problem.norm(direction), 1.0)
        image = free * (problem.with_penalties(problem.penalties, x + length * direction)[1] - smooth) / length
        if not (curvature := problem.dot(direction, image)) > 0:
            step = step if len(squares) > 1 else direction
            break
        step, residual = step + last / curvature * direction, residual - last / curvature * image
    ksp.destroy()
    matrix.destroy()
    return np.where(free, step, jacobi - x)
