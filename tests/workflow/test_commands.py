import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
from functools import partial

import numpy as np
import pytest
import pyvista
import scipy.io
import tank_files
from launch import python_command, run_cli, run_python
from PIL import Image
from scenes import METAL, PLASTIC, centre_of, distance, nodes

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.io import checkpoint
from cem_fenicsx.workflow.simulate import OBJECTS

RECONSTRUCT = ["reconstruct", "objects.csv", "--setup", "tank.toml", "--reference", "water.csv"]
QUICK = [*RECONSTRUCT, "--no-pictures", "--no-uncertainty"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    tank_files.write(tmp_path, [PLASTIC, METAL])
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    tank_files.write(folder, [PLASTIC, METAL])
    with contextlib.chdir(folder):
        assert main([*QUICK, "--out", "whole"]) == 0
    return folder / "whole"


@pytest.fixture
def expected(here, whole_run):
    shutil.copytree(whole_run, here / "whole")
    return cem.load_result("whole/objects")


def test_demo_writes_every_file_and_no_warning(here):
    done = run_cli("demo", "--out", "out")
    assert "out/demo/conductivity.png" in done.stdout and "warn" not in done.stderr.lower()
    result, folder = cem.load_result("out/demo"), here / "out/demo"
    assert all(distance(centre_of(result, sign), o[0]) < 0.008 for sign, o in zip((-1, 1), OBJECTS, strict=True))
    assert pyvista.read(folder / "conductivity.vtu")["conductivity"].max() == nodes(result)[1].max()
    summary = json.loads((folder / "summary.json").read_text())
    assert {"format_version", "status", "objective", "background", "seconds", "settings", "versions"} <= summary.keys()
    for name in ("conductivity", "uncertainty", "fit"):
        assert len(Image.open(folder / f"{name}.png").getcolors(10**6)) > 100
    red, _, blue = np.asarray(Image.open(folder / "conductivity.png"), dtype=int)[:, :1000].transpose(2, 0, 1)
    metal, plastic = (np.argwhere(excess > 60).mean(axis=0) for excess in (red - blue, blue - red))
    assert (metal < plastic).all(), "the metal is above and to the left of the plastic"


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_ranks_give_the_same_image_and_segmentation(expected, ranks):
    run_cli(*QUICK, "--segment", "--out", "out", ranks=ranks)
    assert nodes(cem.load_result("out/objects"))[1] == pytest.approx(nodes(expected)[1], rel=1e-3)
    assert (np.load("out/objects/segmentation.npy") != expected.segmentation()).sum() < 5


@pytest.mark.parametrize(
    ("name", "cause", "ranks"), [("absent.csv", "no such file", 1), ("short.csv", "a frame has 256", 2)]
)
def test_bad_input_gets_status_2_and_one_message(here, name, cause, ranks):
    (here / "short.csv").write_text("1,2,3\n4,5,6\n")
    done = run_cli("reconstruct", name, "--setup", "tank.toml", "--out", "out", ranks=ranks, status=2, timeout=60)
    assert done.stderr.count("\n") == 1 and name in done.stderr and cause in done.stderr
    assert not (here / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "raduis", 'Did you mean "radius"'),
        ("radius = 0.1", "radius = -0.1", "radius must be positive"),
        ("width = 0.02", "width = 0.05", "overlap"),
        ("count = 16", "count = 5000", "1024"),
        ("size = 0.014", "size = 0.00001", "limit"),
        ("[data]", "[prior]\nlower = 1\nupper = 0.5", "bounds cross"),
        ("[data]", '[prior]\nkind = "total-varation"', 'Did you mean "total-variation"'),
        ("[data]", "[solver]\nrelaxaton = 0.5", 'Did you mean "relaxation"'),
        ('"adjacent"', str([[1] + [0] * 15]), "sum to"),
    ],
)
def test_bad_setups_are_refused_by_name(here, capsys, old, new, message):
    (here / "tank.toml").write_text(tank_files.SETUP.replace(old, new))
    assert main([*QUICK, "--out", "out"]) == 2
    error = capsys.readouterr().err
    assert "tank.toml" in error and message in error


def test_no_convergence_gets_status_3_with_the_best_iterate(here):
    (here / "tank.toml").write_text(tank_files.SETUP + "[solver.stopping]\niterations = 2")
    assert main([*QUICK, "--out", "out"]) == 3
    result = cem.load_result("out/objects")
    assert "iteration limit" in result.status and result.objective[-1] < result.objective[0] / 2


def test_results_are_not_overwritten_unasked_and_stems_do_not_collide(here, expected, capsys):
    before = (here / "whole/objects/summary.json").read_bytes()
    assert main([*QUICK, "--out", "whole"]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*QUICK, "--out", "whole", "--resume"]) == 0
    assert (here / "whole/objects/summary.json").read_bytes() == before
    (here / "other").mkdir()
    (here / "other/objects.csv").write_bytes((here / "water.csv").read_bytes())
    assert main(["reconstruct", "other/objects.csv", *QUICK[1:], "--out", "both"]) == 0
    assert sorted(cem.load_result(folder).segmentation().max() for folder in (here / "both").iterdir()) == [0, 2]


@pytest.mark.parametrize(
    ("stop", "first", "second"), [(signal.SIGKILL, 1, 2), (signal.SIGINT, 1, 1), (signal.SIGTERM, 2, 1)]
)
@pytest.mark.long
def test_a_run_stopped_at_a_random_moment_resumes(here, expected, stop, first, second):
    command = python_command("-m", "cem_fenicsx", *QUICK, "--out", "out", ranks=first)
    # A shell's background jobs ignore Ctrl-C, and so would their children.
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command, stderr=subprocess.DEVNULL, start_new_session=True, preexec_fn=heed_ctrl_c
    ) as process:
        while not (here / "out/objects/checkpoint.npz").exists():
            assert process.poll() is None
            time.sleep(0.002)
        time.sleep(np.random.default_rng(stop).uniform(0, 0.1))
        os.killpg(process.pid, stop)
    assert not (here / "out/objects/summary.json").exists()
    run_cli(*QUICK, "--out", "out", "--resume", ranks=second)
    result = cem.load_result("out/objects")
    assert nodes(result)[1] == pytest.approx(nodes(expected)[1], rel=1e-3)
    objectives, usual = (each.summary["pixels"]["objective"] for each in (result, expected))
    assert objectives[-1] == pytest.approx(usual[-1], rel=1e-6)
    # The compiled inner solver holds its curvature in single precision, which other ranks round otherwise. That moves
    # the iterates on the way by up to 1.1e-6, against 3e-13 in double precision, but it does not move their limit.
    assert objectives == pytest.approx(usual, rel=1e-6 if first == second == 1 else 1e-5)
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)


def test_a_full_disk_leaves_a_checkpoint_to_resume(expected, monkeypatch, capsys):
    calls, save = iter(range(100)), np.savez

    def filling(path, **arrays):
        if next(calls) == 4:
            path.write_bytes(b"PK")
            raise OSError(28, "No space left on device")
        save(path, **arrays)

    monkeypatch.setattr(checkpoint.np, "savez", filling)
    assert main([*QUICK, "--out", "out"]) == 2 and "No space left" in capsys.readouterr().err
    assert main([*QUICK, "--out", "out", "--resume"]) == 0
    assert next(calls) == len(expected.summary["pixels"]["objective"]), "four iterations were not repeated"
    assert nodes(cem.load_result("out/objects"))[1] == pytest.approx(nodes(expected)[1], rel=1e-9)


@pytest.mark.parametrize(("ranks", "flags"), [(2, []), (1, ["--linear"])])
@pytest.mark.long
def test_a_series_with_a_bad_frame_gives_a_time_series_and_an_animation(here, ranks, flags):
    frames = [tank_files.values(PLASTIC), np.zeros((16, 16)), tank_files.values(METAL)]
    np.savetxt("run.csv", np.reshape(frames, (3, -1)), delimiter=",")
    done = run_cli("reconstruct", "run.csv", *RECONSTRUCT[2:], "--out", "out", *flags, ranks=ranks)
    assert "run_2 is left out" in done.stderr
    reader = pyvista.get_reader(here / "out/run/series.pvd")
    assert reader.time_values == [0, 2] and Image.open("out/run/series.gif").n_frames == 2
    assert distance(centre_of(cem.load_result("out/run/run_1"), -1), PLASTIC[0]) < 0.015
    assert distance(centre_of(cem.load_result("out/run/run_3"), 1), METAL[0]) < 0.015


@pytest.mark.parametrize("ending", ["npz", "mat", "csv"])
def test_simulate_from_an_image_gives_its_data_again(expected, ending):
    simulate = ["simulate", "--setup", "tank.toml", "--conductivity"]
    assert main([*simulate, "whole/objects/conductivity.vtu", "--out", f"again.{ending}"]) == 0
    assert main([*simulate, "0.02", "--out", f"calm.{ending}"]) == 0
    again, calm = (
        cem.read_data(f"{name}.{ending}", cem.read_setup("tank.toml")).frames[0] for name in ("again", "calm")
    )
    change = tank_files.values(PLASTIC, METAL) - tank_files.values()
    assert np.median(np.abs(again - calm - change)) < 0.05 * np.median(np.abs(change))
    assert main([*simulate, "0.02", "--out", f"calm.{ending}"]) == 2


@pytest.mark.parametrize("name", ["kit4", "ktc2023", "act5", "rpi-chest", "tank", "cylinder", "skin"])
def test_printed_setup_is_the_built_in_one(here, capsys, name):
    assert main(["setup", name]) == 0
    (here / "own.toml").write_text(capsys.readouterr().out)
    own, built_in = (cem.read_setup(source).as_dict() | {"source": ""} for source in ("own.toml", name))
    assert own == built_in


def test_help_imports_neither_dolfinx_nor_vtk():
    imports = run_python("-X", "importtime", "-m", "cem_fenicsx", "--help").stderr
    assert "cem_fenicsx.cli" in imports and "dolfinx" not in imports and "vtk" not in imports


def test_import_without_dolfinx_says_what_to_do():
    done = run_python("-c", "import sys; sys.modules['dolfinx'] = None; import cem_fenicsx", status=1)
    assert "cem-fenicsx[binary]" in done.stderr


def test_import_with_complex_petsc_says_what_to_do():
    program = (
        "import cem_fenicsx, numpy; from petsc4py import PETSc; PETSc.ScalarType = numpy.complex128; cem_fenicsx.disc"
    )
    assert "dolfinx-real-mode" in run_python("-c", program, status=1).stderr


def test_a_bound_that_is_never_reached_keeps_the_objects(here, expected):
    (here / "tank.toml").write_text(tank_files.SETUP + "[prior]\nlower = 1e-6\nupper = 100\n")
    assert main([*QUICK, "--out", "out"]) == 0
    found = cem.load_result("out/objects")
    assert found.summary["prior"]["kind"] == "objects"
    assert [o["size"] for o in found.objects] == pytest.approx([o["size"] for o in expected.objects], rel=0.05)


def test_a_linear_image_names_the_settings_that_it_does_not_use(here):
    tables = '[prior]\nkind = "matern"\nlength = 0.03\n[noise]\nloss = "absolute"\n[solver]\nmethod = "newton"\n'
    (here / "tank.toml").write_text(tank_files.SETUP + tables)
    assert main([*QUICK, "--linear", "--out", "out"]) == 0
    assert cem.load_result("out/objects").warnings == [
        "objects.csv: --linear does not use [noise] loss, [solver] method of tank.toml."
    ]


def test_the_data_and_the_reference_may_be_variables_of_one_file(here, capsys):
    frames = {name: np.loadtxt(f"{name}.csv", delimiter=",") for name in ("objects", "water")}
    scipy.io.savemat("both.mat", frames)
    flags = ["--linear", "--no-pictures", "--out"]
    assert main([*RECONSTRUCT, *flags, "apart"]) == 0
    (here / "one.toml").write_text(tank_files.SETUP + 'variable = "objects"\n')
    main(["reconstruct", "both.mat", "--reference", "both.mat", "--setup", "one.toml", *flags, "same"])
    assert "[data] reference_variable" in capsys.readouterr().err
    (here / "one.toml").write_text((here / "one.toml").read_text() + 'reference_variable = "water"\n')
    assert main(["reconstruct", "both.mat", "--setup", "one.toml", *flags, "joined"]) == 0
    assert main(["reconstruct", "objects.csv", "--setup", "one.toml", *flags, "plain"]) == 2
    assert "has no variables" in capsys.readouterr().err
    assert nodes(cem.load_result("joined/both"))[1] == pytest.approx(nodes(cem.load_result("apart/objects"))[1])
