"""The commands on a tank with one electrode far from its place."""

import json
import re

import numpy as np
import pytest
import tank_files
from scenes import PLASTIC, painted

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.io.results import read_arrays


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Electrode 5, at the top, is 6 mm too far anticlockwise."""
    angles = 22.5 * np.arange(16) + np.degrees(0.06) * (np.arange(16) == 4)
    body = cem.disc(0.1, angles=angles, electrode_width=0.02, depth=0.05, mesh_size=0.007, conductivity_size=0)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 16, amplitude=1e-3), 1e-2)
    data = model.solve(painted(model.conductivity_space, 0.02, PLASTIC))
    np.savetxt(tmp_path / "data.csv", data * np.random.default_rng(0).normal(1, 1e-3, data.shape), delimiter=",")
    (tmp_path / "tank.toml").write_text(tank_files.SETUP)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_check_names_it_and_no_other(here, capsys):
    assert main(["check", "data.csv", "--setup", "tank.toml"]) == 0
    ((number, distance),) = re.findall(r"Electrode (\d+) is about (\S+) mm from its place", capsys.readouterr().out)
    assert number == "5" and float(distance) == pytest.approx(6, abs=2)


def test_the_summary_and_the_stored_electrodes_show_where_it_is(here):
    assert main(["reconstruct", "data.csv", "--setup", "tank.toml", "--out", "out", "--no-pictures"]) == 0
    shift = json.loads((here / "out/data/summary.json").read_text())["electrode_shifts"][4]
    assert shift == pytest.approx([-0.006, 0], abs=0.002)
    stored = read_arrays(here / "out/data").electrodes
    along = stored.points[stored.electrode_facets[stored.electrode_tags == 5], 0]
    assert (along.min() + along.max()) / 2 == pytest.approx(shift[0], abs=2e-4)
