"""Meshes are kept between runs, and never stand in for those of another body."""

import itertools

import numpy as np
import pytest

import cem_fenicsx as cem
from cem_fenicsx.geometry import mesh_cache, mesher
from cem_fenicsx.geometry.arrays import electrode_centres

DISC = {"radius": 0.1, "electrodes": 4, "electrode_width": 0.03, "mesh_size": 0.03, "conductivity_size": 0}


@pytest.fixture
def meshed(monkeypatch, tmp_path):
    """A list that grows whenever Gmsh meshes."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls, extract = [], mesher.extract
    monkeypatch.setattr(mesher, "extract", lambda *arguments: calls.append(1) or extract(*arguments))
    return calls


def points(**changes):
    return cem.disc(**DISC | changes).mesh.geometry.x


def test_only_the_same_body_gets_the_stored_mesh(meshed):
    first = points()
    assert np.array_equal(points(), first) and len(meshed) == 1
    for count, changes in enumerate([{"electrode_width": 0.03001}, {"mesh_size": 0.0301}, {"electrodes": 5}], 2):
        assert not np.array_equal(points(**changes), first) and len(meshed) == count


def test_the_same_shape_keeps_each_numbering_of_its_electrodes(meshed):
    for clockwise, first_angle in itertools.product([False, True, False], [0, 90, 180]):
        angles = np.radians(first_angle + np.arange(4) * (-90 if clockwise else 90))
        centres = electrode_centres(cem.disc(**DISC, clockwise=clockwise, first_angle=first_angle))
        assert centres == pytest.approx(0.1 * np.column_stack([np.cos(angles), np.sin(angles)]), abs=2e-3)


@pytest.mark.parametrize("kept", [0.0, 0.5, 0.99])
def test_a_damaged_file_is_replaced(meshed, tmp_path, kept):
    first, [path] = points(), tmp_path.rglob("*.npz")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert np.array_equal(points(), first) and np.array_equal(points(), first) and len(meshed) == 2


def test_a_cache_that_cannot_be_written_does_no_harm(meshed, tmp_path):
    (tmp_path / "cem-fenicsx").touch()
    assert np.array_equal(points(), points()) and len(meshed) == 2


def test_the_oldest_meshes_make_room(meshed, tmp_path, monkeypatch):
    points()
    [first] = tmp_path.rglob("*.npz")
    monkeypatch.setattr(mesh_cache, "_MOST_BYTES", 1.5 * first.stat().st_size)
    points(electrode_width=0.031)
    assert len(list(tmp_path.rglob("*.npz"))) == 1 and not first.exists()
