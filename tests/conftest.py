import os
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

from cem_fenicsx.runtime.failure import abort, failed_everywhere
from cem_fenicsx.runtime.parallel import single_threaded_blas

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The ranks meet between tests on a communicator of their own, which no call that a test has left open can match.
_BETWEEN_TESTS = MPI.COMM_WORLD.Dup()


def pytest_exception_interact(report):
    """End the run if a test has failed on some ranks only, since the others would wait for those for ever."""
    comm = MPI.COMM_WORLD
    if comm.size > 1 and not failed_everywhere():
        print(f"\n{report.longrepr}\n\nFAILED {report.nodeid} on rank {comm.rank}, but not on all.", file=sys.stderr)
        abort(1)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_teardown():
    """Keep the ranks in one test, so that failures of two tests are not taken for one failure on all ranks."""
    _BETWEEN_TESTS.Barrier()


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
