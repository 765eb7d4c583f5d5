import re
from dataclasses import fields

import numpy as np
import pytest
from launch import ROOT

import cem_fenicsx as cem
from cem_fenicsx.io.setup.named_files import read_outline
from cem_fenicsx.io.setup.tables import TABLES
from cem_fenicsx.workflow.setups import settings_of

DISC = '[units]\nlength = "cm"\n[body]\nshape = "disc"\nradius = 14\n[electrodes]\ncount = 16\n'
BOX = '[units]\nlength = "mm"\n[body]\nshape = "box"\nsize = [100, 200, 300]\n[electrodes]\nwidth = 5\n'


def setup_of(folder, text):
    # The name looks like an argument and a length, and must stay as it is.
    (folder / "mesh_size 5 m.toml").write_text(text)
    return cem.read_setup(folder / "mesh_size 5 m.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{DISC}width = 2\n[mesh]\nsize = 1e-5", r"\[mesh\] size = 1e-05 cm is below 0.00014 cm.*size, in cm\."),
        (f"{DISC}width = 2\n[mesh]\nconductivity_size = 1e-3", r".*larger \[mesh\] conductivity_size, in cm\."),
        (f"{DISC}width = 200", r"Electrode 1 is 200 cm wide.*Give \[electrodes\] width in cm\."),
        (f"{BOX}centres = [[0, 0, 0], [50, 0, 0]]", r"Electrode 1 .* x = ±50 mm, y = ±100 mm, z = ±150 mm\..*in mm\."),
    ],
)
def test_refusals_use_the_keys_and_the_unit_of_the_setup(tmp_path, text, message):
    with pytest.raises(cem.InputError, match=rf"mesh_size 5 m\.toml: {message}$"):
        setup_of(tmp_path, text).build_body()


@pytest.mark.parametrize(
    "nesting",
    [
        "a" + ".a" * 100_000 + " = 1",
        "[solver" + ".a" * 3000 + "]",
        "[solver]\nx = {a" + ".a" * 3000 + " = 1}",
        "[solver]\nx = " + "[" * 200 + "]" * 200,
        "[solver]\nx = " + "{a = " * 3000 + "1" + "}" * 3000,
    ],
    ids=["key", "table", "inline key", "list", "inline table"],
)
def test_deep_nesting_is_refused_in_one_line(tmp_path, nesting):
    with pytest.raises(cem.InputError, match=r"^.{0,300} nested more than 8 levels deep.{0,80}$"):
        setup_of(tmp_path, f"{DISC}width = 2\n{nesting}")


def test_a_whole_frame_is_read_without_the_neighbours(tmp_path):
    setup = setup_of(tmp_path, f'{DISC}width = 2\n[protocol]\npatterns = "adjacent"\nexclude_neighbours = 1')
    values = 1.5 + np.sin(np.arange(256)).reshape(16, 16)
    np.savetxt(tmp_path / "frame.txt", values.ravel())
    frames = cem.read_data(tmp_path / "frame.txt", setup).frames
    assert frames.shape == (1, 16, 11)
    assert frames[0, 0] == pytest.approx(values[0, 3:14])


POLYGON = (
    '[units]\nlength = "cm"\n[body]\nshape = "polygon"\noutline = "wall.csv"\n[electrodes]\ncount = 4\nwidth = 1\n'
)
CORNERS = ["15.5,0.5", "0.5,10.5", "-15.5,0.5", "-1.5,-9.5"]


@pytest.mark.parametrize(("headings", "order"), [("x,y", 1), ("Y (cm),X (cm)", -1), ("x,y\n-,-", 1)])
def test_an_outline_follows_its_headings(tmp_path, headings, order):
    (tmp_path / "wall.csv").write_text("\n".join([headings, *CORNERS]))
    corners = read_outline("wall.csv", setup_of(tmp_path, POLYGON))
    assert corners == pytest.approx(np.loadtxt(CORNERS, delimiter=",")[:, ::order])


@pytest.mark.parametrize(
    ("place", "line"), [(0, "x_mm,y_mm"), (0, "#REF!,5.5"), (0, "about 9.5,-5.5"), (2, "left,5.5"), (4, "#REF!,5.5")]
)
def test_an_outline_loses_neither_a_corner_nor_its_unit(tmp_path, place, line):
    (tmp_path / "wall.csv").write_text("\n".join([*CORNERS[:place], line, *CORNERS[place:]]))
    with pytest.raises(cem.InputError, match=r"wall\.csv.*(mm|REF|about|left)"):
        read_outline("wall.csv", setup_of(tmp_path, POLYGON))


@pytest.mark.parametrize("data", ["", '[data]\ndecimal = ","'])
@pytest.mark.parametrize("pairs", ["3,1\n3,2\n", "3,0;1,0\n3,0;2,0\n"])
def test_a_file_of_pairs_is_read_whatever_the_decimal_mark_of_the_data(tmp_path, pairs, data):
    (tmp_path / "pairs.csv").write_text(pairs)
    setup = setup_of(tmp_path, f'{DISC}width = 2\n[protocol]\npairs = "pairs.csv"\n{data}')
    assert setup.protocol().patterns[:, :3].tolist() == [[-1, 0, 1], [0, -1, 1]]


@pytest.mark.parametrize(("patterns", "warned"), [("", True), ('patterns = "adjacent"', False)])
def test_keys_that_shape_no_patterns_are_pointed_out(tmp_path, caplog, patterns, warned):
    setup_of(tmp_path, f'{DISC}width = 2\n[protocol]\nconvention = "eidors"\norder = "rotating"\n{patterns}')
    assert ("convention or order has no effect" in caplog.text) == warned


def test_the_manual_names_every_key():
    pages = "".join((ROOT / "docs" / f"{name}.md").read_text() for name in ("setup", "bodies", "data-files"))
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", pages))))
    priors = cem.Auto, cem.SmoothedTotalVariation, cem.Gaussian
    others = cem.Noise, cem.Calibration, cem.RIPGN, cem.NLPDPS, cem.PDPS, cem.Stopping
    assert {key.name for table in (*TABLES.values(), *priors, *others) for key in fields(table)} <= quoted


def test_a_key_of_another_prior_names_the_kinds_that_take_it(tmp_path):
    with pytest.raises(
        cem.InputError,
        match=r'length does not apply to "auto".*kind = "total-generalised-variation" or "gaussian" or "matern"',
    ):
        settings_of(setup_of(tmp_path, f"{DISC}width = 2\n[prior]\nlength = 0.02"))
