"""Outlines and values, against closed forms and an independent solver whose mesh conforms to the objects."""

import json
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from scenes import nodes, painted

import cem_fenicsx as cem
from accuracy.conforming import Inclusion, Tank, ellipse
from cem_fenicsx.imaging.objects.outline import Outline
from cem_fenicsx.imaging.objects.painting import Painter, coverage, intrusion
from cem_fenicsx.inverse.priors import Auto
from cem_fenicsx.io.objects import table_lines
from cem_fenicsx.io.vtu import read_vtu
from paper.cases import ONE_CRACK
from paper.scenes import MESHES, Scene

PROTOCOL = cem.named_protocol(["adjacent", "opposite"], 16)
AGAR, METAL = ellipse(0.035 - 0.02j, 0.028, 0.3), ellipse(-0.04 + 0.04j, 0.018, 1e3)


@cache
def model(comm=None):
    sizes = {"mesh_size": 0.007, "edge_size": 0.002, "conductivity_size": 0.006}
    body = cem.disc(0.1, electrodes=16, electrode_width=0.02, comm=MPI.COMM_SELF if comm else MPI.COMM_WORLD, **sizes)
    return cem.ForwardModel(body, PROTOCOL)


def frames(*inclusions, smooth=None):
    clean = Tank(0.1, 22.5 * np.arange(16), 0.02, 1e-3, cells=35).frames(PROTOCOL, inclusions, smooth)
    return [frame * np.random.default_rng(seed).normal(1, 1e-3, frame.shape) for seed, frame in enumerate(clean)]


@pytest.fixture(scope="module")
def result():
    return cem.reconstruct(model(), *frames(AGAR, METAL), uncertainty=True)


def bent(dimension, seed, centre=0.0, size=1.0, **kind):
    random, ball = np.random.default_rng(seed), Outline.ellipsoid(0.6, size, np.full(dimension, centre))
    return Outline(dimension, (-1) ** seed, ball.parameters + random.normal(0, 0.015, len(ball.parameters)), **kind)


def lattice(dimension, step):
    return np.stack(np.meshgrid(*[np.arange(-1.2, 1.2, step)] * dimension), axis=-1).reshape(-1, dimension)


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_outline_covers_its_size_whatever_its_shape(dimension):
    outline = bent(dimension, 1)
    shares = coverage(lattice(dimension, 0.12), *outline.surface[:2], 0.2)
    assert shares.sum() * 0.12**dimension == pytest.approx(outline.size, rel=0.015)


@pytest.mark.parametrize(("dimension", "soft"), [(2, False), (3, False), (2, True), (3, True)])
def test_painting_has_the_slopes_of_its_differences(dimension, soft):
    outline, painter = bent(dimension, dimension, soft=soft), Painter(lattice(dimension, 0.2), 0.25)
    direction = np.random.default_rng(0).normal(0, 1e-6, len(outline.parameters))
    moved = Outline(dimension, outline.sign, outline.parameters + direction, soft=soft)
    change = painter.paint([moved]) - painter.paint([outline])
    assert np.linalg.norm(direction @ painter.slopes([outline]) - change) < 0.03 * np.linalg.norm(change)


def test_intrusion_is_the_lens_of_two_discs_and_nothing_for_a_core():
    outer = Outline.ellipsoid(0.5, 4 * np.pi, np.zeros(2))
    core, crossing = (Outline.ellipsoid(0.5, np.pi, np.array([x, 0.0])) for x in (0.3, 2.0))
    lens = np.arccos(1 / 4) + 4 * np.arccos(7 / 8) - np.sqrt(15) / 2
    assert intrusion(crossing, outer, 0.15)[0] == pytest.approx(lens / np.pi, rel=0.02)
    assert intrusion(core, outer, 0.15)[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.mpi
def test_a_value_is_measured_and_a_metal_is_only_bounded(result):
    agar, metal = result.objects
    assert result.summary["prior"]["kind"] == "objects" and not result.warnings
    assert (agar["kind"], metal["kind"]) == ("resistive", "conductive")
    assert [*agar["centre"], *metal["centre"]] == pytest.approx([0.035, -0.02, -0.04, 0.04], abs=0.001)
    assert [agar["size"], metal["size"]] == pytest.approx(np.pi * np.array([0.028, 0.018]) ** 2, rel=0.12)
    assert agar["conductivity"] == pytest.approx(0.3, rel=0.12)
    assert 0.2 < agar["conductivity_range"][0] < 0.3 < agar["conductivity_range"][1] < 0.42
    assert metal["conductivity"] is None and metal["conductivity_range"][0] > 3 and not metal["conductivity_range"][1]
    assert nodes(result)[1].min() == pytest.approx(agar["conductivity"], rel=0.15)
    assert "only a bound" in table_lines(result.objects, "S/m")[2]


@pytest.mark.mpi
def test_ranks_do_not_change_the_objects(result):
    alone = cem.reconstruct(model("alone"), *frames(AGAR, METAL)) if MPI.COMM_WORLD.size > 1 else result
    for one, other in zip(result.objects, alone.objects, strict=True):
        assert [one["size"], *one["centre"]] == pytest.approx([other["size"], *other["centre"]], rel=5e-3)


def test_files_hold_round_outlines_and_open_again(result, tmp_path):
    import pyvista

    result.save(tmp_path, segment=True, pictures=False)
    outlines = pyvista.read(tmp_path / "objects.vtp").cell_centers()
    radii = np.abs(outlines.points[outlines["object"] == 1] @ [1, 1j, 0] - (0.035 - 0.02j))
    assert radii == pytest.approx(0.028, rel=0.08) and set(outlines["label"]) == {1, 2}
    assert json.loads((tmp_path / "summary.json").read_text())["objects"] == result.objects
    labels = cem.load_result(tmp_path).segmentation()
    assert np.array_equal(labels, np.load(tmp_path / "segmentation.npy"))
    assert np.sum(labels == 1) * (0.2 / 256) ** 2 == pytest.approx(result.objects[0]["size"], rel=0.02)


def test_a_bar_near_the_wall_has_no_ghost():
    bar = Inclusion(np.array([0.05 - 0.04j, 0.07 - 0.04j, 0.07 + 0.04j, 0.05 + 0.04j]), 1e-3)
    (found,) = cem.reconstruct(model(), *frames(bar)).objects
    assert found["kind"] == "resistive" and found["size"] == pytest.approx(0.02 * 0.08, rel=0.35)


def test_an_object_with_only_a_bound_is_not_drawn_as_a_metal():
    data, water = frames(ellipse(-0.04 + 0.02j, 0.028, 1e-3), ellipse(0.035 - 0.02j, 0.016, 9.0))
    result = cem.reconstruct(model(), data, water)
    values, (low, high) = nodes(result)[1], result.objects[1]["conductivity_range"]
    assert high is None and low < 9 and 5 < values.max() < 15 and values.min() < 0.1
    assert result.summary["misfit_over_noise"] < 1


@pytest.mark.long
def test_a_crack_has_no_conductive_lining(tmp_path, monkeypatch):
    # Data from this coarser mesh still get a false conductor if the search lets one cling to a crack.
    monkeypatch.setitem(MESHES["skin"], "quick", (MESHES["skin"]["quick"][0], (0.004, 0.002, 0)))
    skin = Scene(ONE_CRACK, "quick", tmp_path / "frames.npz")
    assert [entry["kind"] for entry in cem.reconstruct(skin.model, *skin.frames).objects] == ["resistive"]


def test_water_has_no_objects():
    result = cem.reconstruct(model(), *frames())
    assert result.objects == [] and np.ptp(nodes(result)[1]) < 0.01


@pytest.mark.mpi
def test_a_bump_stays_smooth():
    def bump(z):
        return 0.7 * np.exp(-(np.abs(z - 0.03) ** 2) / (2 * 0.028**2))

    result = cem.reconstruct(model(), *frames(smooth=lambda z: np.exp(bump(z))))
    points, values = nodes(result)
    assert result.summary["prior"]["kind"] == "smooth"
    assert np.linalg.norm(np.log(values) - bump(points @ [1, 1j])) < 0.12 * np.linalg.norm(bump(points @ [1, 1j]))


def test_objects_stand_in_an_uneven_reference():
    def foam(z):
        return np.where((np.abs(z) > 0.07) & (z.real < 0.03), 0.35, 1.0)

    result = cem.reconstruct(model(), frames(AGAR, smooth=foam)[0], frames(smooth=foam)[0])
    (found,), (points, values) = result.objects, nodes(result)
    assert found["centre"] == pytest.approx([0.035, -0.02], abs=0.004)
    assert np.median(values[points[:, 0] < -0.08]) == pytest.approx(0.35, rel=0.35)


def test_bounds_keep_the_pixels():
    result = cem.reconstruct(model(), *frames(AGAR), prior=Auto(lower=0.5))
    assert result.summary["prior"]["kind"] == "piecewise-constant" and nodes(result)[1].min() == pytest.approx(0.5)
    assert [(entry["kind"], entry["conductivity"]) for entry in result.objects] == [("resistive", None)]


@pytest.mark.parametrize("value", [0.01, 0.3])
def test_a_ball_has_its_volume_its_shape_and_its_labels(tmp_path, value):
    import pyvista

    def tank(size, **options):
        shape = {"electrodes": 8, "electrode_width": 0.03, "electrode_height": 0.03, "ring_heights": [0.05, 0.11]}
        body = cem.cylinder(0.1, 0.16, **shape, mesh_size=size, edge_size=0.014, conductivity_size=0)
        return cem.ForwardModel(body, cem.named_protocol(["adjacent", "opposite"], 16), 1e-3, **options)

    fine, centre = tank(0.008, degree=1), (0.03, 0.01, 0.09)
    data = fine.solve(painted(fine.conductivity_space, 1.0, (centre, 0.04, value)))
    result = cem.reconstruct(tank(0.016, degree=1), data, fine.solve(1.0))
    (ball,) = result.objects
    assert ball["centre"] == pytest.approx(centre, abs=0.005)
    assert ball["size"] == pytest.approx(4 / 3 * np.pi * 0.04**3, rel=0.25)
    assert ball["conductivity_range"][0] < value < ball["conductivity_range"][1]
    result.save(tmp_path, segment=True, pictures=False)
    radii = np.linalg.norm(pyvista.read(tmp_path / "objects.vtp").points - ball["centre"], axis=1)
    assert radii.std() < 0.03 * radii.mean()
    mesh, arrays = read_vtu(tmp_path / "conductivity.vtu")
    distances = np.linalg.norm(mesh.points - centre, axis=1)
    assert (arrays["label"][distances < 0.03] == 1).all() and not arrays["label"][distances > 0.05].any()
