"""Complex files and sweeps, through the command line."""

import json

import numpy as np
import pytest

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse
from cem_fenicsx.cli import main
from cem_fenicsx.io.vtu import read_vtu
from cem_fenicsx.viz.curves import plot_spectra, spectra_figure

SETUP = """
[body]
shape = "disc"
radius = 0.1
[electrodes]
count = 16
width = 0.015
first_angle = 0
clockwise = false
[mesh]
size = 0.01
edge_size = 0.004
conductivity_size = 0.008
"""
ADJACENT = '[protocol]\npatterns = "adjacent"\n'
FREQUENCIES, TISSUE, STONE = (1e3, 1e4, 1e5), -0.04 + 0.02j, 0.04 - 0.02j


def water(frequency):
    return 1 + 0.2 * np.log10(frequency / 1e3) + 1e-6j * frequency


def tissue(frequency):
    """A Debye relaxation at 20 kHz."""
    return 2.4 - 2.0 / (1 + 1j * frequency / 2e4)


def frame(protocol, frequency):
    """Tissue and a stone, which keeps its contrast, in changing water, under contacts that change too."""
    tank = Tank(0.1, np.arange(16) * 22.5, 0.015, 1e-3 + 3e-3 * (1j * frequency / 1e3) ** -0.7, cells=30)
    objects = [ellipse(TISSUE, 0.025, tissue(frequency)), ellipse(STONE, 0.025, 0.4 * water(frequency))]
    values = next(tank.frames(protocol, objects, lambda points: np.full(len(points), water(frequency))))
    return values * (1 + 1e-3 * np.random.default_rng(int(frequency)).normal(size=(*values.shape, 2)) @ [1, 1j])


def run(tmp_path, *words, setup=SETUP + ADJACENT):
    (tmp_path / "setup.toml").write_text(setup)
    return main([*map(str, words), "--setup", str(tmp_path / "setup.toml")])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_simulated_complex_text_is_checked_and_imaged_as_it_is(tmp_path, capsys):
    data, folder = tmp_path / "water.csv", tmp_path / "out/water"
    assert run(tmp_path, "simulate", "--conductivity", "2+0.3j", "--noise", 1e-3, "--out", data) == 0
    assert run(tmp_path, "check", data, "--strict", "--out", tmp_path / "check.png") == 0
    assert run(tmp_path, "reconstruct", data, "--out", folder.parent, "--no-uncertainty") == 0
    assert "nothing above its noise" in capsys.readouterr().err
    arrays = read_vtu(folder / "conductivity.vtu")[1]
    assert arrays["conductivity"] + 1j * arrays["susceptivity"] == pytest.approx(2 + 0.3j, abs=0.01)
    assert arrays["phase"] == pytest.approx(np.arctan(0.15), abs=0.002)
    assert (folder / "susceptivity.png").exists()

    again = tmp_path / "again.npz"
    assert run(tmp_path, "simulate", "--conductivity", folder / "conductivity.vtu", "--out", again) == 0
    one, other = (cem.read_data(path, cem.read_setup(tmp_path / "setup.toml")).frames for path in (data, again))
    assert np.median(np.abs(other / one - 1)) < 0.01


def test_a_sciospec_sweep_gives_each_object_its_spectrum(tmp_path):
    protocol = cem.named_protocol("adjacent", 16, measurements="electrodes", amplitude=0.005)
    lines = ["11", "2", "sweep", "2025.02.12. 13:19:58.685", "1000", "100000", "1", "3", "0.005", "20", "0"]
    frames = np.array([frame(protocol, frequency) for frequency in FREQUENCIES])
    for k in range(16):
        lines += [f"{k + 1} {(k + 1) % 16 + 1}", *("\t".join(map(str, row.view(float))) for row in frames[:, k].copy())]
    (tmp_path / "tank.eit").write_text("\n".join(lines) + "\n")
    words = "reconstruct", tmp_path / "tank.eit", "--out", tmp_path, "--no-pictures"
    assert run(tmp_path, *words, setup=SETUP) == 0
    found = summary(tmp_path / "tank")
    assert found["frequencies"] == pytest.approx(FREQUENCIES)
    one, other = sorted(found["objects"], key=lambda entry: entry["centre"])
    for entry, true in ((one, tissue), (other, lambda f: 0.4 * water(f)), (found["background"], water)):
        values = np.add(entry["conductivity"], 1j * np.array(entry["susceptivity"]))
        assert values == pytest.approx(true(np.array(FREQUENCIES)), rel=0.2)
    for value, (low, high) in zip(one["conductivity"], one["conductivity_range"], strict=True):
        assert low < value < high
    assert cem.load_result(tmp_path / "tank/10000Hz").summary["frequency"] == pytest.approx(1e4)
    with pytest.raises(cem.InputError, match="one of its frequencies"):
        cem.load_result(tmp_path / "tank")
    assert run(tmp_path, *words, setup=SETUP) == 2


def test_frequency_difference_shows_what_changes_and_nothing_else(tmp_path):
    paths = tmp_path / "at_1kHz.npy", tmp_path / "at_100kHz.npy"
    for path, frequency in zip(paths, FREQUENCIES[::2], strict=True):
        np.save(path, frame(cem.named_protocol("adjacent", 16), frequency))
    flags, probed = ("--reference-frequency", 1000, "--out", tmp_path, "--no-pictures"), "[probes]\nmiddle = [0, 0]\n"
    assert run(tmp_path, "sweep", *paths, *flags, setup=SETUP + ADJACENT + probed) == 0
    found = summary(tmp_path / "sweep")
    (entry,) = found["objects"]
    assert complex(*entry["centre"]) == pytest.approx(TISSUE, abs=0.004)
    assert [entry["kind"] for entry in summary(tmp_path / "sweep/100000Hz")["objects"]] == ["conductive"]
    assert "homogeneous" not in " ".join(found["warnings"])
    assert summary(tmp_path / "sweep/100000Hz")["probes"].keys() == {"middle"}
    plot_spectra(found, tmp_path / "spectrum.png", "sweep")
    assert (tmp_path / "spectrum.png").stat().st_size > 10_000


def test_the_spectrum_marks_an_object_that_has_only_a_bound():
    nothing = [None, None]
    plastic = {"centre": [0, 0], "conductivity": [None, 0.9]}
    metal = {"centre": [1, 0], "conductivity": nothing}
    found = {
        "status": "converged",
        "frequencies": [1e3, 1e4],
        "reference_frequency": None,
        "conductivity_unit": "S/m",
        "background": {"conductivity": [1.0, 1.0], "susceptivity": nothing},
        "objects": [
            plastic | {"conductivity_range": [[0.0, 0.05], nothing]},
            metal | {"conductivity_range": [[20.0, None], [30.0, None]]},
        ],
    }
    (axes,) = spectra_figure(found, "sweep").axes
    marks = {line.get_marker(): line.get_xydata().tolist() for line in axes.lines}
    assert (marks["v"], marks["o"], marks["^"]) == ([[1e3, 0.05]], [[1e4, 0.9]], [[1e3, 20], [1e4, 30]])
    assert axes.get_yscale() == "log"


@pytest.mark.parametrize(
    ("names", "flags", "message"),
    [
        (["a.npy", "b.npy"], [], "Pass --frequencies"),
        (["a.npy", "b.npy"], ["--frequencies", 5], "gives 1 for 2 files"),
        (["1kHz.npy", "1000Hz.npy"], [], "Two files are at 1000 Hz"),
        (["1Hz.npy", "2Hz.npy"], ["--reference-frequency", 3], "no data at 3 Hz"),
        (["1Hz.npy"], [], "no sweep"),
    ],
)
def test_unclear_sweeps_are_refused_before_anything_is_written(tmp_path, capsys, names, flags, message):
    for name in names:
        np.save(tmp_path / name, np.random.default_rng(0).normal(size=(16, 16)))
    assert (
        run(tmp_path, "sweep", *(tmp_path / name for name in names), *flags, "--out", tmp_path / "out", "--no-pictures")
        == 2
    )
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
