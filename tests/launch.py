"""Runs programs as a user would: in a process of their own on some number of ranks, or else in this one."""

import contextlib
import io
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI

ROOT = Path(__file__).parents[1]
# MPICH waits busily, which starves the other tests that share the cores.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")


def python_command(*arguments, ranks=1):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run_python(*arguments, ranks=1, status=0, timeout=600, **options):
    done = subprocess.run(
        python_command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == status, f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def run_cli(*arguments, **options):
    return run_python("-m", "cem_fenicsx", *arguments, **options)


def run_here(script, *arguments, cwd):
    """What a script prints when all ranks of this run execute it, which spares it the loading of DOLFINx and VTK."""
    words = [str(word) for word in (script, *arguments)]
    with contextlib.chdir(cwd), mock.patch("sys.argv", words), contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(words[0], run_name="__main__")
    return "".join(MPI.COMM_WORLD.allgather(printed.getvalue()))
