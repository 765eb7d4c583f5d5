"""The solvers on a small nonlinear problem that has nothing to do with EIT."""

from mpi4py import MPI
from petsc4py import PETSc

import cvxpy
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import least_squares

import cem_fenicsx as cem
from cem_fenicsx.optim.functionals import AbsoluteDistance, Box, GroupNorm, SquaredDistance
from cem_fenicsx.optim.jacobians import DenseJacobian, FreeJacobian
from cem_fenicsx.optim.maps import MatrixMap, sparse_matrix
from cem_fenicsx.optim.outer import Status
from cem_fenicsx.optim.problem import Linearisation, Penalty, Problem
from cem_fenicsx.optim.subproblem import Subproblem

SELF, SIDE = MPI.COMM_SELF, 7
RANDOM = np.random.default_rng(1)
MIXING = RANDOM.standard_normal((20, SIDE**2)) * np.geomspace(10, 0.1, 20)[:, None]
TRUTH = np.where(np.add.outer(np.arange(SIDE), np.arange(SIDE)) > 6, 0.9, 0.1).ravel()
DATA = MIXING @ np.exp(TRUTH) + 0.1 * RANDOM.standard_normal(20)
STEP, LESS = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE)), sparse.eye_array(SIDE - 1, SIDE)
GRADIENT = sparse.vstack([sparse.kron(STEP, LESS), sparse.kron(LESS, STEP)], format="csr")
TIGHT = cem.Stopping(relative=1e-9, absolute=1e-9, iterations=300)


class Exponential:
    def __init__(self, dense=True):
        self.dense = dense

    def residual(self, x):
        return MIXING @ np.exp(x.array_r) - DATA

    def linearise(self, x):
        jacobian = DenseJacobian(SELF, np.ascontiguousarray((MIXING * np.exp(x.array_r)).T))
        free = FreeJacobian(SELF, len(DATA), jacobian.apply, jacobian.adjoint)
        return Linearisation(self.residual(x), jacobian if self.dense else free)


def start():
    return PETSc.Vec().createWithArray(np.full(SIDE**2, 0.4), comm=SELF)


def penalty(functional):
    return [Penalty(functional, MatrixMap(sparse_matrix(SELF, GRADIENT.copy(), SIDE**2)))]


def tv_problem(dense=True, **more):
    return Problem(Exponential(dense), penalty(GroupNorm(2, 2.0)), Box(0.15, 0.8), **more)


@pytest.mark.parametrize(
    ("inner", "dense", "absolute"),
    [
        (cem.PDPS(tolerance=0.0, iterations=3000), True, False),
        (cem.PDPS(tolerance=0.0, iterations=3000), False, False),
        (cem.PDPS(tolerance=0.0, iterations=20000), True, True),
        (cem.PDPS(step=3e-3, tolerance=0.0, iterations=30000, balance="blocks"), True, False),
        (cem.PDPS(step=3e-3, tolerance=0.0, iterations=60000, balance="none"), True, False),
    ],
    ids=["directions", "matrix-free", "absolute", "blocks", "none"],
)
def test_pdps_reaches_the_optimum_of_a_conic_solver(inner, dense, absolute):
    problem, z = tv_problem(dense, data_term=AbsoluteDistance() if absolute else SquaredDistance()), start()
    subproblem = Subproblem(problem, problem.operator.linearise(z), z.array.copy())
    x = cvxpy.Variable(SIDE**2)
    residual = subproblem.linearisation.residual + (MIXING * np.exp(0.4)) @ (x - 0.4)
    variation = cvxpy.sum(cvxpy.norm(cvxpy.reshape(GRADIENT @ x, (2, -1), order="C"), axis=0))
    misfit = cvxpy.norm1(residual) if absolute else cvxpy.sum_squares(residual) / 2
    optimum = cvxpy.Problem(cvxpy.Minimize(misfit + 2 * variation), [x >= 0.15, x <= 0.8]).solve(cvxpy.CLARABEL)
    found, _ = inner.solve(subproblem)
    assert (found.min(), found.max()) == (0.15, 0.8)
    assert subproblem.value(found) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(
    "solver",
    [
        cem.Newton(stopping=TIGHT),
        cem.RIPGN(stopping=TIGHT),
        cem.RIPGN(relaxation=0.75, stopping=TIGHT),
        cem.RIPGN(relaxation="descent", proximal=0.1, stopping=TIGHT),
        cem.RIPGN(relaxation="bound", proximal=5.0, stopping=cem.Stopping(relative=1e-9, absolute=0, iterations=3000)),
    ],
    ids=["newton", "search", "fixed", "descent", "bound"],
)
def test_smooth_problem_has_the_minimiser_that_scipy_finds(solver):
    expected = least_squares(lambda x: np.append(MIXING @ np.exp(x) - DATA, 2 * GRADIENT @ x), start().array.copy())
    state = solver.solve(Problem(Exponential(), penalty(SquaredDistance(4.0))), start())
    assert state.status is Status.CONVERGED
    assert state.objective[-1] == pytest.approx(expected.cost, rel=1e-5)
    assert state.x.array == pytest.approx(expected.x, abs=5e-3)


def test_ripgn_and_nl_pdps_agree_on_total_variation():
    relaxed = cem.RIPGN(stopping=TIGHT).solve(tv_problem(), start())
    direct = cem.NLPDPS().solve(tv_problem(), start())
    assert (np.diff(relaxed.objective) <= 0).all()
    assert direct.objective[-1] == pytest.approx(relaxed.objective[-1], rel=1e-3)
    assert direct.x.array == pytest.approx(relaxed.x.array, abs=0.02)


def test_stagnation_rule_computes_ten_iterates_and_discards_two():
    seen = []
    solver = cem.RIPGN.as_in_paper(0.9, step=3e-3, iterations=2000)
    state = solver.solve(tv_problem(), start(), lambda state: seen.append(len(state.objective)))
    assert (state.status, len(seen), len(state.objective)) == (Status.CONVERGED, 10, 9)
    assert tv_problem().objective(state.x) == state.objective[-1]


def test_progress_tells_the_linearised_objective_of_a_step():
    seen, z = [], start().array.copy()
    solver = cem.RIPGN(relaxation=1.0, stopping=cem.Stopping(iterations=1))
    x = solver.solve(tv_problem(), start(), lambda state: seen.append(state.subproblem_objective)).x.array
    misfit = MIXING @ (np.exp(z) * (1 + x - z)) - DATA
    assert seen == [pytest.approx(misfit @ misfit / 2 + tv_problem().regulariser(SELF, x))]


def test_iteration_limit_gives_a_status_with_advice():
    state = cem.RIPGN(stopping=cem.Stopping(iterations=1)).solve(tv_problem(), start())
    assert state.status is Status.ITERATIONS and "raise it" in state.status


def test_newton_refuses_a_nonsmooth_problem():
    with pytest.raises(cem.InputError, match="not smooth"):
        cem.Newton().solve(tv_problem(), start())
