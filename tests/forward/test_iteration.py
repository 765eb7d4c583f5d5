"""Conjugate gradients against the factorisation."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np
import pytest
from forward.bricks import IMPEDANCES, brick, bumpy, owned, protocol, relative_error, wavy

import cem_fenicsx as cem
from cem_fenicsx.forward import multigrid, system
from cem_fenicsx.forward.simulation import ElectrodeSimulation
from cem_fenicsx.inverse.likelihood import Errors, Likelihood

pytestmark = pytest.mark.mpi


def model_that(iterates, cells, prefix="cem_"):
    model = cem.ForwardModel(brick(cells), protocol("voltage"), IMPEDANCES, options_prefix=prefix)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "FEWEST_ITERATIVE", dict.fromkeys((2, 3), 0 if iterates else np.inf))
        for dtype in (float, complex):
            model._system(np.dtype(dtype))
    return model


def iterations(model, dtype=float):
    """Those of the last solve. A model that has gone over to the factorisation has none."""
    return model._system(np.dtype(dtype)).solver.iterations


@pytest.fixture(scope="module", params=[(24, 16), (12, 8, 3)], ids=["2D", "3D"])
def models(request):
    PETSc.Options("factorised_")["pc_type"] = "cholesky"
    return model_that(True, request.param), model_that(False, request.param, "factorised_")


def block(value):
    return lambda x: np.where((abs(x[0] - 0.14) < 0.06) & (abs(x[1] - 0.1) < 0.04), value, 1.0)


@pytest.mark.mpi("mixed-10000")
@pytest.mark.parametrize("contrast", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("impedance", [1e-7, IMPEDANCES, 10.0], ids=["ideal", "mixed", "poor"])
def test_the_iteration_gives_the_factorisation_s_data_and_derivatives(models, contrast, impedance):
    iterative, direct = models
    found, expected = (m.solution(owned(m, block(contrast)), np.broadcast_to(impedance, 5)) for m in models)
    assert iterations(iterative) < 30
    # Round-off alone reaches 1e-9 where a good conductor floats behind poor contacts.
    assert relative_error(found.transfer, expected.transfer) < 1e-8
    assert relative_error(found.transfer, found.transfer.T) < 1e-8
    direction = owned(direct, wavy) * found.conductivity
    slopes = (
        m.comm.allreduce(direction @ m.transfer_derivative(s)) for m, s in zip(models, (found, expected), strict=True)
    )
    assert relative_error(*slopes) < 1e-4
    assert relative_error(iterative.contact_derivative(found), direct.contact_derivative(expected)) < 1e-4


@pytest.mark.mpi("mixed-10000")
@pytest.mark.parametrize("contrast", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("impedance", [1e-7, IMPEDANCES, 10.0], ids=["ideal", "mixed", "poor"])
def test_the_default_factorisation_of_a_plane_mesh_bears_the_same_contrasts(contrast, impedance):
    pair = model_that(False, (24, 16)), model_that(True, (24, 16))
    found, expected = (m.solution(owned(m, block(contrast)), np.broadcast_to(impedance, 5)) for m in pair)
    # On one rank it is not PETSc's, and its round-off reaches 2e-8.
    assert relative_error(found.transfer, expected.transfer) < 1e-7


@pytest.mark.mpi("capacitive-(1+0.8j)")
@pytest.mark.parametrize("inside", [1 + 0.8j, 1e-4 + 0.01j, 1 + 1e4j])
@pytest.mark.parametrize("impedance", [1e-7, IMPEDANCES * (0.05 - 1j)], ids=["ideal", "capacitive"])
def test_the_iteration_solves_the_complex_system_too(models, inside, impedance):
    found, expected = (m.solution(owned(m, block(inside)), np.broadcast_to(impedance, 5)) for m in models)
    assert iterations(models[0], complex) < 30
    assert relative_error(found.transfer, expected.transfer) < 1e-8


def test_the_iteration_passes_the_taylor_test(models):
    model = models[0]
    sigma, direction, upper = owned(model, bumpy), owned(model, wavy), np.triu_indices(5, 1)
    start = model.solution(sigma)
    slope = model.comm.allreduce(direction @ model.transfer_derivative(start))
    remainders = [
        np.linalg.norm((model.solution(sigma + step * direction).transfer - start.transfer)[upper] - step * slope)
        for step in 0.02 / 2 ** np.arange(4)
    ]
    assert -np.diff(np.log2(remainders)) == pytest.approx(2, abs=0.05)


def test_a_solve_starts_from_the_last_one():
    model = model_that(True, (12, 8, 3))
    model.solution(owned(model, bumpy))
    cold = iterations(model)
    model.solution(owned(model, bumpy) + 1e-3 * owned(model, wavy))
    assert 0 < iterations(model) <= cold / 2


def test_the_factorisation_takes_over_from_an_iteration_that_stalls(monkeypatch):
    monkeypatch.setattr(multigrid, "MOST_ITERATIONS", 2)
    stalling, direct = model_that(True, (24, 16)), model_that(False, (24, 16))
    for conductivity in (1.0, 2.0):
        assert relative_error(stalling.solve(conductivity), direct.solve(conductivity)) < 1e-13


def test_ranks_may_be_left_without_rows_on_coarse_levels(monkeypatch):
    monkeypatch.setitem(multigrid._AGGREGATION, "pc_gamg_coarse_eq_limit", 10)
    monkeypatch.setitem(multigrid._AGGREGATION, "pc_gamg_process_eq_limit", 1000)
    iterative, direct = model_that(True, (24, 16)), model_that(False, (24, 16))
    assert relative_error(iterative.solve(1.0), direct.solve(1.0)) < 1e-9
    assert iterations(iterative) < 15


@pytest.mark.mpi("1e-45")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("scale", [1e-45, 1e-12, 1e12, 1e45])
def test_the_data_scale_with_the_conductivity_also_beyond_single_precision(scale):
    iterative, direct = model_that(True, (24, 16)), model_that(False, (24, 16))
    found = iterative.solution(scale * owned(iterative, bumpy), IMPEDANCES / scale).transfer
    assert relative_error(found / scale, direct.solution(owned(direct, bumpy)).transfer) < 1e-9


def test_a_moved_mesh_gives_the_data_of_a_new_model_on_it(models):
    for model in models:
        points = model.body.mesh.geometry.x
        before, old = model.solve(1.0), points.copy()
        points[:, 0] += 2 * points[:, 0] ** 2 + 0.3 * points[:, 1]
        model._mesh_moved()
        found, expected = model.solve(1.0), cem.ForwardModel(model.body, model.protocol, IMPEDANCES).solve(1.0)
        points[:] = old
        model._mesh_moved()
        assert relative_error(found, expected) < 1e-9 < 0.01 < relative_error(found, before)


@pytest.mark.mpi("3D-0.001", "2D-(1000+")
@pytest.mark.parametrize("contrast", [1e-3, 1e4, 1e3 + 1e3j])
def test_a_loose_solution_keeps_its_tolerance_and_is_not_given_out_for_an_exact_one(models, contrast):
    iterative, direct = models
    conductivity = np.where(owned(direct, block(2.0)) > 1.5, contrast, 1.0)
    loose = iterative.solution(conductivity, tolerance=multigrid.LOOSEST)
    exact = direct.solution(conductivity)
    assert 1e-10 < relative_error(loose.transfer, exact.transfer) < multigrid.LOOSEST
    # The derivatives by log σ have single precision, which a good conductor must not use up.
    found, expected = (
        np.vstack(m.comm.allgather(conductivity[:, None] * m.transfer_derivative(s)))
        for m, s in ((iterative, loose), (direct, exact))
    )
    assert relative_error(found, expected) < 3e-3
    assert relative_error(iterative.solution(conductivity).transfer, exact.transfer) < 1e-8


@pytest.mark.mpi("2D-0.01", "3D-1e-05")
@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_a_simulation_is_solved_to_within_a_small_share_of_the_noise(models, noise):
    iterative, direct = (ElectrodeSimulation(model) for model in models)
    plain, inputs = {"background": 0.0, "impedance": IMPEDANCES}, {"ratio": owned(models[1], block(0.01))}
    data = models[1].solve(1.0).ravel()
    exact = Likelihood(direct, direct.readout(), Errors.independent(noise * np.abs(data)), data)
    loose = iterative.as_exact_as_needed(iterative.largest_transfer(plain), exact.changes)
    error = replace(exact, simulation=loose).misfit(plain | inputs) - exact.misfit(plain | inputs)
    assert loose.tolerance > multigrid.TOLERANCE
    assert np.sqrt(np.mean(error**2)) < 0.01
