"""The command `live` on every kind of source, and the table of a series."""

import csv
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import tank_files
from hypothesis import given
from hypothesis import strategies as st
from launch import python_command
from scenes import METAL, PLASTIC, WATER

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.io.text import as_text
from cem_fenicsx.workflow.live import sources

PROBES = '[probes]\n"=Rod" = {centre = [0.04, -0.03], radius = 0.01}\nFar = [-0.05, -0.05]\n'
COMMAND = ["--setup", "tank.toml", "--out", "out"]
COLUMNS = ["frame", "time", "status", "background", "mean_conductivity", "void_fraction", "mixing_index"]


def line(*objects):
    return ",".join(map(str, tank_files.values(*objects).ravel())) + "\n"


def table(folder):
    with Path(folder, "series.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def setup(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank_files.write(tmp_path, [PLASTIC])
    Path("tank.toml").write_text(tank_files.SETUP + "frame_rate = 10\n" + PROBES)
    return cem.read_setup("tank.toml")


def opened(source, setup):
    return closing(sources.arrivals(Path(source), setup, 60.0, lambda *_: None, None))


def next_frame(coming):
    return next(filter(None, coming))


def test_file_with_its_own_reference_and_a_bad_line(capsys):
    Path("run.csv").write_text("# a title\n" + 5 * line() + "1,2,oops\n" + 4 * line(PLASTIC))
    assert main(["live", "run.csv", "--wait", "0", *COMMAND]) == 0
    printed = capsys.readouterr()
    rows, written = [json.loads(text) for text in printed.out.splitlines()], table("out/run")
    assert [row["status"] == "converged" for row in rows] == [True] * 5 + [False] + [True] * 4
    assert "frame 6 is passed over. Line 7" in printed.err and written[5]["void_fraction"] == ""
    assert list(written[0]) == [*COLUMNS, "'=Rod", "Far"] and (rows[-1]["frame"], rows[-1]["time"]) == (10, 0.9)
    assert rows[-1]["void_fraction"] == pytest.approx(0.058, abs=0.015) and rows[0]["void_fraction"] < 0.002
    assert rows[-1]["=Rod"] < 0.2 * WATER and float(written[-1]["Far"]) == pytest.approx(WATER, rel=0.03)
    assert {"series.png", "report.html", "changes.npz", "summary.json"} <= {p.name for p in Path("out/run").iterdir()}
    assert main(["live", "run.csv", "--wait", "0", *COMMAND]) == 2 and table("out/run") == written


def test_half_written_line_waits(setup):
    text = line(PLASTIC)
    Path("run.csv").write_text(line() + text[:-4])
    with opened("run.csv", setup) as coming:
        assert next_frame(coming).values == pytest.approx(tank_files.values())
        assert [next(coming) for _ in range(5)] == [None] * 5
        with Path("run.csv").open("a") as file:
            file.write(text[-4:])
        assert np.array_equal(next_frame(coming).values, tank_files.values(PLASTIC))


@pytest.mark.parametrize(
    ("start", "end"), [("", "\r"), ("", "\r\n,,,\r\n"), ("#DIV/0!,0.5,0.5,0.5,0.5,0.5,0.5,0.5,0.5\n", "\n")]
)
def test_other_line_ends_and_a_damaged_first_line_cost_no_frame(setup, start, end):
    os.mkfifo("pipe")
    with opened("pipe", setup) as coming:
        assert next(coming) is None
        Path("pipe").write_bytes((start + (line() + line(METAL)).replace("\n", end)).encode())
        found = list(filter(None, coming))
    assert len(found) == 2 + bool(start) and found[-1].values == pytest.approx(tank_files.values(METAL))


def test_pipe_skips_to_the_newest_and_a_file_never_skips(setup, monkeypatch):
    monkeypatch.setattr(sources, "_LATE", 1e-9)
    text = 11 * line() + line(METAL)
    Path("run.csv").write_text(text)
    os.mkfifo("pipe")
    with opened("pipe", setup) as coming:
        assert next(coming) is None
        Path("pipe").write_text(10 * line() + line(METAL))
        taken = list(filter(None, coming))
    assert sum(each.skipped + 1 for each in taken) == 11 and taken[-1].skipped > 0
    assert taken[-1].values == pytest.approx(tank_files.values(METAL))
    with opened("run.csv", setup) as coming:
        assert [next_frame(coming).skipped for _ in range(12)] == [0] * 12


def test_folder_gives_its_files_in_order_and_those_that_it_gains(setup):
    Path("in").mkdir()
    for name, objects in (("f10.csv", [PLASTIC]), ("f9.csv", []), ("f11.csv.part", [])):
        Path("in", name).write_text(line(*objects))
    with opened("in", setup) as coming:
        first = [next_frame(coming).values for _ in range(2)]
        np.save("in/f11.npy", tank_files.values(METAL))
        expected = [tank_files.values(*objects) for objects in ([], [PLASTIC], [METAL])]
        assert np.array([*first, next_frame(coming).values]) == pytest.approx(np.array(expected))


def started(*more, **options):
    """A run on standard input that has answered three frames, one by one."""
    command = python_command("-m", "cem_fenicsx", "live", "-", "--reference", "water.csv", *COMMAND, *more)
    run = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options)
    for number in (1, 2, 3):
        run.stdin.write(line(PLASTIC))
        run.stdin.flush()
        assert json.loads(run.stdout.readline())["frame"] == number
    return run


def test_kill_leaves_the_table_and_the_images_whole():
    with started() as run:
        run.kill()
    assert len(table("out/live")) == 3 and np.load("out/live/conductivity.npy")[2].min() < 0.2 * WATER


@pytest.mark.skipif(not shutil.which("Xvfb"), reason="the window needs Xvfb")
def test_window_shows_the_rod_and_ctrl_c_ends_the_run_well():
    from PIL import ImageGrab

    with subprocess.Popen(["Xvfb", "-displayfd", "1", "-nolisten", "tcp"], stdout=subprocess.PIPE, text=True) as screen:
        try:
            display = ":" + screen.stdout.readline().strip()
            with started("--show", env=os.environ | {"DISPLAY": display}) as run:
                deadline, blue = time.monotonic() + 60, 0
                while blue < 1500 and time.monotonic() < deadline:
                    time.sleep(0.2)
                    pixels = np.asarray(ImageGrab.grab(xdisplay=display)).astype(int)[:, :360]
                    blue = np.count_nonzero(pixels[..., 2] > pixels[..., 0] + 60)
                run.send_signal(signal.SIGINT)
                assert run.wait(120) == 0 and blue >= 1500
        finally:
            screen.terminate()
    assert json.loads(Path("out/live/summary.json").read_text())["frame_count"] == 3


def test_window_without_a_display_and_a_probe_outside_are_refused(monkeypatch, capsys):
    monkeypatch.delenv("DISPLAY", raising=False)
    assert main(["live", "water.csv", "--show", *COMMAND]) == 2 and "--show needs" in capsys.readouterr().err
    Path("tank.toml").write_text(tank_files.SETUP + "[probes]\nfar = [5, 0]\n")
    for command in ("live", "reconstruct"):
        assert main([command, "water.csv", *COMMAND]) == 2 and "outside the body" in capsys.readouterr().err


def test_reconstruct_writes_the_same_table():
    Path("run.csv").write_text(line() + ",".join(["0"] * 256) + "\n" + line(PLASTIC))
    assert main(["reconstruct", "run.csv", "--reference", "water.csv", "--no-pictures", *COMMAND]) == 0
    water, lost, rod = table("out/run")
    assert list(rod) == [*COLUMNS, "'=Rod", "Far"] and (rod["frame"], rod["time"]) == ("3", "0.2")
    assert lost["status"].startswith("failed") and lost["background"] == "" and float(water["void_fraction"]) < 0.002
    assert float(rod["void_fraction"]) == pytest.approx(0.058, abs=0.01) and float(rod["'=Rod"]) < 0.2 * WATER
    summary = cem.load_result("out/run/run_3").summary
    assert summary["probes"]["Far"] == pytest.approx(WATER, rel=0.02)
    assert summary["mixing_index"] == pytest.approx(float(rod["mixing_index"]))


@given(st.text(min_size=1) | st.sampled_from(["=1+1", "-3", "+A1", "@x", "1/2", "007"]))
def test_label_never_begins_as_a_formula_or_number(label):
    assert as_text(label).endswith(label) and (as_text(label)[0] == "'" or as_text(label)[0].isalpha())
