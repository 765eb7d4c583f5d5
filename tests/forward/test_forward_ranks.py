"""The number of ranks changes nothing."""

import os

from mpi4py import MPI

import numpy as np
import pytest
from forward import on_ranks
from forward.bricks import relative_error
from launch import ROOT, run_python


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_give_the_values_of_one_even_if_a_rank_has_no_electrode(ranks, tmp_path):
    expected, _ = on_ranks.values(MPI.COMM_SELF)
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    run_python(on_ranks.__file__, tmp_path / "values.npz", ranks=ranks, env=environment)
    found = np.load(tmp_path / "values.npz")
    assert found["bare_ranks"] >= 1
    for name, values in expected.items():
        assert relative_error(found[name], values) < 1e-10, name
