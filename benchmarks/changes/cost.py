"""The time and the memory of the whole command, as ratios within one run."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cem_fenicsx as cem
from changes import files
from changes.simulated import Thorax

_PYEIT = """
import sys, numpy as np
from pyeit import mesh
from pyeit.eit import greit, protocol
frames = np.fromfile(sys.argv[1], "<f4").reshape(-1, 256)[:, :208]
solver = greit.GREIT(mesh.create(16, h0=0.06), protocol.create(16, 1, 1, "rotate_meas"))
solver.setup(n=64, jac_normalized=True)
images = [solver.solve(frame, frames[0], normalize=True) for frame in frames]
"""
# A fresh parent reports the peak, since a child inherits that of the process that starts it.
_MEASURED = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**10)
"""


def spent(*arguments):
    """The seconds on the wall and on the CPU, and the most MiB, that a Python program takes."""
    began = time.perf_counter()
    program = [sys.executable, "-S", "-c", _MEASURED, sys.executable, *map(str, arguments)]
    done = subprocess.run(program, capture_output=True, text=True)
    status, *figures = map(float, done.stdout.split())
    assert status == 0, done.stderr
    return np.array([time.perf_counter() - began, *figures])


def command(data):
    recording, kit4 = data / "goe_mf2/p1130107.get", data / "kit4"
    with tempfile.TemporaryDirectory() as out:
        tank = [kit4 / "datamat_4_1.mat", "--reference", kit4 / "datamat_1_0.mat", "--setup", "kit4"]
        jobs = (
            ("-m", "cem_fenicsx", "monitor", recording, "--setup", "chest-16", "--out", out, "--overwrite"),
            ("-m", "cem_fenicsx", "reconstruct", *tank, "--out", out, "--overwrite"),
            ("-c", _PYEIT, recording),
        )
        own, *others = np.min([[spent(*job) for job in jobs] for _ in range(3)], axis=0)
    for name, other in zip(("the KIT4 command", "pyEIT's 2D set-up and solve, with no report"), others, strict=True):
        yield (
            f"1500 frames from the command to the report, against {name}",
            f"{own[1] / other[1]:.2f} of its CPU time ({own[1]:.1f} s), {own[0] / other[0]:.2f} of its wall time",
            "1" if "KIT4" in name else "",
        )


def long_recordings(_):
    thorax = Thorax(cem.named_protocol("skip-4", 32, measurements="skip-4", convention="eidors", include_driven=True))
    rest, generator = 1e7 * thorax.frame(), np.random.default_rng(0)
    breath = 1e7 * thorax.frame((0.2, 0.2)) - rest
    for minutes in (5, 10, 20):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with (folder / "long.eit").open("wb") as stream:
                stream.write(files.swisstom_header(3000 * minutes, 50))
                for moment in np.arange(3000 * minutes) / 50:
                    frame = rest + np.sin(np.pi * moment / 4) ** 2 * breath + generator.normal(0, 1e3, rest.shape)
                    stream.write(files.swisstom_frame(frame, moment))
            cost = spent("-m", "cem_fenicsx", "monitor", folder / "long.eit", "--setup", "chest-32", "--out", folder)
            rate = json.loads((folder / "long/summary.json").read_text())["breaths_per_minute"]
            page = (folder / "long/report.html").stat().st_size / 2**20
        yield (
            f"{minutes} minutes at 50 frames a second, 32 electrodes",
            f"{cost[1]:.1f} s of CPU, {cost[2]:.0f} MiB, a page of {page:.1f} MiB, {rate:.2f} breaths a minute",
            "linear time, under 1 GB, 15 a minute",
        )
