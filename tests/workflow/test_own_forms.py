"""Images under an anisotropy or a form of one's own, from data of an independent solver."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse
from cem_fenicsx.cli import main
from cem_fenicsx.io.data.files import write_data

PROTOCOL = cem.named_protocol("adjacent", 16)
CENTRE, RADIUS = 0.035 - 0.02j, 0.025
SETUP = """
[body]
shape = "disc"
radius = 0.1
anisotropy = {}
[electrodes]
count = 16
width = 0.02
[mesh]
size = 0.01
edge_size = 0.002
conductivity_size = 0.007
[protocol]
patterns = "adjacent"
"""


def frames(ratio, anisotropy=(1, 1)):
    """The data with and without a disc, in water of 1 S/m."""
    tank = Tank(0.1, 22.5 * np.arange(16), 0.02, 1e-3, cells=35, anisotropy=anisotropy)
    clean = np.array(list(tank.frames(PROTOCOL, [ellipse(CENTRE, RADIUS, ratio)])))
    return clean * np.random.default_rng(0).normal(1, 1e-4, clean.shape)


@cache
def body():
    return cem.disc(0.1, electrode_width=0.02, mesh_size=0.012, edge_size=0.003, conductivity_size=0.008)


def quadratic(sigma, u, v):
    """At σ = 2 this conducts as 6 S/m, and changes by 5/3 of the share by which σ does."""
    return (sigma + sigma**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def test_a_setup_with_an_anisotropy_finds_the_one_object_and_resumes_only_its_own_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(anisotropy, *flags):
        (tmp_path / "tank.toml").write_text(SETUP.format(anisotropy))
        return main(["reconstruct", "rod.npz", "--setup", "tank.toml", "--out", "out", "--no-pictures", *flags])

    write_data(tmp_path / "rod.npz", PROTOCOL, frames(0.3, (1, 2))[0], cem.read_setup("tank"))
    assert run([1, 2]) == 0
    result = cem.load_result("out/rod")
    (found,) = result.objects
    assert abs(complex(*found["centre"]) - CENTRE) < 0.2 * RADIUS
    assert [found["size"], found["conductivity"]] == pytest.approx([np.pi * RADIUS**2, 0.3], rel=0.2)
    assert result.background == pytest.approx(1, rel=0.02)
    assert (run([1, 2], "--resume"), run([2, 1], "--resume")) == (0, 2)


@pytest.mark.parametrize(
    ("anisotropy", "reason"),
    [
        ([1, 2, 3], "2 numbers or a 2 × 2 matrix for a 2D body"),
        ([[1, 0], [0]], "2 numbers"),
        ("[1, inf]", "finite"),
        ([[2, 1], [0, 2]], "symmetric"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([1, 0], "positive definite"),
        (2, "a list"),
    ],
)
def test_a_wrong_anisotropy_is_refused_before_any_meshing(tmp_path, anisotropy, reason):
    (tmp_path / "tank.toml").write_text(SETUP.format(anisotropy))
    with pytest.raises(cem.InputError, match=rf"tank\.toml: \[body\] anisotropy must be .*{reason}"):
        cem.read_setup(tmp_path / "tank.toml")


@pytest.mark.mpi
def test_changes_are_linearised_with_the_bodys_anisotropy_or_the_form():
    def form(sigma, u, v):
        return sigma * (u.dx(0) * v.dx(0) + 4 * u.dx(1) * v.dx(1)) * ufl.dx

    data, water = frames(0.9, (1, 4))
    models = (
        cem.ForwardModel(replace(body(), anisotropy=[1, 4]), PROTOCOL),
        cem.ForwardModel(body(), PROTOCOL, form=form),
    )
    for model in models:
        image = cem.LinearDifference(model, water)
        assert image.background == pytest.approx(1, rel=0.03)
    first, second, isotropic = (
        cem.monitor(model, [data], water).change[0] for model in (*models, cem.ForwardModel(body(), PROTOCOL))
    )
    assert first == pytest.approx(second, abs=1e-6, nan_ok=True)
    row, column = np.unravel_index(np.nanargmin(first), first.shape)
    assert abs(0.2 / 64 * complex(column - 31.5, 31.5 - row) - CENTRE) < 0.01
    assert np.nanmax(np.abs(isotropic - first)) > 0.3 * np.nanmax(np.abs(first))


@pytest.mark.mpi
def test_changes_under_a_nonlinear_form_are_those_of_its_own_conductivity():
    data, water = frames(0.95)
    usual, model = (
        cem.ForwardModel(body(), PROTOCOL, 1e-3),
        cem.ForwardModel(body(), PROTOCOL, 1e-3 / 6, form=quadratic),
    )
    expected = 3 / 5 * cem.monitor(usual, [data], water).change[0]
    images = [cem.monitor(model, [data / 6], water / 6).change[0], cem.Monitor(model, water / 6)(data / 6)]
    if model.comm.size == 1:
        live = cem.Monitor(model)
        images.append([live(frame / 6) for frame in (water, data)][1])
    else:
        with pytest.raises(cem.InputError, match="Pass a reference"):
            cem.Monitor(model)
    # The weight of the prior follows the sensitivity, so a multiple of the Jacobian gives the same picture.
    for image in images:
        assert np.nanmax(np.abs(image - expected)) < 0.02 * np.nanmax(np.abs(expected))
    linear = cem.LinearDifference(model, water / 6)
    assert linear.background == pytest.approx(2, rel=0.01)
    assert linear(model.solve(2.02) * water / 6 / model.solve(2.0)) / linear.background == pytest.approx(
        1.01, abs=0.005
    )


def test_a_baseline_that_no_conductivity_gives_is_refused():
    model = cem.ForwardModel(
        body(), PROTOCOL, form=lambda sigma, u, v: (1 + sigma) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    )
    with pytest.raises(cem.InputError, match="No uniform conductivity"):
        cem.Monitor(model, 1000 * frames(0.95)[1])


@pytest.mark.parametrize("referenced", [True, False])
def test_a_nonlinear_form_gives_the_conductivity_within_it(referenced):
    # σ + σ² is 6 S/m in the water, where σ = 2, and 2 S/m in the disc, where σ = 1.
    data, water = frames(2 / 6) / 6
    result = cem.reconstruct(cem.ForwardModel(body(), PROTOCOL, form=quadratic), data, water if referenced else None)
    (found,) = result.objects
    assert result.converged and result.background == pytest.approx(2, rel=0.02)
    assert abs(complex(*found["centre"]) - CENTRE) < 0.2 * RADIUS
    assert [found["size"], found["conductivity"]] == pytest.approx([np.pi * RADIUS**2, 1], rel=0.2)


def test_a_linear_step_under_a_named_prior_follows_a_nonlinear_form():
    data, water = frames(0.95)
    usual, model = cem.ForwardModel(body(), PROTOCOL), cem.ForwardModel(body(), PROTOCOL, form=quadratic)
    plain = cem.LinearDifference(usual, water, prior=cem.Matern())
    linear = cem.LinearDifference(model, water / 6, prior=cem.Matern())
    assert linear.background == pytest.approx(2, rel=0.02)
    change, expected = linear(data / 6) / linear.background - 1, 3 / 5 * (plain(data) / plain.background - 1)
    assert change.min() == pytest.approx(expected.min(), rel=0.2)
