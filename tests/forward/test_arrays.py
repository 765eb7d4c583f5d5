"""Nodal values in and out, products with the Jacobian, pixels and pickling."""

import copy
import multiprocessing
import pickle
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import cem_fenicsx as cem

DISC = {"radius": 0.1, "electrodes": 8, "electrode_width": 0.03, "mesh_size": 0.03, "edge_size": 0.015}


def weighted_square(sigma, u, v):
    x = ufl.SpatialCoordinate(u.ufl_function_space().mesh)
    return (1 + 5 * x[0]) * sigma**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


@cache
def model(drive="current", form=None):
    protocol = cem.named_protocol("adjacent" if drive == "current" else "one-at-a-time", 8, drive=drive)
    return cem.ForwardModel(cem.disc(**DISC, depth=0.05, conductivity_size=0.015), protocol, 1e-2, form=form)


def waves(points, k=1.0):
    return 1.5 + np.sin(20 * k * points[:, 0]) * np.cos(30 * points[:, 1])


@pytest.mark.mpi
def test_nodal_values_and_batches_give_the_data_of_functions():
    own, function = model(), fem.Function(model().conductivity_space)
    batch = np.array([waves(own.points, k) for k in (1, 2, 3)])
    function.interpolate(lambda x: waves(x.T, 2))
    data = own.solve(batch)
    assert data.shape == (3, *own.protocol.shape) and data[1] == pytest.approx(own.solve(function))
    assert own.solve(batch[:1]).shape == (1, 8, 8) and own.solve(list(batch[2])) == pytest.approx(data[2])
    assert own.vjp(batch, data)[1] == pytest.approx(own.vjp(batch[1], data[1]))
    assert own.jvp(batch[0], batch)[2] == pytest.approx(own.jvp(batch[0], batch[2]))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("drive", "form", "turn"),
    [("current", None, 1), ("voltage", None, 1), ("current", None, 1 + 0.3j), ("current", weighted_square, 1)],
)
def test_products_are_the_derivatives_of_the_data(drive, form, turn):
    own, random = model(drive, form), np.random.default_rng(0)
    values, direction = turn * waves(own.points), waves(own.points, 3) - 1.5
    weights, contacts = turn * random.normal(size=own.protocol.shape), random.uniform(0.01, 0.02, 8)
    change = own.jvp(values, direction)
    central = (own.solve(values + 1e-4 * direction) - own.solve(values - 1e-4 * direction)) / 2e-4
    assert change == pytest.approx(central, abs=1e-6 * np.abs(central).max())
    assert own.comm.allreduce(own.vjp(values, weights) @ direction) == pytest.approx(np.sum(weights * change))
    step = 1e-6 * random.normal(size=8)
    central = np.subtract(*(own.solve(values, contact_impedance=contacts + side * step) for side in (1, -1))) / 2
    found = own.contact_jacobian(values, contact_impedance=contacts) @ step
    assert found == pytest.approx(central, abs=1e-5 * np.abs(central).max())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m, s: m.solve(s[1:]), "conductivity must have one value for each node"),
        (lambda m, s: m.solve(-s), "conductivity must be positive"),
        (lambda m, s: m.solve([s, s * np.nan]), "conductivity must be finite"),
        (lambda m, s: m.solve("water"), "conductivity must be an array of numbers"),
        (lambda m, s: m.jvp(s, s[1:]), "direction must have"),
        (lambda m, s: m.jvp([s, s], [s, s, s]), "equally long"),
        (lambda m, s: m.vjp(s, np.ones(64)), "weights must be numbers of the shape"),
        (lambda m, s: m.vjp(s, np.full((8, 8), np.nan)), "weights must be finite"),
        (lambda m, s: cem.Grid(m, 0), "size must be"),
        (lambda m, s: cem.Grid(m, 8).to_pixels(s[1:]), "values must have"),
        (lambda m, s: cem.Grid(m, 8).to_nodes(np.ones((8, 9))), "pixels must be numbers of the shape"),
        (lambda m, s: cem.Grid(m, 8).to_nodes(np.full((8, 8), np.nan)), "pixels must be finite"),
    ],
)
def test_bad_arrays_are_named(call, words):
    with pytest.raises(cem.InputError, match=words):
        call(model(), waves(model().points))


@pytest.mark.mpi
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(rows=st.integers(9, 40), columns=st.integers(9, 40))
def test_a_grid_holds_linear_functions_the_right_way_up(rows, columns):
    points, grid = model().points, cem.Grid(model(), (rows, columns))
    x, y = grid.to_pixels(points.T)
    centres = np.meshgrid((np.arange(columns) + 0.5) / columns * 0.2 - 0.1, 0.1 - (np.arange(rows) + 0.5) / rows * 0.2)
    radii, inside = np.hypot(*centres), np.isfinite(x)
    assert inside[radii < 0.099].all() and not inside[radii > 0.1001].any()
    assert np.array([x, y])[:, inside] == pytest.approx(np.array(centres)[:, inside], abs=5e-4)
    errors, pixel = np.abs(grid.to_nodes([x, y]) - points.T).max(axis=0), 0.2 / min(rows, columns)
    assert (errors < 1.5 * pixel).all() and (errors[np.hypot(*points.T) < 0.099 - 1.5 * pixel] < 1e-12).all()


def test_voxels_rise_with_their_layer():
    space = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2), ("Lagrange", 1))
    x, y, z = cem.Grid(space, (2, 4, 5)).to_pixels(space.tabulate_dof_coordinates().T)
    assert (x[1, 0, 2], y[1, 0, 2], z[1, 0, 2]) == pytest.approx((0.5, 0.875, 0.75))


def test_a_model_goes_to_a_worker_process():
    values = waves(model().points)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(model().solve, [values]).get(120) == pytest.approx(model().solve(values))


def _tagged():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    facets = [mesh.locate_entities_boundary(square, 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    order = np.argsort(np.concatenate(facets))
    tags = mesh.meshtags(square, 1, np.concatenate(facets)[order], np.repeat(np.int32([1, 2]), 8)[order])
    return cem.ForwardModel(cem.tagged_body(square, tags), cem.Protocol("current", [[1, -1]]), [0.1, 0.2], degree=1)


def _anisotropic():
    body = cem.cylinder(0.1, 0.05, electrodes=8, electrode_width=0.04, mesh_size=0.05, edge_size=0.04)
    return cem.ForwardModel(replace(body, anisotropy=[1, 2, 3]), model().protocol, degree=1)


@pytest.mark.parametrize("make", [lambda: model("voltage"), lambda: model(form=weighted_square), _tagged, _anisotropic])
def test_a_pickled_model_has_the_same_nodes_and_data(make):
    own = make()
    other, values = pickle.loads(pickle.dumps(own)), waves(own.points)
    assert other.points == pytest.approx(own.points) and other.solve(values) == pytest.approx(own.solve(values))
    assert repr(other) == repr(own) and repr(other.body) == repr(own.body) and copy.copy(own).body is own.body


def test_a_form_that_would_be_lost_is_refused():
    body = cem.disc(**DISC)
    weight = fem.Constant(body.mesh, 2.0)
    own = cem.ForwardModel(body, model().protocol, form=lambda sigma, u, v: weight * weighted_square(sigma, u, v))
    with pytest.raises(pickle.PicklingError, match="form cannot be pickled"):
        pickle.dumps(own)


def test_a_pickled_result_is_whole(tmp_path):
    own = model()
    regions = cem.Regions(lambda points: points[:, 0] > 0)
    data = own.solve(np.where(own.points[:, 0] > 0, 2.0, 1.0))
    for options in ({"parametrisation": regions, "uncertainty": True}, {}):
        result = cem.reconstruct(own, data, own.solve(1.0), **options)
        other = pickle.loads(pickle.dumps(result))
        assert other.conductivity.x.array == pytest.approx(result.conductivity.x.array)
        assert repr(other) == repr(result) and (other.segmentation() == result.segmentation()).all()
        assert (other.standard_deviation is None) == (not options)
        other.save(tmp_path, pictures=False, overwrite=True)


def test_reprs_tell_what_things_are():
    assert "2D with 8 electrodes: 0.2 × 0.2 m" in repr(model().body)
    assert f"8 current patterns × 8 measurements, {len(model().points)} nodes" in repr(model())
