"""MAT files of every version give their arrays, whatever else they hold."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from lab_files import SETUP

import cem_fenicsx as cem
from cem_fenicsx.io.data.formats import read_mat

FRAMES = np.random.default_rng(0).uniform(1, 2, (8, 5)) * np.array([1, 1.1, 1.2])[:, None, None]
SCIPY_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
# This lays a file out as MATLAB does. h5py cannot be imported beside DOLFINx.
WRITE_HDF5 = """
import sys, h5py, numpy as np
frames = np.load(sys.argv[1])
def put(group, name, array, kind="double", **options):
    item = group.create_dataset(name, data=np.atleast_2d(array).T, **options)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item
with h5py.File(sys.argv[2], "w", userblock_size=512) as file:
    refs, run = file.create_group("#refs#"), file.create_group("run")
    run.attrs["MATLAB_class"] = np.bytes_("struct")
    parts = np.rec.fromarrays([frames.reshape(3, 40).T, -frames.reshape(3, 40).T], names="real,imag")
    put(run, "u", parts, compression="gzip")
    put(run, "t", [0, 0.5, 1.0])
    put(run, "unit", np.array([ord(c) for c in "mV"], dtype="u2"), "char")
    put(run, "nothing", np.zeros(2, dtype="u8")).attrs["MATLAB_empty"] = 1
    put(run, "name", np.arange(6, dtype="u4"), "string").attrs["MATLAB_object_decode"] = 3
    items = np.array([put(refs, str(k), frame).ref for k, frame in enumerate(frames)], dtype=h5py.ref_dtype)
    put(file, "cells", items, "cell")
    structs = file.create_group("structs")
    structs.attrs["MATLAB_class"] = np.bytes_("struct")
    structs.create_dataset("u", data=items[:, None])
with open(sys.argv[2], "r+b") as file:
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\\0\\2IM")
"""


@pytest.fixture
def setup(tmp_path):
    (tmp_path / "tank.toml").write_text(SETUP)
    return cem.read_setup(tmp_path / "tank.toml")


def test_version_4(tmp_path, setup):
    scipy.io.savemat(tmp_path / "old.dat", {"u_mV": FRAMES[0], "note": "water"}, format="4")
    assert cem.read_data(tmp_path / "old.dat", setup).frames == pytest.approx(1e-3 * FRAMES[:1])


def test_version_7_3(tmp_path, setup):
    np.save(tmp_path / "frames.npy", FRAMES)
    subprocess.run([sys.executable, "-c", WRITE_HDF5, tmp_path / "frames.npy", tmp_path / "new.mat"], check=True)
    options = replace(setup.data, variable="run.u", complex_part="imaginary")
    recording = cem.read_data(tmp_path / "new.mat", replace(setup, data=options))
    assert recording.frames == pytest.approx(-1e-3 * FRAMES) and recording.frame_rate == 2
    arrays = read_mat((tmp_path / "new.mat").read_bytes())
    assert arrays["cells"] == pytest.approx(FRAMES) and arrays["structs.u"] == pytest.approx(FRAMES)
    assert arrays["run.name"].size == 0 and "h5py" not in sys.modules


@pytest.mark.skipif(not SCIPY_FILES.is_dir(), reason="this SciPy comes without its test files")
@pytest.mark.parametrize("name", ["testmatlabstring_7_WIN64", "sqr", "some_functions", "test_empty_struct"])
def test_objects_beside_the_data_are_passed_over(tmp_path, setup, name):
    if not (SCIPY_FILES / f"{name}.mat").exists():
        pytest.skip("this SciPy lacks the file")
    scipy.io.savemat(tmp_path / "own.mat", {"voltages": FRAMES[0]})
    # The variables of a file follow its header of 128 bytes.
    content = (SCIPY_FILES / f"{name}.mat").read_bytes() + (tmp_path / "own.mat").read_bytes()[128:]
    (tmp_path / "both.mat").write_bytes(content)
    assert cem.read_data(tmp_path / "both.mat", setup).frames == pytest.approx(FRAMES[:1])
