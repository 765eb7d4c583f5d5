"""Measurements of other laboratories, credited in docs/accuracy.md."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from dolfinx import mesh
from scenes import centre_of, distance, nodes, painted

import cem_fenicsx as cem
from accuracy import ktc_targets, tanks
from cem_fenicsx.cli import main


@pytest.fixture(scope="module")
def kit4(shared):
    return tanks.Instrument("kit4", shared / "data/kit4", "datamat_1_0.mat")


@pytest.mark.parametrize("case", tanks.KIT4_OBJECTS)
def test_kit4_objects_appear_on_a_flat_background(kit4, case):
    result = kit4.image(f"datamat_{case}.mat")
    assert result.converged and (np.diff(result.objective) <= 0).all()
    assert tanks.worst_distance(result, case) < 0.015
    assert tanks.background_ripple(result, case) < 0.05
    assert not result.warnings and not result.alternatives


def test_kit4_objects_appear_without_a_reference(kit4):
    assert tanks.worst_distance(kit4.image("datamat_5_2.mat", absolute=True), "5_2") < 0.015


def test_kit4_three_rings_stay_apart(kit4):
    assert [len(tanks.object_centres(kit4.image("datamat_3_6.mat"), label)) for label in (1, 2)] == [0, 3]


def test_kit4_pumpkin_stands_in_the_background_that_is_reported(kit4):
    result = kit4.image("datamat_7_1.mat")
    assert [entry["kind"] for entry in result.objects] == ["conductive"]
    assert np.median(nodes(result)[1]) == pytest.approx(result.background, rel=0.03)


def test_kit4_foam_in_the_reference_raises_no_false_object(shared):
    foam = tanks.Instrument("kit4", shared / "data/kit4", "datamat_6_1.mat")
    assert tanks.worst_distance(foam.image("datamat_6_2.mat"), "6_2") < 0.02


def test_ktc_score_has_its_check_values(shared):
    one, two = (scipy.io.loadmat(shared / f"data/ktc2023/true{k}.mat")["truth"] for k in (1, 2))
    assert ktc_targets.score(one, two) == pytest.approx(-0.040458, abs=1e-6)
    assert ktc_targets.score(one, 0 * one) == pytest.approx(0.010785, abs=1e-6)


def test_ktc_target_with_eight_electrodes_missing(shared):
    ktc = tanks.Instrument("ktc2023", shared / "data/ktc2023", "ref.mat")
    result = ktc.relative(ktc_targets.at_level(ktc.frames("data1.mat")[0], ktc.model.protocol, 5))
    truth = scipy.io.loadmat(shared / "data/ktc2023/true1.mat")["truth"]
    assert ktc_targets.score(result.segmentation(), truth) > 0.8 and not result.warnings


@pytest.mark.parametrize(
    ("setup", "file"),
    [
        ("ktc2023", "ktc2023/ref.mat"),
        ("ktc2023", "ktc2023/data1.mat"),
        ("kit4", "kit4/datamat_3_2.mat"),
        ("rpi-chest", "rpi_chest/ACT2000r.txt"),
    ],
)
def test_check_raises_no_false_alarm(shared, tmp_path, capsys, setup, file):
    assert main(["check", str(shared / "data" / file), "--setup", setup, "--out", str(tmp_path / "fit.png")]) == 0
    assert "No fault" in capsys.readouterr().out


def test_chest_phantom_has_its_stated_conductivities(shared):
    result = tanks.Instrument("rpi-chest", shared / "data/rpi_chest", "ACT2006r.txt").image(
        "ACT2000r.txt", absolute=True
    )
    assert tanks.organs(result) == pytest.approx([0.75, 0.24, 0.24], rel=0.2)


def test_sciospec_frames_show_one_resistive_object(shared):
    setup, folder = cem.read_setup("kit4"), shared / "data/sciospec"
    setup = replace(setup, protocol_table=type(setup.protocol_table)(), units=type(setup.units)())
    water = cem.read_data(folder / "setup_00001.eit", setup)
    image = cem.Reconstructor(cem.ForwardModel(setup.build_body(), water.protocol), water.frames)
    for number in (100, 150, 200):
        result = image(cem.read_data(folder / f"setup_{number:05}.eit", setup).aligned_to(water.protocol))
        assert [len(tanks.object_centres(result, label)) for label in (1, 2)] == [1, 0]
    calm = image(cem.read_data(folder / "setup_00003.eit", setup).aligned_to(water.protocol))
    assert nodes(calm)[1] == pytest.approx(calm.background, rel=0.02)


@pytest.mark.parametrize(
    ("file", "name", "scale", "rings"),
    [
        ("borsic01mdl3.mat", None, 1e-2, 1),
        ("male_t_mdl.mat", None, 1e-3, 1),
        ("tutorial151_model.mat", "imdl.fwd_model", 1.0, 2),
        ("tutorial151_model.mat", "simmdl", 1.0, 2),
    ],
)
def test_eidors_model_simulates_and_reconstructs_an_inclusion(shared, file, name, scale, rings):
    body = cem.read_mesh(shared / "data/eidors" / file, scale=scale, model=name)
    protocol = cem.named_protocol("adjacent", body.electrode_count, convention="eidors", rings=rings)
    dimension = body.mesh.topology.dim
    body.mesh.topology.create_entities(1)
    finer, parents, facets = mesh.refine(
        body.mesh, partitioner=None, option=mesh.RefinementOption.parent_cell_and_facet
    )
    finer.topology.create_connectivity(dimension - 1, dimension)
    tags = mesh.transfer_meshtag(body.electrodes, finer, parents, facets)
    truth = cem.ForwardModel(cem.tagged_body(finer, tags), protocol, body.contact_impedance, degree=1)
    pads = mesh.compute_midpoints(body.mesh, dimension - 1, body.electrodes.indices)[:, :dimension]
    width = np.ptp(pads, axis=0).max()
    centre = 0.55 * pads.mean(axis=0) + 0.45 * pads[body.electrodes.values == 3].mean(axis=0)
    data = truth.solve(painted(truth.conductivity_space, 0.3, (centre, 0.1 * width, 0.03)))
    # The search for outlines adds nothing to a test of the mesh, so it runs on the smallest model alone.
    prior = cem.FewObjects(outlines=name == "imdl.fwd_model")
    result = cem.reconstruct(cem.ForwardModel(body, protocol, degree=1), data, truth.solve(0.3), prior=prior)
    # An eighth of the width is one cell of the coarsest model.
    assert distance(centre_of(result, -1), centre) < width / 8
