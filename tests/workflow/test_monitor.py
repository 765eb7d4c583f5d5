"""Changes over time, on a simulated thorax with another outline and mesh, and on real chests and rods."""

import json
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy import ndimage

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.io.vtu import read_vtu
from cem_fenicsx.lungs.regions import Distribution, lung_region
from changes import files, recordings
from changes.lungs import PROTOCOL, RATE, changes_of, thorax
from changes.simulated import true_tidal

AIR = (0.2, 0.12)
TIME = np.arange(40 * RATE) / RATE
NAME = "<img src=x onerror=alert(1)> $a$ & 肺"


@cache
def patterns():
    """The frame at rest, and what a breath and a heartbeat add to it."""
    rest = thorax().frame()
    return rest, thorax().frame(AIR) - rest, thorax().frame((0.01, 0.01), blood=0.2) - rest


def breathing(per_minute=15, depth=1.0, drift=0.0, seed=0):
    rest, breath, beat = patterns()
    air = depth * np.sin(np.pi * per_minute / 60 * TIME) ** 2 + drift
    frames = rest + air[:, None, None] * breath + np.sin(np.pi * 1.2 * TIME)[:, None, None] ** 2 * beat
    return frames * np.random.default_rng(seed).normal(1, 1e-3, frames.shape)


def likeness(one, other):
    known = np.isfinite(one) & np.isfinite(other)
    return np.corrcoef(one[known], other[known])[0, 1]


def involving(number):
    return (PROTOCOL.patterns[:, number - 1, None] != 0) | (PROTOCOL.measurements[..., number - 1] != 0)


@cache
def disc_model():
    body = cem.disc(0.1, electrodes=16, electrode_width=0.015, mesh_size=0.015, conductivity_size=0.012)
    return cem.ForwardModel(body, PROTOCOL)


def with_rod(model, centre, conductivity=0.1, radius=0.02):
    rod = fem.Function(model.conductivity_space)
    rod.interpolate(
        lambda x: np.where(np.linalg.norm(x.T[:, : len(centre)] - centre, axis=1) < radius, conductivity, 1)
    )
    return model.solve(rod)


def test_breaths_show_two_lungs_where_they_are():
    changes, truth = changes_of(breathing()), true_tidal(AIR)
    regions = changes.summary["regions"]
    assert (changes.status, changes.warnings, changes.summary["breaths"]) == ("converged", [], 10)
    assert likeness(changes.tidal, truth) > 0.85 and ndimage.label(changes.tidal < np.nanmin(changes.tidal) / 3)[1] == 2
    assert np.nanmin(changes.tidal) == pytest.approx(-AIR[0], rel=0.45)
    assert regions["shares"]["left"] == pytest.approx(truth[:, 32:].sum() / truth.sum(), abs=0.04)
    assert regions["wrong_sign_share"] < 0.1
    assert np.abs(changes.waveform[:: 4 * RATE]).max() < 0.25 * np.ptp(changes.waveform)


@pytest.mark.parametrize(("per_minute", "depth"), [(5, 2), (11, 0.4), (23, 1), (55, 1), (420, 0.3)])
def test_the_rate_is_the_breaths_and_neither_the_hearts_nor_the_drifts(per_minute, depth):
    changes = changes_of(breathing(per_minute, depth, drift=depth * 4 * (TIME / 40)))
    assert changes.breaths_per_minute == pytest.approx(per_minute, rel=0.03)
    summary = changes.summary
    if per_minute < 60:
        assert summary["end_expiration"]["change_per_minute"] == pytest.approx(6 * summary["tidal_change"], rel=0.2)


def test_no_breaths_are_invented():
    rest, generator = patterns()[0], np.random.default_rng(1)
    noise = generator.normal(1, 3e-3, (400, *rest.shape))
    wandering = np.exp(np.cumsum(generator.normal(0, 0.003, 400)))[:, None, None]
    for frames in (breathing(depth=0), rest * noise, rest * noise * wandering, np.array([rest] * 20)):
        changes = changes_of(frames)
        assert (changes.breaths_per_minute, changes.tidal, changes.status) == (None, None, "converged")
        assert changes.warnings == []


def test_units_gains_and_signs_do_no_harm():
    frames, generator = breathing(), np.random.default_rng(2)
    gains = 1e6 * generator.choice([-1, 1], PROTOCOL.shape) * generator.lognormal(0, 1, PROTOCOL.shape)
    plain, scaled = changes_of(frames).tidal, changes_of(frames * gains).tidal
    assert np.nanmax(np.abs(scaled - plain)) < 0.03 * np.nanmax(np.abs(plain))


@pytest.mark.parametrize("fault", ["noisy", "loose", "zero", "stuck"])
def test_failing_electrodes_are_named_and_left_out(fault):
    frames, generator = breathing(), np.random.default_rng(3)
    bad = involving(4) | involving(11)
    values, noise = frames[:, bad], generator.normal(size=(len(frames), bad.sum()))
    frames[:, bad] = {
        "noisy": values * (1 + 0.2 * noise),
        "loose": values * np.where(TIME[:, None] > 30, 2 + noise[0], 1),
        "zero": 0,
        "stuck": values[0] * (1 + 1e-3 * noise),
    }[fault]
    changes = changes_of(frames)
    assert changes.summary["left_out"] == {"electrodes": [4, 11], "frames": []}
    assert all(f"Electrode {k} is dead or failing" in text for k, text in zip((4, 11), changes.warnings, strict=False))
    assert likeness(changes.tidal, true_tidal(AIR)) > 0.7 and changes.breaths_per_minute == pytest.approx(15, rel=0.02)


def test_spoilt_frames_are_left_out_and_spikes_and_gaps_are_bridged():
    frames = breathing()
    sound = changes_of(frames).change
    frames[100], frames[200] = np.nan, np.roll(frames[200], 5)
    frames[280, 3, 4], frames[360, 7] = 1e30, np.nan
    changes = changes_of(frames)
    assert changes.summary["left_out"] == {"electrodes": [], "frames": [101, 201]}
    assert np.isnan(changes.change[[100, 200]]).all()
    assert all(likeness(changes.change[k], sound[k]) > 0.99 for k in (280, 360))


def test_values_in_another_order_are_not_called_converged():
    frames = breathing().reshape(len(TIME), -1)[:, np.random.default_rng(0).permutation(208)]
    status = changes_of(frames.reshape(-1, *PROTOCOL.shape)).status
    assert status.startswith("not to be trusted: The data are not explained")


def test_garbled_values_are_not_called_converged():
    frames = breathing()[:100] * np.random.default_rng(0).lognormal(0, 0.5, (100, *PROTOCOL.shape))
    status = changes_of(frames).status
    assert status.startswith("not to be trusted: Frames 1, 2, 3") and "break that reciprocity" in status


def test_an_oscillators_breaths_are_found_in_noise():
    frames = breathing(250, 0.3) * np.random.default_rng(4).normal(1, 0.015, (len(TIME), *PROTOCOL.shape))
    assert changes_of(frames).breaths_per_minute == pytest.approx(250, rel=0.01)


def test_regional_figures_of_known_lungs():
    places = Places.of(recordings.chest_imaging("chest-16", PROTOCOL).model.mesh)
    x, y = ((places.points - places.box[0]) / np.ptp(places.box, axis=0)).T
    right = (np.abs(x - 0.25) < 0.125) & (np.abs(y - 0.5) < 0.25)
    left = (np.abs(x - 0.75) < 0.125) & (np.abs(y - 0.625) < 0.125)
    tidal = np.array([-1.0 * right - 0.5 * left])
    lungs = lung_region(tidal, places)
    assert (lungs == right | ((np.abs(x - 0.75) < 0.125) & (np.abs(y - 0.5) < 0.25))).all()
    figures = Distribution.of(tidal, lungs, places)
    assert figures.shares[0] == pytest.approx([0.2, 0.8, 0.6, 0.4])
    assert figures.centre[0] == pytest.approx([0.35, 0.475])
    # Half of the lungs take 1, a quarter 0.5 and a quarter nothing.
    assert figures.inhomogeneity[0] == pytest.approx((0.5 * 0.5 + 0.25 * 0.5) / (0.5 + 0.25 * 0.5))


@pytest.mark.mpi
def test_frames_one_at_a_time_give_the_images_of_all_at_once():
    model = disc_model()
    fine = cem.ForwardModel(cem.disc(0.1, electrode_width=0.015, mesh_size=0.007, conductivity_size=0), PROTOCOL)
    centres = [(0.05, 0.0), (0.0, 0.06), (-0.03, -0.02)]
    water, frames = fine.solve(1.0), [with_rod(fine, centre) for centre in centres]
    changes, live = cem.monitor(model, iter(frames), water, frame_rate=2), cem.Monitor(model, water)
    assert changes.time.tolist() == [0, 0.5, 1] and changes.change.dtype == np.float32
    for frame, image, centre in zip(frames, changes.change, centres, strict=True):
        np.testing.assert_allclose(live(frame), image, atol=1e-5)
        assert 0.1 * recordings.place_of_rod(image) == pytest.approx(centre, abs=0.004)
    for noise in np.random.default_rng(0).normal(1, 0.3, (13, *water.shape)):
        image = live(frames[0] * np.where(involving(9), noise, 1))
    assert live.warnings[0].startswith("Electrode 9 is dead or failing") and likeness(image, changes.change[0]) > 0.97
    with pytest.raises(cem.InputError, match="unit or sign"):
        cem.monitor(model, frames, 1e3 * water)


@pytest.mark.mpi
def test_a_3d_image_has_one_value_a_node(tmp_path):
    rings = {"electrodes": 8, "electrode_width": 0.03, "electrode_height": 0.02, "ring_heights": [0.05, 0.15]}
    body = cem.cylinder(0.1, 0.2, **rings, mesh_size=0.035, edge_size=0.02, conductivity_size=0.025)
    model = cem.ForwardModel(body, cem.named_protocol("skip-2", 16, measurements="skip-2"))
    changes = cem.monitor(model, with_rod(model, (0.05, 0, 0.15), radius=0.035), model.solve(1.0))
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    changes.save(folder)
    with np.load(folder / "changes.npz") as stored:
        ball = stored["points"][stored["change"][0] < stored["change"].min() / 2]
    assert ball.mean(axis=0) == pytest.approx((0.05, 0, 0.15), abs=0.025)
    with pytest.raises(cem.InputError, match="overwrite"):
        changes.save(folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    here = tmp_path_factory.mktemp("monitor")
    (here / f"{NAME}.eit").write_bytes(files.draeger(breathing(), version=32, length=5200))
    assert main(["monitor", str(here / f"{NAME}.eit"), "--setup", "chest-16", "--out", str(here)]) == 0
    return here / NAME


def test_the_command_writes_its_files_without_the_patients_name(folder, capsys):
    names = {"changes.npz", "tidal.vtu", "summary.json", "report.png", "report.html"}
    names |= {"breaths.csv", "periods.csv", "waveforms.csv"}
    assert {path.name for path in folder.iterdir()} == names
    assert not any(b"Mustermann" in path.read_bytes() for path in folder.iterdir())
    summary, (mesh, fields) = json.loads((folder / "summary.json").read_text()), read_vtu(folder / "tidal.vtu")
    assert (summary["format_version"], summary["frame_rate"]) == (1, RATE) and "unchecked" in summary["warnings"][0]
    assert mesh.points[fields["change"].argmin()] == pytest.approx((-0.075, -0.005), abs=0.02)
    with np.load(folder / "changes.npz") as stored:
        np.testing.assert_allclose(stored["time"], TIME)
        np.testing.assert_allclose(stored["change"], changes_of(breathing()).change, atol=1e-5)
    assert main(["monitor", f"{folder}.eit", "--setup", "chest-16", "--out", str(folder.parent)]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_linear_images_of_two_rods_have_no_ghosts():
    model = disc_model()
    fine = cem.ForwardModel(cem.disc(0.1, electrode_width=0.017, mesh_size=0.007, conductivity_size=0), PROTOCOL)
    water = fine.solve(1.0)
    frame = with_rod(fine, (0.05, 0.0), 0.01) * with_rod(fine, (0.01, -0.05), 100) / water
    frame[5, 5] *= 3
    image = np.log(cem.LinearDifference(model, water)(frame))
    points = model.conductivity_space.tabulate_dof_coordinates()[:, :2]
    for sign, centre in ((-1, (0.05, 0.0)), (1, (0.01, -0.05))):
        strong = sign * image > 0.25 * (sign * image).max()
        assert np.linalg.norm(points[strong] - centre, axis=1).max() < 0.045


@pytest.mark.parametrize("name", recordings.CHESTS)
def test_real_chests(shared, name):
    file, variable, frame_rate, rate, share = recordings.CHESTS[name]
    changes = recordings.chest(shared / "data", file, variable, frame_rate)
    regions = changes.summary["regions"]
    assert changes.status == "converged" and regions["wrong_sign_share"] < 0.2
    assert rate is None or changes.breaths_per_minute == pytest.approx(rate, rel=0.05)
    assert share is None or regions["shares"]["left"] == pytest.approx(share, abs=0.06)


@pytest.mark.parametrize("name", recordings.RODS)
def test_real_rods_are_found_and_do_not_breathe(shared, name):
    changes, error = recordings.rod_errors(shared / "data", name, referred=False)
    assert error < 0.1 and changes.summary["breaths"] == 0


@pytest.mark.parametrize(
    "where",
    [("montreal/montreal_data_1995.mat", "zc_breathhold", 7), ("swisstom/r-phantom.eit",)],
    ids=["heart", "switch"],
)
def test_a_real_heart_and_a_switched_network_do_not_breathe(shared, where):
    assert recordings.chest(shared / "data", *where).summary["breaths"] == 0
