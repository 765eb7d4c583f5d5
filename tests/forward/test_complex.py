"""Complex admittivities and contact impedances, against closed forms, Taylor's theorem and pyEIT."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from forward.bricks import ENDS, IMPEDANCES, SIDES, brick, bumpy, field, owned, protocol, relative_error, wavy
from forward.test_derivatives import UPPER, taylor_orders
from pyeit.eit.fem import EITForward

import cem_fenicsx as cem
from speed.peers import for_pyeit

pytestmark = pytest.mark.mpi

LENGTH, SECTION = SIDES[0], SIDES[1] * SIDES[2]
CONTACTS = IMPEDANCES * np.exp(-1j * np.array([0.1, 1.4, 0.7, 0.0, 1.0]))


def admittivity(x):
    return bumpy(x) + 1j * (1.1 + wavy(x))


def direction(x):
    return wavy(x) - 0.5j * bumpy(x)


@pytest.mark.mpi("current-2D-2", "voltage-3D-1")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("across", [(2,), (1, 1)], ids=["2D", "3D"])
@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_the_impedance_of_a_graded_bar_converges_at_twice_the_degree(degree, across, drive):
    start, rise, contacts = 1 + 0.2j, 0.5 + 1.5j, (1e-3 - 4e-3j, 0.02 - 0.01j)
    exact, errors = (LENGTH * np.log(1 + rise / start) / rise + sum(contacts)) / SECTION, []
    for count in (8, 16, 32):
        model = cem.ForwardModel(brick((count, *across), ENDS), protocol(drive, 2), contacts, degree=degree)
        (first, second), _ = model.solve(field(model, lambda x: start + rise * x[0] / LENGTH))
        errors.append(abs(exact - (first - second if drive == "current" else 2 / first)))
    assert -np.diff(np.log2(errors)) == pytest.approx(2 * degree, abs=0.15)


def test_the_potential_in_a_bar_has_the_phase_of_its_impedance():
    model = cem.ForwardModel(brick((8, 8), ENDS), protocol("current", 2), 0.02)
    x = model.potential_space.tabulate_dof_coordinates()[:, 0]
    assert model.potential(1 + 2j, 0).x.array == pytest.approx((LENGTH / 2 - x) / ((1 + 2j) * SECTION), abs=1e-10)


@pytest.fixture(
    scope="module",
    params=[((8, 8), (5, 3), "current"), ((8, 8), None, "voltage"), ((4, 4, 2), (3, 2, 1), "current")],
    ids=["2D over 2D", "2D", "3D over 3D"],
)
def model(request):
    cells, coarse, drive = request.param
    return cem.ForwardModel(brick(cells, conductivity_cells=coarse), protocol(drive), CONTACTS)


def test_reciprocity_holds_without_a_conjugate(model):
    transfer = model.solution(owned(model, admittivity)).transfer
    assert relative_error(transfer.T, transfer) < 1e-12 < 0.1 < relative_error(transfer.T.conj(), transfer)


def test_the_jacobian_leaves_a_remainder_of_second_order(model):
    jacobian = model.jacobian(field(model, admittivity))
    change, product = jacobian.createVecs()
    change.array[:] = owned(model, direction).view(float)
    jacobian.mult(change, product)

    def data(step):
        return model.solve(field(model, lambda x: admittivity(x) + step * direction(x))).ravel()

    slope = np.concatenate(model.comm.allgather(product.array)).view(complex)
    assert taylor_orders(data, slope) == pytest.approx(2, abs=0.05)


def test_the_derivatives_of_the_transfer_leave_a_remainder_of_second_order(model):
    gamma, change, turn = owned(model, admittivity), owned(model, direction), np.array([1, -2j, 0.5, 3 + 1j, -1])
    solution = model.solution(gamma)
    dense, operator = model.transfer_derivative(solution), model.transfer_operator(solution)
    slope = model.comm.allreduce(change @ dense)
    assert relative_error(operator.apply(change), slope) < 1e-12
    assert np.abs(operator.adjoint(slope) - dense @ slope).max() < 1e-11 * np.abs(dense @ slope).max()

    def transfer(step):
        return model.solution(gamma + step * change, CONTACTS * np.exp(step * turn)).transfer[UPPER]

    assert taylor_orders(transfer, slope + turn @ model.contact_derivative(solution)) == pytest.approx(2, abs=0.05)


def test_real_values_give_real_data_before_and_after_complex_ones():
    model = cem.ForwardModel(brick((8, 8)), protocol("current"), IMPEDANCES)
    before, between, after = (model.solve(value) for value in (0.7, 0.7 + 0j, 0.7))
    assert (before.dtype, between.dtype, after.dtype) == (float, complex, float)
    assert relative_error(between, before) < 1e-12


def test_an_admittivity_may_come_from_another_mesh(model):
    other = cem.ForwardModel(brick((4, 4)), model.protocol)
    found, expected = (model.solve(field(owner, lambda x: 1 + x[0] + 5j * x[1])) for owner in (other, model))
    assert relative_error(found, expected) < 1e-11


def test_values_that_would_give_out_power_are_refused(model):
    with pytest.raises(cem.InputError, match="real part of the admittivity"):
        model.solve(-1 + 1j)
    with pytest.raises(cem.InputError, match="real part of the contact impedance"):
        cem.ForwardModel(model.body, model.protocol, -1j)


def test_the_data_approach_pyeit_s_as_the_electrodes_shrink():
    pairs = cem.named_protocol("adjacent", 8, convention="pyeit")

    def gamma(x):
        return 1 + 0.2j + (-0.5 + 0.8j) * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.2) ** 2) / 0.1)

    errors = []
    for width in (0.4, 0.2, 0.1):
        shape = {"electrode_width": width, "mesh_size": width / 2, "edge_size": width / 4, "conductivity_size": 0}
        body = cem.disc(1.0, electrodes=8, **shape, comm=MPI.COMM_SELF)
        model, middles = cem.ForwardModel(body, pairs, 1.0), body.mesh.geometry.x[body.mesh.geometry.dofmaps[0]].mean(1)
        theirs = EITForward(*for_pyeit(body, pairs, gamma(middles.T))).solve_eit()
        ours = model.solve(field(model, gamma)).ravel()
        errors.append([relative_error(part(ours), part(theirs)) for part in (np.real, np.imag)])
    assert (-np.diff(np.log2(errors), axis=0) > 1.5).all(), errors
    assert np.max(errors[-1]) < 0.01


@pytest.mark.mpi
def test_an_admittivity_on_another_mesh_is_interpolated():
    def admittivity(x):
        return 1 + x[0] + 1j * (0.5 - 2 * x[1])

    model = cem.ForwardModel(cem.disc(0.1, electrodes=4, electrode_width=0.03), cem.named_protocol("adjacent", 4))
    square = mesh.create_rectangle(model.comm, [(-0.11, -0.11), (0.11, 0.11)], (3, 3))
    function = fem.Function(fem.functionspace(square, ("Lagrange", 1)), dtype=complex)
    function.interpolate(admittivity)
    assert model.solve(function) == pytest.approx(model.solve(admittivity(model.points.T)), rel=1e-9)
