"""Files of every released format version open. A new version adds a folder to `samples`; none is ever changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scenes import centre_of, distance

import cem_fenicsx as cem
from cem_fenicsx.cli import main

SAMPLES = sorted(path.parent for path in Path(__file__).parent.glob("samples/*/result"))
pytestmark = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)


def test_result_opens_whole(sample):
    result = cem.load_result(sample / "result")
    assert result.converged and distance(centre_of(result, -1), (0.04, 0.02)) < 0.015
    assert np.array_equal(
        result.data, cem.read_data(sample / "frame.npz", cem.read_setup(sample / "setup.toml")).frames[0]
    )
    assert result.standard_deviation.x.array.min() > 0


def test_checkpoint_resumes(sample, tmp_path):
    (tmp_path / "frame").mkdir()
    shutil.copy(sample / "checkpoint.npz", tmp_path / "frame")
    files = [sample / "frame.npz", "--setup", sample / "setup.toml", "--out", tmp_path]
    assert main(["reconstruct", *map(str, files), "--resume", "--no-pictures"]) == 0
    resumed, stored = cem.load_result(tmp_path / "frame"), cem.load_result(sample / "result")
    # A checkpoint holds the solve for the pixels, which is all that the history of a stored result tells of.
    pixels = resumed.summary.get("pixels", resumed.summary)
    assert pixels["iterate_seconds"][:2] == stored.summary["iterate_seconds"][:2]
    assert pixels["objective"][-1] == pytest.approx(stored.objective[-1], rel=0.01)
    assert distance(centre_of(resumed, -1), centre_of(stored, -1)) < 0.002


def test_later_versions_are_refused_with_advice(sample, tmp_path):
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    summary, setup = tmp_path / "result/summary.json", tmp_path / "setup.toml"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format_version": 99}))
    setup.write_text(setup.read_text().replace("format_version = ", "format_version = 9"))
    for opening in (lambda: cem.load_result(summary.parent), lambda: cem.read_setup(setup)):
        with pytest.raises(cem.InputError, match=r"(?i)format_version.*upgrade"):
            opening()
