import json
import re

import pytest
from launch import ROOT, run_python

# The label of a printed number, its true value, and how near it must come.
DEMOS = {
    "forward_model": ("Taylor order", 2.0, 0.05),
    "tank_2d": ("Radius of the rod", 0.025, 0.002),
    "cylinder_3d": ("Distance from the ball", 0.0, 0.015),
    "sensing_skin": ("Height of the crack", 0.13, 0.008),
    "real_data": ("Height of the ring", 0.089, 0.015),
    "own_mesh": ("Place of the rod along x", -0.03, 0.003),
    "own_prior": ("With the outline", 0.1, 0.015),
    "own_pde": ("Absorption in the tumour", 0.03, 0.003),
}
# For each simulated case, the most relative error in per cent. Case 1 and Case 3 have the bounds of real sizes.
PAPER = {1: 5, 2: 10, 3: 9, 4: 25, 5: 25, 6: 14, 7: 75, 8: 75, 11: 30, 12: 30}


def test_every_demo_is_listed():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {*DEMOS, "reproduce_paper"}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", DEMOS)
def test_demo_prints_its_number(request, tmp_path, name, ranks):
    arguments = [request.getfixturevalue("shared") / "data/kit4"] if name == "real_data" else []
    output = run_python(ROOT / f"demos/{name}.py", *arguments, ranks=ranks, cwd=tmp_path).stdout
    label, value, tolerance = DEMOS[name]
    (printed,) = re.findall(rf"{label}: (\S+)", output)
    assert float(printed) == pytest.approx(value, abs=tolerance)


def reproduce(out, cases, *more, ranks=1):
    options = ["--tiny", "--relaxation", 0.75, "--out", out, *more]
    run_python(ROOT / "demos/reproduce_paper.py", "--case", *cases, *options, ranks=ranks)
    return {case: json.loads((out / f"case{case}/results.json").read_text()) for case in cases}


@pytest.mark.parametrize(("cases", "ranks"), [((1, 7, 8), 1), ((2, 3), 2), ((4, 5, 11, 12), 1), ((6,), 1)])
def test_simulated_cases_of_the_paper(tmp_path, cases, ranks):
    for case, rows in reproduce(tmp_path, cases, ranks=ranks).items():
        assert rows[0]["method"] == "ripgn" and rows[0]["relative_error"] < PAPER[case]
        assert (tmp_path / f"case{case}/reconstructions.png").exists()
        if rows[-1]["method"] == "newton":
            assert rows[-1]["objective"] == pytest.approx(rows[0]["objective"], rel=0.01)


def test_measured_cases_of_the_paper_and_resuming(tmp_path, shared):
    first = reproduce(tmp_path, (9, 10), "--kit4", shared / "data/kit4")
    assert all(rows[0]["converged"] and rows[0]["objective"] < 400 for rows in first.values())
    assert reproduce(tmp_path, (9,), "--kit4", shared / "data/kit4")[9] == first[9]
