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


def pytest_itemcollected(item):
    if "shared" in getattr(item, "fixturenames", ()):
        item.add_marker("long")


def pytest_collection_modifyitems(config, items):
    """Under `-m mpi`, the mark `mpi("a", "b")` chooses only those cases of a test whose ids hold "a" or "b"."""
    if not config.option.markexpr.startswith("mpi"):
        return
    cases = (item for item in items if hasattr(item, "callspec"))
    words = {item: mark.args for item in cases if (mark := item.get_closest_marker("mpi")) and mark.args}
    spared = {item for item, own in words.items() if not any(word in item.callspec.id for word in own)}
    if lost := {item.function for item in spared} - {item.function for item in words.keys() - spared}:
        raise pytest.UsageError(f"The mpi mark matches no case of {', '.join(test.__name__ for test in lost)}.")
    config.hook.pytest_deselected(items=list(spared))
    items[:] = [item for item in items if item not in spared]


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
