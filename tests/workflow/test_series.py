"""What `reconstruct` makes of flows, and how steadily it reads a series."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import tank_files
from scenes import WATER, frame, gas_above, nodes, tank

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.imaging.objects.outline import Outline
from cem_fenicsx.imaging.objects.previous_frame import PreviousFrame


@cache
def reconstructor():
    return cem.Reconstructor(tank(), frame(seed=9))


@pytest.mark.parametrize(
    ("level", "declared"), [(0.07, False), pytest.param(0.02, False, marks=pytest.mark.mpi), (0.05, True)]
)
def test_gas_reaches_the_dry_electrodes(level, declared):
    (data, void), protocol = gas_above(level), reconstructor()._inverse.model.protocol
    if declared:
        data = np.where(
            protocol.patterns[:, 2:7].any(axis=1)[:, None] | protocol.measurements[:, 2:7].any(axis=1), np.nan, data
        )
    result = reconstructor()(data)
    points, values = nodes(result)
    assert result.converged and "are dry" in " ".join(result.warnings)
    assert result.summary["void_fraction"] == pytest.approx(void, abs=0.025)
    assert values[points[:, 1] > level + 0.02].max() < 0.1 * WATER < values[points[:, 1] < level - 0.02].min()


def test_source_that_gives_up_on_dry_electrodes_leaves_only_noise():
    (data, void), protocol = gas_above(0.05), reconstructor()._inverse.model.protocol
    noise = np.random.default_rng(0).normal(0, 1e-5, data.shape)
    result = reconstructor()(
        np.where(
            protocol.patterns[:, 2:7].any(axis=1)[:, None] | protocol.measurements[:, 2:7].any(axis=1), noise, data
        )
    )
    assert result.converged and result.summary["void_fraction"] == pytest.approx(void, abs=0.025)


def test_lone_dry_electrode_costs_only_its_values():
    result = reconstructor()(gas_above(0.094)[0])
    assert result.converged and "Electrode 5 is dead" in result.warnings[0] and result.summary["void_fraction"] < 0.02


COMMAND = ["reconstruct", "run.npy", "--reference", "water.csv", "--setup", "tank.toml", "--no-pictures", "--out"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank_files.write(tmp_path, [])


def summaries(out):
    return [json.loads(path.read_text()) for path in sorted(Path(out).glob("run/run_*/summary.json"))]


def test_outlines_are_followed_a_larger_newcomer_is_listed_second_and_a_resumed_run_agrees(here):
    rods = [((0.04 + 0.004 * k, -0.03), 0.018, 0.001) for k in range(4)]
    new = ((-0.04, 0.03), 0.03, 0.001)
    np.save("run.npy", [tank_files.values(rod, *[new] * (k > 1)).ravel() for k, rod in enumerate(rods)])
    assert main([*COMMAND, "out"]) == 0
    whole = summaries("out")
    assert ["pixels" in summary for summary in whole] == [True, False, True, False]
    for k, summary in enumerate(whole):
        centres = np.array([entry["centre"] for entry in summary["objects"]])
        assert centres == pytest.approx(np.array([rods[k][0], *[new[0]] * (k > 1)]), abs=0.003)
    for lost in ("summary.json", "run_4/summary.json"):
        Path("out/run", lost).unlink()
    assert main([*COMMAND, "out", "--resume"]) == 0
    sizes = [[entry["size"] for entry in run[-1]["objects"]] for run in (whole, summaries("out"))]
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-6)


def test_plume_that_spreads_keeps_its_kind_and_its_background(here):
    model = cem.ForwardModel(
        tank(0.007, comm=MPI.COMM_SELF).body, cem.named_protocol("adjacent", 16, amplitude=1e-3), 1e-2
    )
    squares = np.sum((model.points - (0.0, -0.04)) ** 2, axis=1)
    plumes = [
        1 + height * np.exp(-squares / 2 / width**2) for height, width in ((0.7, 0.025), (0.5, 0.033), (0.3, 0.04))
    ]
    water, *frames = model.solve(WATER * np.array([1 + 0 * squares, *plumes])) * np.random.default_rng(0).normal(
        1, 1e-3, (4, 16, 16)
    )
    np.savetxt("water.csv", water, delimiter=",")
    np.save("run.npy", np.reshape(frames, (3, -1)))
    assert main([*COMMAND, "out"]) == 0
    for summary in summaries("out"):
        assert (summary["prior"]["kind"], len(summary["objects"])) == ("smooth", 1)
        assert summary["background"] == pytest.approx(WATER, rel=0.025)


def test_odds_favour_the_last_reading_but_do_not_hinder_a_new_object():
    one, other = (Outline.ellipsoid(0.2, 1e-3, np.array([x, 0.0])) for x in (0.0, 0.04))
    earlier = PreviousFrame.from_json(
        json.loads(json.dumps(PreviousFrame(kind="objects", outlines=(one, other)).as_json()))
    )
    assert np.array_equal(earlier.outlines[1].parameters, other.parameters)
    assert earlier.odds_against([one, other]) == earlier.odds_against([one, other, one]) == 0
    assert earlier.odds_against([one]) == earlier.odds_against([replace(one, soft=True)] * 2) > 0
