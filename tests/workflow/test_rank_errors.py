import subprocess

from launch import python_command

FAILS_ALONE = """
import sys
from cem_fenicsx.cli import commands, main

def run(options, began):
    if commands.MPI.COMM_WORLD.rank == 1:
        raise OSError(28, "No space left on device", "frame.vtu")
    commands.MPI.COMM_WORLD.barrier()

commands.run = run
sys.exit(main(["setup", "tank"]))
"""


def test_a_command_that_fails_on_one_rank_ends_on_all():
    done = subprocess.run(python_command("-c", FAILS_ALONE, ranks=2), capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "on rank 1: frame.vtu" in done.stderr
