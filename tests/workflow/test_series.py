"""What `reconstruct` makes of flows, and how steadily it reads a series."""

from functools import cache

import numpy as np
import pytest
from scenes import WATER, frame, gas_above, nodes, tank

import cem_fenicsx as cem


@cache
def reconstructor():
    return cem.Reconstructor(tank(), frame(seed=9))


@pytest.mark.parametrize(
    ("level", "declared"), [(0.07, False), pytest.param(0.02, False, marks=pytest.mark.mpi), (0.05, True)]
)
def test_gas_reaches_the_dry_electrodes(level, declared):
    (data, void), protocol = gas_above(level), reconstructor()._inverse.model.protocol
    if declared:
        data = np.where(
            protocol.patterns[:, 2:7].any(axis=1)[:, None] | protocol.measurements[:, 2:7].any(axis=1), np.nan, data
        )
    result = reconstructor()(data)
    points, values = nodes(result)
    assert result.converged and "are dry" in " ".join(result.warnings)
    assert result.summary["void_fraction"] == pytest.approx(void, abs=0.025)
    assert values[points[:, 1] > level + 0.02].max() < 0.1 * WATER < values[points[:, 1] < level - 0.02].min()


def test_source_that_gives_up_on_dry_electrodes_leaves_only_noise():
    (data, void), protocol = gas_above(0.05), reconstructor()._inverse.model.protocol
    noise = np.random.default_rng(0).normal(0, 1e-5, data.shape)
    result = reconstructor()(
        np.where(
            protocol.patterns[:, 2:7].any(axis=1)[:, None] | protocol.measurements[:, 2:7].any(axis=1), noise, data
        )
    )
    assert result.converged and result.summary["void_fraction"] == pytest.approx(void, abs=0.025)


def test_lone_dry_electrode_costs_only_its_values():
    result = reconstructor()(gas_above(0.094)[0])
    assert result.converged and "electrode 5" in result.warnings[0] and result.summary["void_fraction"] < 0.02
