import os
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

import cem_fenicsx  # noqa: F401  (loads MPI before any test imports DOLFINx)
from cem_fenicsx.parallel import single_threaded_blas

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    with single_threaded_blas():
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with `data/` and `reference/`, which are not part of the project."""
    folder = os.environ.get("CEM_FENICSX_DATA")
    if not folder:
        pytest.skip("set CEM_FENICSX_DATA to a folder with the real measurements and reference values")
    return Path(folder).resolve()


@pytest.fixture
def common_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
