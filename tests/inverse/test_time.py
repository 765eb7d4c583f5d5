from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from inverse.pdes import functions, lattice, wall, warming

import cem_fenicsx as cem
from cem_fenicsx.pde import assembly, equation
from cem_fenicsx.pde.model import trajectory_of


def decay(steps, **options):
    u, m = functions(3, ("P", 1), ("P", 1))
    old, m.x.array[:] = u.copy(), 2.0
    old.x.array[:] = 3.0
    residual = ((u - old) / 0.1 + m * u) * ufl.TestFunction(u.function_space) * ufl.dx
    return cem.PDEModel(
        residual, u, m, **{"observations": [(0.3, 0.4)], "previous": old, "steps": steps} | options
    ), old


@pytest.mark.mpi
def test_implicit_euler_has_its_closed_form_and_one_factorisation(monkeypatch):
    (model, old), calls, assemble = decay(6), [], assembly.Factorisation.assemble
    monkeypatch.setattr(assembly.Factorisation, "assemble", lambda self: calls.append(assemble(self)))
    steps = np.arange(1, 7)
    for _ in range(2):
        assert model.solve(model.parameter) == pytest.approx(3 / 1.2 ** steps[None, :, None])
    slopes = model.comm.allreduce(model.jacobian_columns(model.parameter).sum(axis=0))
    assert slopes == pytest.approx(-0.3 * steps / 1.2 ** (steps + 1))
    assert len(calls) == 1 and (old.x.array == 3).all()


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.mpi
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
    monkeypatch.setattr(equation, "_MOST_FACTORS", 2)
    assert path.keep_matrices() != nonlinear
    assert path.apply(directions).ravel() == pytest.approx(
        model.comm.allreduce(sum(map(np.matmul, directions, columns)))
    )
    assert np.concatenate(path.adjoint(weights)) == pytest.approx(np.vstack(columns) @ weights)


@pytest.mark.mpi
def test_a_control_in_time_has_its_closed_form():
    """u_k = u_{k−1} + m_k is to end at 1. With the cost ½ m_k², each of the three steps takes a quarter."""
    (u,) = functions(2, ("P", 1))
    old, *controls = (u.copy() for _ in range(4))
    now = fem.Constant(u.function_space.mesh, np.zeros(3))
    m = ufl.dot(now, ufl.as_vector(controls))

    def before_step(step):
        now.value = np.eye(3)[step - 1]

    residual = (u - old - m) * ufl.TestFunction(u.function_space) * ufl.dx
    model = cem.PDEModel(residual, u, controls, previous=old, steps=3, before_step=before_step)
    result = cem.minimise((now[2] * (u - 1) ** 2 + m**2) / 2 * ufl.dx, model)
    assert result.converged and np.array([f.x.array for f in result.parameter]) == pytest.approx(0.25, abs=1e-5)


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


@pytest.mark.parametrize("shift", [-300.0, 5.0])
def test_the_quick_factorisations_agree_with_mumps(shift, capfd):
    """Helmholtz's equation is symmetric, but has no Cholesky factor."""
    u, m = functions(40, ("P", 1), ("P", 1), comm=MPI.COMM_SELF)
    v, m.x.array[:] = ufl.TestFunction(u.function_space), shift
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (m * u - 1) * v) * ufl.dx
    quick = cem.PDEModel(residual, u, m, observations=lattice(2), bcs=wall(u))
    PETSc.Options()["pivoted_ksp_type"] = "preonly"
    try:
        general = cem.PDEModel(residual, u, m, observations=lattice(2), bcs=wall(u), options_prefix="pivoted_")
        assert quick.jacobian_columns(m) == pytest.approx(general.jacobian_columns(m), rel=1e-6, abs=1e-14)
    finally:
        del PETSc.Options()["pivoted_ksp_type"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.mpi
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
