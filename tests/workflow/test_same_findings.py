"""A frame that is spoilt in a known way gets the same finding from every command, and from its Python form."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tank_files
from hypothesis import given
from hypothesis import strategies as st
from scenes import METAL, PLASTIC, WATER, painted

import cem_fenicsx as cem
from accuracy.verdicts import SPOILERS, spoil
from cem_fenicsx.cli import main
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.instrument.faults import Source

PROTOCOL = cem.named_protocol("adjacent", 16, amplitude=1e-3)
DRIVES, MEASURES = PROTOCOL.patterns[:, None] != 0, np.broadcast_to(PROTOCOL.measurements != 0, (16, 16, 16))
UNDRIVEN = ~(DRIVES & MEASURES).any(axis=2)
ONE = np.arange(256).reshape(16, 16) == 3 * 16 + 8
SETUP = tank_files.SETUP.replace("conductivity_size = 0.01", "conductivity_size = 0.02")
SETUP += 'frame_rate = 10\n[prior]\nkind = "total-variation"\n[calibration]\nelectrodes = "fixed"\n'


def swapped(frame):
    transfer = np.linalg.pinv(PROTOCOL.patterns) @ frame @ np.linalg.pinv(PROTOCOL.measurements).T
    order = np.array([0, 1, 2, 3, 9, 5, 6, 7, 8, 4, *range(10, 16)])
    return PROTOCOL.measure(transfer[np.ix_(order, order)])


def noise(size):
    return np.random.default_rng(0).normal(0, size, (16, 16))


def among_undriven(change):
    def spoiler(frame):
        frame = frame.copy()
        frame[UNDRIVEN] = change(frame[UNDRIVEN])
        return frame

    return spoiler


ELECTRODE, GROSS, RECIPROCITY = "Electrode 5 is dead or failing", "gross errors", "break that reciprocity"
# How a frame is spoilt, the words of its finding, and whether that is a fault. Otherwise the frame is imaged.
TABLE = {
    "weak channel": (lambda v: v * np.where(np.arange(16) == 4, 0.01, 1), "electrode 5 and electrode 6 is dead", False),
    "weak input": (lambda v: v * np.where(MEASURES[..., 4], 0.01, 1), ELECTRODE, False),
    "silent input": (lambda v: v * ~MEASURES[..., 4], ELECTRODE, False),
    "floating input": (lambda v: np.where(MEASURES[..., 4], noise(0.05), v), ELECTRODE, False),
    "weak electrode": (lambda v: v * np.where((DRIVES | MEASURES)[..., 4], 0.01, 1), ELECTRODE, False),
    "zeroed value": (lambda v: v * ~ONE, GROSS, False),
    "doubled value": (lambda v: v * (1 + ONE), GROSS, False),
    "overload": (lambda v: np.where(ONE, 9.9e37, v), "code for an overload", False),
    "cut short": (lambda v: v * (np.arange(16) < 9)[:, None], "exactly zero", True),
    "mostly missing": (lambda v: np.where(np.arange(16)[:, None] < 1, v, np.nan), "too few for an image", True),
    "clipped": (among_undriven(lambda v: np.maximum(v, np.quantile(v, 0.15))), "clipped at", True),
    "shifted": (among_undriven(lambda v: np.roll(v, 1)), RECIPROCITY, True),
    "noisy": (lambda v: v * np.exp(noise(0.5)), RECIPROCITY, True),
    "swapped cables": (swapped, "Electrodes 5 and 10 are swapped", True),
}
WORDS = {words for _, words, _ in TABLE.values()}


def frame(*objects):
    return np.where(UNDRIVEN, tank_files.values(*objects), np.nan)


def spoilt(name):
    return np.where(UNDRIVEN, TABLE[name][0](tank_files.values(PLASTIC)), np.nan)


def check(name, status, warnings):
    _, words, fault = TABLE[name]
    assert {each for each in WORDS if each in " ".join([status, *warnings])} == {words}, (name, status, warnings)
    assert (
        status.startswith(("not to be trusted: ", "failed: ")) and words in status if fault else status == "converged"
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("findings")
    (folder / "tank.toml").write_text(SETUP)
    np.save(folder / "water.npy", frame())
    for k, name in enumerate(TABLE):
        np.save(folder / f"{k}.npy", spoilt(name))
    # Two sound frames follow each spoilt one.
    np.save(folder / "run.npy", [each for name in TABLE for each in (spoilt(name), frame(PLASTIC), frame(PLASTIC))])
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda *words: main([*words, "--reference", "water.npy", "--setup", "tank.toml", "--out", str(tmp_path)])


@cache
def model():
    body = cem.disc(0.1, electrode_width=0.02, depth=0.05, mesh_size=0.014, conductivity_size=0.02)
    return cem.ForwardModel(body, PROTOCOL)


@pytest.mark.parametrize("form", [cem.Tracker, cem.Monitor, cem.LinearDifference])
def test_a_frame_in_a_stream_is_named_and_harms_no_other(form):
    image = form(model(), frame())
    # A `Monitor` looks back on its last frames after every 256, and would find one electrode failing in several.
    sound = [image(frame(PLASTIC)) for _ in range(256)][-1]
    change = np.nanmax(np.abs(sound - np.nanmedian(sound)))
    for name, (_, _, fault) in TABLE.items():
        if name == "mostly missing" and form is cem.LinearDifference:
            with pytest.raises(cem.InputError, match="lacks most"):
                image(spoilt(name))
            continue
        own = image(spoilt(name))
        check(name, image.status, image.warnings)
        assert fault or np.sqrt(np.nanmean((own - sound) ** 2)) < 0.05 * change, name
        after = image(frame(PLASTIC))
        assert np.sqrt(np.nanmean((after - sound) ** 2)) < 0.05 * change, name
        assert (image.status, image.warnings) == ("converged", [])


def test_reconstruct_in_python_names_each():
    reconstruct = cem.Reconstructor(model(), frame(), prior=cem.TotalVariation())
    for name, (_, _, fault) in TABLE.items():
        result = reconstruct(spoilt(name))
        check(name, result.status, result.warnings)
        assert fault or result.objects[0]["centre"] == pytest.approx(PLASTIC[0], abs=0.008)


@pytest.mark.parametrize("flags", [[], ["--linear"]], ids=["nonlinear", "linear"])
def test_reconstruct_names_each_in_a_series(run, tmp_path, flags):
    np.save(tmp_path / "few.npy", [*map(spoilt, TABLE)])
    run("reconstruct", str(tmp_path / "few.npy"), "--no-pictures", *flags)
    frames = json.loads((tmp_path / "few/summary.json").read_text())["frames"]
    for name, (folder, status) in zip(TABLE, frames.items(), strict=True):
        check(name, status, [] if TABLE[name][2] else cem.load_result(tmp_path / "few" / folder).warnings)


def test_sweep_names_each(run, tmp_path):
    frequencies = [str(10 * (k + 1)) for k in range(len(TABLE))]
    assert run("sweep", *(f"{k}.npy" for k in range(len(TABLE))), "--frequencies", *frequencies, "--no-pictures") == 3
    for name, frequency in zip(TABLE, frequencies, strict=True):
        result = cem.load_result(tmp_path / f"sweep/{frequency}Hz")
        check(name, result.status, result.warnings)


def told_of(number, warnings):
    """The warnings of `monitor` about one frame."""
    return [text for text in warnings if re.match(rf"Frames? [^:]*\b{number}\b[^:]*: ", text)]


@pytest.mark.parametrize("command", ["monitor", "live"])
def test_a_recording_names_each_and_goes_on(run, tmp_path, capsys, command):
    assert run(command, "run.npy", *["--wait", "0"] * (command == "live")) == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines() if line.startswith("{")]
    lost = [3 * k + 1 for k, (_, _, fault) in enumerate(TABLE.values()) if fault]
    assert summary["left_out"]["frames"] == lost
    for k, (name, (_, words, _)) in enumerate(TABLE.items()):
        if command == "live":
            check(name, rows[3 * k]["status"], [text for text in summary["warnings"] if words in text])
        else:
            assert [words in text for text in told_of(3 * k + 1, summary["warnings"])] == [True], name
    voids = [row["void_fraction"] for row in rows[2:] if row["frame"] not in lost]
    assert voids == pytest.approx([0.058] * len(voids), abs=0.015)


def test_check_names_each(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("cem_fenicsx.workflow.check.plot_fit", lambda *_, path, **__: path.touch())
    for k, (name, (_, words, _)) in enumerate(TABLE.items()):
        main(["check", str(folder / f"{k}.npy"), "--setup", str(folder / "tank.toml"), "--out", f"{tmp_path}/{k}.png"])
        report = capsys.readouterr().out
        assert {each for each in WORDS if each in report} == {words}, name


@pytest.mark.parametrize("name", ["weak channel", "weak input"])
def test_a_channel_that_is_weak_in_the_reference_too_is_named(name):
    water, rod = (np.where(UNDRIVEN, TABLE[name][0](tank_files.values(*each)), np.nan) for each in ([], [PLASTIC]))
    tracker = cem.Tracker(model(), water)
    tracker(rod)
    results = cem.reconstruct(model(), rod, water, prior=cem.TotalVariation()), cem.monitor(model(), [rod], water)
    for result in (tracker, *results):
        check(name, result.status, result.warnings)


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_a_frame_in_another_unit_is_left_out_of_a_recording(factor):
    frames = frame(PLASTIC) * np.random.default_rng(0).normal(1, 1e-3, (12, 16, 16))
    frames[5] *= factor
    changes = cem.monitor(model(), frames, frame(), frame_rate=10)
    assert changes.status == "converged" and len(told_of(6, changes.warnings)) == 1
    assert np.flatnonzero(np.isnan(changes.waveform)).tolist() == [5]


@pytest.mark.parametrize(("count", "patterns", "half"), [(16, "trigonometric", False), (8, "adjacent", True)])
def test_large_objects_at_the_wall_are_no_fault_of_the_values(count, patterns, half):
    protocol, random = cem.named_protocol(patterns, count, amplitude=1e-3), np.random.default_rng(0)
    size = {"electrodes": count, "electrode_width": 0.02, "depth": 0.05}
    truth = cem.ForwardModel(cem.disc(0.1, **size, mesh_size=0.007, conductivity_size=0), protocol, 1e-2)
    model = cem.ForwardModel(cem.disc(0.1, **size, mesh_size=0.02, conductivity_size=0.02), protocol)
    used = np.triu(protocol.patterns @ protocol.measurements.T == 0) if half else True

    def values(*objects):
        exact = truth.solve(painted(truth.conductivity_space, WATER, *objects))
        return np.where(used, exact * random.normal(1, 3e-3, exact.shape), np.nan)

    for image in (form(model, values()) for form in (cem.Tracker, cem.Monitor)):
        for angle, contrast in enumerate([1e-3, 10] * 3):
            image(values(((0.055 * np.cos(angle), 0.055 * np.sin(angle)), 0.04, contrast * WATER)))
            assert not [text for text in image.warnings if "not explained" not in text]


@cache
def examiner():
    return Experiment(model(), Settings(), tank_files.values()).examiner


@given(
    seed=st.integers(0, 10**6),
    spoiler=st.sampled_from([None, *SPOILERS, *TABLE]),
    scenes=st.lists(st.sampled_from([(), (PLASTIC,), (PLASTIC, METAL)]), min_size=2, max_size=2),
)
def test_the_quick_test_of_a_stream_passes_no_frame_that_the_full_one_would_not(seed, spoiler, scenes):
    random = np.random.default_rng(seed)
    frames = np.array([tank_files.values(*scene) for scene in scenes]) * random.normal(1, 3e-3, (2, 16, 16))
    if spoiler:
        frames[1] = TABLE[spoiler][0](frames[1]) if spoiler in TABLE else spoil(frames[1], spoiler, random)
    full = frames.copy()
    found = [examiner()._diagnose(each, Source(), "stream") for each in full]
    quick = examiner().examine(frames)
    assert quick.findings == {k: own for k, own in enumerate(found) if own} and bool(found[1]) == bool(spoiler)
    assert np.array_equal(quick.frames, full, equal_nan=True)


def test_a_reference_whose_values_have_gains_of_their_own_is_sent_to_the_ratio_correction():
    gains = np.random.default_rng(0).lognormal(0, 0.3, (16, 16))
    data = model(), gains * frame(PLASTIC), gains * frame()
    status = cem.reconstruct(*data, prior=cem.TotalVariation()).status
    assert 'correction = "ratio"' in status and "measure it again" not in status
    result = cem.reconstruct(*data, calibration=cem.Calibration(correction="ratio"))
    assert (result.status, result.warnings) == ("converged", [])
    assert [entry["centre"] for entry in result.objects] == [pytest.approx(PLASTIC[0], abs=0.005)]
    assert result.background == pytest.approx(WATER, rel=0.15)


def test_a_wrong_order_and_swapped_cables_are_named_together(folder, tmp_path, capsys):
    rotating = [np.roll(row, -k)[2:-1] for k, row in enumerate(swapped(tank_files.values()))]
    np.savetxt(tmp_path / "both.csv", rotating, delimiter=",")
    main(["check", str(tmp_path / "both.csv"), "--setup", str(folder / "tank.toml"), "--out", f"{tmp_path}/fit.png"])
    report = capsys.readouterr().out
    assert 'order = "rotating"' in report and "Electrodes 5 and 10 are swapped" in report
    assert report.lower().count("reciprocity") == 1


def test_a_number_that_is_cut_short_ends_a_stream_without_harm(run, tmp_path, capsys):
    lines = [",".join(f"{value:.9f}" for value in frame(PLASTIC)[UNDRIVEN]) for _ in range(6)]
    Path(tmp_path, "cut.csv").write_text("\n".join(lines)[:-7])
    assert run("live", str(tmp_path / "cut.csv"), "--wait", "0") == 0
    last = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert (last["frame"], last["void_fraction"]) == (6, None) and "within a number" in last["status"]
