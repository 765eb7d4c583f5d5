"""What all commands share: a folder has one name and one writer, and an interrupted run goes on."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import tank_files
from launch import python_command
from scenes import METAL, PLASTIC

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.io.checkpoint import Checkpoint
from cem_fenicsx.io.folders import LOCK, claimed
from cem_fenicsx.workflow.output import folders_of

COMMON = ["--reference", "water.csv", "--setup", "tank.toml", "--out", "out"]
LINEAR = [*COMMON, "--linear", "--no-pictures"]
SWEEP = ["sweep", "1kHz.csv", "2kHz.csv", *COMMON, "--no-pictures"]
HOLDER = """
import sys
from pathlib import Path
import cem_fenicsx
from cem_fenicsx.io.folders import MPI, claimed
with claimed(map(Path, sys.argv[1:]), MPI.COMM_SELF):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    tank_files.write(tmp_path, [PLASTIC])
    monkeypatch.chdir(tmp_path)
    Path("tank.toml").write_text(tank_files.SETUP + '[prior]\nkind = "total-variation"\n')
    for name, scale in (("1kHz.csv", 1.0), ("2kHz.csv", 0.9)):
        np.savetxt(name, scale * tank_files.values(PLASTIC), delimiter=",")
    np.save("long.npy", [tank_files.values(scene).ravel() for scene in (PLASTIC, METAL, PLASTIC)])
    return tmp_path


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_every_command_leaves_another_runs_folder_alone_until_that_has_died(here, capsys):
    commands = {
        "objects": ["reconstruct", "objects.csv", *LINEAR],
        "sweep": SWEEP,
        "long": ["monitor", "long.npy", *COMMON],
        "demo": ["demo", "--out", "out"],
        "made.csv": ["simulate", "--setup", "tank.toml", "--conductivity", "1", "--out", "out/made.csv"],
    }
    Path("link").symlink_to("out")
    command = python_command("-c", HOLDER, *(f"link/{name}" for name in commands))
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline() == b"held\n"
        for name, words in commands.items():
            assert main([*words, "--overwrite"]) == 2
            assert f"out/{name}: another run is writing" in capsys.readouterr().err
        assert main(["reconstruct", "1kHz.csv", *LINEAR]) == 0
        assert sorted(os.listdir("out")) == [LOCK, "1kHz"]  # noqa: PTH208
        other.kill()
    assert main(commands["objects"]) == 0
    assert not Path("out", LOCK).exists()


@pytest.mark.mpi
def test_a_batch_is_claimed_with_one_file_and_leaves_nothing(tmp_path):
    comm = MPI.COMM_WORLD
    out = comm.bcast(tmp_path) / "new/out"
    before = len(list(Path("/dev/fd").iterdir()))
    with claimed([out / str(k) for k in range(2000)], comm), claimed([out / "7/frame"], MPI.COMM_SELF):
        assert list(out.iterdir()) == [out / LOCK] and len(list(Path("/dev/fd").iterdir())) < before + 20
        comm.barrier()
    assert list(tmp_path.iterdir()) == []


def test_a_file_system_without_locks_is_written_with_a_warning(here, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    assert main(["reconstruct", "objects.csv", *LINEAR]) == 0
    assert "has no locks" in capsys.readouterr().err and not Path("out", LOCK).exists()


def test_only_a_files_ending_is_cut_from_its_name(tmp_path):
    folders = ["20200101 10.00.05", "20200101 10.00.40", "tank.v2"]
    for name in folders:
        (tmp_path / name).mkdir()
    names = {name: name for name in (*folders, "run 10.00.05")} | {"run 10.00.40.csv": "run 10.00.40", "a.h5": "a"}
    for name, expected in names.items():
        assert list(folders_of([tmp_path / name], Path("out"))) == [Path("out", expected)]


def test_the_advice_names_the_file_whose_result_would_be_lost(here, capsys):
    shutil.copy("objects.csv", "objects.txt")
    assert main(["reconstruct", "objects.csv", *LINEAR]) == 0
    assert main(["reconstruct", "objects.txt", *LINEAR]) == 2
    assert "It is the result of objects.csv, so pass another --out" in capsys.readouterr().err


def test_resuming_a_series_does_not_replace_a_single_image_of_its_name(here):
    shutil.copy("objects.csv", "long.csv")
    assert main(["reconstruct", "long.csv", *LINEAR]) == 0
    assert main(["reconstruct", "long.npy", *LINEAR, "--resume"]) == 2
    assert summary("out/long")["source"] == "long.csv"


def test_a_monitor_batch_passes_over_an_unreadable_file_and_resumes(here, capsys):
    Path("empty.csv").touch()
    words = ["monitor", "empty.csv", "long.npy", *COMMON]
    assert main(words) == 2
    assert "out/empty: failed: empty.csv" in capsys.readouterr().out
    assert np.load("out/long/changes.npz")["change"].shape == (3, 64, 64)
    written = Path("out/long/changes.npz").stat().st_mtime_ns
    shutil.move(shutil.copy("objects.csv", "mended"), "empty.csv")
    assert main([*words, "--resume"]) == 0
    assert Path("out/long/changes.npz").stat().st_mtime_ns == written and Path("out/empty/report.html").exists()

    np.save("long.npy", np.load("long.npy")[::-1] * 1.01)
    assert main([*words, "--resume"]) == 2 and "other data" in capsys.readouterr().err
    assert main(["reconstruct", "long.npy", *LINEAR, "--overwrite"]) == 0
    assert not Path("out/long/report.html").exists()


@pytest.mark.parametrize("command", ["reconstruct", "monitor"])
def test_a_batch_in_which_all_fail_names_each_file(here, capsys, command):
    assert main([command, "one.csv", "two.csv", *COMMON]) == 2
    told = capsys.readouterr().err
    assert told.count("one.csv") == told.count("two.csv") == 1 and not Path("out").exists()


def test_an_interrupted_sweep_resumes_to_the_spectra_that_python_gives(here, monkeypatch, capsys):
    save = Checkpoint.save

    def interrupted(self, state):
        save(self, state)
        if self.path.parent.name == "2000Hz":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupted)
        assert main(SWEEP) == 130
    first = summary("out/sweep/1000Hz")
    begun = json.loads(str(np.load("out/sweep/2000Hz/checkpoint.npz")["header"]))["seconds"]
    assert not Path("out/sweep/summary.json").exists() and main(SWEEP) == 2
    assert main([*SWEEP, "--frequencies", "2000", "1000", "--resume"]) == 2 and "other data" in capsys.readouterr().err
    assert main([*SWEEP, "--resume"]) == 0
    assert summary("out/sweep/1000Hz") == first
    assert summary("out/sweep/2000Hz")["iterate_seconds"][: len(begun)] == begun

    setup = cem.read_setup("tank.toml")
    model = cem.ForwardModel(setup.build_body(), setup.protocol(), setup.contact_impedance, degree=setup.degree)
    data = {2e3: 0.9 * tank_files.values(PLASTIC), 1e3: tank_files.values(PLASTIC)}
    found = cem.sweep(model, data, tank_files.values(), prior=cem.TotalVariation())
    found.save("python", pictures=False)
    assert {path.relative_to("python") for path in Path("python").rglob("*")} == {
        path.relative_to("out/sweep") for path in Path("out/sweep").rglob("*")
    }
    for folder in ("python", "out/sweep"):
        waters = [np.median(cem.load_result(f"{folder}/{f}Hz").conductivity.x.array) for f in (1000, 2000)]
        assert waters == pytest.approx([0.02, 0.02 / 0.9], rel=0.02)
    one, other = (summary(folder)["objects"][0] for folder in ("python", "out/sweep"))
    assert one["centre"] == pytest.approx(other["centre"], abs=1e-3)
    assert one["conductivity"] == pytest.approx(other["conductivity"], abs=2e-4)
    with pytest.raises(cem.InputError, match="overwrite=True"):
        found.save("python")


@pytest.mark.parametrize(
    ("frequencies", "options", "message"),
    [
        ((1,), {}, "no sweep"),
        ((0, 1), {}, "positive"),
        ((1, 1 + 1e-9), {}, "six digits"),
        ((1, 2), {"reference_frequency": 3}, "no data at 3 Hz"),
        ((1, 2), {"reference_frequency": 1, "reference": 0}, "not both"),
        ((1, 2), {"reference": {1: np.ones((4, 4))}}, "At 2 Hz: the reference has no values"),
    ],
)
def test_python_refuses_an_unclear_sweep(frequencies, options, message):
    body = cem.disc(0.1, electrodes=4, electrode_width=0.05, mesh_size=0.05)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 4))
    with pytest.raises(cem.InputError, match=message):
        cem.sweep(model, dict.fromkeys(frequencies, model.solve(1.0)), **options)
