"""Images of a tank whose electrodes are out of place."""

from functools import cache

import numpy as np
import pytest
from scenes import nodes

import cem_fenicsx as cem
from accuracy import misplaced
from accuracy.misplaced import AT_THE_WALL, DISCS, WATER

SHIFTS = misplaced.visible(misplaced.random_shifts(2e-3))
FIXED, FITTED = cem.Calibration(electrodes="fixed"), cem.Calibration(electrodes="fitted")


@pytest.fixture(scope="module")
def model():
    return misplaced.model(mesh_size=0.01, edge_size=0.002, conductivity_size=0.007)


@pytest.fixture(scope="module")
def tank(model):
    return cache(lambda shifted: misplaced.TrueTank(model.protocol, shifted * SHIFTS, mesh_size=0.005))


def error(result, discs):
    return misplaced.log_error(*nodes(result), discs)


@pytest.mark.mpi("default")
@pytest.mark.parametrize("prior", [None, cem.TotalVariation()], ids=["default", "total variation"])
def test_water_is_flat_and_the_shifts_are_found(model, tank, prior):
    points = model.body.mesh.geometry.x.copy()
    result = cem.reconstruct(model, tank(True).measure(), prior=prior)
    assert result.converged and nodes(result)[1] == pytest.approx(WATER, rel=0.03)
    assert misplaced.shift_error(result, SHIFTS) < 2e-4
    assert result.conductivity.function_space is model.conductivity_space
    assert np.array_equal(model.body.mesh.geometry.x, points)


def test_discs_are_found_about_as_well_as_with_electrodes_that_are_in_place_and_stay(model, tank):
    data, in_place = tank(True).measure(DISCS), cem.reconstruct(model, tank(False).measure(DISCS))
    assert not np.any(in_place.summary["electrode_shifts"])
    assert error(cem.reconstruct(model, data), DISCS) < error(in_place, DISCS) + 0.08
    fixed = cem.reconstruct(model, data, calibration=FIXED, prior=cem.FewObjects(reweight=False))
    assert error(fixed, DISCS) > 0.6 and not np.any(fixed.summary["electrode_shifts"])


def test_one_electrode_far_from_its_place_is_not_taken_for_objects(model):
    shifts = 8e-3 * (np.arange(16) == 4)
    result = cem.reconstruct(model, misplaced.TrueTank(model.protocol, shifts, mesh_size=0.006).measure(DISCS))
    points, values = nodes(result)
    assert values[points[:, 1] > 0.08] == pytest.approx(WATER, rel=0.1) and misplaced.shift_error(result, shifts) < 3e-4


def test_an_object_at_the_wall_is_not_taken_for_a_shift(model, tank):
    result = cem.reconstruct(model, tank(False).measure(AT_THE_WALL), calibration=FITTED)
    points, values = nodes(result)
    assert values[np.linalg.norm(points - AT_THE_WALL[0][0], axis=1) < 0.01].max() < 0.2 * WATER
    assert np.abs(misplaced.found_shifts(result)).max() < 4e-4


def test_a_reference_shows_the_places(model, tank):
    result = cem.reconstruct(model, tank(True).measure(DISCS), tank(True).measure())
    in_place = cem.reconstruct(model, tank(False).measure(DISCS), tank(False).measure())
    assert not np.any(in_place.summary["electrode_shifts"])
    assert error(result, DISCS) < error(in_place, DISCS) + 0.05 and misplaced.shift_error(result, SHIFTS) < 2e-4


def test_an_unknown_choice_is_refused():
    with pytest.raises(cem.InputError, match='"auto", "fitted" or "fixed"'):
        cem.Calibration(electrodes="moved")
