"""Ranges, rival readings, odd shapes and samples, against an independent solver whose mesh conforms to the objects."""

import pickle
import re
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from accuracy import sureness
from accuracy.conforming import Inclusion, Tank, ellipse
from accuracy.sureness import arc, holds, size_and_centre
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.painting import Painter
from cem_fenicsx.io.objects import findings_lines

PROTOCOL = cem.named_protocol(["adjacent", "opposite"], 16)
AGAR = ellipse(0.03 - 0.02j, 0.03, 0.3)


@cache
def model():
    sizes = {"mesh_size": 0.008, "edge_size": 0.003, "conductivity_size": 0.006}
    body = cem.disc(0.1, electrodes=16, electrode_width=0.02, **sizes)
    return cem.ForwardModel(body, PROTOCOL)


def frames(*inclusions, noise=1e-3, **tank):
    clean = Tank(0.1, 22.5 * np.arange(16), 0.02, 1e-3, cells=35, **tank).frames(PROTOCOL, inclusions)
    return [frame * np.random.default_rng(seed).normal(1, noise, frame.shape) for seed, frame in enumerate(clean)]


def holds_truth(entry, inclusion):
    size = size_and_centre(inclusion)[0]
    return holds(entry["size_range"], size) and holds(entry["conductivity_range"], inclusion.ratio)


@given(turn=st.floats(0, 2 * np.pi), angle=st.floats(-3, 3))
def test_a_band_has_the_area_and_the_slopes_that_it_states(turn, angle):
    band = Band.along(0.5, 0.4, np.zeros(2), 2.5, angle, turn)
    points, normals, _ = band.surface
    assert band.sound and np.vdot(points, normals) / 2 == pytest.approx(0.4, rel=0.01)
    painter = Painter(np.random.default_rng(0).uniform(-1.3, 1.3, (400, 2)), 0.15)
    direction = np.random.default_rng(1).normal(0, 1e-6, len(band.parameters))
    change = painter.paint([replace(band, parameters=band.parameters + direction)]) - painter.paint([band])
    assert np.linalg.norm(direction @ painter.slopes([band]) - change) < 0.05 * np.linalg.norm(change)


def test_a_faint_disc_does_not_shrink_to_a_speck():
    disc = ellipse(0.04 + 0.02j, 0.025, 0.85)
    (found,) = cem.reconstruct(model(), *frames(disc, noise=3e-3)).objects
    assert holds_truth(found, disc) and found["size"] == pytest.approx(np.pi * 0.025**2, rel=0.5)


@pytest.mark.parametrize(("turn", "ratio", "shape"), [(2 * np.pi, 0.3, "ring"), (4.7, 4.0, "C")])
def test_a_hollow_object_is_found_as_one(turn, ratio, shape):
    hollow = arc(0.0, 0.05, 0.02, turn, ratio)
    result = cem.reconstruct(model(), *frames(hollow))
    (found,) = result.objects
    assert found["shape"] == shape and found["length"] == pytest.approx(0.05 * turn, rel=0.1)
    assert holds_truth(found, hollow)
    labels = result.segmentation()
    assert not labels[128, 128] and labels[128, 64]


def test_a_crack_has_its_length_and_direction_and_only_a_bound_on_its_size():
    crack = Inclusion(0.01 + np.exp(0.5j) * np.array([-45 - 1j, 45 - 1j, 45 + 1j, -45 + 1j]) / 1e3, 1e-5)
    (found,) = cem.reconstruct(model(), *frames(crack)).objects
    assert found["shape"] == "crack" and found["length"] == pytest.approx(0.09, abs=3 * 0.006)
    assert found["direction"] == pytest.approx([np.cos(0.5), np.sin(0.5)], abs=0.05)
    assert found["size_range"][0] is None and holds_truth(found, crack)


def test_a_close_pair_is_an_alternative_that_is_drawn_and_stored(tmp_path):
    pair = [ellipse(side * 0.02j, 0.016, 0.5) for side in (1, -1)]
    result = cem.reconstruct(model(), *frames(*pair, noise=5e-3))
    readings = [result.objects, *(other["objects"] for other in result.alternatives)]
    assert {1, 2} <= set(map(len, readings)) and all(holds_truth(entry, pair[0]) for entry in result.objects)
    assert f"Alternative 1: {result.alternatives[0]['description']}" in findings_lines(result.summary)
    result.save(tmp_path / "first", pictures=False)
    cem.load_result(tmp_path / "first").save(tmp_path / "second")
    assert (tmp_path / "second" / result.alternatives[0]["picture"]).exists()


def test_no_objects_says_what_would_have_been_seen():
    water = cem.reconstruct(model(), *frames(noise=5e-3))
    assert "would have been seen anywhere" in findings_lines(water.summary)[0] and not water.alternatives
    least = water.summary["detection_limit"]["anywhere"]
    assert least < 0.02 * np.pi * 0.1**2
    assert len(cem.reconstruct(model(), *frames(ellipse(0.0, np.sqrt(least / np.pi), 1e-3), noise=5e-3)).objects) == 1


def test_many_bubbles_are_a_mixture():
    random, centres = np.random.default_rng(0), []
    while len(centres) < 60:
        centre = complex(*random.uniform(-0.09, 0.09, 2))
        centres += [centre] * (abs(centre) < 0.09 and all(abs(centre - other) > 0.013 for other in centres))
    bubbles = [ellipse(centre, 0.005, 1e-3) for centre in centres]
    result = cem.reconstruct(model(), *frames(*bubbles))
    assert result.summary["mixture"] == {"kind": "resistive", "share": pytest.approx(0.15, abs=0.03)}
    assert "conductive" not in [entry["kind"] for entry in result.objects] and "mixture" in result.warnings[0]


def test_objects_that_make_up_for_an_anisotropy_are_named():
    data, _ = frames(anisotropy=(1.0, 1.3))
    result = cem.reconstruct(model(), data, prior=cem.FewObjects(), calibration=cem.Calibration(electrodes="fixed"))
    (warning,) = [words for words in result.warnings if "make up for the model" in words]
    assert float(warning.split("conducts ")[1].split()[0]) == pytest.approx(1.3, abs=0.06)
    assert abs(np.sin(np.radians(float(warning.split(" at ")[-1].split("°")[0])))) < 0.1


def test_an_oval_wall_is_named_with_its_shape():
    wall = np.exp(0.5j) * ellipse(0.0, 0.1, 1.0, 1.17).corners
    sizes = {"electrode_width": 0.02, "mesh_size": 0.007, "conductivity_size": 0}
    oval = cem.polygon(np.column_stack([wall.real, wall.imag]), electrodes=16, first_angle=0, **sizes)
    data = cem.ForwardModel(oval, PROTOCOL, 1e-3).solve(1.0) * np.random.default_rng(0).normal(1, 1e-3, PROTOCOL.shape)
    for electrodes, words in (("fixed", "make up for the model"), ("auto", "The image has the electrodes up to")):
        calibration = cem.Calibration(electrodes=electrodes)
        (warning,) = cem.reconstruct(model(), data, prior=cem.FewObjects(), calibration=calibration).warnings
        length, angle = map(float, re.search(r"wall, (\S+) times as long at (\d+)°", warning).groups())
        assert words in warning and length == pytest.approx(1.17, abs=0.04) and angle == pytest.approx(29, abs=6)


def test_samples_of_outlines_spread_as_the_ranges_say():
    result = cem.reconstruct(model(), *frames(AGAR, noise=5e-3), uncertainty=True)
    (found,), points = result.objects, model().points
    low, high = found["conductivity_range"]
    assert holds_truth(found, AGAR) and found["size_range"][1] < 1.4 * found["size_range"][0] and high < 1.6 * low
    assert not result.alternatives and not result.warnings
    samples = result.samples(100, seed=1)
    middle = samples[:, np.abs(points @ [1, 1j] - (0.03 - 0.02j)).argmin()]
    assert np.ptp(np.quantile(middle, [0.025, 0.975])) == pytest.approx(high - low, rel=0.4)
    errors = np.abs(result.conductivity.x.array - np.where(AGAR.contains(points @ [1, 1j]), 0.3, 1.0))
    far = np.abs(np.abs(points @ [1, 1j] - (0.03 - 0.02j)) - 0.03) > 0.012
    assert (errors < 3 * result.standard_deviation.x.array)[far].all()
    assert np.array_equal(samples, result.samples(100, seed=1)) and (samples != result.samples(100)).any()
    with pytest.raises(cem.InputError, match="count"):
        result.samples(0)
    with pytest.raises(cem.InputError, match="uncertainty=True"):
        pickle.loads(pickle.dumps(result)).samples(1)


@pytest.mark.mpi
def test_intervals_of_total_variation_hold_a_sharp_object_and_agree_with_its_samples():
    result = cem.reconstruct(model(), *frames(AGAR), prior=cem.TotalVariation(), uncertainty=True)
    space, samples = result.conductivity.function_space, result.samples(100)
    own = slice(space.dofmap.index_map.size_local)
    arrays = (
        space.tabulate_dof_coordinates() @ [1, 1j, 0],
        result.conductivity.x.array,
        result.standard_deviation.x.array,
    )
    points, values, spreads, *ends = (
        np.concatenate(MPI.COMM_WORLD.allgather(array[own]))
        for array in (*arrays, *np.quantile(samples, [0.025, 0.16, 0.84, 0.975], axis=0))
    )
    inside, far = AGAR.contains(points), np.abs(points - (0.03 - 0.02j)) > 0.05
    assert np.mean(np.abs(values - 0.3)[inside] < 1.96 * spreads[inside]) > 0.7
    assert np.mean((ends[0] < 0.3)[inside] & (ends[3] > 0.3)[inside]) > 0.7 and np.median(spreads[far]) < 0.05
    assert np.median((ends[2] - ends[1]) / 2 / spreads) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("kind", "widest"), [("cross", 2.6), ("disc", 1.4)])
def test_ranges_allow_for_the_notches_of_a_lobed_outline_alone(kind, widest):
    (truth,), frames = sureness.scene(kind, 4)
    (entry,) = cem.reconstruct(sureness.model(), *frames).objects
    low, high = entry["size_range"]
    assert low < size_and_centre(truth)[0] < high < widest * low
    assert holds(entry["conductivity_range"], truth.ratio)


def test_nodes_that_no_datum_sees_do_not_spoil_the_outlines():
    sizes = {"mesh_size": 0.014, "edge_size": 0.004, "conductivity_size": 0.005}
    coarse = cem.ForwardModel(cem.disc(0.1, electrodes=16, electrode_width=0.02, **sizes), PROTOCOL)
    assert not coarse.vjp(1.0, np.ones(PROTOCOL.shape)).all()
    (found,) = cem.reconstruct(coarse, *frames(AGAR)).objects
    assert found["kind"] == "resistive" and found["centre"] == pytest.approx([0.03, -0.02], abs=0.002)
