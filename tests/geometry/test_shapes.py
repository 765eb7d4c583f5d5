from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from dolfinx import mesh
from scenes import painted

import cem_fenicsx as cem

SQUARE = [(0, 0), (0.2, 0), (0.2, 0.2), (0, 0.2)]
HOLE = [(0.08, 0.08), (0.12, 0.08), (0.12, 0.12), (0.08, 0.12)]


def model_of(body, degree=1):
    return cem.ForwardModel(body, cem.named_protocol("adjacent", body.electrode_count), 1e-3, degree=degree)


def middle(body, number):
    points = mesh.compute_midpoints(body.mesh, body.electrodes.dim, body.electrodes.find(number))
    points = np.concatenate(body.comm.allgather(points))
    return (points.min(axis=0) + points.max(axis=0)) / 2


@pytest.mark.mpi
@pytest.mark.parametrize(("clockwise", "x"), [(True, 0.1), (False, -0.1)])
def test_disc_is_numbered_as_told(clockwise, x):
    body = cem.disc(0.1, electrodes=4, electrode_width=0.02, first_angle=90, clockwise=clockwise, mesh_size=0.02)
    assert middle(body, 1) == pytest.approx([0, 0.1, 0], abs=1e-3)
    assert middle(body, 2) == pytest.approx([x, 0, 0], abs=1e-3)


@pytest.mark.mpi
def test_cylinder_with_full_height_electrodes_is_the_disc_times_its_height():
    shared = {
        "electrodes": 6,
        "electrode_width": 0.04,
        "mesh_size": 0.015,
        "edge_size": 0.004,
        "conductivity_size": 0.02,
    }
    bodies = cem.disc(0.1, depth=0.03, **shared), cem.cylinder(0.1, 0.03, planar_conductivity=True, **shared)
    flat, solid = (
        model.solve(painted(model.conductivity_space, 1.0, ((0.03, 0.02), 0.04, 0.2)))
        for model in (model_of(body, 2) for body in bodies)
    )
    assert np.linalg.norm(solid - flat) < 2e-3 * np.linalg.norm(flat)


def test_rings_are_numbered_in_turn():
    body = cem.cylinder(
        0.1, 0.2, electrodes=4, electrode_width=0.04, electrode_height=0.03, ring_heights=[0.05, 0.15],
        mesh_size=0.06, conductivity_size=0,
    )  # fmt: skip
    assert middle(body, 6) == pytest.approx([0, 0.1, 0.15], abs=3e-3)
    assert model_of(body).electrode_areas == pytest.approx(0.04 * 0.03, rel=0.01)


@pytest.mark.parametrize("height", [None, 0.05])
def test_polygon_with_a_hole_and_uneven_electrodes(height):
    centres = [(0.05, 0), (0.2, 0.13), (0.2, 0.2), (0.1, 0.12)]
    body = cem.polygon(
        SQUARE, holes=[HOLE], electrode_centres=centres, electrode_width=0.02, height=height,
        mesh_size=0.03, conductivity_size=0,
    )  # fmt: skip
    assert model_of(body).electrode_areas == pytest.approx(0.02 * (height or 1.0))
    for number in (1, 2, 4):
        assert middle(body, number)[:2] == pytest.approx(centres[number - 1], abs=1e-3)
    assert np.abs(body.mesh.geometry.x[:, :2] - 0.1).max(axis=1).min() == pytest.approx(0.02)


def test_box_between_whole_faces_has_the_resistance_of_a_bar():
    ends = [(-0.1, 0, 0), (0.1, 0, 0)]
    body = cem.box((0.2, 0.1, 0.1), electrode_centres=ends, electrode_width=0.1, mesh_size=0.05, conductivity_size=0)
    assert model_of(body).solve(2.0)[0, 0] == pytest.approx((0.2 / 2.0 + 2e-3) / 0.01)


def test_plate_electrodes_make_contact_along_their_cut():
    body = cem.plate(
        (0.4, 0.3), electrode_centres=[(-0.19, 0), (0.05, 0)], electrode_sizes=(0.02, 0.04), mesh_size=0.05
    )
    assert model_of(body).electrode_areas == pytest.approx([0.08, 0.12])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cem.disc(0.1, electrode_width=0.05), "Electrodes 1 and 2 overlap"),
        (lambda: cem.disc(0.0, electrode_width=0.01), "radius must be positive"),
        (lambda: cem.polygon([(0, 0), (1, 1), (1, 0), (0, 1)], electrode_width=0.01), "cross"),
        (lambda: cem.box((1, 1, 1), electrode_centres=[(0, 0, 0), (0.5, 0, 0)], electrode_width=0.1), "lectrode 1"),
    ],
)
@pytest.mark.mpi
def test_impossible_shapes_are_refused(make, message):
    with pytest.raises(cem.InputError, match=message):
        make()


def test_a_mesh_that_cannot_fit_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**30))
    with pytest.raises(cem.InputError, match=r"needs [\d.]+ GiB.*larger mesh_size"):
        cem.disc(0.1, electrode_width=0.02, mesh_size=1e-4)
