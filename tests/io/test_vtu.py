from mpi4py import MPI

import pytest
from dolfinx import fem, io, mesh

from cem_fenicsx.io.vtu import read_vtu


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("create", [mesh.create_unit_square, mesh.create_unit_cube])
def test_a_field_that_dolfinx_wrote_is_read(tmp_path, create, degree):
    dimension = 2 if create is mesh.create_unit_square else 3
    field = fem.Function(fem.functionspace(create(MPI.COMM_SELF, *[2] * dimension), ("Lagrange", degree)))
    field.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "field.pvd", "w") as file:
        file.write_function(field)
    found, arrays = read_vtu(next(tmp_path.glob("*.vtu")))
    assert found.points.shape == (3**dimension, dimension)
    assert list(arrays) == [field.name]
    assert arrays[field.name] == pytest.approx(1 + found.points[:, 0] + 2 * found.points[:, 1])
