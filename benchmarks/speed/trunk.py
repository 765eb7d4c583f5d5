"""A hollow trunk in pyGIMLi and here, from the same file to a picture.

PYGIMLI_PYTHON names an interpreter that has pyGIMLi, SciPy and Matplotlib.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem
from cem_fenicsx.geometry.transfer import evaluate
from speed.timing import best_of, command, timed

_FROM_FILE = '[body]\nshape = "polygon"\nheight = "tall"\n'
_FINE = """
[body]
shape = "disc"
radius = 0.24
height = "tall"
[electrodes]
count = 24
width = 0
[mesh]
size = 0.003
conductivity_size = 0
"""


def _resistivity(points):
    return np.where(np.hypot(points[:, 0] + 0.04, points[:, 1]) < 0.1, 3000.0, 150.0)


def _in_pygimli(task, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"MPLBACKEND": "Agg"}
    arguments = [os.environ["PYGIMLI_PYTHON"], Path(__file__).with_name("in_pygimli.py"), task, folder]
    done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def _forward(folder):
    """The greatest relative difference from pyGIMLi's values."""
    (folder / "fine.toml").write_text(_FINE)
    setup = cem.read_setup(folder / "fine.toml")
    theirs = cem.read_data(folder / "exact.txt", setup)
    model = cem.ForwardModel(setup.build_body(), theirs.protocol)
    conductivity = fem.Function(model.conductivity_space)
    # The blend of the two values at the rim's nodes keeps the hollow's mean radius.
    conductivity.interpolate(lambda x: np.interp(np.hypot(x[0] + 0.04, x[1]), (0.0985, 0.1015), (1 / 3000, 1 / 150)))
    return np.abs(model.solve(conductivity) / theirs.frames[0] - 1).max()


def beside_pygimli(_):
    """pyGIMLi simulates the data. The error is the root mean square of log ρ over the section, at its cells."""
    if "PYGIMLI_PYTHON" not in os.environ:
        yield "trunk", "not run: it needs PYGIMLI_PYTHON", ""
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _in_pygimli("simulate", folder)
        yield "Forward values of a hollow trunk", f"within {100 * _forward(folder):.2f} % of pyGIMLi's", "1 %"
        (folder / "trunk.toml").write_text(_FROM_FILE)
        ours = "reconstruct", folder / "trunk.ohm", "--setup", folder / "trunk.toml", "--out", folder, "--overwrite"
        # The first run may compile forms.
        bare = best_of(2, lambda _: command(*ours, "--no-pictures"), "cpu")
        fast = min((timed(lambda: command(*ours))[0] for _ in range(2)), key=lambda seconds: seconds["cpu"])
        slow = timed(lambda: _in_pygimli("invert", folder))[0]
        undrawn = slow["cpu"] - float((folder / "drawing.txt").read_text())
        cells, result = np.loadtxt(folder / "image.txt"), cem.load_result(folder / "trunk")
        errors = [
            np.sqrt(np.average(np.log(image / _resistivity(cells)) ** 2, weights=cells[:, 3]))
            for image in (1 / evaluate(result.conductivity, cells[:, :3]), cells[:, 4])
        ]
    yield (
        f"The trunk from file to image; pyGIMLi has {len(cells)} cells",
        f"{undrawn / bare:.1f} times faster by CPU ({bare:.1f} s against {undrawn:.1f} s); "
        f"error of log ρ {errors[0]:.2f} against {errors[1]:.2f}",
        "4 times, with a smaller error",
    )
    yield (
        "The same with three pictures, and one in pyGIMLi",
        f"{slow['cpu'] / fast['cpu']:.1f} times faster by CPU ({fast['cpu']:.1f} s against {slow['cpu']:.1f} s; wall "
        f"{fast['wall']:.1f} s against {slow['wall']:.1f} s)",
        "4 times",
    )
