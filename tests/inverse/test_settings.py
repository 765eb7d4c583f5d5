"""No setting of `invert` or `minimise` is dropped: it changes the result, or it is refused or reported."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
import ufl
from inverse.pdes import identity, lattice
from scipy.ndimage import uniform_filter

import cem_fenicsx as cem

POINTS = lattice(4)
DATA = np.where(POINTS[:, 0] > 0.5, 2.0, 0.7) + 0.05 * np.random.default_rng(0).normal(size=16)
WHOLE = cem.Regions(lambda points: 0 * points[:, 0])
# A value of each setting that differs from those in the tables below.
OTHER = {
    "absolute": 0.2,
    "relative": 0.1,
    "covariance": 0.01 * (np.eye(16) + 1),
    "floor": 0.2,
    "phase_floor": 0.1,
    "model_error": 10.0,
    "loss": "absolute",
    "lower": 1.0,
    "upper": 1.5,
    "unknown": "linear",
    "susceptivity": (0.0, 1.0),
    "outlines": True,
    "weight": 0.7,
    "sparsity": 0.1,
    "reweight": False,
    "barrier": 1.0,
    "smoothing": 1e-6,
    "mean": 1.9,
    "deviation": 0.1,
    "length": 0.03,
    "nugget": 0.1,
    "function": lambda pixels: pixels / 2,
    "pixels": 6,
}
PRIORS = [
    cem.TotalVariation(weight=0.01),
    cem.SmoothedTotalVariation(weight=0.01, upper=1.8),
    cem.TotalGeneralisedVariation(weight=10.0),
    cem.FewObjects(weight=0.01),
    cem.Matern(deviation=1.0, upper=1.8),
    cem.Gaussian(deviation=1.0, upper=1.8),
    cem.Denoiser(lambda pixels: uniform_filter(pixels, 3), pixels=8),
]


@cache
def model():
    same = identity(4, observations=POINTS)
    same.parameter.x.array[:] = 1.3
    return same


def inverted(**settings):
    return cem.invert(model(), DATA, **{"noise": 0.05} | settings)


def minimised(**settings):
    x = ufl.SpatialCoordinate(model().state.function_space.mesh)
    return cem.minimise(30 * (model().state - 3 * x[0]) ** 2 * ufl.dx, model(), **settings)


def dropped(run, given):
    """The settings of an object that `run` neither follows nor refuses."""
    usual, names = run(given).parameter.x.array, []
    for name in (field.name for field in fields(given)):
        try:
            other = run(replace(given, **{name: OTHER[name]}))
        except cem.InputError as error:
            names += [name] * (name not in str(error))
        else:
            names += [name] * np.allclose(other.parameter.x.array, usual, rtol=1e-6)
    return names


def test_invert_follows_every_setting_of_the_noise():
    assert dropped(lambda noise: inverted(noise=noise), cem.Noise(absolute=0.05)) == []


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_invert_follows_every_setting_of_a_prior(prior):
    assert dropped(lambda given: inverted(prior=given), prior) == []


@pytest.mark.parametrize("prior", [PRIORS[k] for k in (0, 1, 3, 4, 5)], ids=lambda prior: type(prior).__name__)
def test_minimise_follows_every_setting_of_a_prior(prior):
    # The parameter itself is always its unknown, so another one is refused.
    assert dropped(lambda given: minimised(prior=given, tolerance=1e-3), prior) == ["unknown"]
    with pytest.raises(cem.InputError, match="unknown"):
        minimised(prior=replace(prior, unknown="contrast" if prior.unknown == "log" else "log"))


@pytest.mark.parametrize("settings", [{"parametrisation": WHOLE}, {"prior": PRIORS[-1]}], ids=["regions", "denoiser"])
def test_a_stopping_rule_that_cannot_be_followed_is_reported(settings):
    result = inverted(solver=cem.RIPGN(stopping=cem.Stopping(look_ahead=2)), **settings)
    assert any("look_ahead has no effect" in warning for warning in result.warnings)


@pytest.mark.parametrize("stated", [{"absolute": 0.1}, {"covariance": 0.01 * np.eye(16)}], ids=lambda s: next(iter(s)))
def test_a_floor_raises_the_noise_of_large_values(stated):
    weights = np.maximum(0.1, 0.1 * DATA) ** -2
    result = inverted(noise=cem.Noise(floor=0.1, model_error=0, loss="squares", **stated), parametrisation=WHOLE)
    mean = weights @ DATA / weights.sum()
    assert result.parameters == pytest.approx(mean, abs=0.3 * weights.sum() ** -0.5)
    assert result.parameter_covariance == pytest.approx(1 / weights.sum(), rel=1e-3)


def test_noise_of_each_value_keeps_its_place():
    vector = identity(3, ("P", 1, (2,)), observations=lattice(2))
    test = ufl.TestFunction(vector.state.function_space)
    residual = ufl.inner(vector.state - vector.parameter, test) * ufl.dx
    sources = [test[0] * ufl.dx, test[1] * ufl.dx]
    two = cem.PDEModel(residual, vector.state, vector.parameter, observations=lattice(2), sources=sources)
    data, levels = np.random.default_rng(0).uniform(1, 2, (2, *two.shape))
    errors, weights = (data - two.solve(two.parameter)).reshape(-1, 2), levels.reshape(-1, 2) ** -2
    result = cem.invert(two, data, noise=levels / 100, parametrisation=WHOLE)
    assert result.parameters == pytest.approx(np.average(errors, axis=0, weights=weights), abs=2e-3)
    for noise in (levels.T, cem.Noise(absolute=levels.T), cem.Noise(floor=levels.T), "small"):
        with pytest.raises(cem.InputError, match=r"one number, or real numbers of the shape \(2, 8\)"):
            cem.invert(two, data, noise=noise, parametrisation=WHOLE)
