"""Agreement with values that OOEIT and EIDORS computed on the same meshes."""

import numpy as np
import pytest
from dolfinx import fem

import cem_fenicsx as cem
from cem_fenicsx.geometry.arrays import input_indices

pytestmark = pytest.mark.mpi


def relative_error(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("case", ["disc16", "cylinder2x8"])
@pytest.mark.parametrize(("drive", "response"), [("current", "voltages"), ("voltage", "currents")])
def test_data_and_jacobian_products_match_the_peers(shared, case, drive, response):
    stored = np.load(shared / "reference" / f"{case}.npz")
    body = cem.read_mesh(shared / "reference" / f"{case}.msh")
    protocol = cem.Protocol(drive=drive, patterns=stored[f"{drive}_patterns"])
    model = cem.ForwardModel(body, protocol, contact_impedance=stored["contact_impedance"], degree=1)
    nodes = input_indices(model.conductivity_space)
    sigma = fem.Function(model.conductivity_space)
    sigma.x.array[: len(nodes)] = stored["conductivity_nodal"][nodes]

    for peer in ("ooeit", "eidors"):
        assert relative_error(model.solve(sigma), stored[f"{peer}_{response}"]) < 1e-9
    assert relative_error(model.electrode_areas, stored["electrode_areas"]) < 1e-12

    jacobian = model.jacobian(sigma)
    direction, product = jacobian.createVecs()
    for values, expected in zip(stored["directions"], stored[f"ooeit_{response}_jvp"], strict=True):
        direction.array[:] = values[nodes]
        jacobian.mult(direction, product)
        assert relative_error(np.concatenate(body.comm.allgather(product.array)), expected.ravel()) < 1e-9
