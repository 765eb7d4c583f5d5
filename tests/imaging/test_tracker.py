"""The tracker's small model against the general one, and its images of scenes that a finer mesh simulates."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scenes import METAL, PLASTIC, WATER, frame, gas_above, tank
from scipy.optimize import minimize

import cem_fenicsx as cem
from cem_fenicsx.arrays import MeshArrays
from cem_fenicsx.forward.pairs import measure_pairs
from cem_fenicsx.forward.small_model import SmallModel
from cem_fenicsx.imaging.figures import Figures
from cem_fenicsx.instrument.blocks import scalar_block
from cem_fenicsx.inverse.blocks import Affine, Block, Normal
from cem_fenicsx.inverse.fit import fit_parameters
from cem_fenicsx.inverse.likelihood import Errors, Likelihood, MatrixReadout
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.online import OnlinePDPS, padded

ROD = ((0.04, -0.03), 0.025, 0.002)


@cache
def model():
    return tank(comm=MPI.COMM_SELF)


@cache
def _tracker():
    return cem.Tracker(model(), frame(seed=9))


@pytest.fixture
def tracker():
    _tracker()._online.reset()
    return _tracker()


def centre(points, image, sign):
    contrast = sign * (image - WATER) / (image + WATER)
    return points[contrast > contrast.max() / 2].mean(axis=0)


def general(kind):
    body, protocol = model().body, model().protocol
    x = ufl.SpatialCoordinate(body.mesh)
    if kind == "solid":
        body = cem.cylinder(0.1, 0.05, electrodes=8, electrode_width=0.03, electrode_height=0.03, mesh_size=0.02,
                            conductivity_size=0.03, comm=MPI.COMM_SELF)  # fmt: skip
        return cem.ForwardModel(body, cem.named_protocol("adjacent", 8), 1e-2)
    forms = {
        "wedge": lambda sigma, u, v: (1 + 5 * x[0]) * sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        "square": lambda sigma, u, v: sigma**2 / WATER * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    }
    body = replace(body, anisotropy=[[1, 0.4], [0.4, 2]]) if kind == "anisotropic" else body
    protocol = cem.named_protocol("one-at-a-time", 16, drive="voltage") if kind == "voltage" else protocol
    return cem.ForwardModel(body, protocol, 1e-1, form=forms.get(kind))


@pytest.mark.parametrize("kind", ["plain", "voltage", "anisotropic", "wedge", "square", "solid"])
def test_small_model_changes_as_the_general_one_and_has_its_own_derivative(kind):
    def logs(points):
        return 0.7 * np.exp(-np.sum((points[:, :2] - (0.03, -0.02)) ** 2, axis=1) / 0.04**2)

    whole = general(kind)

    def outputs(contrast, background=0.0):
        return small.predict({"contrast": contrast, "background": background})

    errors = []
    true = whole.solve(WATER * np.exp(logs(whole.points))) - whole.solve(WATER)
    for nodes in (500,) if kind == "solid" else (500, 3000):
        small = SmallModel(whole, WATER, whole.contact_impedance, nodes)
        image = np.tanh(logs(small.image.points) / 2)
        own = measure_pairs(whole.protocol, (outputs(image) - outputs(0 * image))[:, None])[..., 0]
        errors.append(np.linalg.norm(own - true) / np.linalg.norm(true))
    assert errors[0] < 0.1 and (kind == "solid" or errors[1] < 0.6 * errors[0])

    inputs, direction = {"contrast": image, "background": 0.0}, np.random.default_rng(0).normal(size=len(image))
    for name, step, shift in (("contrast", direction, 0.0), ("background", 0 * direction, 1.0)):
        slope = (step if name == "contrast" else np.ones(1)) @ small.derivative(inputs, name)
        difference = (outputs(image + 1e-5 * step, 1e-5 * shift) - outputs(image - 1e-5 * step, -1e-5 * shift)) / 2e-5
        assert np.linalg.norm(slope - difference) < 1e-3 * np.linalg.norm(difference)


def test_small_model_serves_a_posterior_like_any_simulation():
    small = SmallModel(model(), WATER, model().contact_impedance, 500)
    bump = np.exp(-np.sum((small.image.points - (0.03, -0.02)) ** 2, axis=1) / 0.04**2)[None]
    data = small.predict({"contrast": 0.4 * bump[0], "background": 0.2})
    likelihood = Likelihood(small, MatrixReadout(np.eye(len(data))), Errors.independent(1e-4 * np.abs(data)), data)
    height = Block("height", "contrast", Affine(bump), Normal(np.zeros(1), 1.0), np.zeros(1), -0.9, 0.9)
    posterior = Posterior(likelihood, (height, scalar_block("drift", "background", 0.0, 1.0)))
    found = fit_parameters(posterior, LevenbergMarquardt()).posterior.start
    assert [*found["height"], *found["drift"]] == pytest.approx([0.4, 0.2], abs=1e-3)


def test_form_that_is_no_tensor_in_each_cell_is_refused():
    def steep(sigma, u, v):
        return (sigma + 20 * ufl.inner(ufl.grad(sigma), ufl.grad(sigma))) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    own = cem.ForwardModel(model().body, model().protocol, 1e-2, form=steep)
    with pytest.raises(cem.InputError, match="small model misses"):
        cem.Tracker(own, own.solve(WATER))


@pytest.mark.parametrize("shape", [{"electrode_width": 0}, {"electrode_width": 0.02, "height": "tall"}])
def test_point_electrodes_and_tall_bodies_are_refused(shape):
    body = cem.disc(0.1, electrodes=8, mesh_size=0.03, comm=MPI.COMM_SELF, **shape)
    own = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
    with pytest.raises(cem.InputError, match="neither tall bodies nor point"):
        cem.Tracker(own, own.solve(WATER))


def test_inner_solver_reaches_the_minimum_that_scipy_finds():
    random, cells = np.random.default_rng(0), np.array([[0, 1, 2], [1, 2, 3], [2, 3, 4]])
    slopes, jacobian, residual = 0.2 * random.normal(size=(3, 2, 2)), random.normal(size=(4, 6)), random.normal(size=4)
    solver = OnlinePDPS(cells, 6, 4)
    solver.pull[:], solver.lower[:], solver.upper[:] = 0.1, -0.3, 0.4
    solver.set_variation(slopes)
    solver.set_jacobian(jacobian.T.astype("f"), np.eye(4, padded(4), dtype="f"))
    solver.set_steps(0.1, 0.5)

    def objective(x):
        edges = np.einsum("cab,cb->ca", slopes, x[cells[:, 1:]] - x[cells[:, :1]])
        return np.sum((residual + jacobian @ x) ** 2) + np.linalg.norm(edges, axis=1).sum() + 0.1 * np.abs(x).sum()

    found = solver.solve(np.zeros(6), np.pad(residual, (0, padded(4) - 4)), 0.5, 3000)
    best = minimize(objective, np.full(6, 0.01), bounds=[(-0.3, 0.4)] * 6, method="SLSQP", tol=1e-10)
    assert objective(found) == pytest.approx(best.fun, rel=1e-3) and np.abs(found).max() <= 0.4 + 1e-6


def test_sudden_change_and_spoilt_frames_are_soon_forgotten(tracker):
    for seed in range(3):
        image = tracker(frame(PLASTIC, seed=seed))
    assert centre(tracker.points, image, -1) == pytest.approx(PLASTIC[0], abs=0.005) and image.min() < 0.15 * WATER
    rubbish = np.random.default_rng(0).permutation(frame().ravel()).reshape(frame().shape)
    for spoilt in (rubbish, 0 * rubbish, np.nan * rubbish, -frame(), 1e3 * frame()):
        assert np.array_equal(tracker(spoilt), image) and tracker.status.startswith("failed")
        assert tracker.figures["void_fraction"] is None
    for seed in range(3):
        image = tracker(frame(METAL, seed=seed))
    assert centre(tracker.points, image, 1) == pytest.approx(METAL[0], abs=0.005)
    assert image.min() > 0.8 * WATER and tracker.status == "converged"


def test_touch_is_read_far_better_than_by_a_linear_image(tracker):
    data = frame(((0.03, 0.03), 0.02, 1.5 * WATER))
    peak = [tracker(data) for _ in range(3)][-1].max() / WATER
    assert peak == pytest.approx(1.5, abs=0.2) and tracker.figures["background"] == pytest.approx(WATER, rel=0.01)


def test_same_scenes_give_the_same_images_hundreds_of_frames_later(tracker):
    scenes, random = [frame(ROD, noise=0), frame(ROD, METAL, noise=0)], np.random.default_rng(0)
    images = [tracker(scenes[k // 25 % 2] * random.normal(1, 1e-3, scenes[0].shape)) for k in range(400)]
    early, late = (1 - 2 / (1 + images[k] / WATER) for k in (99, 399))
    assert np.linalg.norm(late - early) < 0.15 * np.linalg.norm(early)


def test_gains_of_single_values_cancel_if_they_are_allowed():
    gains = np.exp(np.random.default_rng(0).normal(0, 0.5, frame().shape))
    strict, lenient = (cem.Tracker(model(), gains * frame(), gains=allowed) for allowed in (False, True))
    image = [(strict(gains * frame(ROD)), lenient(gains * frame(ROD))) for _ in range(3)][-1][1]
    assert strict.status != "converged" == lenient.status
    assert lenient.points[image < np.median(image) / 2].mean(axis=0) == pytest.approx(ROD[0], abs=0.005)


def test_bounds_are_hard_and_bad_input_is_refused(tracker):
    bounded = cem.Tracker(model(), frame(), lower=0.01, upper=0.03)
    image = [bounded(frame(PLASTIC, METAL)) for _ in range(3)][-1]
    assert (image.min(), image.max()) == pytest.approx((0.01, 0.03), rel=1e-6)
    for wrong in (np.ones(7), np.array([frame(), frame()])):
        with pytest.raises(cem.InputError):
            tracker(wrong)


@pytest.mark.parametrize(("level", "dry"), [(0.07, "4, 5, 6"), (0.02, "2, 3, 4, 5, 6, 7, 8")])
def test_dry_electrodes_are_under_gas_and_come_back(tracker, level, dry):
    data, void = gas_above(level)
    image = [tracker(data) for _ in range(3)][-1]
    assert tracker.status == "converged" and tracker.figures["void_fraction"] == pytest.approx(void, abs=0.025)
    assert image[tracker.points[:, 1] > level + 0.02].max() < 0.1 * WATER and f"{dry} are dry" in tracker.warnings[0]
    assert tracker(frame()) == pytest.approx(WATER, rel=0.05) and not tracker.warnings


@given(st.floats(0, 0.6), st.sampled_from([2, 3]))
def test_void_fraction_inverts_maxwells_rule(share, bubbles):
    square = MeshArrays(np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[0, 1, 2], [1, 2, 3]]))
    ratio = (1 - share) / (1 + share) if bubbles == 2 else 2 * (1 - share) / (2 + share)
    figures = Figures(square, bubbles, {})(np.full(4, 3 * ratio), 3.0)
    assert (figures["void_fraction"], figures["mixing_index"]) == pytest.approx((share, 0), abs=1e-12)


@pytest.mark.mpi
def test_every_rank_has_the_serial_image(tracker):
    shared = cem.Tracker(tank(), frame(seed=9))
    assert shared.points == pytest.approx(tracker.points)
    assert shared(frame(ROD)) == pytest.approx(tracker(frame(ROD)), abs=0.02 * WATER)
