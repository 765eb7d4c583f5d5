"""Each fault is named, and the line that `check` suggests mends it."""

import re

import numpy as np
import pytest
import tank_files
from launch import run_cli
from scenes import PLASTIC

import cem_fenicsx as cem
from cem_fenicsx.cli import main


def rotating(data):
    return np.array([np.roll(row, -k) for k, row in enumerate(data)])


def swapped(data):
    protocol = cem.named_protocol("adjacent", 16)
    transfer = np.linalg.pinv(protocol.patterns) @ data @ np.linalg.pinv(protocol.measurements).T
    order = np.arange(16)
    order[[4, 9]] = 9, 4
    return protocol.measure(transfer[np.ix_(order, order)])


def dead(data):
    data = data.copy()
    data[:, [5, 6]] = np.random.default_rng(0).normal(0, np.abs(data).max(), (16, 2))
    return data


FAULTS = {
    "order": (rotating, "another order"),
    "sign": (np.negative, "sign of the values is flipped"),
    "magnitudes": (np.abs, "magnitudes without signs"),
    "unit": (lambda data: 1000 * data, "unit has probably slipped"),
    "dead": (dead, "Electrode 7 is dead"),
    "silent": (lambda data: data * ~np.isin(np.arange(16), [5, 6]), "Electrode 7 is dead"),
    "swapped": (swapped, "Electrodes 5 and 10 are swapped"),
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    tank_files.write(tmp_path, [PLASTIC])
    monkeypatch.chdir(tmp_path)
    return tmp_path


def check(capsys, name):
    assert main(["check", name, "--setup", "tank.toml"]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("name", ["water.csv", "objects.csv"])
def test_sound_data_have_no_fault(here, capsys, name):
    report = check(capsys, name)
    assert "No fault" in report and "rotation or a mirroring" in report and (here / f"{name[:-4]}-check.png").exists()
    assert float(re.search(r"Homogeneous fit: (\S+)", report)[1]) == pytest.approx(0.02, rel=0.1)
    assert float(re.search(r"Reciprocity error: (\S+)", report)[1]) == pytest.approx(0.1, rel=0.7)


@pytest.mark.parametrize("fault", FAULTS)
def test_fault_is_named_with_the_line_that_mends_it(here, capsys, fault):
    spoil, words = FAULTS[fault]
    np.savetxt("bad.csv", spoil(tank_files.values()), delimiter=",")
    report = check(capsys, "bad.csv")
    assert words in report
    table, key, value = re.search(r'[Ss]et \[(\w+)\] (\w+) = ("[^"]*"|\[.*?\]|-?\w+)', report).groups()
    setup = re.sub(rf"(?m)^{key} = .*\n", "", tank_files.SETUP)
    (here / "tank.toml").write_text(setup.replace(f"[{table}]", f"[{table}]\n{key} = {value}"))
    assert "No fault" in check(capsys, "bad.csv")


def test_unusual_order_is_told_from_other_values(capsys):
    np.savetxt("reversed.csv", tank_files.values()[:, ::-1], delimiter=",")
    np.savetxt("noise.csv", np.random.default_rng(0).normal(size=(16, 16)), delimiter=",")
    assert "another order" in check(capsys, "reversed.csv")
    assert "no usual fault" in check(capsys, "noise.csv")


@pytest.mark.parametrize("ranks", [1, 2])
def test_reconstruct_warns_of_data_that_do_not_fit(ranks):
    np.savetxt("bad.csv", swapped(tank_files.values()), delimiter=",")
    options = ["--setup", "tank.toml", "--out", "out", "--no-pictures"]
    done = run_cli("reconstruct", "water.csv", "bad.csv", *options, ranks=ranks, status=3)
    assert done.stderr.count("bad.csv does not fit the setup. Electrodes 5 and 10 are swapped") == 1


def test_object_at_the_wall_is_no_dead_electrode_but_a_silent_channel_beside_it_is(caplog):
    data = tank_files.values(((0.0, 0.068), 0.028, 2.0))
    np.savetxt("wall.csv", data, delimiter=",")
    np.savetxt("silent.csv", FAULTS["silent"][0](data), delimiter=",")
    options = ["--reference", "water.csv", "--setup", "tank.toml", "--out", "out", "--linear", "--no-pictures"]
    assert main(["reconstruct", "wall.csv", "silent.csv", *options]) == 0
    assert [message.split(" dead")[0] for message in caplog.messages] == ["silent.csv: Electrode 7 is"]
