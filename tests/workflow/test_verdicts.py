"""A spoilt frame is never called converged, and a sound one gets no warning."""

import json
from pathlib import Path

import numpy as np
import pytest
import tank_files
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scenes import METAL, PLASTIC, centre_of, distance, painted

import cem_fenicsx as cem
from accuracy.verdicts import SPOILERS, instruments, spoil
from cem_fenicsx.cli import main
from cem_fenicsx.imaging.estimate import Inclusion
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.imaging.verdict import doubtful_objects
from cem_fenicsx.instrument.faults import Source
from cem_fenicsx.instrument.screening import Screen

OPTIONS = ["--setup", "tank.toml", "--out", "out", "--no-uncertainty"]
LINEAR = ["--reference", "water.csv", *OPTIONS, "--linear", "--no-pictures"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    tank_files.write(tmp_path, [PLASTIC])
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def model():
    body = cem.disc(0.1, electrode_width=0.02, depth=0.05, mesh_size=0.014, conductivity_size=0.012)
    return cem.ForwardModel(body, cem.named_protocol("adjacent", 16, amplitude=1e-3))


@pytest.fixture(scope="module", params=["absolute", "referenced"])
def experiment(request, model):
    experiment = Experiment(model, Settings())
    if request.param == "referenced":
        assert not experiment.refer_to(tank_files.values(), Source()).findings
    return experiment


def save(name, *frames):
    np.savetxt(name, np.reshape(frames, (len(frames), -1)), delimiter=",")


def summary(name):
    return json.loads(Path("out", name, "summary.json").read_text())


def faults(experiment, frame):
    return [finding.text for finding in experiment.examine(frame).findings if finding.fault]


@given(seed=st.integers(0, 10**6), spoiler=st.sampled_from(SPOILERS), scene=st.sampled_from([(), (PLASTIC, METAL)]))
def test_spoilt_frames_are_caught_and_noisy_ones_are_not(experiment, seed, spoiler, scene):
    random = np.random.default_rng(seed)
    frame = tank_files.values(*scene) * random.normal(random.uniform(0.8, 1.2), random.uniform(0, 0.02), (16, 16))
    assert not experiment.examine(frame).findings
    assert faults(experiment, spoil(frame, spoiler, random))


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_rounded_values_are_not_taken_for_clipped_ones(experiment, digits):
    assert not faults(experiment, np.vectorize(lambda value: float(f"{value:.{digits}g}"))(tank_files.values()))


def test_shifted_values_are_caught_without_any_redundancy(model):
    drives = np.eye(16)[:4] - np.eye(16)[8:12]
    unchecked = cem.ForwardModel(model.body, cem.Protocol("current", 1e-3 * drives, model.protocol.measurements))
    frame, experiment = (
        unchecked.solve(painted(unchecked.conductivity_space, 0.02, PLASTIC)),
        Experiment(unchecked, Settings()),
    )
    experiment.refer_to(unchecked.solve(0.02), Source())
    assert not faults(experiment, frame)
    assert faults(experiment, np.roll(frame, 1))


def test_python_results_carry_the_verdict(model):
    reconstruct = cem.Reconstructor(model, tank_files.values(), prior=cem.FewObjects())
    frame = tank_files.values(PLASTIC)
    sound, shifted = reconstruct(frame), reconstruct(np.vstack([frame[:11], np.roll(frame[11:], 1)]))
    assert sound.converged and sound.warnings == []
    assert not shifted.converged and shifted.warnings[0] in shifted.status and "Taylor" not in shifted.status


def test_an_image_that_cannot_explain_sound_data_is_not_converged(model):
    large = ((0.03, 0.0), 0.06, 1e-4)
    pinned = cem.TotalVariation(lower=0.0199, upper=0.0201)
    data = np.where(np.abs(tank_files.values()) < 0.3 * tank_files.values().max(), tank_files.values(large), np.nan)
    result = cem.reconstruct(model, data, tank_files.values(), prior=pinned)
    assert "unexplained" in result.status and not result.converged


def test_a_fault_is_kept_in_the_summary_and_shown_on_the_picture(here):
    save("clipped.csv", np.clip(tank_files.values(PLASTIC), -0.05, 0.05))
    assert main(["reconstruct", "objects.csv", "clipped.csv", *LINEAR[:-1]]) == 3
    assert summary("objects")["warnings"] == [] and "clipped at" in summary("clipped")["warnings"][0]
    corners = [Image.open(f"out/{name}/conductivity.png").getpixel((0, -1)) for name in ("objects", "clipped")]
    assert corners[0] == (255, 255, 255) and corners[1][0] > corners[1][2] + 20


def test_spoilt_frames_of_a_series_are_left_out(here):
    random, frame = np.random.default_rng(0), tank_files.values(PLASTIC)
    noisy = frame * random.normal(1, 0.2, frame.shape)
    save("run.csv", frame, *(spoil(frame, how, random) for how in SPOILERS), noisy, tank_files.values(METAL), frame)
    assert main(["reconstruct", "run.csv", *LINEAR]) == 0
    sound = [name for name, status in summary("run")["frames"].items() if status == "converged"]
    assert sound == ["run_01", "run_09", "run_10"] == sorted(path.name for path in here.glob("out/run/run_*"))
    assert len(summary("run")["warnings"]) == 7


@pytest.mark.parametrize("bad", ["zeros", "object"])
def test_a_bad_frame_of_the_reference_is_not_averaged(model, bad):
    water = tank_files.values() * np.random.default_rng(0).normal(1, 1e-3, (4, 16, 16))
    water[1] = water[1] * (np.arange(16) < 8)[:, None] if bad == "zeros" else tank_files.values(METAL)
    result = cem.reconstruct(model, tank_files.values(PLASTIC), water, prior=cem.FewObjects())
    assert result.converged and ["frame 2 is left out" in warning for warning in result.warnings] == [True]
    assert result.background == pytest.approx(0.02, rel=0.03) and distance(centre_of(result, -1), PLASTIC[0]) < 0.01


def test_a_swapped_reference_and_an_object_in_the_reference_are_named(model):
    experiment = Experiment(model, Settings())
    (found,) = experiment.refer_to(tank_files.values(PLASTIC), Source()).findings
    place = json.loads(found.text.split("(")[1].split(")")[0].join("[]"))
    assert distance(np.array(place), PLASTIC[0]) < 0.02
    assert "may be swapped" in experiment.examine(tank_files.values()).findings[-1].text
    assert len(experiment.examine(tank_files.values(PLASTIC, METAL)).findings) == 1


@pytest.mark.parametrize(("units", "warned"), [("", True), ('length = "m"', False)])
def test_a_tank_of_many_metres_is_doubted_unless_the_unit_is_stated(here, units, warned):
    setup = tank_files.SETUP.replace("conductivity = 0.02\n", "").replace("[units]", f"[units]\n{units}")
    for metres in ("0.1", "0.05", "0.02", "0.014", "0.003", "0.01"):
        setup = setup.replace(f"= {metres}\n", f"= {100 * float(metres):.1f}\n")
    (here / "tank.toml").write_text(setup)
    assert main(["reconstruct", "objects.csv", *LINEAR]) == 0
    assert ["20 m across" in warning for warning in summary("objects")["warnings"]] == [True] * warned


def test_a_thin_sheet_is_no_slip_of_units(here, capsys):
    (here / "tank.toml").write_text(tank_files.SETUP.replace("depth = 0.05\nconductivity = 0.02\n", ""))
    save("sheet.csv", 50 * tank_files.values())
    assert main(["check", "sheet.csv", "--setup", "tank.toml", "--strict"]) == 0
    assert "e-05 S (of a sheet" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["shifted", "settling", "one frame"])
def test_check_says_that_data_fit_only_if_they_do(here, capsys, fault):
    water = tank_files.values()
    settling = water * np.where(np.eye(16) * (np.arange(16) % 2), 2.3, 1)
    save(
        "bad.csv",
        *{"shifted": [np.roll(water, 1)], "settling": [settling], "one frame": [water, water, np.roll(water, 1)]}[
            fault
        ],
    )
    assert [main(["check", "bad.csv", "--setup", "tank.toml", *flag]) for flag in ([], ["--strict"])] == [0, 2]
    assert main(["check", "objects.csv", "--setup", "tank.toml", "--strict"]) == 0
    assert "the data fit" not in capsys.readouterr().out


def test_no_real_instrument_is_accused(shared):
    for name, model, reference, frames in instruments(shared / "data"):
        experiment = Experiment(model, Settings())
        experiment.refer_to(reference, Source())
        assert [str(finding) for frame in frames for finding in experiment.examine(frame).findings] == [], name


@pytest.mark.parametrize("order", ["fixed", "rotating"])
def test_reciprocity_is_tested_with_many_electrodes_too(order):
    protocol, angles = cem.named_protocol("adjacent", 96, order=order), 2 * np.pi * np.arange(96) / 96
    # Point electrodes on a disc, and a reciprocal disturbance of them.
    transfer = -np.log(np.abs(np.sin((angles - angles[:, None]) / 2)) + 0.01)
    disturbed = protocol.measure(transfer + 0.3 * np.outer(np.cos(3 * angles), np.cos(3 * angles)))
    screen = Screen(protocol, protocol.measure(transfer))
    assert screen.breach(disturbed)[0] < 1e-9 and not screen.is_broken(disturbed)
    assert screen.breach(np.roll(disturbed, 1))[1] > 0.3
    assert screen.is_broken(np.roll(disturbed * np.random.default_rng(0).normal(1, 1e-3, (96, 96)), 1))


@pytest.mark.parametrize(
    ("height", "kind", "doubted"), [(0.05, "resistive", 1), (0.1, "resistive", 0), (0.05, "conductive", 0)]
)
def test_a_small_opposite_object_that_touches_a_large_one_is_doubted(height, kind, doubted):
    ball = {"kind": "conductive", "centre": [0, 0, 0], "size": 4 / 3 * np.pi * 0.035**3}
    small = {"kind": kind, "centre": [0, 0, height], "size": 4 / 3 * np.pi * 0.015**3}
    objects = [Inclusion(o["kind"] == "conductive", o["centre"], o["size"], None, None, None) for o in (ball, small)]
    assert [finding.text[:8] for finding in doubtful_objects(objects)] == ["Object 2"] * doubted


@pytest.mark.parametrize("seed", range(4))
def test_a_few_gross_errors_are_no_fault_of_the_frame(model, seed):
    drives = np.vstack([cem.named_protocol(name, 16).patterns for name in ("adjacent", "skip-1", "skip-2", "skip-3")])
    rich = cem.ForwardModel(model.body, cem.Protocol("current", drives, model.protocol.measurements))
    random, frame = np.random.default_rng(seed), rich.solve(painted(rich.conductivity_space, 0.02, PLASTIC))
    frame.flat[random.permutation(frame.size)[:25]] = np.abs(frame).max() * random.uniform(-1, 1, 25)
    assert Screen(rich.protocol, rich.solve(1.0)).breach(frame)[0] > 0.06
    examined = Experiment(rich, Settings(), rich.solve(0.02)).examine(frame)
    assert [(finding.kind, finding.fault) for finding in examined.findings] == [("gross", False)]


def test_equal_values_and_nearly_empty_frames_are_faults(experiment):
    frame = tank_files.values(PLASTIC)
    assert "All values are equal" in faults(experiment, np.full_like(frame, 0.05))[0]
    for count in (1, 10):
        few = np.where(np.arange(256).reshape(16, 16) < count, frame, np.nan)
        assert f"{256 - count} of the 256 values are missing" in faults(experiment, few)[0]


@pytest.mark.parametrize("code", [9.9e37, -9.9e37, 1e20])
def test_a_code_for_an_overload_is_left_out(experiment, code):
    frame = tank_files.values(PLASTIC).copy()
    frame[3, 8] = code
    examined = experiment.examine(frame)
    assert [finding.fault for finding in examined.findings] == [False]
    assert np.argwhere(np.isnan(examined.frames[0])).tolist() == [[3, 8]]


def test_data_must_share_their_unit_and_some_values_with_the_reference(model):
    experiment, upper = Experiment(model, Settings()), np.arange(16)[:, None] < 8
    experiment.refer_to(np.where(upper, tank_files.values(), np.nan), Source())
    for factor in (1e3, 1e-3):
        assert "different units" in experiment.examine(factor * tank_files.values(PLASTIC)).findings[-1].text
    with pytest.raises(cem.InputError, match="no values in common"):
        experiment.examine(np.where(upper, np.nan, tank_files.values()))


@pytest.mark.parametrize("value", [1e-5, 20.0])
def test_an_object_against_an_electrode_of_a_poor_instrument_is_no_dead_electrode(model, value):
    random = np.random.default_rng(0)
    gains = random.normal(1, 0.08, 16) * random.normal(1, 0.08, (16, 1))
    frame, experiment = gains * tank_files.values(((0.075, 0.0), 0.024, value)), Experiment(model, Settings())
    assert not [finding for finding in experiment.examine(frame).findings if "dead" in finding.text]
    experiment.refer_to(gains * tank_files.values(), Source())
    assert not [finding for finding in experiment.examine(frame).findings if "dead" in finding.text]
