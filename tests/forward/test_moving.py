"""Electrodes that move with the mesh, and the derivatives by their motions."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from forward.bricks import motion_derivative, relative_error

import cem_fenicsx as cem
from cem_fenicsx.forward.moving import MovingModel, ShapeDerivative
from cem_fenicsx.forward.pairs import measure_pairs
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.geometry.facets import measures

pytestmark = pytest.mark.mpi

ANGLES = np.array([0.0, 70, 150, 200, 280])
CENTRES = [(0.05, 0, 0), (-0.05, 0.01, 0), (0, 0.05, 0.01), (0.02, -0.05, 0), (0, 0, 0.05)]
COARSE = {"mesh_size": 0.04, "edge_size": 0.02, "conductivity_size": 0.05}


def disc(angles=ANGLES, width=0.04, comm=MPI.COMM_WORLD):
    sizes = {"mesh_size": 0.012, "edge_size": 0.002, "conductivity_size": 0.03}
    return cem.disc(0.1, angles=angles, electrode_width=width, depth=0.05, comm=comm, **sizes)


@pytest.fixture(scope="module")
def bodies():
    return {
        "disc": disc(),
        "cylinder": cem.cylinder(0.1, 0.1, angles=ANGLES, electrode_width=0.04, electrode_height=0.04, **COARSE),
        "box": cem.box([0.1] * 3, electrode_centres=CENTRES, electrode_width=0.04, **COARSE),
    }


def model_of(body, drive="current"):
    protocol = cem.named_protocol("adjacent", body.electrode_count, drive=drive, measurements="electrodes")
    return cem.ForwardModel(body, protocol, 1e-3 * (1 + np.arange(body.electrode_count)))


def uneven(model):
    points = model.conductivity_space.tabulate_dof_coordinates()[: model.conductivity_space.dofmap.index_map.size_local]
    return np.exp(np.sin(points @ (30, 20, 10)))


@pytest.mark.mpi("disc-current", "cylinder-voltage")
@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("shape", ["disc", "cylinder", "box"])
def test_the_remainder_of_the_motion_derivative_is_of_second_order(bodies, shape, drive):
    model = MovingModel(model_of(bodies[shape], drive))
    start, direction = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(model.amounts))) * model.motions.upper

    def solution(step):
        model.move(start + step * direction)
        return model.solution(uneven(model))

    slope = np.tensordot(direction, motion_derivative(model, first := solution(0.0)), 1)
    changes = {h: model.protocol.measure(solution(h).transfer - first.transfer) for h in 0.02 / 2 ** np.arange(3)}
    remainders = [np.linalg.norm(change - h * slope) for h, change in changes.items()]
    assert -np.diff(np.log2(remainders)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("shape", ["disc", "box"])
def test_a_swelling_body_follows_the_law_of_similarity(bodies, shape):
    model = model_of(bodies[shape])
    solution, dimension = model.solution(uneven(model)), model.body.mesh.topology.dim
    (found,) = ShapeDerivative(model, [model.body.mesh.geometry.x[:, :dimension]]).data(solution)
    # The resistances of a body that is s times as large are s^(2 − d) times those with the impedances ζ/s.
    expected = (2 - dimension) * model.protocol.measure(solution.transfer)
    assert (
        relative_error(
            found, expected - measure_pairs(model.protocol, model.contact_derivative(solution).T).sum(axis=2)
        )
        < 1e-8
    )


def test_the_derivative_is_that_which_ufl_takes_of_the_energy(bodies):
    body = replace(bodies["cylinder"], conductivity_mesh=None)
    model, mesh = model_of(body, "voltage"), body.mesh
    velocity, sigma = (
        fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (3,)))),
        fem.Function(model.conductivity_space),
    )
    velocity.interpolate(lambda x: np.sin(30 * x[[1, 2, 0]]))
    sigma.interpolate(lambda x: np.exp(5 * x[0]))
    u, pattern = model.potential(sigma, 0), model.protocol.patterns[0]
    ds = ufl.Measure("ds", mesh, subdomain_data=body.electrodes)
    energy = sigma * ufl.grad(u) ** 2 * ufl.dx
    for k in range(len(pattern)):
        energy += (u - pattern[k]) ** 2 / model.contact_impedance[k] * ds(k + 1)
    expected = fem.assemble_scalar(fem.form(ufl.derivative(energy, ufl.SpatialCoordinate(mesh), velocity)))
    derivative = ShapeDerivative(model, [np.sin(30 * mesh.geometry.x[:, [1, 2, 0]])])
    (found,) = derivative.transfer(model.solution(model.nodal_values(sigma)))
    assert pattern @ found @ pattern == pytest.approx(mesh.comm.allreduce(expected), rel=1e-9)


def test_moved_electrodes_give_the_data_of_a_body_that_is_meshed_anew(bodies):
    shifts, growths = 1e-3 * np.array([[2, -3, 0, 1, 4], [1, 0, -1, 0.5, 0]])
    expected = model_of(disc(ANGLES + np.degrees(shifts / 0.1), 0.04 + 2 * growths)).solve(1.0)
    model = MovingModel(model_of(bodies["disc"]))
    before = relative_error(model.solve(1.0), expected)
    model.move(np.column_stack([shifts, growths]).ravel())
    assert relative_error(model.solve(1.0), expected) < 0.03 * before
    tangents = np.column_stack([-np.sin(np.radians(ANGLES)), np.cos(np.radians(ANGLES))])
    assert model.shifts == pytest.approx(shifts[:, None] * tangents, abs=2e-5)


@pytest.mark.parametrize("shape", ["disc", "cylinder", "box"])
def test_no_motion_turns_a_cell_over_or_touches_the_first_model(bodies, shape):
    first = model_of(bodies[shape])
    model, points, data = MovingModel(first), first.body.mesh.geometry.x.copy(), first.solve(1.0)
    cells, dimension = first.body.mesh.geometry.dofmaps[0], first.body.mesh.topology.dim

    def volumes(mesh):
        return np.linalg.det(np.diff(mesh.geometry.x[cells, :dimension], axis=1))

    for seed in range(10):
        model.move(np.random.default_rng(seed).normal(0, 0.1, len(model.amounts)))
        assert (volumes(model.body.mesh) / volumes(first.body.mesh) > 0).all() and abs(model.shifts).max() > 0.005
        if shape == "box" and (whole := gather_mesh(model.body.mesh)):
            assert measures(whole.points[whole.cells]).sum() == pytest.approx(0.1**3, rel=1e-10)
    model.solve(2.0)
    assert np.array_equal(first.body.mesh.geometry.x, points) and np.array_equal(first.solve(1.0), data)


def test_corners_hold_electrodes():
    tall = cem.cylinder(0.1, 0.05, angles=ANGLES, electrode_width=0.04, **COARSE)
    motions = MovingModel(model_of(tall)).motions
    assert len(motions.axes) == 10 and motions.axes[:, 2] == pytest.approx(0, abs=1e-9)
    centres = [(0.03, 0), (-0.03, 0), (0, 0.045)]
    plate = cem.plate([0.1, 0.1], electrode_centres=centres, electrode_sizes=[(0.01, 0.01)] * 3, mesh_size=0.02)
    assert not len(MovingModel(model_of(plate)).amounts)


def test_the_ranks_do_not_change_the_derivative(bodies):
    def derivative(body):
        model = MovingModel(model_of(body))
        model.move(0.3 * model.motions.upper)
        return motion_derivative(model, model.solution(uneven(model)))

    assert relative_error(derivative(bodies["disc"]), derivative(disc(comm=MPI.COMM_SELF))) < 1e-8
