"""Frames of a series start from the frame before only where that is safe, and alike on any number of ranks."""

import numpy as np
import pytest
import tank_files
from launch import run_cli
from scenes import METAL, PLASTIC, nodes

import cem_fenicsx as cem
from cem_fenicsx.cli import main

COMMAND = ["reconstruct", "run.npy", "--reference", "water.csv", "--setup", "tank.toml", "--no-pictures", "--out"]


def contrast(folder):
    result = cem.load_result(folder)
    return 1 - 2 / (1 + nodes(result)[1] / result.background)


def test_series_starts_warm_after_a_small_change_only(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank_files.write(tmp_path, [PLASTIC])
    (tmp_path / "tank.toml").write_text(tank_files.SETUP + '[prior]\nkind = "few-objects"\n')
    moved = ((0.041, -0.03), *PLASTIC[1:])
    np.save("run.npy", [tank_files.values(scene).ravel() for scene in (PLASTIC, moved, METAL, moved)])
    assert main([*COMMAND, "one"]) == 0
    first, warm, other, cold = (cem.load_result(f"one/run/run_{k}").objective for k in (1, 2, 3, 4))
    assert warm[0] < 0.1 * cold[0] and len(warm) < len(cold) and warm[-1] == pytest.approx(cold[-1], rel=0.02)
    assert other[0] > 10 * other[-1] and cold[0] == pytest.approx(first[0], rel=0.2)
    carried, fresh = contrast("one/run/run_2"), contrast("one/run/run_4")
    assert np.linalg.norm(carried - fresh) < 0.1 * np.linalg.norm(fresh)
    run_cli(*COMMAND, "two", ranks=2)
    assert contrast("two/run/run_2") == pytest.approx(carried, abs=1e-3)
