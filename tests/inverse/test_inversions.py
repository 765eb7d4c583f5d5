from mpi4py import MPI

import numpy as np
import pytest
import ufl
from inverse.pdes import functions, identity, lattice, points_of, poisson

import cem_fenicsx as cem
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.pde.equation import Trajectory

NOISE = 2e-4


def dipole(x):
    return np.sign(x[0] - 0.5)


def measured(points, source=dipole):
    fine = poisson(32, ("DG", 0), observations=points)
    fine.parameter.interpolate(source)
    return fine.solve(fine.parameter) + np.random.default_rng(0).normal(0, NOISE, fine.shape)


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("DG", 0)])
def test_a_source_of_either_sign_comes_back_from_zero(element):
    model = poisson(16, element, observations=lattice(8))
    result = cem.invert(model, measured(lattice(8)), noise=NOISE, prior=cem.TotalVariation(lower=-np.inf))
    inner = np.abs(points_of(result.parameter)[0] - 0.5) > 0.15
    assert result.converged and not result.warnings
    assert result.parameter.x.array[inner] == pytest.approx(dipole(points_of(result.parameter))[inner], abs=0.2)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.mpi
def test_a_linear_gaussian_problem_has_its_closed_form(dense):
    points, prior = lattice(12), cem.Matern(lower=-np.inf, mean=-0.2, deviation=1.0, length=0.3)
    data, alone = measured(points), poisson(10, comm=MPI.COMM_SELF, observations=points)
    field, rows = cem.Field(alone.parameter.function_space), alone.jacobian_columns(alone.parameter).T / NOISE
    (penalty,) = prior.regularisers(cem.Context(field, Transform("linear", 0.0), None))[0].penalties
    root = penalty.operator.matrix.convert("dense").getDenseArray()
    covariance = np.linalg.inv(rows.T @ rows + root.T @ root)
    mean = covariance @ (rows.T @ data[0] / NOISE - 0.2 * root.T @ root.sum(axis=1))
    model = poisson(10, observations=points)
    result = cem.invert(
        model, data, noise=NOISE, prior=prior, dense_jacobian=dense, uncertainty=True, solver=cem.Newton()
    )
    same = np.linalg.norm(points_of(result.parameter).T[:, None] - field.points, axis=2).argmin(axis=1)
    assert result.parameter.x.array == pytest.approx(mean[same], abs=2e-3)
    assert result.standard_deviation.x.array == pytest.approx(np.sqrt(covariance.diagonal())[same], rel=0.02)


def test_total_variation_needs_no_stored_jacobian(monkeypatch):
    model, data = poisson(12, observations=lattice(12)), measured(lattice(12))
    prior = cem.TotalVariation(weight=50.0, lower=-1.0, upper=2.0)
    dense = cem.invert(model, data, noise=NOISE, prior=prior)
    monkeypatch.delattr(Trajectory, "columns")
    free = cem.invert(model, data, noise=NOISE, prior=prior, dense_jacobian=False)
    assert free.converged and free.objective[-1] == pytest.approx(dense.objective[-1], rel=5e-3)
    assert min(model.comm.allgather(free.parameter.x.array.min())) == pytest.approx(-1.0, abs=1e-3)


@pytest.mark.mpi
def test_many_data_are_tested_by_products(monkeypatch):
    u, m = functions(4, ("P", 1, (2,)), ("P", 2))
    m.x.array[:], v, x = 2.0, ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(u.function_space.mesh)
    residual = (m * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.dot(u - x, v)) * ufl.dx
    model = cem.PDEModel(residual, u, m, observations=lattice(30, 0.0))
    monkeypatch.delattr(Trajectory, "columns")
    assert model.shape == (1, 1800) and cem.taylor_test(model, m) == pytest.approx(2, abs=0.1)
    right = Trajectory.adjoint
    monkeypatch.setattr(Trajectory, "adjoint", lambda self, weights: right(self, 1.01 * weights))
    with pytest.raises(cem.SolverError, match="transpose"):
        cem.taylor_test(model, m)


def test_a_linear_model_leaves_no_remainder(monkeypatch):
    model, right = poisson(4, observations=lattice(3)), Trajectory.columns
    assert np.isposinf(cem.taylor_test(model, model.parameter)).all()
    monkeypatch.setattr(Trajectory, "columns", lambda self: [1.000001 * own for own in right(self)])
    assert cem.taylor_test(model, model.parameter) == pytest.approx(1, abs=0.01)


@pytest.mark.mpi
def test_points_read_a_vector_component_by_component():
    model = identity(3, ("P", 1, (2,)), observations=lattice(3, 0.0))
    model.parameter.interpolate(lambda x: np.array([x[0], -2 * x[1]]))
    assert model.solve(model.parameter).reshape(-1, 2) == pytest.approx(lattice(3, 0.0) * [1, -2])


@pytest.mark.mpi("huber")
@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_a_robust_loss_withstands_gross_errors(loss):
    model, data = poisson(16, observations=lattice(8)), measured(lattice(8))
    data[0, ::13] += 100 * NOISE
    prior, noise = cem.TotalVariation(weight=500.0, lower=-3.0), cem.Noise(absolute=NOISE, model_error=0, loss=loss)
    robust, plain = (cem.invert(model, data, noise=given, prior=prior) for given in (noise, NOISE))
    inner = np.abs(points_of(model.parameter)[0] - 0.5) > 0.15
    assert robust.parameter.x.array[inner] == pytest.approx(dipole(points_of(model.parameter))[inner], abs=0.3)
    assert robust.converged and "of the 64 values" in robust.warnings[0] and not plain.converged


@pytest.mark.mpi
def test_regions_are_generalised_least_squares():
    points, halves = lattice(4), cem.Regions(lambda points: points[:, 0] > 0.5)
    model, data, columns = poisson(8, ("DG", 0), observations=points), measured(points), []
    for side in (-1, 1):
        model.parameter.interpolate(lambda x, side=side: dipole(x) == side)
        columns.append(model.solve(model.parameter)[0])
    model.parameter.x.array[:], errors = 0.0, 4 * NOISE**2 * (np.eye(16) + 0.5)
    covariance = np.linalg.inv(columns @ np.linalg.solve(errors, np.transpose(columns)))
    noise = cem.Noise(covariance=errors, model_error=0, loss="squares")
    result = cem.invert(model, data, noise=noise, parametrisation=halves)
    assert result.converged and result.parameter_covariance == pytest.approx(covariance, rel=1e-6)
    assert result.parameters == pytest.approx(covariance @ columns @ np.linalg.solve(errors, data[0]), rel=1e-3)
    assert result.standard_deviation.x.array == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.01)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.mpi
def test_a_field_beside_one_number(dense):
    """u = a + b, and b is observed too, which leaves it the variance of the noise."""
    u, a, b = functions(4, *[("P", 1)] * 3)
    model = cem.PDEModel(
        (u - a - b) * ufl.TestFunction(u.function_space) * ufl.dx, u, [a, b], observations=[u * ufl.dx, b * ufl.dx]
    )
    priors, few = [cem.Matern(lower=-9.0, deviation=1.0), None], [None, cem.Regions(lambda x: 0 * x[:, 0])]
    result = cem.invert(
        model, [1.0, -2.0], noise=0.01, prior=priors, parametrisation=few, uncertainty=True, dense_jacobian=dense
    )
    assert result.converged and result.parameters == pytest.approx([-2], abs=0.01)
    assert result.parameter_covariance == pytest.approx(1e-4, rel=0.02)


def test_settings_without_a_meaning_are_refused():
    model = identity(3, observations=lattice(3))
    model.parameter.x.array[:] = 1.0
    data, whole = np.full(model.shape, 1.1), cem.Regions(lambda points: 0 * points[:, 0])
    for settings, message in [
        ({"prior": cem.TotalVariation(susceptivity=(0.0, 1.0))}, "susceptivity is for"),
        ({"prior": cem.TotalVariation(outlines=True)}, "outlines are for"),
        ({"prior": cem.TotalVariation(lower=-1.0, unknown="contrast")}, "cannot be its contrast"),
        ({"prior": cem.Matern(), "parametrisation": whole}, "not both"),
        ({"prior": [None, None]}, "prior has 2 entries"),
        ({"solver": cem.Newton(), "parametrisation": whole}, "Levenberg"),
    ]:
        with pytest.raises(cem.InputError, match=message):
            cem.invert(model, data, noise=0.01, **settings)
    assert not cem.invert(model, data, noise=0.01, prior=cem.Auto()).warnings
    assert "not stated" in cem.invert(model, data, noise=cem.Noise()).warnings[0]
    assert "default upper bound" in cem.invert(model, 92 * data, noise=1.0).warnings[0]
    with pytest.raises(cem.InputError, match="no observations"):
        cem.invert(identity(3), data, noise=1.0)


@pytest.mark.mpi
def test_generalised_variation_leaves_a_ramp_the_uncertainty_of_a_fitted_plane():
    """A strong prior allows only planes, for which least squares give the variance."""
    points, model = lattice(5), identity(4, observations=lattice(5))
    prior = cem.TotalGeneralisedVariation(lower=-np.inf, weight=1e5)
    model.parameter.interpolate(lambda x: 1 + x[0])
    solver = cem.RIPGN(inner=cem.PDPS(iterations=40), stopping=cem.Stopping(iterations=1))
    result = cem.invert(model, 1 + points[:, 0], noise=0.1, prior=prior, solver=solver, uncertainty=True)
    rows, nodes = (np.insert(places, 0, 1.0, axis=1) for places in (points, points_of(model.parameter).T))
    variances = np.vecdot(nodes @ np.linalg.inv(rows.T @ rows / 0.1**2), nodes)
    assert result.standard_deviation.x.array == pytest.approx(np.sqrt(variances), rel=0.02)
