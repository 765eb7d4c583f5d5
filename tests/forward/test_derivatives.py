"""Taylor tests of the derivatives, and their agreement with each other."""

import numpy as np
import pytest
from forward.bricks import IMPEDANCES, brick, bumpy, field, owned, protocol, relative_error, wavy

import cem_fenicsx as cem

pytestmark = pytest.mark.mpi("P2, current", "3D, P1, voltage")

UPPER = np.triu_indices(5, 1)
STEPS = 0.005 / 2 ** np.arange(4)
BODIES = {
    "2D": ((8, 8), None),
    "3D": ((4, 4, 2), None),
    "2D over 2D": ((8, 8), (5, 3)),
    "3D over 3D": ((4, 4, 2), (3, 2, 1)),
    "3D over 2D": ((4, 4, 2), (5, 3)),
    "2D over finer 2D": ((4, 4), (11, 9)),
}


@pytest.fixture(
    scope="module",
    params=[(body, degree, drive) for body in BODIES for degree in (1, 2) for drive in ("current", "voltage")],
    ids=lambda case: "{}, P{}, {}".format(*case),
)
def model(request):
    name, degree, drive = request.param
    cells, coarse = BODIES[name]
    return cem.ForwardModel(brick(cells, conductivity_cells=coarse), protocol(drive), IMPEDANCES, degree=degree)


def taylor_orders(value, slope):
    start = value(0.0)
    remainders = [np.linalg.norm(value(step) - start - step * slope) for step in STEPS]
    return -np.diff(np.log2(remainders))


def jacobian_product(model):
    jacobian = model.jacobian(field(model, bumpy))
    direction, product = jacobian.createVecs()
    direction.array[:] = owned(model, wavy)
    jacobian.mult(direction, product)
    return np.concatenate(model.comm.allgather(product.array))


def data_along(model):
    return lambda step: model.solve(field(model, lambda x: bumpy(x) + step * wavy(x))).ravel()


def test_the_jacobian_leaves_a_remainder_of_second_order(model):
    assert taylor_orders(data_along(model), jacobian_product(model)) == pytest.approx(2, abs=0.05)


def test_the_transfer_derivative_leaves_a_remainder_of_second_order(model):
    sigma, direction = owned(model, bumpy), owned(model, wavy)
    slope = model.comm.allreduce(direction @ model.transfer_derivative(model.solution(sigma)))
    orders = taylor_orders(lambda step: model.solution(sigma + step * direction).transfer[UPPER], slope)
    assert orders == pytest.approx(2, abs=0.05)


def test_the_contact_derivative_leaves_a_remainder_of_second_order(model):
    sigma, direction = owned(model, bumpy), np.array([1.0, -2.0, 0.5, 3.0, -1.0])
    slope = direction @ model.contact_derivative(model.solution(sigma))

    def transfer(step):
        return model.solution(sigma, IMPEDANCES * np.exp(step * direction)).transfer[UPPER]

    assert taylor_orders(transfer, slope) == pytest.approx(2, abs=0.05)


def test_the_transfer_operator_is_the_dense_derivative(model):
    solution = model.solution(owned(model, bumpy))
    dense, operator = model.transfer_derivative(solution), model.transfer_operator(solution)
    direction, weights = owned(model, wavy), np.cos(np.arange(10.0))
    # The operator stays that of its own solution when the model moves on.
    model.solve(2.0)
    assert relative_error(operator.apply(direction), model.comm.allreduce(direction @ dense)) < 1e-12
    assert np.abs(operator.adjoint(weights) - dense @ weights).max() < 1e-11 * np.abs(dense).max()


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(3, 5), (4, 3, 5)], ids=["shared", "by pattern"])
def test_the_jacobian_follows_any_measurements(shape):
    measurements = np.random.default_rng(0).normal(size=shape)
    custom = cem.Protocol("current", protocol("current").patterns[:4], measurements)
    model = cem.ForwardModel(brick((8, 8), conductivity_cells=(5, 3)), custom, IMPEDANCES)
    assert taylor_orders(data_along(model), jacobian_product(model)) == pytest.approx(2, abs=0.05)
