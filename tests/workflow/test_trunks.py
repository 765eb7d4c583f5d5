"""Trunks and root tanks, from their files to their images."""

import json

import numpy as np
import pytest
from dolfinx import fem
from forward import closed_forms

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.instrument.reciprocity import reciprocity_error

ANGLES = np.pi * np.arange(16) / 8
RING = 0.24 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
ROWS = np.array([np.array([a, a + 1, a + skip, a + skip + 1]) % 16 for a in range(16) for skip in range(2, 9)])
DIPOLES = np.eye(16)[ROWS[:, ::2]] - np.eye(16)[ROWS[:, 1::2]]
PROTOCOL = cem.Protocol("current", DIPOLES[::7, 0], DIPOLES[:, 1].reshape(16, 7, 16))
NOISE = np.random.default_rng(0).normal(1, 0.003, PROTOCOL.shape)


def simulated(height, contrast, radius=0.1):
    """Wood of 150 Ω·m with a core."""
    model = cem.ForwardModel(cem.disc(0.24, height=height, electrode_width=0, mesh_size=0.012), PROTOCOL)
    conductivity = fem.Function(model.conductivity_space)
    conductivity.interpolate(lambda x: np.where(np.hypot(x[0] + 0.04, x[1]) < radius, contrast, 1) / 150)
    return model.solve(conductivity) * NOISE


def test_hollow_trunk_from_its_own_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with (tmp_path / "tree.ohm").open("w") as file:
        np.savetxt(file, RING, header="16\n# x y", comments="")
        rows = np.column_stack([ROWS + 1, simulated("tall", 0.05).ravel(), np.full(len(ROWS), 0.02)])
        np.savetxt(file, rows, "%g", header="112\n# a b m n r err", comments="")
    (tmp_path / "flat.toml").write_text('[body]\nshape = "polygon"\n')
    assert main(["check", "tree.ohm", "--setup", "flat.toml", "--strict"]) == 2
    assert 'Set [body] height = "tall"' in capsys.readouterr().out
    (tmp_path / "tall.toml").write_text('[body]\nshape = "polygon"\nheight = "tall"\n[units]\nimage = "resistivity"')
    assert main(["reconstruct", "tree.ohm", "--setup", "tall.toml", "--out", "out", "--no-pictures"]) == 0
    assert "Resistivity (Ω·m)" in capsys.readouterr().out
    result = cem.load_result("out/tree")
    (hollow,) = result.objects
    assert (hollow["kind"], result.warnings, result.summary["conductivity_unit"]) == ("resistive", [], "S/m")
    assert hollow["centre"] == pytest.approx([-0.04, 0], abs=0.01)
    assert 1 / result.background == pytest.approx(150, rel=0.02)
    assert result.summary["noise"]["noise"] == pytest.approx(0.02 * np.sqrt(np.mean(result.data**2)), rel=0.05)


@pytest.mark.parametrize("error", [0.05, 0.12])
def test_trunk_that_the_model_misses_keeps_its_hollow_and_tells_its_misfit(error):
    # Errors of the model are reciprocal. Only the last value of each pattern has a twin that could show them.
    gains = np.random.default_rng(1).lognormal(0, [error] * 6 + [0], PROTOCOL.shape)
    model = cem.ForwardModel(cem.disc(0.24, height="tall", electrode_width=0, conductivity_size=0.03), PROTOCOL)
    result = cem.reconstruct(model, simulated("tall", 0.05) * gains)
    assert "imaged as uneven" in result.summary["prior"]["reason"]
    # The noise is estimated before the image, from the twins, and the model is allowed errors of about 1 %.
    assert 30 * error < result.summary["misfit_over_noise"] < 100 * error
    assert ["times the noise" in warning for warning in result.warnings] == [True]
    largest = max(result.objects, key=lambda entry: entry["size"])
    assert largest["kind"] == "resistive"
    assert largest["centre"] == pytest.approx([-0.04, 0], abs=0.04)


@pytest.mark.parametrize(
    ("height", "contrast", "radius"),
    [("tall", 1, 0), ("tall", 0.01, 0.12), ("tall", 10, 0.12), (None, 1, 0), (None, 100, 0.16), (None, 0.01, 0.16)],
)
def test_tall_data_are_told_from_flat_ones(height, contrast, radius):
    flat = cem.ForwardModel(cem.disc(0.24, electrode_width=0, mesh_size=0.03, conductivity_size=0.02), PROTOCOL)
    findings = Experiment(flat, Settings()).examine(simulated(height, contrast, radius)).findings
    assert any(finding.fault and '"tall"' in finding.text for finding in findings) == bool(height)


def test_reciprocity_rests_on_the_few_reciprocal_values():
    values = PROTOCOL.measure(closed_forms.disc(RING, 0.24))
    assert reciprocity_error(PROTOCOL, values) < 1e-9
    assert reciprocity_error(PROTOCOL, values * NOISE) == pytest.approx(0.003, rel=0.6)
    values[:, -1] = np.nan
    assert reciprocity_error(PROTOCOL, values * NOISE) is None


def test_root_tank(shared, tmp_path):
    folder = shared / "data/rhizotron"
    (tmp_path / "tank.toml").write_text(
        '[body]\nshape = "polygon"\noutline = [[0.01, 0], [0.31, 0], [0.31, -0.78], [0.01, -0.78]]\n'
        f"[electrodes]\nwidth = 0\ncentres = {json.dumps(str(folder / 'electrodes.csv'))}\n"
        '[mesh]\nconductivity_size = 0.025\n[prior]\nkind = "total-variation"\n'
    )
    setup = cem.read_setup(tmp_path / "tank.toml")
    recording = cem.read_data(folder / "volt_02_1.0Hz.crt", setup)
    assert np.nansum(np.abs(recording.frames)) == pytest.approx(1669.1042)
    result = cem.reconstruct(cem.ForwardModel(setup.build_body(), recording.protocol), recording.frames)
    assert result.converged
    assert 1 / result.background == pytest.approx(25.1, rel=0.05)
    phases = result.susceptivity.x.array / result.conductivity.x.array
    place = result.conductivity.function_space.tabulate_dof_coordinates()[phases.argmax(), :2]
    assert place == pytest.approx([0.19, -0.02], abs=0.035)
    assert phases.max() > 3e-3
