"""Large problems. Each runs in processes of its own, whose peak memory is then its own."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def job(name, *arguments, ranks=1):
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "speed.jobs", name, json.dumps(arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1])
    return json.loads(done.stdout)


def _case_rows(number, found, target):
    name, solve = f"Case {number} in 3D, {found['dofs']:,} dofs and {found['nodes']:,} nodes", found["solve"]
    yield f"{name}: Jacobian", f"{found['jacobian'] / solve:.2f} of a factorisation and solve ({solve:.2f} s)", "0.5"
    yield (
        f"{name}: reconstruction",
        f"{found['whole'] / solve:.1f} factorisations ({found['whole']:.0f} s, {found['iterations']} iterations), "
        f"{found['gib']:.1f} GiB",
        target,
    )


def case_3(_):
    with tempfile.TemporaryDirectory() as folder:
        job("simulate", 3, folder)
        yield from _case_rows(3, job("case", 3, folder), "12 factorisations")


def case_6(_):
    with tempfile.TemporaryDirectory() as folder:
        found = job("simulate", 6, folder, ranks=2)
        yield (
            f"Mesh and forward solve, {found['dofs']:,} dofs, 40 electrodes, two ranks",
            f"{found['whole']:.0f} s, {found['gib']:.1f} GiB on the larger rank",
            "fits",
        )
        one, two = (job("case", 6, folder, ranks=ranks) for ranks in (1, 2))
    yield from _case_rows(6, one, "20 factorisations, 4 GB")
    yield (
        "Case 6 on two ranks",
        f"{one['whole'] / two['whole']:.2f} times faster, the larger rank with "
        f"{100 * two['gib'] / one['gib']:.0f} % of the memory; "
        f"objective {abs(two['objective'] / one['objective'] - 1):.0e} apart",
        "1.5 times, 65 %",
    )


def _disc_row(electrodes, fineness):
    found = job("disc", electrodes, fineness)
    return (
        f"Disc with {electrodes} electrodes, {found['dofs']:,} dofs and {found['nodes']:,} nodes",
        f"solve {found['solve']:.2f} s; {'dense' if found['dense'] else 'matrix-free'} reconstruction "
        f"{found['whole']:.1f} s in {found['iterations']} iterations; {found['gib']:.2f} GiB",
        "",
    )


def growth(_):
    for electrodes, fineness in ((16, 1), (16, 10), (32, 1), (32, 10), (64, 1), (128, 1)):
        yield _disc_row(electrodes, fineness)


def largest(_):
    yield _disc_row(16, 42)
