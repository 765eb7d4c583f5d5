"""The memory and the time that reading a long table takes."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

_READ = """
import sys, time, cem_fenicsx as cem
def peak():
    return 1024 * int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
setup, read = cem.read_setup("chest-16"), cem.read_data
before, began = peak(), time.process_time()
print(len(read(sys.argv[1], setup).frames), peak() - before, time.process_time() - began)
"""


def memory(_):
    generator = np.random.default_rng(0)
    frames = generator.uniform(0.01, 0.1, 208) * generator.normal(1, 0.01, (24_000, 208))
    few = frames[:5000]
    forms = {
        "a frame a row": (frames, "%.7f", ""),
        "a frame a row, whole numbers": (1e6 * frames, "%d", ""),
        "a frame a column": (frames.T, "%.7f", ""),
        "a value a row": (np.column_stack([np.arange(few.size) // 208, few.ravel()]), ("%d", "%.7f"), "frame,U"),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        for name, (table, form, heading) in forms.items():
            np.savetxt(path, table, form, ",", header=heading, comments="")
            count, peak, seconds = map(float, subprocess.check_output([sys.executable, "-c", _READ, path]).split())
            size = path.stat().st_size
            measured = f"{peak / size:.1f} times its size, {seconds:.1f} s of CPU"
            yield f"Read {count:.0f} frames from {size / 1e6:.0f} MB of CSV, {name}", measured, "3 times"
