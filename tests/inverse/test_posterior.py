"""The core against finite differences, closed forms and SciPy."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import cem_fenicsx as cem
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.forward.simulation import ElectrodeSimulation
from cem_fenicsx.instrument import blocks
from cem_fenicsx.inverse.blocks import Affine, Block, Normal, Pointwise, field_block
from cem_fenicsx.inverse.fit import fit_parameters
from cem_fenicsx.inverse.likelihood import Errors, Likelihood, MatrixReadout, real_view
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import Status

CLOSELY = LevenbergMarquardt(stopping=cem.Stopping(relative=0.0, absolute=1e-12))


@dataclass
class Linear:
    matrix: np.ndarray
    comm, distributed = MPI.COMM_SELF, ()

    def predict(self, inputs):
        return inputs["x"] @ self.matrix

    def derivative(self, inputs, name):
        return self.matrix


def small_problem(seed, mapping, **bounds):
    random = np.random.default_rng(seed)
    matrix, data, noise = random.normal(size=(3, 7)), random.normal(size=7), random.uniform(0.2, 1, 7)
    prior = Normal(random.normal(size=3), random.uniform(0.5, 2, 3))
    likelihood = Likelihood(Linear(matrix), MatrixReadout(np.eye(7)), Errors.independent(noise), data)
    return Posterior(likelihood, (Block("x", "x", mapping, prior, np.zeros(3), **bounds),)), matrix, data, noise, prior


@given(st.integers(0, 10**6))
@settings(max_examples=15, derandomize=True, deadline=None)
def test_a_linear_problem_has_its_gaussian_posterior_and_evidence(seed):
    posterior, matrix, data, noise, prior = small_problem(seed, Affine())
    fit = fit_parameters(posterior, CLOSELY)
    covariance = np.linalg.inv(matrix / noise**2 @ matrix.T + np.diag(prior.spreads**-2))
    mean = covariance @ (matrix @ (data / noise**2) + prior.mean / prior.spreads**2)
    assert fit.history.status is Status.CONVERGED and fit.posterior.start["x"] == pytest.approx(mean, abs=1e-5)
    assert fit.laplace.root.T @ fit.laplace.root == pytest.approx(covariance)
    whitened = matrix / noise
    marginal = stats.multivariate_normal(prior.mean @ whitened, whitened.T * prior.spreads**2 @ whitened + np.eye(7))
    assert -fit.laplace.cost - 3.5 * np.log(2 * np.pi) == pytest.approx(marginal.logpdf(data / noise))


@pytest.mark.parametrize("seed", range(4))
def test_levenberg_marquardt_finds_the_bounded_minimum_that_scipy_finds(seed):
    posterior, matrix, data, noise, prior = small_problem(seed, Pointwise(np.sinh, np.cosh), lower=-0.1, upper=0.3)

    def residual(x):
        return np.append((np.sinh(x) @ matrix - data) / noise, (x - prior.mean) / prior.spreads)

    fit, expected = (
        fit_parameters(posterior, CLOSELY),
        optimize.least_squares(residual, np.zeros(3), bounds=(-0.1, 0.3)),
    )
    assert fit.history.objective[-1] == pytest.approx(expected.cost, rel=1e-6)
    assert (np.diff(fit.history.objective) < 0).all()


def test_levenberg_marquardt_tells_a_limit_and_a_wrong_derivative():
    posterior = small_problem(0, Affine(), stride=0.01)[0]
    limited = LevenbergMarquardt(stopping=cem.Stopping(relative=0.0, absolute=1e-9, iterations=2))
    assert fit_parameters(posterior, limited).history.status is Status.ITERATIONS
    posterior, matrix, *_ = small_problem(0, Pointwise(np.sinh, lambda x: -np.cosh(x)))
    posterior = replace(posterior, likelihood=replace(posterior.likelihood, data=10 * matrix[0]))
    assert fit_parameters(posterior, CLOSELY).history.status is Status.STALLED


def squared(sigma, u, v):
    return (sigma + sigma**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("drive", "is_complex", "form"), [("current", False, None), ("voltage", True, None), ("current", False, squared)]
)
def test_every_storage_has_the_gradient_and_the_curvature_of_the_residual(drive, is_complex, form):
    body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.03, edge_size=0.01, conductivity_size=0.03)
    model = MovingModel(cem.ForwardModel(body, cem.named_protocol("adjacent", 8, drive=drive), form=form))
    field, random, unit = cem.Field(model.conductivity_space), np.random.default_rng(0), 1 + 0.3j if is_complex else 1.0
    values = model.solve(1.0) * unit
    data = real_view(values.ravel())
    noise = np.where(random.random(data.size) < 0.1, np.nan, random.uniform(0.01, 0.02, data.size) * np.abs(data).max())
    own = [
        field_block("a", "ratio", field, cem.TotalVariation(), 1.0),
        field_block("b", "ratio", field, cem.FewObjects(), 0.2, unit),
        Block(
            "waves",
            "log_ratio",
            Affine(np.cos(np.outer([10, 20], field.points[:, 0]))),
            Normal(np.zeros(2), 1.0),
            np.zeros(2),
        ),
        blocks.scalar_block("background", "background", 0.1, 1.0, unit),
        blocks.contact_block(model),
        replace(blocks.motion_block(model.motions), map=Affine(1e-3), prior=Normal(0 * model.amounts, 1.0)),
        *[blocks.scalar_block("stray", "stray", 0.0, 1.0, 0.1j)] * is_complex,
    ]
    storages = ("reduced", True, True), ("factored", True, True), ("whole", True, False), ("whole", False, True)
    for storage, stored, by_pairs in storages:
        simulation = ElectrodeSimulation(model, stored, by_pairs, is_complex)
        likelihood = Likelihood(
            simulation, simulation.readout(0.05 * values[::-1]), Errors.independent(noise), data, storage
        )
        posterior = Posterior(likelihood, tuple(own), {"impedance": 1e-3})
        x = posterior.vector(posterior.start)
        direction = np.cos(1.0 + np.arange(x.local_size))
        linear, ahead, behind = posterior.linearise(x), x.copy(), x.copy()
        ahead.array[:] += 1e-5 * direction
        behind.array[:] -= 1e-5 * direction
        slope, change = (
            (posterior.residual(ahead) - posterior.residual(behind)) / 2e-5,
            linear.jacobian.apply(direction),
        )
        assert change @ change == pytest.approx(slope @ slope, rel=1e-5), storage
        gradient = model.comm.allreduce(linear.jacobian.adjoint(linear.residual) @ direction)
        assert gradient == pytest.approx(slope @ posterior.residual(x), rel=1e-5), storage
