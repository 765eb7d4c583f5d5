from mpi4py import MPI

import numpy as np
import pytest
from scenes import METAL, PLASTIC, WATER, centre_of, distance, frame, nodes, tank

import cem_fenicsx as cem
from cem_fenicsx.imaging import inverse_model
from cem_fenicsx.inverse import uncertainty
from cem_fenicsx.optim import jacobians

TIGHT = cem.Stopping(relative=1e-6, absolute=1e-4)


@pytest.fixture(scope="module")
def model():
    return tank()


@pytest.fixture(scope="module")
def result(model):
    return cem.reconstruct(model, frame(PLASTIC, METAL), frame(seed=1), uncertainty=True)


def assert_objects(result, tolerance=0.008):
    assert result.converged
    assert distance(centre_of(result, -1), PLASTIC[0]) < tolerance
    assert distance(centre_of(result, 1), METAL[0]) < tolerance


def difference(first, second):
    one, other = (1 - 2 / (1 + nodes(r)[1] / r.background) for r in (first, second))
    return np.linalg.norm(one - other) / np.linalg.norm(one)


@pytest.mark.mpi
def test_defaults_find_both_objects_and_never_raise_the_objective(result):
    assert_objects(result)
    assert result.background == pytest.approx(WATER, rel=0.01)
    assert (np.diff(result.objective) <= 0).all()
    assert result.summary["prior"]["weight"] > 0


@pytest.mark.mpi
def test_ranks_do_not_change_the_image(result):
    alone = cem.reconstruct(tank(comm=MPI.COMM_SELF), frame(PLASTIC, METAL), frame(seed=1))
    assert nodes(result)[1] == pytest.approx(nodes(alone)[1], rel=1e-3)


@pytest.mark.mpi("absolute", "ratio")
@pytest.mark.parametrize(
    "settings",
    [
        {"prior": cem.TotalVariation()},
        {"prior": cem.SmoothedTotalVariation(), "solver": cem.Newton()},
        {"prior": cem.Gaussian()},
        {"prior": cem.Matern()},
        {"prior": cem.FewObjects(unknown="log")},
        {"noise": cem.Noise(loss="absolute")},
        {"noise": cem.Noise(relative=2e-3, absolute=1e-6, loss="squares")},
        {"calibration": cem.Calibration(contacts="fixed", correction="ratio")},
    ],
    ids=["tv", "newton", "gaussian", "matern", "log", "absolute", "given-noise", "ratio"],
)
def test_other_settings_find_them_too(model, settings):
    assert_objects(cem.reconstruct(model, frame(PLASTIC, METAL), frame(seed=1), **settings), 0.012)


@pytest.mark.mpi
@pytest.mark.parametrize("storage", ["whole", "none"])
def test_large_problems_reach_the_same_image_in_other_ways(monkeypatch, storage):
    def solve():
        prior, solver = cem.Matern(), cem.RIPGN(stopping=cem.Stopping(relative=1e-4))
        return cem.reconstruct(tank(0.03), frame(METAL), frame(seed=1), prior=prior, solver=solver, uncertainty=dense)

    dense = storage == "whole"
    usual = solve()
    for module in (jacobians, inverse_model, uncertainty):
        monkeypatch.setattr(module, "MANY_ROWS", 50)
    monkeypatch.setattr(inverse_model, "available_bytes", lambda comm: 1e12 if dense else 1e3)
    other = solve()
    assert other.summary["settings"]["dense_jacobian"] == dense
    assert other.objective[-1] == pytest.approx(usual.objective[-1], rel=1e-3) and difference(usual, other) < 0.02
    if dense:
        assert other.standard_deviation.x.array == pytest.approx(usual.standard_deviation.x.array, rel=0.05)


@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_absolute_image(drive):
    result = cem.reconstruct(tank(drive=drive), frame(PLASTIC, METAL, drive=drive))
    assert_objects(result)
    assert result.background == pytest.approx(WATER, rel=0.05)


@pytest.mark.parametrize("prior", [cem.FewObjects, cem.TotalVariation])
def test_bounds_are_hard(model, prior):
    result = cem.reconstruct(model, frame(PLASTIC, METAL), frame(seed=1), prior=prior(lower=0.008, upper=0.04))
    values = nodes(result)[1]
    assert (values.min(), values.max()) == pytest.approx((0.008, 0.04), rel=1e-12)


@pytest.mark.parametrize(("current", "length", "conductivity"), [(1e3, 1, 1), (1, 1e3, 1), (1, 1, 1e3)])
def test_units_scale_the_result_and_change_nothing_else(result, current, length, conductivity):
    gain = current / length / conductivity
    scaled = cem.reconstruct(
        tank(scale=length, amplitude=1e-3 * current), gain * frame(PLASTIC, METAL), gain * frame(seed=1)
    )
    assert nodes(scaled)[1] == pytest.approx(conductivity * nodes(result)[1], rel=1e-3)
    assert scaled.objective == pytest.approx(result.objective, rel=1e-4)


def test_water_against_water_is_flat_and_has_no_object(model):
    result = cem.reconstruct(model, 1.02 * frame(seed=2), frame(seed=1))
    assert nodes(result)[1] == pytest.approx(WATER / 1.02, rel=0.01)
    assert not result.segmentation().any()


def test_segmentation_has_row_zero_at_the_top(model, result):
    labels = result.segmentation()
    for label, ((x, y), radius, _) in ((1, PLASTIC), (2, METAL)):
        rows, columns = np.nonzero(labels == label)
        assert distance((columns.mean(), rows.mean()), (128 + 1280 * x, 128 - 1280 * y)) < 8
        assert np.sqrt(len(rows) / np.pi) == pytest.approx(1280 * radius, rel=0.25)
    assert set(np.unique(cem.reconstruct(model, frame(METAL), frame(seed=1)).segmentation())) == {0, 2}


def test_gross_errors_and_missing_values_barely_change_the_image(model, result):
    data, random = frame(PLASTIC, METAL), np.random.default_rng(3)
    chosen = random.permutation(data.size)[: data.size // 25].reshape(2, -1)
    data.flat[chosen[0]] = np.abs(data).max() * random.uniform(-1, 1, chosen.shape[1])
    data.flat[chosen[1]] = np.nan
    assert difference(result, cem.reconstruct(model, data, frame(seed=1))) < 0.25


@pytest.mark.parametrize("repeats", [1, 16])
def test_noise_level_is_estimated(model, repeats):
    clean, random = frame(PLASTIC, noise=0.0), np.random.default_rng(0)
    result = cem.reconstruct(model, clean + 1e-4 * random.standard_normal((repeats, *clean.shape)), frame(noise=0.0))
    assert result.summary["noise"]["noise"] == pytest.approx(1e-4 / np.sqrt(repeats), rel=0.25)


def test_covariance_acts_as_the_levels_that_it_holds(model):
    data, prior = frame(PLASTIC), cem.Matern()
    levels = 1e-5 + 0.01 * np.abs(data)
    one, other = (
        cem.reconstruct(model, data, prior=prior, noise=noise)
        for noise in (cem.Noise(absolute=levels), cem.Noise(covariance=np.diag(levels.ravel() ** 2)))
    )
    assert difference(one, other) < 1e-6


def test_contact_impedances_are_recovered(model):
    truth = 0.02 * np.random.default_rng(0).lognormal(0, 0.5, 16)
    data = cem.ForwardModel(tank(0.007).body, model.protocol, truth).solve(WATER)
    found = cem.reconstruct(model, data, data).summary["contact_impedance"]
    # The coarse mesh adds a little resistance of its own to every contact.
    assert found - np.mean(found) == pytest.approx(truth - truth.mean(), abs=0.001)
    assert np.mean(found) == pytest.approx(truth.mean(), rel=0.1)


@pytest.mark.mpi("scheme-3")
@pytest.mark.parametrize(
    "prior",
    [
        cem.Gaussian(unknown="linear", deviation=0.005, lower=0.005, barrier=1e4),
        cem.SmoothedTotalVariation(unknown="linear", lower=0.005, upper=0.1, barrier=1e4),
    ],
    ids=["scheme-1", "scheme-3"],
)
def test_ripgn_and_newton_reach_the_same_minimiser(prior):
    model, data = tank(0.025, drive="voltage"), frame(PLASTIC, drive="voltage")
    common = {"prior": prior, "noise": cem.Noise(relative=0.02), "calibration": cem.Calibration(contacts="fixed")}
    one, other = (cem.reconstruct(model, data, solver=s(stopping=TIGHT), **common) for s in (cem.RIPGN, cem.Newton))
    assert one.objective[-1] == pytest.approx(other.objective[-1], rel=1e-4)
    assert difference(one, other) < 0.01


@pytest.mark.mpi
def test_linear_difference_images_a_series(model):
    frames = np.array([frame(PLASTIC), frame(METAL), frame(METAL)])
    frames[2, 3] = np.nan
    images = np.hstack(model.comm.allgather(cem.LinearDifference(model, frame(seed=1))(frames)))
    space = model.conductivity_space
    points = np.vstack(model.comm.allgather(space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :2]))
    assert distance(points[images[0].argmin()], PLASTIC[0]) < 0.012
    assert all(distance(points[image.argmax()], METAL[0]) < 0.012 for image in images[1:])


@pytest.mark.mpi
def test_result_is_saved_loaded_and_never_overwritten_unasked(model, result, tmp_path):
    folder = model.comm.bcast(tmp_path)
    result.save(folder, pictures=False)
    loaded = cem.load_result(folder)
    assert np.array_equal(nodes(loaded)[1], nodes(result)[1])
    assert loaded.objective == result.objective and loaded.standard_deviation.x.array.min() > 0
    with pytest.raises(cem.InputError, match="overwrite"):
        result.save(folder)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-1], "shape"),
        (lambda data: data * np.nan, "missing"),
        (lambda data: np.where(data == data.max(), np.inf, data), "infinite"),
        (lambda data: -data, "sign"),
    ],
)
def test_bad_data_are_refused_by_name(model, change, message):
    with pytest.raises(cem.InputError, match=message):
        cem.reconstruct(model, change(frame()))
