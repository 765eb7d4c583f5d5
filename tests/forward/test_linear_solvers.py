from mpi4py import MPI
from petsc4py import PETSc

import pytest
from forward.bricks import IMPEDANCES, brick, bumpy, field, protocol, relative_error

import cem_fenicsx as cem
from cem_fenicsx.forward import memory
from cem_fenicsx.runtime import petsc

pytestmark = pytest.mark.mpi


def solve(cells, degree, impedances=IMPEDANCES, **options):
    model = cem.ForwardModel(brick(cells), protocol("current"), impedances, degree=degree, **options)
    return model.solve(field(model, bumpy))


@pytest.mark.parametrize("cells", [(20, 12), (10, 6, 3)])
def test_algebraic_multigrid_takes_over_large_linear_elements_and_agrees(monkeypatch, cells):
    direct = solve(cells, 1)
    monkeypatch.setattr(memory, "_MOST_DIRECT", {2: 10, 3: 10})
    assert 0 < relative_error(solve(cells, 1), direct) < 1e-9


@pytest.mark.parametrize("present", [(), ("superlu_dist",)])
@pytest.mark.parametrize("phase", [1, 1 - 2j])
def test_a_petsc_without_mumps_factorises_otherwise_and_says_so(monkeypatch, caplog, present, phase):
    expected, has_package = solve((10, 6, 3), 1, phase * IMPEDANCES), petsc.has_package
    monkeypatch.setattr(petsc, "has_package", lambda name: name in present and has_package(name))
    petsc._announce.cache_clear()
    assert 0 < relative_error(solve((10, 6, 3), 1, phase * IMPEDANCES), expected) < 1e-11
    assert "no MUMPS" in caplog.text


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("phase", [1, 1 - 2j])
def test_the_factorisation_of_a_plane_mesh_agrees_with_that_of_petsc(degree, phase):
    body = cem.disc(0.1, electrodes=5, electrode_width=0.04, mesh_size=0.012, comm=MPI.COMM_SELF)
    PETSc.Options("factorised_")["pc_type"] = "cholesky"
    own, other = (
        cem.ForwardModel(body, protocol("current"), phase * IMPEDANCES, degree=degree, options_prefix=prefix)
        for prefix in ("cem_", "factorised_")
    )
    for conductivity in (1.0, field(own, bumpy)):
        found, expected = (model.potential(conductivity, 0).x.array for model in (own, other))
        assert 0 < relative_error(found, expected) < 1e-10


def test_petsc_options_choose_the_solver_and_a_failed_solve_raises():
    options = PETSc.Options("weak_")
    options["pc_type"], options["ksp_max_it"] = "jacobi", 2
    with pytest.raises(cem.SolverError, match="DIVERGED_MAX_IT"):
        solve((20, 12), 2, options_prefix="weak_")


def test_a_model_that_cannot_fit_is_refused_with_the_number(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda comm: 1e5)
    with pytest.raises(cem.InputError, match=r"needs about [\d.]+ GiB.*larger \[mesh\] size"):
        solve((20, 12), 2)
