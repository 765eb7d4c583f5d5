"""Each setting changes the result of each command, or the command says that it does not."""

import json
import re
from dataclasses import fields
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scenes import WATER, painted

import cem_fenicsx as cem
from cem_fenicsx.cli import main

SETUP = """
[body]
shape = "disc"
radius = 0.1
depth = 0.05
[electrodes]
count = 8
width = 0.03
contact_impedance = 0.02
[mesh]
size = 0.025
edge_size = 0.01
conductivity_size = 0.025
[protocol]
patterns = "adjacent"
amplitude = 0.001
"""
# For each setting, a value that is not its default and that suits the scene.
SETTINGS = {
    "prior": {
        **{"kind": '"matern"', "lower": 0.015, "upper": 0.022, "unknown": '"log"', "susceptivity": [0.0, 0.001]},
        **{"outlines": "false", "weight": 1e5, "sparsity": 5.0, "reweight": "false"},
    },
    "noise": {
        **{"absolute": 1e-4, "relative": 0.03, "covariance": '"covariance.csv"', "floor": 0.2, "phase_floor": 0.01},
        **{"model_error": 5.0, "loss": '"absolute"'},
    },
    "solver": {"method": '"nl-pdps"', "dense_jacobian": "false", "relaxation": 0.5, "proximal": 100.0},
    "solver.stopping": {"iterations": 1},
    "solver.inner": {"tolerance": 0.5},
    "calibration": {
        **{"contacts": '"fixed"', "drift": "false", "correction": '"none"', "electrodes": '"fitted"'},
        **{"phase": '"body"', "background": '"uniform"'},
    },
    "probes": {"middle": [0.0, 0.0]},
    "data": {"magnitudes": "true"},
}
ALL = [(table, key) for table, keys in SETTINGS.items() for key in keys]
COMMANDS = {
    "reconstruct": ["reconstruct", "rod.npy", "--no-pictures", "--no-uncertainty"],
    "linear": ["reconstruct", "rod.npy", "--no-pictures", "--linear"],
    "sweep": ["sweep", "rod.npy", "water.npy", "--frequencies", "10", "20", "--no-pictures"],
    "monitor": ["monitor", "rod.npy"],
    "live": ["live", "rod.npy", "--wait", "0"],
    "check": ["check", "gains.npy"],
}
NUMBERS = count()


def test_the_table_holds_every_setting():
    for table, kind in (("prior", cem.Auto), ("noise", cem.Noise), ("calibration", cem.Calibration)):
        assert {entry.name for entry in fields(kind)} <= SETTINGS[table].keys()
    assert {entry.name for entry in fields(cem.RIPGN)} == {"stopping", "inner", "relaxation", "proximal"}


@pytest.fixture(scope="module")
def scene():
    """A rod in warmer water, and a reference that is uneven, so that each setting has something to act on."""
    body = cem.disc(0.1, electrodes=8, electrode_width=0.03, depth=0.05, mesh_size=0.01, conductivity_size=0)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8, amplitude=1e-3), 1e-2)
    foam, rod = ((-0.035, 0.02), 0.045, 0.3 * WATER), ((0.05, -0.03), 0.025, 0.2 * WATER)
    frames = [model.solve(painted(model.conductivity_space, WATER, foam, *rods)) for rods in ([], [rod])]
    return frames * np.random.default_rng(0).normal(1, 1e-3, (2, 8, 8)) * np.array([1, 0.97])[:, None, None]


@pytest.fixture
def here(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in zip(("water", "rod"), scene, strict=True):
        np.save(f"{name}.npy", values)
    np.save("gains.npy", scene[0] * np.random.default_rng(0).lognormal(0, 0.3, (8, 8)))
    np.savetxt("covariance.csv", 1e-8 * np.eye(64), delimiter=",")
    # The pictures take most of the time of these commands, and no setting here is for them.
    monkeypatch.setattr("cem_fenicsx.workflow.check.plot_fit", lambda *_, path, **__: path.touch())
    monkeypatch.setattr("cem_fenicsx.workflow.live.record.draw_series", lambda *_, **__: None)
    monkeypatch.setattr("cem_fenicsx.workflow.monitor.result.Changes._write_reports", lambda *_: None)


def write_setup(settings):
    tables = {table: [f"{key} = {SETTINGS[table][key]}" for t, key in settings if t == table] for table in SETTINGS}
    Path("tank.toml").write_text(
        SETUP + "".join("\n".join([f"[{t}]", *keys, ""]) for t, keys in tables.items() if keys)
    )


def outcome(command, settings, capsys):
    """The numbers that a command gives, and the sentences in which it names settings that it has not used."""
    write_setup(settings)
    out = Path(f"out{next(NUMBERS)}")
    rest = ["--out", f"{out}.png"] if command == "check" else ["--reference", "water.npy", "--out", str(out)]
    status = main([*COMMANDS[command], "--setup", "tank.toml", *rest])
    printed = capsys.readouterr()
    told = " ".join(re.findall(r"does not use.*|The setting .* has no effect", printed.out + printed.err))
    if status == 2:
        assert "NL-PDPS needs a convex prior" in printed.err
        return None, told
    if command == "check":
        return [line for line in printed.out.splitlines()[:-1] if "does not use" not in line], told
    if command in ("monitor", "live"):
        return [np.load(out / "rod/changes.npz")["change"].tobytes(), printed.out * (command == "live")], told
    result = cem.load_result(next(out.glob("rod" if command != "sweep" else "*/10Hz")))
    return [result.conductivity.x.array.tolist(), json.dumps(result.summary.get("probes"))], told


@pytest.mark.parametrize("command", [pytest.param(c, marks=[pytest.mark.long] * (c == "sweep")) for c in COMMANDS])
def test_each_setting_changes_the_result_or_is_reported(here, capsys, command):
    if command in ("reconstruct", "sweep"):
        # These two settings spare the other runs most of their time, and are tried by leaving them out.
        base, tried = {("prior", "outlines"), ("calibration", "background")}, ALL
    else:
        together = [entry for entry in ALL if entry[1] not in ("kind", "method", "magnitudes")]
        reported = outcome(command, together, capsys)[1]
        base, tried = set(), [(table, key) for table, key in ALL if f"[{table}] {key}" not in reported]
    plain, told = outcome(command, base, capsys)
    assert not told
    for table, key in tried:
        numbers, told = outcome(command, base ^ {(table, key)}, capsys)
        assert numbers != plain or key in told or key == "magnitudes", f"[{table}] {key} is ignored"


@pytest.mark.parametrize("form", ["Reconstructor", "Tracker", *COMMANDS])
def test_magnitudes_get_their_signs_back(here, scene, capsys, form):
    def image(frames, settings):
        if form in COMMANDS:
            for name, values in zip(("water", "rod", "gains"), (*frames, frames[0]), strict=True):
                np.save(f"{name}.npy", values)
            return outcome(form, settings, capsys)
        write_setup(settings)
        setup = cem.read_setup("tank.toml")
        found = getattr(cem, form).from_setup(setup, cem.ForwardModel(setup.build_body(), setup.protocol()), frames[0])
        return found(frames[1]).tolist() if form == "Tracker" else found(frames[1]).conductivity.x.array.tolist()

    assert image(np.abs(scene), [("data", "magnitudes")]) == image(scene, [("data", "magnitudes")])


NOISES = {"absolute": 1e-4, "relative": 0.03, "covariance": 1e-8 * np.eye(64), "floor": 0.2, "phase_floor": 0.01}
NOISES |= {"model_error": 5.0, "loss": "absolute"}


@pytest.mark.parametrize("prior", [None, cem.Matern()], ids=["default", "matern"])
def test_a_linear_image_in_python_uses_each_part_of_the_noise_or_reports_it(scene, prior):
    body = cem.disc(0.1, electrodes=8, electrode_width=0.03, depth=0.05, mesh_size=0.025, conductivity_size=0.025)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8, amplitude=1e-3))
    plain = cem.LinearDifference(model, scene[0], prior=prior)(scene[1])
    for key, value in NOISES.items():
        linear = cem.LinearDifference(model, scene[0], prior=prior, noise=cem.Noise(**{key: value}))
        changed = not np.allclose(linear(scene[1]), plain, rtol=1e-4, atol=0)
        assert changed != any(f"[noise] {key}" in warning for warning in linear.warnings), key


@pytest.mark.parametrize("key", ["absolute", "floor"])
def test_noise_of_the_transposed_shape_is_refused(key):
    body = cem.disc(0.1, electrodes=8, electrode_width=0.03, mesh_size=0.03, conductivity_size=0.03)
    model = cem.ForwardModel(body, cem.Protocol("current", (np.eye(8) - np.roll(np.eye(8), 3, axis=1))[:6]))
    with pytest.raises(cem.InputError, match=r"shape \(8, 6\).*\(6, 8\)"):
        cem.reconstruct(model, model.solve(1.0), noise=cem.Noise(**{key: np.full((8, 6), 1e-3)}))
