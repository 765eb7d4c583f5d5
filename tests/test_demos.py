import json
import re
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from launch import ROOT, run_here, run_python
from scenes import nodes
from scipy.spatial.distance import cdist

import cem_fenicsx as cem
from paper.cases import CASES
from paper.scenes import WATER, square_and_circle

# The label of a printed number, its true value, and how near it must come.
DEMOS = {
    "forward_model": ("Taylor order", 2.0, 0.05),
    "tank_2d": ("Radius of the rod", 0.025, 0.002),
    "cylinder_3d": ("Distance from the ball", 0.0, 0.015),
    "sensing_skin": ("Height of the crack", 0.13, 0.008),
    "real_data": ("Height of the ring", 0.089, 0.015),
    "own_mesh": ("Place of the rod along x", -0.03, 0.003),
    "own_prior": ("With the outline", 0.1, 0.015),
    "own_pde": ("Absorption in the tumour", 30.0, 3.0),
    "sparse_control": ("Relative error of the control", 0.0, 0.02),
    "heat_equation": ("Diffusivity of the insert", 0.3, 0.03),
    "elastography": ("Shear modulus of the lesion", 15.0, 1.5),
    "own_form": ("Conductivity of the bruise", 0.3, 0.03),
    "breathing": ("Breaths a minute", 12.0, 0.1),
}
# The most relative error in per cent. A flat image has 19, 16, 16, 15, 80 and 80.
PAPER = {1: 5, 2: 13, 3: 9, 6: 13, 7: 65, 8: 65}


def test_every_demo_is_listed():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {*DEMOS, "learning", "reproduce_paper"}


def check_demo(name, output, folder):
    label, value, tolerance = DEMOS[name]
    (printed,) = re.findall(rf"{label}: (\S+)", output)
    assert float(printed) == pytest.approx(value, abs=tolerance)
    assert any(folder.rglob("*.png"))


@pytest.mark.mpi("cylinder_3d", "own_mesh", "own_prior", "sparse_control", "heat_equation", "breathing")
@pytest.mark.parametrize("name", DEMOS)
def test_demo_prints_its_number(request, common_path, name):
    arguments = [request.getfixturevalue("shared") / "data/kit4"] if name == "real_data" else []
    check_demo(name, run_here(ROOT / f"demos/{name}.py", *arguments, cwd=common_path), common_path)


@pytest.mark.long
def test_a_demo_runs_as_a_program_of_its_own_under_mpirun(tmp_path):
    check_demo("forward_model", run_python(ROOT / "demos/forward_model.py", ranks=2, cwd=tmp_path).stdout, tmp_path)


@pytest.mark.skipif(not find_spec("torch"), reason="PyTorch is not installed; conda-forge has it as pytorch-cpu")
def test_the_model_is_a_layer_of_pytorch(tmp_path):
    printed = dict(re.findall(r"(.+): (\S+)", run_python(ROOT / "demos/learning.py", cwd=tmp_path).stdout))
    assert printed["Passes gradcheck"] == "True" and float(printed["Correlation with the truth"]) > 0.8
    assert float(printed["Misfit after the layer"]) < float(printed["Misfit of the network"]) / 3


def reproduce(out, cases, *more):
    options = ["--tiny", "--relaxation", 0.75, "--out", out, *more]
    run_here(ROOT / "demos/reproduce_paper.py", "--case", *cases, *options, cwd=out)
    return {case: json.loads((out / f"case{case}/results.json").read_text()) for case in cases}


def shows_both_objects(points, values):
    """Whether an image of Cases 7 and 8 is resistive in the square, conductive in the disc, and water away from both.

    The error in L² cannot tell that, since the disc's conductivity makes up nearly all of it.
    """
    truth, ratios = square_and_circle(points), values / WATER
    away = cdist(points, points[truth != WATER]).min(axis=1) > 0.03
    square, disc = np.median(ratios[truth < WATER]), np.median(ratios[truth > WATER])
    return square < 0.3 and disc > 2 and np.quantile(np.abs(np.log(ratios[away])), 0.95) < np.log(1.5)


@pytest.mark.parametrize(
    ("image", "passes"),
    [
        pytest.param(square_and_circle, True, id="the truth"),
        pytest.param(lambda x: np.full(len(x), WATER), False, id="flat"),
        pytest.param(lambda x: np.maximum(square_and_circle(x), WATER), False, id="no square"),
        pytest.param(lambda x: np.minimum(square_and_circle(x), WATER), False, id="no disc"),
        pytest.param(lambda x: WATER * (square_and_circle(x) / WATER) ** 0.25, False, id="faint"),
        pytest.param(lambda x: square_and_circle(x - (0, 0.03)), False, id="shifted"),
        pytest.param(lambda x: square_and_circle(-x), False, id="turned"),
        pytest.param(lambda x: square_and_circle(x) * np.where(x[:, 1] > 0.09, 2, 1), False, id="a third object"),
    ],
)
def test_a_wrong_image_of_cases_7_and_8_does_not_pass(image, passes):
    points = np.random.default_rng(0).uniform(-0.12, 0.12, (1000, 2))
    assert shows_both_objects(points, image(points)) == passes


@pytest.mark.parametrize(
    "cases",
    [
        (1, 7, 8),
        pytest.param((2,), marks=[pytest.mark.long, pytest.mark.mpi]),
        pytest.param((3,), marks=pytest.mark.long),
        pytest.param((6,), marks=pytest.mark.long),
    ],
    ids=str,
)
def test_simulated_cases_of_the_paper(common_path, cases):
    for case, rows in reproduce(common_path, cases, "--paper-only").items():
        assert rows[0]["method"] == "ripgn" and rows[0]["relative_error"] < PAPER[case]
        assert (common_path / f"case{case}/reconstructions.png").exists()
        if case == 3:
            found = json.loads((common_path / "case3/step-lengths-tiny.json").read_text())
            balanced, unbalanced = np.min(found["blocks"], axis=1), np.min(found["none"], axis=1)
            assert (balanced < unbalanced).all() and balanced[1] < balanced[0]
        if case in (7, 8):
            assert shows_both_objects(*nodes(cem.load_result(common_path / f"case{case}/runs/tiny/ripgn-0.75-fast")))
        if rows[-1]["method"] == "newton":
            assert rows[-1]["objective"] == pytest.approx(rows[0]["objective"], rel=0.01)


@pytest.mark.long
def test_default_method_stands_beside_the_papers(tmp_path):
    paper, default = reproduce(tmp_path, (8,))[8]
    assert default["method"] == "default" and default["converged"]
    # The disc has ten times the water's conductivity. Drawn as a metal, it would give an error of several hundred.
    assert paper["relative_error"] != default["relative_error"] < PAPER[8]
    assert shows_both_objects(*nodes(cem.load_result(tmp_path / "case8/runs/tiny/default")))


@pytest.mark.long
def test_sensing_skin_cases_of_the_paper(tmp_path, monkeypatch):
    # Case 4 runs Newton's method on this body too. With two cracks it would take as long as all the rest.
    monkeypatch.setitem(CASES, 11, replace(CASES[11], rival=None))
    for case, rows in reproduce(tmp_path, (4, 5, 11, 12), "--paper-only").items():
        result = cem.load_result(tmp_path / f"case{case}/runs/tiny/ripgn-0.75-fast")
        assert rows[0]["objective"] == pytest.approx(min(result.objective), rel=0.01)
        # An image that shows the uneven paint has over 20 %.
        assert rows[0]["relative_error"] < (18 if case > 10 else 13)
        probes = [(-0.04, 0.015), (0.145, 0.05), (-0.05, 0.15)]
        points, values = nodes(result)
        least = [values[np.linalg.norm(points - probe, axis=1) < 0.03].min() / result.background for probe in probes]
        assert (np.array(least) < 0.5).tolist() == [True, case > 10, False]


def test_measured_cases_of_the_paper_and_resuming(tmp_path, shared):
    first = reproduce(tmp_path, (9, 10), "--kit4", shared / "data/kit4")
    assert all(rows[0]["converged"] and rows[0]["objective"] < 400 for rows in first.values())
    assert reproduce(tmp_path, (9,), "--kit4", shared / "data/kit4")[9] == first[9]
