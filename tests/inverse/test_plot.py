from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from PIL import Image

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
