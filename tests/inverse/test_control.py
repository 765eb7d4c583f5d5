import numpy as np
import pytest
import ufl
from dolfinx import fem
from inverse.pdes import functions, identity, integral, points_of, poisson, wall

import cem_fenicsx as cem

LEAST = 2 * np.pi**2


def mode(function):
    x = ufl.SpatialCoordinate(function.function_space.mesh)
    return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])


def constant(model, value):
    return fem.Constant(model.state.function_space.mesh, float(value))


def tracking(model, alpha, target=None):
    u, m = model.state, model.parameter
    return ((u - (mode(u) if target is None else target)) ** 2 + constant(model, alpha) * m**2) / 2 * ufl.dx(degree=4)


def corner(model):
    x = ufl.SpatialCoordinate(model.state.function_space.mesh)
    return x[0] ** 2 * (x[1] - 0.3)


@pytest.mark.mpi("element1")
@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("DG", 0)])
def test_control_converges_to_the_closed_form(element):
    errors = []
    for cells in (8, 16):
        model = poisson(cells, element)
        result = cem.minimise(tracking(model, 1e-3), model)
        exact = LEAST / (1 + 1e-3 * LEAST**2) * mode(model.state)
        errors.append(np.sqrt(integral((result.parameter - exact) ** 2 * ufl.dx(degree=4))))
        assert result.converged and not model.parameter.x.array.any()
    assert errors[1] < (0.6 if element[1] == 0 else 0.3) * errors[0] and errors[1] < 0.5


@pytest.mark.parametrize("kind", ["bounded", "sparse", "gradient", "matern"])
def test_iterations_do_not_grow_with_the_mesh(kind):
    counts = []
    for cells in (12, 48):
        model = poisson(cells)
        objective, m = tracking(model, 1e-4, corner(model)), model.parameter
        extra = {"sparse": 1e-3 * abs(m), "gradient": 1e-5 * ufl.grad(m) ** 2}
        objective += extra[kind] * ufl.dx if kind in extra else 0
        prior = cem.Matern(deviation=100.0, length=0.3) if kind == "matern" else None
        result = cem.minimise(objective, model, upper=4.0 if kind in ("bounded", "sparse") else None, prior=prior)
        assert result.converged
        counts.append(len(result.objective))
    assert counts[1] <= 1.3 * counts[0] + 2


@pytest.mark.mpi
def test_sparse_bounded_control_is_the_shrunk_adjoint():
    """The target is made so that the adjoint is p = −s, for the first mode s. Then m = clip((s − β)₊ / α)."""
    fine = poisson(32)
    x, y = points_of(fine.parameter)
    exact = np.clip((np.sin(np.pi * x) * np.sin(np.pi * y) - 0.3) / 0.1, 0, 5)
    fine.parameter.x.array[:] = exact
    fine.solve(fine.parameter)
    target, fine.parameter.x.array[:] = fine.state.copy() + LEAST * mode(fine.state), -1.0
    result = cem.minimise(tracking(fine, 0.1, target) + 0.3 * abs(fine.parameter) * ufl.dx, fine, lower=-5, upper=5)
    found, size = result.parameter.x.array, np.sin(np.pi * x) * np.sin(np.pi * y)
    assert result.converged and found == pytest.approx(exact, abs=0.2)
    assert (found[size < 0.25] == 0).all() and (found[size > 0.85] == 5).all()
    assert result.objective[-1] == min(result.objective)


@pytest.mark.mpi("0.5")
@pytest.mark.parametrize("upper", [None, 0.5])
def test_total_variation_shrinks_a_step_by_its_weight(upper):
    """Each half of ½ ∫ (m − step)² + α TV(m) moves inwards by α over its area."""
    model = identity(8, ("DG", 0))
    step = model.state.copy()
    step.interpolate(lambda x: np.sign(x[0] - 0.5))
    result = cem.minimise(tracking(model, 0.0, step), model, upper=upper, prior=cem.TotalVariation(weight=0.1))
    assert result.converged
    assert result.parameter.x.array == pytest.approx(np.minimum(0.8 * step.x.array, upper or 1), abs=1e-3)


@pytest.mark.mpi
def test_newtons_method_and_tao_agree_on_a_sparse_bounded_control():
    """A term in ∇m that is next to nothing changes the method, and not the answer."""
    model = poisson(12)
    m = model.parameter
    objective = tracking(model, 1e-4, corner(model)) + 1e-3 * abs(m) * ufl.dx
    tao, newton = (cem.minimise(objective + more, model, upper=4.0) for more in (0, 1e-13 * ufl.grad(m) ** 2 * ufl.dx))
    # L-BFGS learns the Hessian of the free entries alone, and so needs few more steps than Newton's method: 17 to 14.
    assert newton.converged and tao.converged and len(newton.objective) < len(tao.objective)
    assert newton.parameter.x.array == pytest.approx(tao.parameter.x.array, abs=1e-3)


def test_priors_of_the_package_act_on_the_control():
    model = poisson(12)
    objective, values = tracking(model, 1e-5, corner(model)), {}
    for name, prior in {
        "exact": cem.TotalVariation(weight=1e-4),
        "smoothed": cem.SmoothedTotalVariation(weight=1e-4, smoothing=1e-8),
        "sparse": cem.FewObjects(weight=1e-4, lower=-3.0, upper=3.0),
    }.items():
        result = cem.minimise(objective, model, prior=prior)
        values[name] = result.objective[-1]
        assert result.converged
    assert values["exact"] == pytest.approx(values["smoothed"], rel=1e-3) and values["exact"] < values["smoothed"]
    assert model.comm.allreduce(np.mean(result.parameter.x.array == 0)) > 0.2 and result.parameter.x.array.max() <= 3


@pytest.mark.mpi
def test_coefficient_and_vector_control_of_a_nonlinear_pde():
    u, k, f = functions(5, ("P", 1), ("DG", 0), ("P", 1, (2,)))
    v, k.x.array[:], goal = ufl.TestFunction(u.function_space), 1.0, ufl.as_vector([1.0, -2.0])
    residual = (ufl.dot(k * (1 + u**2) * ufl.grad(u) + f, ufl.grad(v)) - v) * ufl.dx
    model = cem.PDEModel(residual, u, [k, f], bcs=wall(u))
    objective = (u**2 + 1e-2 * (k - 2) ** 2 + 1e-2 * (f - goal) ** 2) * ufl.dx
    assert cem.taylor_test(model, [k, f], objective=objective) == pytest.approx(2, abs=0.1)
    result = cem.minimise(objective, model, lower=[0.5, None], upper=[1.5, None])
    assert result.converged and (result.parameter[0].x.array == 1.5).all()
    assert result.parameter[1].x.array.reshape(-1, 2).mean(axis=0) == pytest.approx([1, -2], abs=0.1)


@pytest.mark.mpi
def test_regions_take_the_means_of_the_target():
    model = identity(4, ("DG", 0))
    x = ufl.SpatialCoordinate(model.state.function_space.mesh)
    halves = cem.Regions(lambda points: points[:, 0] > 0.5)
    result = cem.minimise(tracking(model, 0.0, 4 * x[0] - 2), model, parametrisation=halves, upper=0.7)
    assert result.converged and result.parameters == pytest.approx([-1, 0.7])


def test_the_status_is_honest():
    model = poisson(8)
    objective = tracking(model, 1e-3, corner(model))
    assert "iteration limit" in cem.minimise(objective, model, iterations=2).status
    assert not cem.minimise(model.state * ufl.dx, model).converged
    result = cem.minimise(objective, model)
    model.parameter.x.array[:] = result.parameter.x.array
    again = cem.minimise(objective, model)
    assert again.converged and again.objective[-1] == pytest.approx(result.objective[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": 0}, "bounds of the parameter cross"),
        ({"lower": np.nan}, "lower must be a number"),
        ({"upper": [1, 2]}, "2 entries"),
        ({"prior": cem.TotalVariation()}, "Give the prior a weight"),
        ({"prior": cem.Matern()}, "Give the prior a deviation"),
    ],
)
@pytest.mark.mpi
def test_bad_input_is_named(options, message):
    model = poisson(3)
    with pytest.raises(cem.InputError, match=message):
        cem.minimise(tracking(model, 1e-3), model, **options)
