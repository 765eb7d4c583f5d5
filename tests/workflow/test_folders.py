"""A result folder is whole and of one run, or plainly unfinished; and one file's failure spares the others."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tank_files
from PIL import Image
from scenes import METAL, PLASTIC

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.io import atomic, results
from cem_fenicsx.io.vtu import read_vtu
from cem_fenicsx.viz.lettering import legible

OPTIONS = ["--reference", "water.csv", "--setup", "tank.toml", "--out", "out", "--linear"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    tank_files.write(tmp_path, [PLASTIC])
    monkeypatch.chdir(tmp_path)
    for day, count, scene in (("old", 4, PLASTIC), ("new", 2, METAL), ("one", 1, METAL)):
        (tmp_path / day).mkdir()
        np.save(f"{day}/run.npy", np.tile(tank_files.values(scene).ravel(), (count, 1)))
    return tmp_path


def run(day, *flags):
    return main(["reconstruct", f"{day}/run.npy", *OPTIONS, "--no-pictures", *flags])


def sources():
    return {path.parent.name: json.loads(path.read_text())["source"][:3] for path in Path("out").rglob("summary.json")}


def test_a_linear_image_says_that_it_has_no_uncertainty(capsys):
    assert run("one", "--uncertainty") == 0
    assert "--uncertainty has no effect" in capsys.readouterr().err


def test_a_segmented_series_in_3d_has_its_labels_and_resumes(here):
    (here / "tank.toml").write_text(
        '[body]\nshape = "cylinder"\nradius = 0.1\nheight = 0.05\n[electrodes]\ncount = 8\nwidth = 0.03\n'
        "height = 0.03\n[mesh]\nsize = 0.04\nedge_size = 0.03\nconductivity_size = 0\n"
        '[protocol]\npatterns = "adjacent"\n'
    )
    assert main(["simulate", "--setup", "tank.toml", "--conductivity", "1", "--out", "water.csv", "--overwrite"]) == 0
    np.save("new/run.npy", [[1.0], [1.01]] * cem.read_data("water.csv", cem.read_setup("tank.toml")).frames.ravel())
    assert run("new", "--segment") == run("new", "--segment", "--resume") == 0
    assert "label" in read_vtu("out/run/conductivity.vtu")[1]


@pytest.mark.parametrize(("day", "folders"), [("new", ["run", "run_1", "run_2"]), ("one", ["run"])])
def test_overwriting_removes_the_old_frames_and_nothing_of_the_users(here, day, folders):
    assert run("old") == 0
    own = [here / "out/run/notes.txt", here / "out/run/run_4/notes.txt", here / "out/run/mine/summary.json"]
    shutil.copytree("out/run/run_1", "out/run/mine")
    for path in own[:2]:
        path.write_text("mine")
    assert run(day) == run(day, "--resume") == 2
    assert run(day, "--overwrite") == 0
    assert sources() == dict.fromkeys(folders, day) | {"mine": "old"}
    assert all(path.exists() for path in own) and not (here / "out/run/run_3").exists()
    assert not list(here.rglob("unfinished.json")) and (here / "out/run/series.pvd").exists() == (day == "new")


@pytest.mark.parametrize("day", ["new", "one"])
def test_an_overwrite_that_is_stopped_at_any_write_resumes(here, monkeypatch, day):
    assert run("old") == 0
    shutil.copytree("out", "before")
    sync, stopped = atomic._sync, 0
    for step in range(5, 100, 10):
        shutil.rmtree("out")
        shutil.copytree("before", "out")
        calls = iter(range(1000))

        def interrupted(path, calls=calls, step=step):
            if next(calls) == step:
                raise KeyboardInterrupt
            sync(path)

        monkeypatch.setattr(atomic, "_sync", interrupted)
        if run(day, "--overwrite") == 0:
            break
        stopped += 1
        whole = sources()
        assert "run" not in whole or len(set(whole.values())) == 1
        assert run(day, "--resume") == 0 and set(sources().values()) == {day}
    assert stopped


def test_a_series_writes_its_summary_last_and_animates_its_frames(here):
    np.save("run.npy", [tank_files.values(scene).ravel() for scene in (PLASTIC, METAL)])
    assert main(["reconstruct", "run.npy", *OPTIONS]) == 0
    files = [path for path in (here / "out/run").iterdir() if path.is_file()]
    assert (here / "out/run/summary.json").stat().st_mtime_ns == max(path.stat().st_mtime_ns for path in files)
    with Image.open("out/run/series.gif") as animation, Image.open("out/run/conductivity.png") as last:
        animation.seek(1)
        places = []
        for picture in (animation.convert("RGB"), last):
            red, _, blue = np.asarray(picture, int)[:, : int(0.8 * picture.width)].transpose(2, 0, 1)
            places.append(np.argwhere(red - blue > 0.7 * (red - blue).max()).mean(axis=0) / picture.width)
    assert places[0] == pytest.approx(places[1], abs=0.02)


def test_names_stay_text_in_pictures(here):
    names = ["a|b", "ab", r"$\bad$", "水槽"]
    for name in names:
        shutil.copy("objects.csv", f"{name}.csv")
    assert main(["reconstruct", *(f"{name}.csv" for name in names), *OPTIONS]) == 0
    widths = []
    for name in names:
        title = np.asarray(Image.open(f"out/{name}/conductivity.png").convert("L"))[:70] < 128
        widths.append(np.ptp(np.flatnonzero(title.any(axis=0))))
    assert widths[1] < widths[0] < widths[2] and widths[3] > widths[1]
    assert legible("a\U0010fffd")[0] == "a<U+10FFFD>"


def test_a_failing_file_does_not_end_the_batch(here, capsys, monkeypatch):
    shutil.copy("objects.csv", "unlucky.csv")
    (here / "short.csv").write_text("1,2,3\n")
    write = results.write_arrays

    def failing(folder, stored):
        if folder.name == "unlucky":
            raise ValueError("something unforeseen")
        write(folder, stored)

    monkeypatch.setattr(results, "write_arrays", failing)
    assert main(["reconstruct", "short.csv", "unlucky.csv", "objects.csv", *OPTIONS, "--no-pictures"]) == 2
    told = capsys.readouterr().out
    assert sources() == {"objects": "obj"} and "out/short: failed" in told and "something unforeseen" in told


def test_a_failed_write_names_its_file(capsys, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full)
    assert run("one") == 2
    assert "out/run/arrays.npz cannot be written: No space left" in capsys.readouterr().err


def test_a_row_that_is_cut_to_the_length_of_a_frame_without_driven_values_is_not_trusted():
    Path("cut.csv").write_text("".join(f"{value}," for value in tank_files.values(PLASTIC).ravel()[:208]))
    assert main(["reconstruct", "cut.csv", *OPTIONS, "--no-pictures"]) == 3
    assert "not to be trusted" in json.loads(Path("out/cut/summary.json").read_text())["status"]


def test_a_run_does_not_resume_once_a_file_of_its_body_has_changed(capsys):
    turns = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    corners = 0.1 * np.column_stack([np.cos(turns), np.sin(turns)])
    np.savetxt("wall.txt", corners)
    Path("tank.toml").write_text(tank_files.SETUP.replace('"disc"\nradius = 0.1', '"polygon"\noutline = "wall.txt"'))
    assert run("one") == run("one", "--resume") == 0
    np.savetxt("wall.txt", corners * [1.01, 1])
    assert run("one", "--resume") == 2 and "other data, mesh" in capsys.readouterr().err
    # Version 0.1.0 stored no hash of the file.
    summary = Path("out/run/summary.json")
    summary.write_text(re.sub(r'("fingerprint": "\w+)-\w+', r"\1", summary.read_text()))
    assert run("one", "--resume") == 0
