import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar

from cem_fenicsx.optim.functionals import AbsoluteDistance, Barrier, Box, GroupNorm, SquaredDistance, Tilted
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.subproblem import Subproblem

POINTWISE = [
    Box(-0.5, 1.5),
    Barrier(-0.5, 1.0, 3.0, 2.0),
    SquaredDistance(2.5, 0.3),
    AbsoluteDistance(0.7, -0.2),
    Tilted(AbsoluteDistance(0.7), np.array([0.4])),
]
values, steps = st.floats(-4, 4), st.floats(0.05, 5)


def argmin(function, low=-20.0, high=20.0):
    return minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": 1e-10}).x


def domain(functional):
    return (functional.lower, functional.upper) if isinstance(functional, Box) else (-20.0, 20.0)


@pytest.mark.parametrize("functional", POINTWISE, ids=lambda f: type(f).__name__)
@given(v=values, step=steps)
def test_prox_is_the_minimiser(functional, v, step):
    expected = argmin(lambda x: functional.value(np.array([x])) + (x - v) ** 2 / (2 * step), *domain(functional))
    assert functional.prox(np.array([v]), step)[0] == pytest.approx(expected, abs=1e-5)


@given(v=st.tuples(values, values), step=steps)
def test_group_prox_is_the_minimiser(v, step):
    norm, v = GroupNorm(2, 0.8), np.array(v)

    def objective(x):
        return norm.value(x) + np.sum((x - v) ** 2) / (2 * step)

    searched = minimize(objective, v + 0.1, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert objective(norm.prox(v.copy(), step)) <= searched.fun + 1e-10
    assert norm.prox(v.copy(), step) == pytest.approx(searched.x, abs=2e-3)


@pytest.mark.parametrize("functional", [*POINTWISE, GroupNorm(2, 0.8)], ids=lambda f: type(f).__name__)
@given(v=st.tuples(values, values), step=steps)
def test_moreau_identity_splits_a_point_into_a_point_and_its_subgradient(functional, v, step):
    v = np.array(v[: functional.group_size])
    x, y = functional.prox(v.copy(), step), functional.conjugate_prox(v / step, 1 / step)
    assert x + step * y == pytest.approx(v, abs=1e-10)
    for other in np.random.default_rng(0).uniform(-3, 3, (30, len(v))):
        assert functional.value(other) >= functional.value(x) + y @ (other - x) - 1e-9


@pytest.mark.parametrize("barrier", [None, Barrier(lower=0.0, lower_strength=3.0), Barrier(0.0, 1.0, 3.0, 2.0)])
@pytest.mark.parametrize("proximal", [0.0, 2.0])
@given(v=values, z=st.floats(-1, 2), step=steps)
def test_prox_of_bounds_barriers_and_proximal_term_together(barrier, proximal, v, z, step):
    def objective(x):
        soft = barrier.value(np.array([x])) if barrier else 0.0
        return soft + proximal * (x - z) ** 2 / 2 + (x - v) ** 2 / (2 * step)

    subproblem = Subproblem(Problem(None, bounds=Box(-1.0, 2.0), pointwise=barrier), None, np.array([z]), proximal)
    found = subproblem.prox(np.array([step]))(np.array([v]))
    assert found[0] == pytest.approx(argmin(objective, -1, 2), abs=1e-5)
