"""What clusters, containers and interrupted runs do to the package."""

import os
import resource
import subprocess

from mpi4py import MPI

import psutil
import pytest
from launch import python_command, run_python

import cem_fenicsx as cem
from cem_fenicsx.runtime import machine
from cem_fenicsx.runtime.machine import available_bytes
from cem_fenicsx.runtime.parallel import collective_errors

GIB = 2**30
# Integrates 1 over the unit square. The package is imported last, as a user of DOLFINx would.
AREA = """
from mpi4py import MPI
import dolfinx, ufl, cem_fenicsx
cem_fenicsx.ForwardModel
square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
print(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(square))))
"""


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))
    return root


def test_the_limit_of_a_batch_job_holds_for_its_tasks(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": 8 * GIB,
        "sys/fs/cgroup/slurm/job_7/memory.current": 5 * GIB,
        "sys/fs/cgroup/slurm/job_7/memory.stat": f"anon {3 * GIB}\nactive_file {GIB}\ninactive_file {GIB}\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
    }
    assert machine.cgroup_room(write(tmp_path, files)) == 5 * GIB


@pytest.mark.parametrize(("top", "folder"), [("/", "docker/abc/"), ("/docker/abc", "")])
def test_a_limit_of_the_first_cgroup_version_is_seen(tmp_path, top, folder):
    files = {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc\n0::/\n",
        "proc/self/mountinfo": f"36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n",
        f"sys/fs/cgroup/memory/{folder}memory.limit_in_bytes": 4 * GIB,
        f"sys/fs/cgroup/memory/{folder}memory.usage_in_bytes": 2 * GIB,
        f"sys/fs/cgroup/memory/{folder}memory.stat": f"total_inactive_file {GIB}\n",
    }
    assert machine.cgroup_room(write(tmp_path, files)) == 3 * GIB


@pytest.mark.mpi
def test_ulimit_on_one_rank_refuses_a_mesh_on_all():
    before = resource.getrlimit(resource.RLIMIT_AS)
    if MPI.COMM_WORLD.rank == 0:
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + GIB, before[1]))
    try:
        assert MPI.COMM_WORLD.bcast(available_bytes(MPI.COMM_SELF)) <= 1.01 * GIB
        with pytest.raises(cem.InputError, match="GiB of memory"):
            cem.disc(0.1, electrode_width=0.02, mesh_size=2e-4)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_setup_counts_its_model_before_it_meshes(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "cgroup_room", lambda: 8 * GIB)
    text = '[body]\nshape = "disc"\nradius = 0.1\n[electrodes]\ncount = 16\nwidth = 0.02\n[mesh]\nsize = 1.45e-4'
    setup = cem.read_setup(write(tmp_path, {"fine.toml": text}) / "fine.toml")
    with pytest.raises(cem.InputError, match=r"3\.5e\+06 cells needs 9\.\d+ GiB.*\[mesh\] size"):
        setup.build_body()


def test_forms_compile_without_a_home_and_after_a_killed_compilation(tmp_path):
    # Not even the superuser can make a folder inside a file.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    environment |= {"HOME": str(write(tmp_path, {"home": ""}) / "home"), "TMPDIR": str(tmp_path)}
    killed = "import cffi, os; cffi.FFI.compile = lambda *_, **__: os._exit(9)\n"
    run_python("-c", killed + AREA, env=environment, status=9)
    assert len(list(tmp_path.glob("cem-fenicsx-*/*.c"))) == 1
    assert float(run_python("-c", AREA, env=environment).stdout) == pytest.approx(1.0)


def test_another_dolfinx_is_named_at_import(tmp_path):
    write(tmp_path, {"dolfinx/__init__.py": '__version__ = "0.9.0"'})
    done = run_python("-c", "import cem_fenicsx", cwd=tmp_path, status=1)
    assert "needs DOLFINx 0.11, but DOLFINx 0.9.0 is installed" in done.stderr


@pytest.mark.mpi
def test_an_error_that_cannot_be_pickled_reaches_every_rank():
    class LocalError(OSError):
        pass

    comm = MPI.COMM_WORLD
    with pytest.raises((LocalError, RuntimeError), match="disk full"), collective_errors(comm):
        if comm.rank == comm.size - 1:
            raise LocalError("disk full")


def test_each_of_several_ranks_takes_one_thread():
    script = """
import cem_fenicsx.runtime.petsc, threadpoolctl
print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert run_python("-c", script, ranks=2, env=environment).stdout.count("{1}") == 2


def test_an_uncaught_error_on_one_rank_ends_the_others():
    script = """
import cem_fenicsx as cem
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    raise cem.SolverError("alone")
MPI.COMM_WORLD.barrier()
"""
    done = subprocess.run(python_command("-c", script, ranks=2), capture_output=True, text=True, timeout=120)
    assert done.returncode != 0
    assert "SolverError: alone" in done.stderr
