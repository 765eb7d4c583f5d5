"""Total generalised variation, denoisers, matrices in penalties and images as prior knowledge, on independent data."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import tank_files
import ufl
from dolfinx import fem, mesh
from inverse.pdes import lattice, poisson
from scenes import PLASTIC
from scipy import sparse
from scipy.ndimage import median_filter

import cem_fenicsx as cem
from accuracy.ramps import PROTOCOL, RAMPS, error, frames
from cem_fenicsx.cli import main
from cem_fenicsx.inverse.field import Transform
from cem_fenicsx.io.checkpoint import Checkpoint

MEDIAN = cem.Denoiser(lambda pixels: median_filter(pixels, 3), pixels=32)


def rods(z):
    return np.where(abs(z - 0.04 + 0.03j) < 0.025, 0.3, np.where(abs(z + 0.04 - 0.04j) < 0.025, 3.0, 1.0))


@cache
def model():
    sizes = {"mesh_size": 0.012, "edge_size": 0.005, "conductivity_size": 0.01}
    body = cem.disc(0.1, electrodes=16, electrode_width=0.02, **sizes)
    return cem.ForwardModel(body, PROTOCOL)


data = cache(lambda truth=rods: frames(truth, cells=30))


def image(**settings):
    result = cem.reconstruct(model(), *data(), **settings)
    assert result.converged
    return result.conductivity.x.array[: len(model().points)]


def truth():
    return rods(model().points @ [1, 1j])


@pytest.mark.mpi
def test_generalised_variation_beats_total_variation_on_a_ramp_with_an_edge():
    ramp = RAMPS["A ramp with a step along it"]
    plain = cem.reconstruct(model(), *data(ramp), prior=cem.TotalVariation())
    second = cem.reconstruct(model(), *data(ramp), prior=cem.TotalGeneralisedVariation(), uncertainty=True)
    assert second.converged and not second.warnings and error(second, ramp) < 0.85 * error(plain, ramp)
    spread = second.standard_deviation.x.array
    assert (spread > 0).all() and np.median(spread) < 0.2
    sampled = second.samples(30).std(axis=0)
    assert np.median(sampled / spread[: len(sampled)]) == pytest.approx(1, abs=0.3)


@pytest.mark.mpi
@pytest.mark.parametrize("d", [2, 3])
def test_generalised_variation_has_its_closed_forms(d):
    box = (mesh.create_unit_square, mesh.create_unit_cube)[d - 2](MPI.COMM_WORLD, *[3] * d)
    field, random = cem.Field(fem.functionspace(box, ("Lagrange", 1))), np.random.default_rng(d)
    context = cem.Context(field, Transform("log", 1.0), np.ones(field.size))
    (terms,) = cem.TotalGeneralisedVariation(weight=2.0, length=0.3).regularisers(context)

    def values(x, w):
        unknowns = np.concatenate([x, *w.T])
        return [box.comm.allreduce(p.functional.value(p.operator.apply(unknowns))) for p in terms.penalties]

    slope, matrix, points = random.normal(size=d), random.normal(size=(d, d)), field.points
    assert values(points @ slope, 0 * points) == pytest.approx([2 * np.linalg.norm(slope), 0])
    assert values(points @ slope, 0 * points + slope) == pytest.approx([0, 0], abs=1e-12)
    assert values(points @ slope, points @ matrix)[1] == pytest.approx(0.6 * np.linalg.norm(matrix + matrix.T) / 2)


@pytest.mark.mpi
def test_a_median_filter_gives_a_sound_image(tmp_path):
    result = cem.reconstruct(model(), *data(), prior=MEDIAN)
    centres = {entry["kind"]: complex(*entry["centre"]) for entry in result.objects}
    assert result.converged and not result.warnings and len(result.objects) == 2
    assert centres == pytest.approx({"resistive": 0.04 - 0.03j, "conductive": -0.04 + 0.04j}, abs=0.005)
    assert error(result, rods) < 1.1 * error(cem.reconstruct(model(), *data(), prior=cem.Matern()), rods)
    result.save(MPI.COMM_WORLD.bcast(tmp_path), pictures=False)


@dataclass(frozen=True, kw_only=True)
class Ridge(cem.Prior):
    """½ weight ∫ x² dx, with a matrix of the given kind."""

    kind: Any = sparse.diags_array
    weight: float = 5e6

    def regularisers(self, context):
        penalty = cem.Penalty(cem.SquaredDistance(self.weight), self.kind(np.sqrt(context.field.volumes)))
        return [cem.Regulariser([penalty])]


def petsc_diagonal(entries):
    matrix = PETSc.Mat().createAIJ(((len(entries), None),) * 2, nnz=1)
    matrix.setDiagonal(PETSc.Vec().createWithArray(entries))
    matrix.assemble()
    return matrix


@pytest.mark.mpi
def test_a_penalty_takes_any_matrix_and_a_linear_denoiser_has_its_minimiser():
    exactly = cem.Stopping(relative=1e-4, absolute=0)
    first = image(prior=Ridge(kind=petsc_diagonal), solver=cem.Newton(stopping=exactly))
    assert np.ptp(first) > 0.3
    assert image(prior=Ridge(), solver=cem.RIPGN(stopping=exactly)) == pytest.approx(first, rel=0.03)
    to_zero = cem.Denoiser(np.zeros_like, weight=5e6, pixels=8)
    assert image(prior=to_zero, solver=cem.RIPGN(stopping=exactly)) == pytest.approx(first, rel=0.01)


def test_a_denoiser_without_a_fixed_point_has_not_converged():
    short = cem.RIPGN(stopping=cem.Stopping(iterations=6))
    assert not cem.reconstruct(model(), *data(), prior=cem.Denoiser(lambda p: 2 * p, pixels=16), solver=short).converged


@pytest.mark.mpi
def test_an_image_as_start_changes_the_way_and_not_the_end():
    cold, warm = (cem.reconstruct(model(), *data(), prior=cem.Matern(), start=start) for start in (None, truth()))
    again = cem.reconstruct(model(), *data(), prior=cem.Matern(), start=cold.conductivity)
    assert warm.objective[0] != cold.objective[0] and again.objective[0] < 0.05 * cold.objective[0]
    assert warm.conductivity.x.array == pytest.approx(cold.conductivity.x.array, rel=0.03)


@pytest.mark.mpi
def test_an_image_as_mean_is_kept_where_the_data_agree():
    usual, informed = (cem.reconstruct(model(), *data(), prior=cem.Matern(mean=mean)) for mean in (None, truth()))
    assert error(informed, rods) < 0.9 * error(usual, rods)
    assert informed.summary["settings"]["prior"]["mean"] == "nodal values"


@pytest.mark.mpi("FewObjects")
@pytest.mark.parametrize(
    "prior", [cem.FewObjects, cem.TotalGeneralisedVariation, lambda **b: cem.Denoiser(MEDIAN.function, pixels=32, **b)]
)
def test_images_as_bounds_hold_at_each_node(prior):
    x, y = model().points.T
    lower, upper = np.where(y > 0.085, 1.0, 0.7 + x), np.where(y > 0.085, 1.0, 1.6 + x)
    values = image(prior=prior(lower=lower, upper=upper))
    assert (lower - 1e-9 <= values).all() and (values <= upper + 1e-9).all()
    for end in (lower, upper):
        assert model().comm.allreduce(np.sum(np.isclose(values, end, rtol=1e-3) & (y < 0.08))) > 5


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (lambda s: {"start": s[1:]}, "start must have"),
        (lambda s: {"start": -s}, "start must be positive"),
        (lambda s: {"start": s, "prior": cem.TotalVariation(upper=2)}, "start passes the prior's upper"),
        (lambda s: {"prior": cem.Matern(mean=s[1:])}, "mean must be one number, or one for each"),
        (lambda s: {"prior": cem.Matern(mean=s * np.nan)}, "mean must be finite"),
        (lambda s: {"prior": cem.Matern(lower=-s)}, "lower must be positive"),
        (lambda s: {"prior": cem.Matern(lower=s, upper=2)}, "bounds cross"),
        (lambda s: {"prior": cem.Auto(lower=s)}, "outlines=False"),
        (lambda s: {"prior": cem.Denoiser(lambda p: p[1:])}, "function must return real pixels of the shape"),
        (lambda s: {"prior": cem.Denoiser(lambda p: p * np.nan)}, "function must return finite"),
        (lambda s: {"prior": cem.Denoiser("median")}, "function must be"),
        (lambda s: {"prior": MEDIAN, "uncertainty": True}, "A denoiser has none"),
        (lambda s: {"prior": MEDIAN, "solver": cem.Newton()}, "Leave out the solver"),
        (lambda s: {"prior": MEDIAN, "noise": cem.Noise(loss="absolute")}, "needs the loss"),
        (lambda s: {"prior": cem.TotalGeneralisedVariation(), "solver": cem.Newton()}, "smooth problem"),
        (lambda s: {"prior": Ridge(kind=lambda v: np.diag(v[1:]))}, "operator has .* columns"),
        (lambda s: {"prior": Ridge(kind=lambda v: np.diag(v * np.nan))}, "operator must be finite"),
        (lambda s: {"prior": Ridge(kind=list)}, "operator must be a real matrix"),
    ],
)
def test_bad_arguments_are_named(settings, words):
    with pytest.raises(cem.InputError, match=words):
        cem.reconstruct(model(), *data(), **settings(truth()))


def test_a_run_with_fields_of_the_prior_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank_files.write(tmp_path, [PLASTIC])
    (tmp_path / "tank.toml").write_text(tank_files.SETUP + '[prior]\nkind = "total-generalised-variation"\n')
    command = [
        "reconstruct",
        "objects.csv",
        "--reference",
        "water.csv",
        "--setup",
        "tank.toml",
        "--no-pictures",
        "--out",
    ]
    assert main([*command, "whole"]) == 0
    save = Checkpoint.save

    def interrupted(self, state):
        save(self, state)
        if len(state.objective) > 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", interrupted)
    assert main([*command, "cut"]) != 0
    monkeypatch.setattr(Checkpoint, "save", save)
    assert main([*command, "cut", "--resume"]) == 0
    whole, resumed = (cem.load_result(f"{folder}/objects") for folder in ("whole", "cut"))
    assert resumed.objective[:3] == whole.objective[:3] and resumed.objective == pytest.approx(whole.objective, 1e-3)


def test_other_pdes_take_these_priors_or_refuse_them():
    source, inner = (poisson(cells, observations=lattice(6)) for cells in (48, 20))
    source.parameter.interpolate(lambda x: 1 + x[0])
    values, inner.parameter.x.array[:] = source.solve(source.parameter), 1.0
    ramp = 1 + cem.Field(inner.parameter.function_space).points[:, 0]
    for prior in (cem.TotalGeneralisedVariation(unknown="linear"), MEDIAN):
        result = cem.invert(inner, values, noise=0.01 * values.max(), prior=prior)
        assert result.converged and np.median(np.abs(result.parameter.x.array - ramp)) < 0.1
        with pytest.raises(cem.InputError, match=r"minimise does not take|stays positive"):
            cem.minimise(inner.state**2 * ufl.dx, inner, prior=replace(prior, weight=1.0))
    with pytest.raises(cem.InputError, match="uncertainty"):
        cem.invert(inner, values, noise=1e-3, prior=MEDIAN, uncertainty=True)


@pytest.mark.mpi
def test_bounds_that_cross_at_one_node_are_refused_on_all_ranks():
    lower = np.full(len(model().points), 0.1)
    lower[0] = 3.0 if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else 0.1
    with pytest.raises(cem.InputError, match="bounds cross"):
        cem.reconstruct(model(), *data(), prior=cem.TotalVariation(lower=lower, upper=2.0))
