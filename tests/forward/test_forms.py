"""A model solves and differentiates its form, as DOLFINx's plain assembly of that form shows."""

import logging
from dataclasses import replace

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from forward.bricks import IMPEDANCES, brick, bumpy, field, owned, protocol, relative_error, wavy
from forward.plain_assembly import PlainModel, slope
from hypothesis import given, settings
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_fenicsx.forward import system
from cem_fenicsx.forward.moving import MovingModel, ShapeDerivative
from cem_fenicsx.geometry.arrays import replicate_body
from cem_forms.electrode_model import ElectrodeModel

pytestmark = pytest.mark.mpi
EACH_PATH = pytest.mark.mpi("anisotropic, 3D", "nonlinear, 2D", "cellwise", "with_functions", "with_regions")

CELLS = {"2D": (8, 8), "3D": (4, 4, 1)}
TENSOR = np.array([[2.0, 0.4, -0.3], [0.4, 1.0, 0.2], [-0.3, 0.2, 0.7]])
UPPER = np.triu_indices(5, 1)


def energy(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def place(u):
    return ufl.SpatialCoordinate(u.ufl_function_space().mesh)


def function(u, element, formula):
    made = fem.Function(fem.functionspace(u.ufl_function_space().mesh, element))
    made.interpolate(formula)
    return made


def plain(sigma, u, v):
    return sigma * energy(u, v) * ufl.dx


def weighted(sigma, u, v):
    return (1 + 5 * place(u)[0]) * sigma * energy(u, v) * ufl.dx


def anisotropic(sigma, u, v):
    size = len(place(u))
    tensor = fem.Constant(u.ufl_function_space().mesh, TENSOR[:size, :size].copy())
    return sigma * ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx


def nonlinear(sigma, u, v):
    return (ufl.sqrt(sigma) * energy(u, v) + sigma**2 * ufl.inner(u.dx(0), v.dx(0))) * ufl.dx


def cellwise(sigma, u, v):
    fibre = function(u, ("DG", 0, (2,)), lambda x: np.array([np.cos(20 * x[1]), np.sin(30 * x[0])]))
    return sigma * (energy(u, v) + ufl.dot(fibre, ufl.grad(u)) * ufl.dot(fibre, ufl.grad(v))) * ufl.dx


def by_tensor_field(sigma, u, v):
    element = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    tensor = function(u, element, lambda x: np.array([2 + 9 * x[0], 3 * x[1], 3 * x[1], bumpy(x)]))
    return ufl.dot(sigma * tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx


def with_functions(sigma, u, v):
    fibre, weight = function(u, ("N1curl", 1), lambda x: 5 * x[[1, 0]] * [[-1], [1]]), function(u, ("P", 2), bumpy)
    along = ufl.dot(fibre, ufl.grad(u)) * ufl.dot(fibre, ufl.grad(v))
    return (weight * sigma * energy(u, v) + along) * ufl.dx


def with_regions(sigma, u, v):
    """One half has more conduction, and the wall has a conductive film."""
    domain = u.ufl_function_space().mesh
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.151)
    dx, normal = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 7)), ufl.FacetNormal(domain)
    film = energy(u, v) - ufl.dot(normal, ufl.grad(u)) * ufl.dot(normal, ufl.grad(v))
    return sigma * energy(u, v) * dx + sigma * u.dx(1) * v.dx(1) * dx(7) + 0.01 * sigma * film * ufl.ds


def by_cell_size(sigma, u, v):
    return (1 + 20 * ufl.Circumradius(u.ufl_function_space().mesh)) * sigma * energy(u, v) * ufl.dx


def partly_fixed(sigma, u, v):
    return ufl.inner(ufl.as_matrix([[sigma, 0], [0, 1]]) * ufl.grad(u), ufl.grad(v)) * ufl.dx


# The form, its mesh, the degree, the path that it must take, and whether it is homogeneous.
CASES = [
    *((weighted, cells, 2, "general", True) for cells in CELLS),
    *((anisotropic, cells, 2, "fast", True) for cells in CELLS),
    *((nonlinear, cells, 2, "general", False) for cells in CELLS),
    (cellwise, "2D", 2, "fast", True),
    (by_tensor_field, "2D", 1, "fast", True),
    (with_functions, "2D", 1, "general", False),
    (with_regions, "2D", 1, "general", True),
    (by_cell_size, "2D", 1, "general", True),
    (partly_fixed, "2D", 1, "general", False),
]


def pair(form, cells="2D", degree=2, drive="current", impedances=IMPEDANCES, dtype=float, **options):
    model = cem.ForwardModel(brick(CELLS[cells]), protocol(drive), impedances, degree=degree, form=form, **options)
    whole = brick(CELLS[cells], comm=MPI.COMM_SELF)
    return model, PlainModel(whole, model.protocol, impedances, form, degree, dtype=dtype)


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0].__name__}, {case[1]}")
def case(request):
    return *pair(*request.param[:3]), request.param


def swirl(x, dimension):
    return np.sin(20 * x[:, [1, 0, 1]] + 10 * x[:, [2, 2, 0]] + 1)[:, :dimension]


def check_derivatives(model, expected, conductivity=bumpy, direction=wavy):
    solution, change = model.solution(owned(model, conductivity)), owned(model, direction)
    dimension = model.body.mesh.topology.dim
    found = model.comm.allreduce(change @ model.data_derivative(solution))
    differenced = slope(lambda h: expected.data(lambda x: conductivity(x) + h * direction(x)), 1e-3)
    assert relative_error(found, differenced.ravel()) < 1e-7

    dense, operator = model.transfer_derivative(solution), model.transfer_operator(solution)
    transfer = np.zeros((5, 5), dense.dtype)
    transfer[UPPER] = operator.apply(change)
    transfer += transfer.T - np.diag((transfer + transfer.T).sum(axis=0))
    assert relative_error(model.protocol.measure(transfer), differenced) < 1e-7
    weights = np.cos(np.arange(10.0))
    assert np.abs(operator.adjoint(weights) - dense @ weights).max() < 1e-11 * np.abs(dense).max()

    (found,) = ShapeDerivative(model, [swirl(model.body.mesh.geometry.x, dimension)]).data(solution)
    differenced = slope(lambda h: expected.data(conductivity, lambda x: h * swirl(x, dimension)), 1e-4)
    assert relative_error(found, differenced) < 1e-7


@EACH_PATH
def test_the_data_are_those_of_the_form(case):
    model, expected, _ = case
    assert relative_error(model.solve(field(model, bumpy)), expected.data(bumpy)) < 1e-10


@EACH_PATH
def test_the_derivatives_are_those_of_the_form(case):
    model, expected, _ = case
    # Nothing that was kept from another conductivity may be used.
    model.transfer_operator(model.solution(model.nodal_values(3.0)))
    check_derivatives(model, expected)


@EACH_PATH
def test_the_log_names_the_path_and_the_model_knows_its_scaling(case, caplog):
    model, _, (form, _, degree, path, homogeneous) = case
    with caplog.at_level(logging.INFO, "cem_fenicsx"):
        cem.ForwardModel(model.body, model.protocol, degree=degree, form=form)
    assert f"takes the {path} path" in caplog.text
    sigma = owned(model, bumpy)
    error = relative_error(3 * model.solution(3 * sigma, IMPEDANCES / 3).transfer, model.solution(sigma).transfer)
    assert model.homogeneous == homogeneous == (error < 1e-10)


@EACH_PATH
def test_a_copy_with_moved_electrodes_keeps_the_form(case):
    model, expected, _ = case
    moving, whole = MovingModel(model), MovingModel(cem.ForwardModel(expected.body, model.protocol))
    for each in (moving, whole):
        each.move(0.5 * each.motions.upper * np.cos(np.arange(len(each.amounts))))
    moved = (whole.body.mesh.geometry.x - expected.body.mesh.geometry.x)[:, : model.body.mesh.topology.dim]
    assert np.abs(moved).max() > 1e-3
    found = model.protocol.measure(moving.solution(owned(model, bumpy)).transfer)
    assert relative_error(found, expected.data(bumpy, lambda _: moved)) < 1e-10


def admittivity(x):
    return bumpy(x) + 0.3j * (1.2 + wavy(x))


def stepped(sigma, u, v):
    return ufl.conditional(ufl.lt(ufl.real(ufl.sqrt(place(u)[0])), 0.4), 2, 1) * sigma**2 * energy(u, v) * ufl.dx


@pytest.mark.parametrize(("form", "degree"), [(plain, 2), (weighted, 2), (stepped, 1)])
def test_complex_values_follow_the_form(form, degree):
    model, expected = pair(form, "2D", degree, "voltage", IMPEDANCES * (1 - 0.5j), complex)
    assert relative_error(model.solve(field(model, admittivity)), expected.data(admittivity)) < 1e-10
    check_derivatives(model, expected, admittivity, lambda x: (1 - 2j) * wavy(x))


@pytest.mark.mpi("weighted")
@pytest.mark.parametrize("form", [weighted, anisotropic, nonlinear])
@pytest.mark.parametrize(("solver", "dtype"), [("multigrid", float), ("multigrid", complex), ("gamg", float)])
def test_the_iterative_solvers_follow_the_form(form, solver, dtype, monkeypatch):
    monkeypatch.setattr(system, "FEWEST_ITERATIVE", {2: 0, 3: 0})
    PETSc.Options("gamg_")["pc_type"] = "gamg"
    model = cem.ForwardModel(brick((24, 16)), protocol("current"), IMPEDANCES, form=form, options_prefix=f"{solver}_")
    PETSc.Options("factorised_")["pc_type"] = "cholesky"
    direct = cem.ForwardModel(model.body, model.protocol, IMPEDANCES, form=form, options_prefix="factorised_")
    for formula in (bumpy, lambda x: 1.8 * bumpy(x)):
        sigma = field(model, formula if dtype is float else lambda x, f=formula: f(x) + 0.3j)
        assert relative_error(model.solve(sigma), direct.solve(sigma)) < 1e-8
    if solver == "multigrid":
        assert 0 < model._system(np.dtype(dtype)).solver.iterations < 20


def test_the_data_follow_a_change_of_the_built_in_conduction(monkeypatch):
    before = cem.ForwardModel(brick(CELLS["2D"]), protocol("current"), IMPEDANCES)
    monkeypatch.setattr(ElectrodeModel, "conduction", lambda f: weighted(f.conductivity, f._trial, f._test))
    model, expected = cem.ForwardModel(before.body, before.protocol, IMPEDANCES), pair(weighted)[1]
    assert relative_error(model.solve(field(model, bumpy)), expected.data(bumpy)) < 1e-10
    assert relative_error(model.solve(1.0), before.solve(1.0)) > 0.2


def test_the_data_follow_an_added_term_and_a_change_of_the_built_in_contact(monkeypatch):
    contact, bilinear = ElectrodeModel.contact, ElectrodeModel.bilinear

    def added(u, v):
        return 0.5 * u.dx(0) * v.dx(0) * ufl.dx

    def weight(x):
        return 1 + 9 * x[0] + 4 * x[1]

    def uneven_contact(forms):
        (integral,) = contact(forms).integrals()
        return ufl.Form([integral.reconstruct(integrand=weight(place(forms._test)) * integral.integrand())])

    monkeypatch.setattr(ElectrodeModel, "contact", uneven_contact)
    monkeypatch.setattr(ElectrodeModel, "bilinear", lambda f: bilinear(f) + added(f._trial, f._test))
    model = cem.ForwardModel(brick(CELLS["2D"]), protocol("current"), IMPEDANCES, degree=1)
    whole = brick(CELLS["2D"], comm=MPI.COMM_SELF)
    expected = PlainModel(whole, model.protocol, IMPEDANCES, lambda s, u, v: plain(s, u, v) + added(u, v), 1, weight)
    assert relative_error(model.solve(field(model, bumpy)), expected.data(bumpy)) < 1e-10
    check_derivatives(model, expected)
    assert model.electrode_areas[0] == pytest.approx(0.1 * 0.1)


def test_the_model_follows_its_functions_and_constants_from_one_path_to_the_other(caplog):
    body = brick(CELLS["2D"])
    weight, factor = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 1))), fem.Constant(body.mesh, 1.0)
    weight.x.array[:] = 1.0
    model = cem.ForwardModel(
        body, protocol("current"), IMPEDANCES, form=lambda sigma, u, v: plain(factor * weight * sigma, u, v)
    )
    usual = cem.ForwardModel(body, model.protocol, IMPEDANCES)
    assert relative_error(model.solve(1.0), usual.solve(1.0)) < 1e-12
    factor.value = 3.0
    assert relative_error(MovingModel(model).solve(1.0), usual.solve(3.0)) < 1e-12
    assert relative_error(model.solve(1.0), usual.solve(3.0)) < 1e-12
    # One node of one rank changes, so the form differs from a compressed one in a few cells only.
    weight.interpolate(lambda x: 1.0 + (np.hypot(x[0] - 0.3, x[1] - 0.2) < 1e-9))
    with caplog.at_level(logging.INFO, "cem_fenicsx"):
        found = model.solve(1.0)
    assert "general path" in caplog.text
    weight.x.array[:] *= 3
    assert relative_error(found, usual.solve(weight)) < 1e-12


@settings(max_examples=8)
@given(st.floats(0.05, 20), st.floats(0, np.pi))
def test_an_anisotropic_body_is_an_isotropic_one_that_is_stretched(ratio, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    tensor, stretched = turn @ np.diag([ratio, 1 / ratio]) @ turn.T, brick((8, 8))
    body = replace(brick((8, 8)), anisotropy=tensor)
    stretched.mesh.geometry.x[:, :2] = stretched.mesh.geometry.x[:, :2] @ turn / np.sqrt([ratio, 1 / ratio])
    model = cem.ForwardModel(replicate_body(body), protocol("current"), IMPEDANCES)
    growth = cem.ForwardModel(stretched, model.protocol).electrode_areas / model.electrode_areas
    expected = cem.ForwardModel(stretched, model.protocol, IMPEDANCES * growth).solve(0.7)
    assert relative_error(model.solve(0.7), expected) < 1e-10
    assert model._discretisation.cells.metrics is not None


def elsewhere(u):
    return fem.Function(fem.functionspace(brick((4, 4)).mesh, ("Lagrange", 1)))


def over_cell(cell, sigma, u, v):
    tags = [(1, np.array([cell], dtype=np.int32))]
    return sigma * energy(u, v) * ufl.dx(1, subdomain_data=tags)


REFUSED = {
    "two different regions": lambda s, u, v: plain(s, u, v) + over_cell(0, s, u, v) + over_cell(1, s, u, v),
    "not symmetric": lambda s, u, v: plain(s, u, v) + s * (u.dx(0) * v.dx(1) - u.dx(1) * v.dx(0)) * ufl.dx,
    "leaks current": lambda s, u, v: plain(s, u, v) + 1e-3 * s * u * v * ufl.dx,
    "does not conduct": lambda s, u, v: (1 - 5 * place(u)[0]) * s * energy(u, v) * ufl.dx,
    "in every direction": lambda s, u, v: s * u.dx(0) * v.dx(0) * ufl.dx,
    "does not depend on σ": lambda s, u, v: energy(u, v) * ufl.dx,
    "linear in u and in v": lambda s, u, v: s * (1 + u**2) * energy(u, v) * ufl.dx,
    "A source": lambda s, u, v: plain(s, u, v) + v * ufl.dx,
    "interior_facet": lambda s, u, v: plain(s, u, v) + ufl.jump(u.dx(0)) * ufl.jump(v.dx(0)) * ufl.dS,
    "subdomain_data": lambda s, u, v: s * energy(u, v) * ufl.dx(3),
    "another mesh": lambda s, u, v: elsewhere(u) * s * energy(u, v) * ufl.dx(u.ufl_function_space().mesh),
    "must be real": lambda s, u, v: (s + 1j) * energy(u, v) * ufl.dx,
    "no real DOLFINx": lambda s, u, v: plain(s * fem.Constant(u.ufl_function_space().mesh, 1 + 1j), u, v),
    "must return an integral": lambda s, u, v: s * energy(u, v),
    "cannot be built": lambda u, v: energy(u, v) * ufl.dx,
    "must be a function": "sigma * inner(grad(u), grad(v)) * dx",
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_form_that_is_no_electrode_model_is_refused_with_the_reason(reason):
    with pytest.raises(cem.InputError, match=reason):
        cem.ForwardModel(brick((4, 4)), protocol("current"), degree=1, form=REFUSED[reason])


def test_a_nonlinear_form_is_refused_only_where_it_fails():
    model = cem.ForwardModel(
        brick((4, 4)), protocol("current"), degree=1, form=lambda s, u, v: plain(ufl.ln(abs(s) - 2), u, v)
    )
    for conductivity, reason in ((1.0, "not finite"), (2.5, r"from 2\.5 to 2\.5 S/m: it is zero"), (5 + 1j, "modulus")):
        with pytest.raises(cem.InputError, match=reason):
            model.solve(conductivity)
    expected = cem.ForwardModel(model.body, model.protocol, degree=1).solve(1.0)
    assert relative_error(model.solve(2 + np.e), expected) < 1e-10


def test_a_form_does_not_silently_replace_an_anisotropy():
    with pytest.raises(cem.InputError, match="anisotropy would be ignored"):
        cem.ForwardModel(replace(brick((4, 4)), anisotropy=[1, 2]), protocol("current"), form=plain)
