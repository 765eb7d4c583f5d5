from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from PIL import Image
from scenes import METAL, frame, tank

import cem_fenicsx as cem

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


def test_quadratic_function_is_drawn_the_right_way_up(tmp_path):
    function = fem.Function(fem.functionspace(mesh.create_unit_square(COMM, 8, 8), ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] + 2 * x[1] - 1.5)
    path = COMM.bcast(tmp_path) / "ramp.png"
    cem.plot(function, path, background=0)
    red, _, blue = np.asarray(Image.open(path), dtype=int)[200:900:600, 150:900:700].transpose(2, 0, 1)
    assert np.sign(red - blue).tolist() == [[1, 1], [-1, -1]] and red[0, 0] > red[0, 1]


def test_a_hill_in_a_cube_is_drawn_red(tmp_path):
    function = fem.Function(fem.functionspace(mesh.create_unit_cube(COMM, 6, 6, 6), ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + np.exp(-20 * np.sum((x - 0.5) ** 2, axis=0)))
    path = COMM.bcast(tmp_path) / "hill.png"
    cem.plot(function, path, background=1)
    picture = np.asarray(Image.open(path), dtype=int)
    red, _, blue = picture[:, : int(0.8 * picture.shape[1])].transpose(2, 0, 1)
    assert np.mean(red - blue > 40) > 0.01 > np.mean(blue - red > 40)


@pytest.mark.parametrize(
    ("cell", "shape", "dtype", "cause"),
    [("triangle", (2,), float, "scalar"), ("triangle", (), complex, "complex"), ("quadrilateral", (), float, "plane")],
)
def test_function_without_a_picture_is_refused(tmp_path, cell, shape, dtype, cause):
    domain = mesh.create_unit_square(COMM, 3, 3, mesh.CellType[cell])
    with pytest.raises(cem.InputError, match=cause):
        cem.plot(fem.Function(fem.functionspace(domain, ("Lagrange", 1, shape)), dtype=dtype), tmp_path / "no.png")


@pytest.fixture(scope="module")
def imaged():
    model = tank()
    return model, cem.reconstruct(model, frame(METAL), frame(seed=1))


@pytest.mark.mpi("pdf")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("ending", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_bodies_results_and_values_are_saved_for_a_paper(imaged, tmp_path, ending, start):
    model, result = imaged
    for k, (thing, options) in enumerate([(model.body, {}), (result, {}), (model.points[:, 0], {"model": model})]):
        path = COMM.bcast(tmp_path) / f"{k}.{ending}"
        cem.plot(thing, path, **options)
        assert path.read_bytes().startswith(start)


def test_a_result_in_the_users_axes_has_its_object_in_place(imaged):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    cem.plot(imaged[1], ax=right, title="Mine")
    assert repr(imaged[1]).startswith("Result: converged") and "conductive" in repr(imaged[1])
    if COMM.rank == 0:
        outline = right.patches[0]
        red, _, blue, _ = outline.get_facecolor()
        assert outline.contains_point(right.transData.transform(METAL[0])) and red > blue
        assert right.get_title() == "Mine" and not left.has_data() and len(figure.axes) == 3


def test_limits_set_the_ends_of_the_colour_bar(imaged):
    model, figure = imaged[0], Figure()
    cem.plot(model.points[:, 0], model=model, ax=figure.subplots(), limits=(-2.0, 3.0))
    if COMM.rank == 0:
        assert figure.axes[1].get_ylim() == (-2, 3)


def test_what_cannot_be_drawn_is_refused(imaged, tmp_path):
    model, result = imaged
    for thing, options, words in [
        (model.points[:, 0], {}, "model=model"),
        (model.points, {"model": model}, "one value for each node"),
        (result, {"background": 1.0}, "takes no label"),
        (result, {"limits": (0, 1)}, "takes no label"),
        (model.points[:, 0], {"model": model, "limits": (1, 0), "path": tmp_path / "x.pdf"}, "low < high"),
        (model.points[:, 0], {"model": model, "limits": (0, None), "path": tmp_path / "x.pdf"}, "low < high"),
        (result, {"ax": "left"}, "ax must be"),
        (model, {"path": tmp_path / "body.jpg"}, ".pdf or .svg"),
    ]:
        with pytest.raises(cem.InputError, match=words):
            cem.plot(thing, **options)
