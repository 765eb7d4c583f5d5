from mpi4py import MPI

import numpy as np
import pytest
import ufl
from inverse.pdes import functions, warming

import cem_fenicsx as cem
from cem_fenicsx.pde import tangent, trajectory
from cem_fenicsx.pde.model import trajectory_of

pytestmark = pytest.mark.mpi


def decay(steps, **options):
    u, m = functions(3, ("P", 1), ("P", 1))
    old, m.x.array[:] = u.copy(), 2.0
    old.x.array[:] = 3.0
    residual = ((u - old) / 0.1 + m * u) * ufl.TestFunction(u.function_space) * ufl.dx
    return cem.PDEModel(
        residual, u, m, **{"observations": [(0.3, 0.4)], "previous": old, "steps": steps} | options
    ), old


def test_implicit_euler_has_its_closed_form_and_one_factorisation(monkeypatch):
    (model, old), calls, assemble = decay(6), [], tangent.Factorisation.assemble
    monkeypatch.setattr(tangent.Factorisation, "assemble", lambda self: calls.append(assemble(self)))
    steps = np.arange(1, 7)
    for _ in range(2):
        assert model.solve(model.parameter) == pytest.approx(3 / 1.2 ** steps[None, :, None])
    slopes = model.comm.allreduce(model.jacobian_columns(model.parameter).sum(axis=0))
    assert slopes == pytest.approx(-0.3 * steps / 1.2 ** (steps + 1))
    assert len(calls) == 1 and (old.x.array == 3).all()


@pytest.mark.parametrize("nonlinear", [False, True])
def test_all_derivatives_agree_in_time(nonlinear, monkeypatch):
    model = warming(4, 3, nonlinear=nonlinear, initial=True)
    (k, _, old), u = model.parameter, model.state
    assert model.shape == (2, 3, 25)
    assert cem.taylor_test(model, model.parameter) == pytest.approx(2, abs=0.1)
    objective = (k * u**2 + old**2) * ufl.dx
    assert cem.taylor_test(model, model.parameter, objective=objective) == pytest.approx(2, abs=0.1)
    model.solve(model.parameter)
    path, weights = trajectory_of(model), np.random.default_rng(0).normal(size=150)
    columns = path.columns()
    directions = [np.cos(np.arange(len(own))) for own in columns]
    # Some steps keep their matrices, and the others assemble them again.
    monkeypatch.setattr(trajectory, "_MOST_FACTORS", 2)
    assert path.keep_matrices() != nonlinear
    assert path.apply(directions).ravel() == pytest.approx(
        model.comm.allreduce(sum(map(np.matmul, directions, columns)))
    )
    assert np.concatenate(path.adjoint(weights)) == pytest.approx(np.vstack(columns) @ weights)


def test_two_coefficients_come_back_each_under_its_prior():
    fine = warming(16, 5, points=6)
    fine.parameter[0].x.array[:], fine.parameter[1].x.array[:] = 0.3, -1.0
    data = fine.solve(fine.parameter) + np.random.default_rng(0).normal(0, 4e-3, fine.shape)
    priors = [cem.Matern(length=1.0), cem.TotalVariation(lower=-5.0)]
    shared, alone = (
        cem.invert(warming(12, 5, points=6, comm=comm), data, noise=5e-3, prior=priors)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert (
        shared.converged
        and not shared.warnings
        and shared.objective[-1] == pytest.approx(alone.objective[-1], rel=1e-3)
    )
    assert [np.median(function.x.array) for function in alone.parameter] == pytest.approx([0.3, -1.0], rel=0.25)


def test_states_beyond_the_memory_are_refused_with_the_estimate():
    model, _ = decay(10**11)
    with pytest.raises(cem.InputError, match=r"needs about 1.19e\+04 GiB.*every source and step"):
        cem.minimise(model.state**2 * ufl.dx, model)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"steps": 0}, "whole number"), ({"steps": None}, "whole"), ({"previous": None}, "need `prev")],
)
def test_bad_steps_are_named(options, message):
    with pytest.raises(cem.InputError, match=message):
        decay(**{"steps": 2} | options)
