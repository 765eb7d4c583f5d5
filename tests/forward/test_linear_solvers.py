from petsc4py import PETSc

import pytest
from forward.bricks import IMPEDANCES, brick, bumpy, field, protocol, relative_error

import cem_fenicsx as cem
from cem_fenicsx.forward import memory

pytestmark = pytest.mark.mpi


def solve(cells, degree, **options):
    model = cem.ForwardModel(brick(cells), protocol("current"), IMPEDANCES, degree=degree, **options)
    return model.solve(field(model, bumpy))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cells", [(20, 12), (10, 6, 3)])
def test_multigrid_takes_over_from_some_size_and_agrees(monkeypatch, cells, degree):
    direct = solve(cells, degree)
    monkeypatch.setattr(memory, "_MOST_DIRECT", {2: 10, 3: 10})
    assert 0 < relative_error(solve(cells, degree), direct) < 1e-9


def test_petsc_options_choose_the_solver_and_a_failed_solve_raises():
    options = PETSc.Options("weak_")
    options["pc_type"], options["ksp_max_it"] = "jacobi", 2
    with pytest.raises(cem.SolverError, match="DIVERGED_MAX_IT"):
        solve((20, 12), 2, options_prefix="weak_")


def test_a_model_that_cannot_fit_is_refused_with_the_number(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda comm: 1e5)
    with pytest.raises(cem.InputError, match=r"needs about [\d.]+ GiB.*larger \[mesh\] size"):
        solve((20, 12), 2)
