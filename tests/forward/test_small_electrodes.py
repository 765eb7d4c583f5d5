"""Point electrodes and tall bodies, against closed forms, a 3D model, and differences."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from forward import closed_forms
from forward.bricks import motion_derivative
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.forward.tall import wavenumbers

ANGLES = 2 * np.pi * np.arange(12) / 12
RING = 0.2 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
COARSE = {"mesh_size": 0.05, "conductivity_size": 0.07}


def undriven(count):
    return cem.named_protocol("adjacent", count, include_driven=False)


def error(body, potentials):
    """The greatest error, relative to each value or, near a zero, to the median one."""
    protocol = undriven(body.electrode_count)
    found, exact = cem.ForwardModel(body, protocol).solve(0.5), protocol.measure(2 * potentials)
    return (np.abs(found - exact) / np.maximum(np.abs(exact), np.median(np.abs(exact[exact != 0])))).max()


@pytest.mark.mpi
@pytest.mark.parametrize("inner", [1.0, 0.6])
def test_points_on_and_in_a_disc(inner):
    points = RING * np.resize([inner, 1], 12)[:, None]
    body = cem.disc(0.2, electrode_centres=points, electrode_width=0, depth=0.1, conductivity_size=0)
    assert error(body, closed_forms.disc(points, 0.2) / 0.1) < 1e-3


def test_points_on_and_in_a_box():
    points = np.array([[-10, 0, 0], [10, 2, 1], [0, 7.5, -3], [3, -2, 5], [0, 0, 0], [5, 3, -2]]) / 100
    body = cem.box((0.2, 0.15, 0.1), electrode_centres=points, electrode_width=0, conductivity_size=0)
    assert error(body, closed_forms.box(points, (0.2, 0.15, 0.1))) < 1e-3


@pytest.fixture(scope="module")
def trunk():
    return closed_forms.trunk(ANGLES, 0.2)


def test_points_on_a_long_cylinder(trunk):
    assert error(cem.cylinder(0.2, 1.2, electrodes=12, electrode_width=0, conductivity_size=0), trunk) < 1e-3


@pytest.mark.mpi
def test_tall_disc_and_its_grain(trunk):
    body = cem.disc(0.2, height="tall", electrodes=12, electrode_width=0)
    assert error(body, trunk) < 1e-3
    # Stretching z by the root of A_zz makes the body isotropic, and so does that of the section.
    assert error(replace(body, anisotropy=[1, 1, 9]), trunk / 3) < 1e-3
    assert error(replace(body, anisotropy=[4, 4]), trunk / 2) < 1e-3


def test_uneven_tall_body_with_plates_is_a_long_prism():
    def conductivity(x):
        # Both meshes hold a linear one exactly.
        return 2 + 10 * x[0]

    shape = {"electrodes": 6, "electrode_width": 0.02, "electrode_height": 0.03, "conductivity_size": 0}
    square, data = [(0.15, 0.15), (-0.15, 0.15), (-0.15, -0.15), (0.15, -0.15)], []
    for height, size in (("tall", None), (0.9, 0.04)):
        body = cem.polygon(square, height=height, first_angle=10, mesh_size=size, **shape)
        # Poor contacts spread the current evenly in the prism too.
        model = cem.ForwardModel(body, undriven(6), 1.0)
        function = fem.Function(model.conductivity_space)
        function.interpolate(conductivity)
        data.append(model.solve(function))
    assert np.linalg.norm(data[0] - data[1]) < 0.002 * np.linalg.norm(data[1])


@given(st.floats(1e-3, 10), st.floats(1.5, 300))
def test_wavenumbers_sum_to_a_point_source(spacing, ratio):
    from scipy.special import k0

    nodes, weights = wavenumbers(ratio * spacing, spacing)
    distances = np.geomspace(spacing, ratio * spacing, 20)
    errors = k0(np.outer(distances, nodes)) @ weights - 1 / (2 * distances)
    # A constant cancels in the data.
    assert np.ptp(errors) < 2e-3 / (2 * spacing)


@pytest.mark.mpi
@pytest.mark.parametrize(("height", "width", "phase"), [(None, 0, 1), ("tall", 0, 1), ("tall", 0.01, 1 + 0.3j)])
def test_derivatives(height, width, phase):
    body = cem.disc(0.2, height=height, electrodes=8, electrode_width=width, **COARSE)
    model = MovingModel(cem.ForwardModel(body, undriven(8)))
    x = model.conductivity_space.tabulate_dof_coordinates()[: len(model.nodal_values(1.0))]
    values, step = (2 + np.sin(9 * x[:, 0])) * phase, 1e-5 * np.cos(7 * x[:, 1] + 1)
    solution, upper = model.solution(values), np.triu_indices(8, 1)
    change = (model.solution(values + step).transfer - model.solution(values - step).transfer) / 2
    for found, wanted in (
        (model.comm.allreduce(step @ model.transfer_derivative(solution)), change[upper]),
        (model.transfer_operator(solution).apply(step), change[upper]),
        (model.comm.allreduce(step @ model.data_derivative(solution)), model.protocol.measure(change).ravel()),
    ):
        assert np.linalg.norm(found - wanted) < 1e-5 * np.linalg.norm(wanted)
    assert len(model.amounts) == 8
    amounts, moved = 1e-6 * np.cos(np.arange(8)), []
    found = np.tensordot(amounts, motion_derivative(model, solution), 1)
    for sign in (1, -1):
        model.move(sign * amounts)
        moved.append(model.protocol.measure(model.solution(values).transfer))
    assert np.linalg.norm(found - (moved[0] - moved[1]) / 2) < 1e-4 * np.linalg.norm(found)


def test_values_at_driven_points_are_left_out(caplog):
    body = cem.disc(0.2, electrodes=12, electrode_width=0, conductivity_size=0, comm=MPI.COMM_SELF)
    found = cem.ForwardModel(body, cem.named_protocol("adjacent", 12, measurements="electrodes")).solve(1.0)[0]
    assert "24 values at driven electrodes are left out" in caplog.text
    exact = (undriven(12).patterns[0] @ closed_forms.disc(RING, 0.2))[2:]
    assert found == pytest.approx([0, 0, *(exact - exact.mean())], abs=1e-4)
    with pytest.raises(cem.InputError, match="Every value uses a driven electrode"):
        cem.ForwardModel(body, cem.Protocol("current", [np.resize([1, -1], 12)]))
    with pytest.raises(cem.InputError, match="Voltages cannot be driven"):
        cem.ForwardModel(body, cem.named_protocol("adjacent", 12, drive="voltage"))


def test_potential_in_the_plane_of_a_tall_body(trunk):
    model = cem.ForwardModel(cem.disc(0.2, height="tall", electrodes=12, electrode_width=0), undriven(12))
    nodes = np.linalg.norm(model.potential_space.tabulate_dof_coordinates()[:, None, :2] - RING, axis=2).argmin(axis=0)
    found, exact = model.potential(1.0, 0).x.array[nodes[2:]], (model.protocol.patterns[0] @ trunk)[2:]
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"electrodes": 3, "electrode_width": [0, 0.01, 0]}, "0 for only some"),
        ({"electrode_centres": [(0, 0), (0.3, 0)], "electrode_width": 0}, "electrode 2 lies 0.1 m from"),
        ({"electrode_centres": [(0, 0), (0.2, 0)], "electrode_width": 0.01}, "inside must be a point"),
        ({"electrode_centres": [(0, 0), (0.1, 0), (0, 0)], "electrode_width": 0}, "1 and 3 overlap"),
        ({"electrode_width": 0, "height": "tall", "depth": 0.1}, "no depth"),
        ({"electrode_width": 0, "height": "tall", "electrode_height": 0.1}, "no height"),
        ({"electrode_width": 0, "height": 2.0}, "use a cylinder"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(cem.InputError, match=message):
        cem.disc(0.2, **arguments)
