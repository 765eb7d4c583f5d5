"""Images of a few parameters, on data from a finer mesh."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from scenes import METAL, PLASTIC, WATER, frame, tank

import cem_fenicsx as cem
from cem_fenicsx.inverse.few_parameters import CONDUCTING

LEFT, RIGHT = ((-0.04, 0.03), 0.03, 2.5 * WATER), ((0.04, -0.03), 0.03, 0.4 * WATER)
TRUTH = np.array([WATER, LEFT[2], RIGHT[2]])
model = cache(tank)


def label(points):
    return sum(k * (np.linalg.norm(points - c, axis=1) < r) for k, (c, r, _) in enumerate((LEFT, RIGHT), start=1))


def disc(parameters, points):
    return np.where(np.linalg.norm(points - parameters[:2], axis=1) < parameters[2], parameters[3], WATER)


def slope(parameters, points):
    return parameters[0] + points @ parameters[1:]


@pytest.mark.mpi("True")
@pytest.mark.parametrize("dense", [True, False])
def test_regions_come_within_five_per_cent(dense):
    data, seen = frame(LEFT, RIGHT), []
    data[0, 5] = np.nan
    options = {"dense_jacobian": dense, "uncertainty": True, "progress": seen.append}
    result = cem.reconstruct(model(), data, frame(seed=1), parametrisation=cem.Regions(label), **options)
    deviations, points = np.sqrt(result.parameter_covariance.diagonal()), cem.Field(model().conductivity_space).points
    assert result.converged and seen and result.parameters == pytest.approx(TRUTH, rel=0.05)
    assert (np.abs(result.parameters - TRUTH) < 4 * deviations).all() and (deviations < 0.05 * TRUTH).all()
    assert result.conductivity.x.array[: len(points)] == pytest.approx(result.parameters[label(points)])
    assert result.standard_deviation.x.array[: len(points)] == pytest.approx(deviations[label(points)])


def test_the_map_of_regions_has_its_derivative():
    block = cem.Regions(label).block("a", "ratio", cem.Field(model().conductivity_space), 1.0, 2.0, power=CONDUCTING)
    x, step = np.log(TRUTH), 1e-6 * np.array([1.0, -2.0, 3.0])
    assert block.map(x + step) - block.map(x - step) == pytest.approx(2 * step @ block.map.derivative(x), abs=1e-14)


@pytest.mark.mpi
def test_a_sharp_disc_is_found_without_its_derivative(tmp_path):
    shape = cem.Parametrised(disc, [0.0, 0.0, 0.02, 0.8 * WATER], spread=[0.05, 0.05, 0.02, WATER])
    result = cem.reconstruct(model(), frame(RIGHT), frame(seed=1), parametrisation=shape)
    assert result.parameters[:3] == pytest.approx([*RIGHT[0], RIGHT[1]], abs=0.003)
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    result.save(folder, pictures=False)
    assert cem.load_result(folder).parameter_covariance == pytest.approx(result.parameter_covariance)


def test_the_covariance_is_the_scatter_of_the_estimates():
    """The data come from the inverting mesh here, so that noise is their only error."""
    coarse, truth, random = tank(0.03), np.array([WATER, 0.05, -0.03]), np.random.default_rng(0)
    points = cem.Field(coarse.conductivity_space).points
    exact = coarse.protocol.measure(coarse.solution(slope(truth, points)).transfer)
    given = cem.Parametrised(slope, [WATER, 0, 0], jacobian=lambda _, p: np.column_stack([np.ones(len(p)), p]))
    reconstructor = cem.Reconstructor(coarse, noise=cem.Noise(absolute=1e-3), parametrisation=given)
    results = [reconstructor(exact + 1e-3 * random.normal(size=exact.shape)) for _ in range(8)]
    squares = [(r.parameters - truth) @ np.linalg.solve(r.parameter_covariance, r.parameters - truth) for r in results]
    # Their sum is χ² with 24 degrees of freedom.
    assert 9 < sum(squares) < 52


def cosines(count, **options):
    orders = np.mgrid[:count, :count].reshape(2, -1)

    def basis(points):
        return np.cos(np.pi * (points[:, :, None] / 0.2 + 0.5) * orders).prod(axis=1)

    def image(amplitudes, points):
        return WATER * np.exp(basis(points) @ amplitudes)

    return cem.Parametrised(image, np.zeros(count**2), 0.5, lambda a, p: image(a, p)[:, None] * basis(p), **options)


def test_the_objective_is_that_of_the_parameters_that_are_returned():
    data, settings = (frame(LEFT, RIGHT), frame(seed=1)), {"calibration": cem.Calibration(contacts="fixed")}
    regions = [cem.Regions(label, refit=refit) for refit in (False, True)]
    once, twice = (cem.reconstruct(model(), *data, parametrisation=given, **settings) for given in regions)
    problem = cem.pose(model(), *data, parametrisation=regions[0], **settings)
    assert once.parameters != pytest.approx(twice.parameters, rel=1e-4)
    for result in (once, twice):
        residual = problem.residual(np.log(result.parameters))
        assert result.converged and result.objective[-1] == pytest.approx(residual @ residual / 2, rel=1e-6)


def test_a_second_fit_that_is_far_worse_is_dropped(caplog):
    data = frame(PLASTIC, METAL), frame(seed=1)
    with caplog.at_level("INFO", "cem_fenicsx.imaging.parametrised"):
        once, twice = (cem.reconstruct(model(), *data, parametrisation=cosines(6, refit=r)) for r in (False, True))
    assert caplog.text.count("second fit is dropped") == 1
    assert twice.parameters == pytest.approx(once.parameters) and twice.objective == pytest.approx(once.objective)


def test_regions_that_miss_the_object_are_doubted():
    halves = cem.Regions(lambda points: points[:, 1] > 0)
    assert cem.reconstruct(model(), frame(LEFT, RIGHT), frame(seed=1), parametrisation=halves).warnings


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: cem.Regions(label), {"prior": cem.TotalVariation()}, "only one of the two"),
        (lambda: cem.Regions(label), {"solver": cem.Newton()}, "only the solver's stopping"),
        (lambda: cem.Regions(label), {"noise": cem.Noise(loss="absolute")}, "loss"),
        (lambda: label, {}, "parametrisation must be"),
        (lambda: cem.Regions(lambda p: 2 * label(p)), {}, "label gives no point of the mesh the number 1"),
        (lambda: cem.Regions(lambda p: p[:, 0]), {}, "label must give whole numbers"),
        (lambda: cem.Regions(lambda p: p > 0), {}, "label must give an array of the shape"),
        (lambda: cem.Parametrised(slope, [WATER, 1, 0]), {}, "function must give positive"),
        (lambda: cem.Parametrised(lambda q, p: p[:, 0] * np.nan, [1]), {}, "function must give finite"),
        (lambda: cem.Parametrised(slope, [1, 0, 0], jacobian=lambda q, p: p), {}, "jacobian must give an array"),
        (lambda: cem.Parametrised(slope, [1, 0, 0], spread=[1, 2]), {}, "spread must be an array of the shape"),
        (lambda: cem.Parametrised(slope, [1, np.nan, 0]), {}, "start must be finite"),
    ],
)
def test_bad_arguments_are_named(make, options, words):
    with pytest.raises(cem.InputError, match=words):
        cem.reconstruct(model(0.03), frame(), parametrisation=make(), **options)


def test_complex_data_are_refused():
    with pytest.raises(cem.InputError, match="real part"):
        cem.reconstruct(model(0.03), frame() * (1 + 0.1j), parametrisation=cem.Regions(label))
