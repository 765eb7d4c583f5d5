from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem

pytestmark = pytest.mark.mpi
POINTS = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 7)] * 2), axis=-1).reshape(-1, 2)


def heat(cells, *, functionals=False, comm=MPI.COMM_WORLD):
    """−∇·(m (1 + u²) ∇u) + ∂u/∂x = f, which is neither linear nor self-adjoint, with u = x on the boundary."""
    domain = mesh.create_unit_square(comm, cells, cells)
    u, m = (fem.Function(fem.functionspace(domain, ("Lagrange", degree))) for degree in (2, 1))
    m.x.array[:] = 1.0
    v, x, wall = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain), u.copy()
    wall.interpolate(lambda x: x[0])
    domain.topology.create_connectivity(1, 2)
    held = fem.locate_dofs_topological(u.function_space, 1, mesh.exterior_facet_indices(domain.topology))
    residual = (m * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
    loads = [(1, -2, 0), (30, 0, 0), (-20, 0, 40)]
    sources = [ufl.dot(fem.Constant(domain, np.float64(c)), ufl.as_vector([1, *x])) * v * ufl.dx for c in loads]
    observations = [u**2 * ufl.dx, m * u.dx(0) * ufl.ds] if functionals else POINTS
    return cem.PDEModel(residual, u, m, observations=observations, sources=sources, bcs=[fem.dirichletbc(wall, held)])


def test_points_read_the_closed_form_solution():
    model = heat(4)
    assert model.solve(model.parameter)[0] == pytest.approx(POINTS[:, 0], abs=1e-10)


@pytest.mark.parametrize("functionals", [False, True])
def test_taylor_remainder_is_of_second_order(functionals):
    model = heat(5, functionals=functionals)
    model.parameter.interpolate(lambda x: 1 + x[0] * x[1])
    assert cem.taylor_test(model, model.parameter) == pytest.approx(2, abs=0.1)


def test_taylor_test_sees_a_wrong_jacobian(monkeypatch):
    model = heat(4)
    right = model.jacobian_columns
    monkeypatch.setattr(model, "jacobian_columns", lambda m: 1.3 * right(m))
    assert cem.taylor_test(model, model.parameter)[-1] == pytest.approx(1, abs=0.2)


def test_vector_state():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    u, m = (fem.Function(fem.functionspace(domain, element)) for element in (("P", 1, (2,)), ("P", 1)))
    m.x.array[:] = 2.0
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain)
    residual = (m * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.dot(u - x, v)) * ufl.dx
    model = cem.PDEModel(residual, u, m, observations=[u[0] * x[1] * ufl.ds, ufl.div(u) * ufl.dx])
    assert cem.taylor_test(model, m) == pytest.approx(2, abs=0.1)


def test_nonlinear_pde_gives_back_its_coefficient_on_any_ranks():
    fine = heat(24)
    fine.parameter.interpolate(lambda x: np.where(np.hypot(x[0] - 0.6, x[1] - 0.4) < 0.25, 2.0, 1.0))
    data = fine.solve(fine.parameter) + np.random.default_rng(0).normal(0, 2e-3, fine.shape)
    data[0, 3] = np.nan
    prior = cem.TotalVariation(lower=0.8, upper=2.5)
    shared, alone = (
        cem.invert(heat(14, comm=c), data, noise=3e-3, prior=prior) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    distance = np.linalg.norm(alone.parameter.function_space.tabulate_dof_coordinates() - (0.6, 0.4, 0), axis=1)
    values = alone.parameter.x.array
    assert shared.converged and shared.objective == pytest.approx(alone.objective, rel=1e-6)
    assert (values[distance < 0.15].mean(), values[distance > 0.35].mean()) == pytest.approx((2, 1), rel=0.1)


def test_bad_input_is_named():
    model = heat(3)
    with pytest.raises(cem.InputError, match="shape"):
        cem.invert(model, np.ones((2, 2)), noise=1.0)
    with pytest.raises(cem.InputError, match="noise must be one number"):
        cem.invert(model, np.ones(model.shape), noise=np.ones(model.shape).T)
    with pytest.raises(cem.InputError, match="upper must be"):
        cem.TotalVariation(upper="backgrond")
    residual = model.parameter * model.state * ufl.TestFunction(model.state.function_space) * ufl.dx
    with pytest.raises(cem.InputError, match="outside the mesh"):
        cem.PDEModel(residual, model.state, model.parameter, observations=[(2.0, 0.5)])


def test_solve_follows_every_input_of_the_forms():
    """(u − old)/dt + m u = 0 without a flux, and then a wall's value alone."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    space = fem.functionspace(domain, ("Lagrange", 1))
    (u, old, m), v, dt = (fem.Function(space) for _ in range(3)), ufl.TestFunction(space), fem.Constant(domain, 1.0)
    old.x.array[:], m.x.array[:], expected = 1.0, 2.0, 1.0
    model = cem.PDEModel(((u - old) / dt + m * u) * v * ufl.dx, u, m, observations=[(0.4, 0.5)])
    for dt.value in (0.1, 0.1, 0.5):
        expected /= 1 + 2 * dt.value
        assert model.solve(m)[0, 0] == pytest.approx(expected)
        old.x.array[:] = u.x.array
    wall = fem.dirichletbc(dt, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
    model = cem.PDEModel(m * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, u, m, observations=[u * ufl.dx], bcs=[wall])
    for dt.value in (1.0, 3.0):
        assert model.solve(m)[0, 0] == pytest.approx(dt.value)
    domain.geometry.x[:] *= 2
    assert model.solve(m)[0, 0] == pytest.approx(12.0)


def test_a_fit_that_leaves_the_data_unexplained_is_not_converged():
    model = heat(4)
    data = model.solve(model.parameter)
    sound = cem.invert(model, data + np.random.default_rng(0).normal(0, 1e-3, data.shape), noise=1e-3)
    assert sound.converged and not sound.warnings
    result = cem.invert(model, data, noise=1e-3, prior=cem.TotalVariation(lower=2.0))
    assert not result.converged and result.status.startswith("not to be trusted")
    assert f"{np.sqrt(np.mean((result.fit - data) ** 2)) / 1e-3:.1f} times the noise" in result.warnings[0]
