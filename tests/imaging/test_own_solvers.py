"""`pose` under SciPy's solver, on data from a finer mesh."""

from functools import cache

import numpy as np
import pytest
from scenes import PLASTIC, WATER, centre_of, distance, frame, nodes, tank
from scipy.optimize import least_squares

import cem_fenicsx as cem

ROD = (PLASTIC[0], 0.03, 0.4 * WATER)
REGIONS = cem.Regions(lambda points: np.linalg.norm(points - ROD[0], axis=1) < ROD[1])
model = cache(lambda: tank(0.018))
frames = cache(lambda: (frame(ROD), frame(seed=1)))


def solved(problem, **options):
    return problem.result(least_squares(problem.residual, problem.start, problem.jacobian, **options).x)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "settings", [{}, {"prior": cem.Matern()}, {"dense_jacobian": False}, {"parametrisation": REGIONS}]
)
def test_the_jacobian_is_the_derivative_and_has_its_transpose(settings):
    data, random = frames()[0].copy(), np.random.default_rng(0)
    data[0, 5] = np.nan
    problem = cem.pose(model(), data, frames()[1], **settings)
    x, step = problem.start + 0.05 * random.normal(size=len(problem.start)), random.normal(size=len(problem.start))
    jacobian, central = problem.jacobian(x), (problem.residual(x + 1e-6 * step) - problem.residual(x - 1e-6 * step))
    weights = random.normal(size=len(central))
    assert jacobian @ step == pytest.approx(central / 2e-6, abs=1e-4 * np.abs(central / 2e-6).max())
    assert weights @ (jacobian @ step) == pytest.approx(step @ (jacobian.T @ weights))


@pytest.mark.mpi
def test_scipy_finds_the_minimum_that_reconstruct_finds():
    settings = {"prior": cem.Matern(), "uncertainty": True}
    theirs = solved(cem.pose(model(), *frames(), **settings), ftol=1e-4)
    ours = cem.reconstruct(model(), *frames(), solver=cem.Newton(stopping=cem.Stopping(relative=1e-4)), **settings)
    assert theirs.converged and not theirs.warnings and theirs.objective[-1] == pytest.approx(ours.objective[-1], 1e-3)
    assert nodes(theirs)[1] == pytest.approx(nodes(ours)[1], rel=0.02)
    assert theirs.standard_deviation.x.array == pytest.approx(ours.standard_deviation.x.array, rel=0.05)


def test_scipy_fits_regions():
    result = solved(cem.pose(model(), *frames(), parametrisation=REGIONS))
    assert result.converged and result.parameters == pytest.approx([WATER, ROD[2]], rel=0.05)
    assert (np.sqrt(result.parameter_covariance.diagonal()) < 0.05 * result.parameters).all()


def test_a_result_is_judged():
    problem = cem.pose(model(), *frames())
    early = solved(problem, max_nfev=4)
    assert early.converged and not early.warnings and distance(centre_of(early, -1), ROD[0]) < ROD[1] / 2
    assert "let your solver go on" in problem.result(problem.start).status
    speckles = np.random.default_rng(0).normal(size=len(problem.start)) * (np.arange(len(problem.start)) % 2)
    assert any("as rough" in warning for warning in problem.result(problem.start + speckles).warnings)
    swapped = frames()[0][:, [1, 0, *range(2, 16)]]
    assert "not to be trusted" in solved(cem.pose(model(), swapped, frames()[1]), max_nfev=2).status


def test_start_and_outlines_keep_their_effect():
    first = cem.reconstruct(model(), *frames(), prior=cem.Matern())
    problem = cem.pose(model(), *frames(), prior=cem.Matern(outlines=True), start=first.conductivity)
    assert WATER * np.exp(problem.start[: len(problem.points)]) == pytest.approx(first.conductivity.x.array, rel=0.02)
    assert problem.result(problem.start).summary["prior"]["kind"] == "objects"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"prior": cem.TotalVariation()}, "sum of squares"),
        ({"prior": cem.Denoiser(abs)}, "sum of squares"),
        ({"solver": cem.Newton()}, "takes no solver"),
        ({"noise": cem.Noise(loss="absolute")}, "loss"),
        ({"uncertainty": True}, "needs a prior"),
    ],
)
def test_what_is_no_residual_is_refused(settings, words):
    with pytest.raises(cem.InputError, match=words):
        cem.pose(model(), *frames(), **settings)


def test_a_bad_x_is_named():
    problem = cem.pose(model(), *frames())
    for x, words in ((problem.start[1:], "x must be real numbers"), (problem.start * np.nan, "x must be finite")):
        for method in (problem.residual, problem.jacobian, problem.result):
            with pytest.raises(cem.InputError, match=words):
                method(x)
