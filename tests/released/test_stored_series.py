"""The folders that a release wrote for a series and for `live` still open. In their frames a rod moves along x."""

import csv
import json
import shutil

import numpy as np
import pytest
from released.surface import SERIES

import cem_fenicsx as cem
from cem_fenicsx.cli import main

INPUTS = ["frames.npy", "--setup", "setup.toml", "--reference", "water.npy"]
FIGURES = ("background", "mean_conductivity", "void_fraction", "mixing_index")


@pytest.fixture
def here(tmp_path, monkeypatch):
    shutil.copytree(SERIES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def rows(folder):
    return list(csv.DictReader((folder / "series.csv").read_text().splitlines()))


def test_a_series_opens_whole():
    folder, frames = SERIES / "series/frames", np.load(SERIES / "frames.npy")
    last = cem.load_result(folder)
    assert np.array_equal(last.data, frames[-1])
    for name, row, frame, x in zip(last.summary["frames"], rows(folder), frames, (0, 0.02, 0.04), strict=True):
        result = cem.load_result(folder / name)
        assert result.converged and np.array_equal(result.data, frame)
        assert result.objects[0]["centre"] == pytest.approx([x, 0.02], abs=0.01)
        assert [result.summary[key] for key in FIGURES] == pytest.approx([float(row[key]) for key in FIGURES])


def test_a_series_resumes_and_keeps_the_rows_of_its_table(here):
    folder = here / "series/frames"
    shutil.rmtree(folder / "frames_3")
    (folder / "summary.json").unlink()
    assert main(["reconstruct", *INPUTS, "--out", "series", "--resume", "--no-pictures"]) == 0
    stored, resumed = rows(SERIES / "series/frames"), rows(folder)
    assert all(new.items() >= old.items() for old, new in zip(stored[:2], resumed[:2], strict=True))
    assert float(resumed[2]["void_fraction"]) == pytest.approx(float(stored[2]["void_fraction"]), abs=0.03)


def test_the_last_image_of_live_is_read_as_a_conductivity(here):
    image = ["--conductivity", "live/frames/conductivity.vtu"]
    assert main(["simulate", "--setup", "setup.toml", *image, "--out", "again.npy"]) == 0
    again, last, water = np.load("again.npy"), np.load("frames.npy")[-1], np.load("water.npy")
    undriven = np.abs(water) < 0.2 * np.abs(water).max()
    assert np.linalg.norm((again - last)[..., undriven]) < 0.5 * np.linalg.norm((water - last)[undriven])


def test_a_folder_of_live_is_protected_and_replaced_by_its_like(here):
    stored, folder = SERIES / "live/frames", here / "live/frames"
    command = ["live", *INPUTS, "--out", "live", "--wait", "0.1"]
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0
    assert json.loads((folder / "summary.json").read_text())["frame_count"] == 3
    for old, new in zip(rows(stored), rows(folder), strict=True):
        assert [new[key] for key in ("frame", "time", "status")] == [old[key] for key in ("frame", "time", "status")]
        assert [float(new[key]) for key in FIGURES] == pytest.approx([float(old[key]) for key in FIGURES], rel=0.3)
    old, new = (np.load(each / "conductivity.npy") for each in (stored, folder))
    assert (new.ndim, len(new), new.dtype) == (old.ndim, len(old), old.dtype)
    with np.load(stored / "changes.npz") as old, np.load(folder / "changes.npz") as new:
        assert {name: new[name].shape for name in old.files} == {name: old[name].shape for name in old.files}
        assert np.corrcoef(*(np.nan_to_num(each["change"]).ravel() for each in (old, new)))[0, 1] > 0.8
