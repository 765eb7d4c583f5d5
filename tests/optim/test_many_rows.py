"""The Jacobian of many electrodes: its factors against the stored matrix, and its sketch against the SVD."""

from mpi4py import MPI

import numpy as np
import pytest

import cem_fenicsx as cem
from cem_fenicsx.forward.pairs import pair_map
from cem_fenicsx.imaging.experiment import calibrated_model
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.inverse.likelihood import thin_factors
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian, FactoredJacobian

WORLD = MPI.COMM_WORLD


@pytest.mark.mpi
@pytest.mark.parametrize("convention", [{}, {"convention": "eidors"}], ids=["shared", "by-pattern"])
def test_factors_multiply_as_the_stored_matrix(convention):
    body = cem.disc(0.1, electrodes=12, electrode_width=0.02, mesh_size=0.03, conductivity_size=0.03)
    model, random = cem.ForwardModel(body, cem.named_protocol("adjacent", 12, **convention)), np.random.default_rng(0)
    water = model.solve(1.0)
    data = water * random.normal(1, 0.02, water.shape)
    data[2, 3] = data[5] = np.nan
    inverse, models = calibrated_model(model, water, Settings(prior=cem.FewObjects())), []
    for inverse.storage in ("whole", "factored"):
        problem = FrameProblem(inverse, data)
        models.append(problem.posterior.linearise(problem.start))
    (stored, factored), rows = (each.jacobian for each in models), len(models[0].residual)
    x, y, small = np.cos(np.arange(len(stored.columns))), random.normal(size=rows), 1e-9 * np.abs(stored.columns).max()
    assert isinstance(factored, FactoredJacobian) and models[1].residual == pytest.approx(models[0].residual)
    assert factored.columns == pytest.approx(stored.columns, abs=small)
    assert factored.apply(x) == pytest.approx(stored.apply(x), abs=small)
    assert factored.adjoint(y) == pytest.approx(stored.adjoint(y), abs=small)
    assert factored.column_norms() == pytest.approx(stored.column_norms(), rel=1e-4)


def test_the_reduced_jacobian_has_the_normal_equations_of_the_data():
    body = cem.disc(0.1, electrodes=20, electrode_width=0.02, mesh_size=0.03, edge_size=0.01, conductivity_size=0.03)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 20))
    water = model.solve(1.0)
    inverse, found = calibrated_model(model, water, Settings(noise=cem.Noise(relative=0.003))), []
    for inverse.storage in ("factored", "reduced"):
        problem = FrameProblem(inverse, water * np.random.default_rng(0).normal(1, 0.02, water.shape))
        linear, size = problem.posterior.linearise(problem.start), inverse.field.size
        columns = linear.jacobian.columns[:size]
        found.append(columns @ np.column_stack([columns.T, linear.residual]))
    assert found[1] == pytest.approx(found[0], abs=1e-8 * np.abs(found[0]).max())


@pytest.mark.mpi("6-")
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("decades", [0.5, 6])
def test_sketch_keeps_all_curvature_that_matters(factored, decades):
    random, rows, size = np.random.default_rng(1), MANY_ROWS + 1, 400
    mixing = np.linalg.qr(random.normal(size=(rows, size)))[0]
    factor = np.linalg.qr(random.normal(size=(size, size)))[0] * np.logspace(1, 1 - decades, size)
    metric, mine = random.uniform(0.5, 2, size), np.array_split(np.arange(size), WORLD.size)[WORLD.rank]
    jacobian = DenseJacobian(WORLD, factor[mine] @ mixing.T)
    if factored:
        jacobian = FactoredJacobian(
            WORLD, factor[mine], lambda v: mixing.astype(v.dtype) @ v, lambda v: mixing.astype(v.dtype).T @ v
        )
    rotation = jacobian.rotated(random.normal(size=rows), metric[mine], 1e-4)
    kept = np.sqrt(metric[:, None]) * np.concatenate(WORLD.allgather(rotation.jacobian.columns))
    exact = np.linalg.svd(np.sqrt(metric[:, None]) * factor, compute_uv=False) ** 2
    assert rotation.curvatures[: (exact > 0.1).sum()] == pytest.approx(exact[exact > 0.1], rel=1e-2)
    assert kept.T @ kept == pytest.approx(np.diag(rotation.curvatures), abs=1e-5)
    assert np.linalg.norm(np.sqrt(metric[:, None]) * factor) ** 2 - np.sum(kept**2) < 0.02
    assert kept.shape[1] <= (exact > 1e-4).sum()


@pytest.mark.mpi
@pytest.mark.parametrize("decades", [5, 11], ids=["single", "double"])
def test_rotation_resolves_a_negligible_curvature_in_either_precision(decades):
    random, exact = np.random.default_rng(2), np.logspace(decades, -3, 610)
    left, right = np.linalg.qr(random.normal(size=(2, 610, 610)))[0]
    mine = np.array_split(left * np.sqrt(exact) @ right, WORLD.size)[WORLD.rank]
    rotation = DenseJacobian(WORLD, mine).rotated(np.ones(610), np.ones(len(mine)), 1.0)
    kept = np.concatenate(WORLD.allgather(rotation.jacobian.columns))
    assert rotation.curvatures == pytest.approx(exact[: len(rotation.curvatures)], rel=0.05)
    assert abs(len(rotation.curvatures) - (exact > 1).sum()) <= 1
    assert np.linalg.norm(kept / np.sqrt(rotation.curvatures), 2) < 1.03


def test_sparse_pair_map_is_factored_exactly():
    protocol = cem.named_protocol("adjacent", 40)
    matrix = pair_map(protocol, np.ones(protocol.shape, bool))
    basis, factor = thin_factors(matrix)
    assert np.count_nonzero(matrix) < 0.02 * matrix.size and basis.shape[1] == 40 * 39 // 2
    assert np.abs(basis.T @ basis - np.eye(780)).max() < 1e-8 and np.abs(basis @ factor - matrix).max() < 1e-10
