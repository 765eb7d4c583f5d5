"""The number of ranks changes nothing."""

import os

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from forward import on_ranks
from forward.bricks import brick, relative_error
from launch import ROOT, run_python

import cem_fenicsx as cem


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_give_the_values_of_one_even_if_a_rank_has_no_electrode(ranks, tmp_path):
    expected, _ = on_ranks.values(MPI.COMM_SELF)
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    run_python(on_ranks.__file__, tmp_path / "values.npz", ranks=ranks, env=environment)
    found = np.load(tmp_path / "values.npz")
    assert found["bare_ranks"] >= 1
    for name, values in expected.items():
        assert relative_error(found[name], values) < 1e-10, name


@pytest.mark.mpi
def test_memory_stays_flat_in_a_loop_over_new_models_and_their_jacobians():
    many = cem.Protocol("voltage", np.eye(5), np.random.default_rng(0).normal(size=(400, 5)))
    used = []
    for _ in range(8):
        model = cem.ForwardModel(brick((32, 24)), many, degree=1)
        for conductivity in (1.0, 2.0):
            size = 8 * np.prod(model.jacobian(conductivity).getSize())
        used.append(psutil.Process().memory_info().rss)
    # If each model left one Jacobian behind, the last five would add five.
    assert model.comm.allreduce(used[-1] - used[2]) < 2.5 * size
