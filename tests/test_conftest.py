"""The suite itself, under mpirun."""

import shutil

from launch import ROOT, run_python

TESTS = """
from mpi4py import MPI

def test_fails_everywhere():
    assert False

def test_fails_on_one_rank():
    assert MPI.COMM_WORLD.rank == 0, "the second rank disagrees"
    MPI.COMM_WORLD.Barrier()
"""


def test_a_failure_on_one_rank_ends_the_suite_with_its_message(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_ranks.py").write_text(TESTS)
    done = run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", ranks=2, status=1, timeout=120, cwd=tmp_path)
    assert "the second rank disagrees" in done.stderr and "test_fails_on_one_rank on rank 1" in done.stderr
    assert "test_fails_everywhere" not in done.stderr
