from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from scenes import PLASTIC, frame, tank

import cem_fenicsx as cem
from accuracy.coverage import covered_shares

# A denoiser and NoPrior have no posterior.
PRIORS = [
    cem.Auto(),
    cem.FewObjects(),
    cem.TotalVariation(),
    cem.SmoothedTotalVariation(),
    cem.TotalGeneralisedVariation(),
    cem.Matern(),
    cem.Gaussian(),
]


@cache
def uncertain(prior, alone):
    model = tank(0.025, comm=MPI.COMM_SELF if alone else MPI.COMM_WORLD)
    return cem.reconstruct(model, frame(PLASTIC), frame(seed=1), prior=prior, uncertainty=True)


def own_spreads(result):
    return result.standard_deviation.x.array[: result.conductivity.function_space.dofmap.index_map.size_local]


def in_order(function, values):
    """Rows of values at the own dofs of a function's space, from all ranks, ordered by their places."""
    space = function.function_space
    size, comm = space.dofmap.index_map.size_local, space.mesh.comm
    points = np.concatenate(comm.allgather(space.tabulate_dof_coordinates()[:size]))
    return np.hstack(comm.allgather(values))[:, np.lexsort(points.round(9).T)]


@pytest.mark.long
def test_intervals_cover_draws_from_the_prior():
    assert 0.90 < np.mean(list(covered_shares(8))) < 0.99


@pytest.mark.mpi
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="it compares several ranks with one")
@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_spreads_do_not_depend_on_the_ranks(prior):
    shared, alone = (
        in_order(result.conductivity, np.vstack([own_spreads(result), result.samples(2)]))
        for result in (uncertain(prior, False), uncertain(prior, True))
    )
    # The fit of outlines ends at a tolerance, and passes on differences of 1e-5 from its single-precision Jacobian.
    assert shared == pytest.approx(alone, rel=1e-4 if isinstance(prior, cem.Auto) else 1e-5)


@pytest.mark.parametrize("prior", [cem.Auto(), cem.Matern()], ids=["outlines", "pixels"])
def test_samples_scatter_by_the_standard_deviation(prior):
    result = uncertain(prior, True)
    ratios = result.samples(400, seed=1).std(axis=0) / own_spreads(result)
    assert np.percentile(ratios, [5, 50, 95]) == pytest.approx(1, abs=0.2)
