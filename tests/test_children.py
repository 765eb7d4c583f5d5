"""Child processes are new programs, tell their own errors, and are never waited for without a limit."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
import tank_files
from launch import run_python
from PIL import Image
from scenes import METAL, PLASTIC

import cem_fenicsx as cem
from cem_fenicsx.io.meshes.formats import read_surface
from cem_fenicsx.runtime import children
from cem_fenicsx.viz import renderer
from cem_fenicsx.viz.curves import plot_fit

TRIANGLE = "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n"
# Runs a command as on two cores, and fails if it forks or if it has had to draw a field by itself.
WATCHED = """
import os, sys
os.sched_getaffinity = lambda _: {0, 1}
os.register_at_fork(before=lambda: os._exit(9))
from cem_fenicsx.cli import main
sys.exit(main() or 8 * ("pyvista" in sys.modules))
"""


def test_a_command_draws_without_a_fork_whatever_the_bytes_of_its_names(tmp_path):
    tank_files.write(tmp_path, [PLASTIC])
    name = os.fsdecode(b"gr\xfc\xdfe")
    np.save(tmp_path / f"{name}.npy", [tank_files.values(scene).ravel() for scene in (PLASTIC, METAL)])
    words = "reconstruct", f"{name}.npy", "--reference", "water.csv", "--setup", "tank.toml", "--linear", "--out", "out"
    done = run_python("-c", WATCHED, *words, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "utf-8:strict"})
    assert r"out/gr\xfc\xdfe/conductivity.png: converged" in done.stdout
    folder = tmp_path / "out" / name
    assert Image.open(folder / "series.gif").n_frames == 2 and cem.load_result(folder).converged
    assert 'file="grüße_2/conductivity.vtu"' in (folder / "series.pvd").read_text(encoding="utf-8")
    assert (folder / "grüße_2/conductivity.vtu").exists()


@pytest.mark.parametrize("fate", [signal.SIGSTOP, signal.SIGKILL])
def test_a_renderer_that_hangs_or_dies_is_ended_and_the_picture_still_drawn(tmp_path, monkeypatch, fate):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    monkeypatch.delitem(sys.modules, "pyvista", raising=False)
    with renderer.renderer(wanted=True):
        monkeypatch.undo()
        process = renderer._open[-1].process
        process.send_signal(fate)
        renderer.draw(partial(plot_fit, np.eye(2), np.eye(2), unit="V", path=tmp_path / "fit.png", title=""), 0.1)
        assert not psutil.pid_exists(process.pid)
    assert Image.open(tmp_path / "fit.png").width > 100


@pytest.mark.parametrize(
    ("pyvista", "message"),
    [("raise ImportError('no libXrender')", "PyVista failed.*no libXrender"), ("import os; os.abort()", "damaged")],
)
def test_a_readers_own_error_is_not_blamed_on_the_file(tmp_path, monkeypatch, pyvista, message):
    (tmp_path / "pyvista.py").write_text(pyvista)
    (tmp_path / "sound.obj").write_text(TRIANGLE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(cem.InputError, match=message):
        read_surface(Path("sound.obj"))


def test_a_surface_is_read_whatever_the_bytes_of_its_name(tmp_path):
    path = tmp_path / os.fsdecode(b"k\xf6rper.obj")
    path.write_text(TRIANGLE)
    assert read_surface(path).points.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0]]


def test_a_reader_that_hangs_is_stopped(tmp_path, monkeypatch):
    (tmp_path / "reader.py").write_text("import time; time.sleep(99)")
    monkeypatch.setattr(children, "_START_SECONDS", 0.1)
    with pytest.raises(cem.InputError, match="did not finish"):
        children.run_reader(tmp_path / "reader.py", "", 0)
