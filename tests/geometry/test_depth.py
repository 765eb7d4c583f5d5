"""A stated depth of 1 m is a depth like any other, although the default computes as 1 m too."""

import json
import pickle
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import pyvista as pv
from dolfinx import mesh

import cem_fenicsx as cem
from cem_fenicsx.cli import main

COARSE = {"mesh_size": 0.05, "edge_size": 0.05, "conductivity_size": 0}
RING = {"electrodes": 4, "electrode_width": 0.02, **COARSE}
SQUARE = [(0, 0), (0.2, 0), (0.2, 0.2), (0, 0.2)]
PROTOCOL = cem.named_protocol("adjacent", 4)


def tagged(dimension, **depth):
    box = (mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube)(MPI.COMM_WORLD, *[2] * dimension)
    ends = mesh.locate_entities_boundary(box, dimension - 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    box.topology.create_connectivity(dimension - 1, dimension)
    numbers = np.where(mesh.compute_midpoints(box, dimension - 1, ends)[:, 0] < 0.5, 1, 2).astype(np.int32)
    return cem.tagged_body(box, mesh.meshtags(box, dimension - 1, ends, numbers), **depth)


def from_surface(surface, folder, **arguments):
    surface.save(folder / "shape.stl")
    return cem.read_mesh(folder / "shape.stl", **RING, **arguments)


FLAT = {
    "disc": lambda _, **depth: cem.disc(0.1, **RING, **depth),
    "polygon": lambda _, **depth: cem.polygon(SQUARE, **RING, **depth),
    "plate": lambda _, **depth: cem.plate(
        (0.4, 0.2), electrode_centres=[(-0.1, 0), (0.1, 0)], electrode_sizes=(0.04, 0.04), **COARSE, **depth
    ),
    "tagged_body": lambda _, **depth: tagged(2, **depth),
    "read_mesh": lambda folder, **depth: from_surface(pv.Disc(inner=0.03, outer=0.1, c_res=12), folder, **depth),
}


@pytest.mark.parametrize("shape", FLAT)
def test_a_body_knows_whether_its_depth_was_stated(shape, tmp_path):
    bodies = FLAT[shape](tmp_path), FLAT[shape](tmp_path, depth=1.0)
    assert [(body.depth, body.has_depth) for body in bodies] == [(1, False), (1, True)]


@pytest.mark.parametrize(("depth", "unit"), [({}, "S"), ({"depth": 1}, "S/m")])
def test_the_unit_follows_the_statement_through_copies(depth, unit):
    body = replace(cem.disc(0.1, **RING, **depth), anisotropy=[1.0, 1.0])
    model = pickle.loads(pickle.dumps(cem.ForwardModel(body, PROTOCOL)))
    summary = cem.reconstruct(model, model.solve(0.5), prior=cem.Matern()).summary
    assert (summary["conductivity_unit"], json.dumps(summary["model"]["depth"])) == (unit, "1.0")


@pytest.mark.parametrize(
    "make",
    [
        lambda _, depth: cem.disc(0.1, **RING, depth=depth, height="tall"),
        lambda _, depth: cem.polygon(SQUARE, **RING, depth=depth, height=0.1),
        lambda folder, depth: from_surface(
            pv.Sphere(radius=0.1, theta_resolution=8, phi_resolution=8), folder, depth=depth
        ),
        lambda _, depth: tagged(3, depth=depth),
    ],
)
def test_a_body_that_is_not_flat_refuses_a_depth_but_only_warns_of_the_default_one(make, tmp_path, caplog):
    with pytest.raises(cem.InputError, match="depth"):
        make(tmp_path, 2.0)
    assert not make(tmp_path, 1.0).has_depth and "depth of 1 m has no effect" in caplog.text


@pytest.mark.parametrize(("line", "status"), [("", 2), ("depth = 1.0", 0)])
def test_a_setup_with_a_depth_is_not_faulted_as_a_tall_body(line, status, tmp_path, capsys):
    setup, data = tmp_path / "setup.toml", tmp_path / "data.npz"
    text = (
        '[body]\nshape = "disc"\nradius = 0.2\n{}\n[electrodes]\ncount = 16\nwidth = 0\n'
        '[mesh]\nconductivity_size = 0.02\n[protocol]\npatterns = "adjacent"\ninclude_driven = false\n'
    )
    setup.write_text(text.format('height = "tall"'))
    assert main(["simulate", "--setup", str(setup), "--conductivity", "0.1", "--out", str(data)]) == 0
    setup.write_text(text.format(line))
    assert main(["check", str(data), "--setup", str(setup), "--strict", "--out", str(tmp_path / "fit.png")]) == status
    assert ("state its [body] depth" in capsys.readouterr().out) == (not line)


@pytest.mark.parametrize(("name", "spelt"), [("ktc2023", 1.0), ("skin", 100.0)])
def test_built_in_sheets_have_no_depth_and_keep_their_fingerprints(name, spelt):
    setup = cem.read_setup(name)
    assert setup.body.depth is None
    assert setup._fingerprint(False) == replace(setup, body=replace(setup.body, depth=spelt))._fingerprint(False)
