"""The files of BERT, pyGIMLi, ResIPy and CRTomo give the values, errors and electrodes that were written."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_fenicsx.io import surveys
from cem_fenicsx.io.setup.surveyed import _wall

ANGLES = np.pi * np.arange(8) / 4
RING = 0.1 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
ROWS = np.array([np.array([a, a + 1, a + skip, a + skip + 1]) % 8 + 1 for a in range(8) for skip in (2, 3, 4)])
OHMS, MRAD, SHARES = np.random.default_rng(0).uniform((-9, -20, 0.01), (-1, -1, 0.03), (len(ROWS), 3)).T
TURNED = OHMS * np.exp(1e-3j * MRAD)
DISC = '[body]\nshape = "disc"\nradius = 0.1\n[electrodes]\ncount = 8\nwidth = 0\n'
POLYGON = '[body]\nshape = "polygon"\n'
COUNTER, PACKED = np.arange(1, len(ROWS) + 1), ROWS.reshape(-1, 2, 2) @ (10000, 1)
STRUNG = np.stack(np.divmod(ROWS[:, [2, 3, 0, 1]] - 1, 4), axis=2).reshape(-1, 8) + 1


def lines(*columns):
    return "".join(" ".join(f"{cell:.9g}" for cell in row) + "\n" for row in np.column_stack(columns))


def counted(*columns, first="", heading=""):
    return f"{len(columns[0])}{first}\n{heading}{lines(*columns)}"


def unified(heading, *columns, positions=RING, axes="x y", rows=ROWS):
    electrodes = counted(positions, first="# Number of sensors", heading=f"#{axes}\n")
    return electrodes + counted(rows, *columns, first="# Number of data", heading=f"#a b m n {heading}\n")


@pytest.fixture
def read(tmp_path):
    def read(text, setup=DISC):
        (tmp_path / "setup.toml").write_text(setup)
        (tmp_path / "run.dat").write_bytes(text.encode())
        setup = cem.read_setup(tmp_path / "setup.toml", data=tmp_path / "run.dat")
        return cem.read_data(tmp_path / "run.dat", setup), setup

    return read


FILES = {
    "r": (unified("r", OHMS), OHMS, None),
    "u and i": (unified("u/mV i/mA err/%", 2 * OHMS, 2 + 0 * OHMS, 100 * SHARES), OHMS, SHARES),
    "rhoa and k": (unified("rhoa k r ip", -3 * OHMS, -3 + 0 * OHMS, 0 * OHMS, -MRAD) + "0\n", TURNED, None),
    "x y z": (unified("err r", SHARES, OHMS, positions=np.c_[RING, 0 * ANGLES], axes=" x y z"), OHMS, SHARES),
    "bare rhoa and k": ("a b m n rhoa k\n" + lines(ROWS, -3 * OHMS, -3 + 0 * OHMS), OHMS, None),
    "R2": (counted(COUNTER, ROWS[:, [2, 3, 0, 1]], OHMS, -SHARES * OHMS), OHMS, SHARES),
    "cR2": (counted(COUNTER, ROWS[:, [2, 3, 0, 1]], OHMS, MRAD), TURNED, None),
    "cR3t": (counted(COUNTER, STRUNG, OHMS, MRAD, -SHARES * OHMS, SHARES), TURNED, SHARES),
    "crt": (counted(PACKED, OHMS, MRAD), TURNED, None),
    "crt with errors": (counted(PACKED, OHMS, MRAD, -SHARES * OHMS, SHARES, first=" T") + "1 1\n", TURNED, SHARES),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_values_and_errors(read, name, ending):
    text, values, errors = FILES[name]
    recording, _ = read(text.replace("\n", ending))
    assert recording.frames.ravel() == pytest.approx(values)
    assert recording.errors is None if errors is None else recording.errors.ravel() == pytest.approx(errors)
    assert recording.protocol.patterns.argmax(axis=1).repeat(3).tolist() == (ROWS[:, 0] - 1).tolist()
    assert recording.protocol.measurements.argmin(axis=2).ravel().tolist() == (ROWS[:, 3] - 1).tolist()
    assert not recording.warnings


LINE = np.column_stack([np.arange(8.0), np.zeros(8)])
REFUSED = {
    "geometric factors": [unified("rhoa", -OHMS), "a,b,m,n,Rho_a (Ohm m)\n" + lines(ROWS, -OHMS).replace(" ", ",")],
    "open half-space": [
        unified("r", OHMS, positions=LINE, axes="x z"),
        unified("r", OHMS, positions=LINE + np.outer(np.sin(ANGLES / 2), (0, 0.5))),
        unified("r", OHMS, positions=np.column_stack([np.arange(8) // 4 * 9, -(np.arange(8) % 4)])),
        unified("r", OHMS, rows=ROWS * (1, 0, 1, 1)),
        unified("r", OHMS) + counted(LINE),
    ],
    "ends after 23 of its 24": [text.rsplit("\n", 2)[0] + "\n" for text in (FILES["r"][0], FILES["crt"][0])],
    "more than": [
        FILES[name][0].replace(*counts, 1) for name, counts in (("r", ("24#", "22#")), ("cR2", ("24", "22")))
    ],
    "neither errors nor phases": [counted(COUNTER, ROWS, OHMS, 100 + 0 * OHMS)],
}


@pytest.mark.parametrize(
    ("message", "text"), [(key, text) for key, texts in REFUSED.items() for text in texts], ids=lambda v: v[:16]
)
@pytest.mark.parametrize("setup", [DISC, POLYGON], ids=["disc", "polygon"])
def test_refusals(read, message, text, setup):
    with pytest.raises(cem.InputError, match=message):
        read(text, setup)


def test_a_file_places_the_electrodes_unless_the_setup_does(read, tmp_path):
    turned = unified("r", OHMS, positions=np.roll(RING, 1, axis=0))
    _, setup = read(turned, DISC.replace("0.1", "10") + '[units]\nlength = "cm"')
    assert np.array(setup.electrodes.centres) == pytest.approx(100 * np.roll(RING, 1, axis=0))
    (tmp_path / "other.ohm").write_text(FILES["r"][0])
    with pytest.raises(cem.InputError, match="lie elsewhere than those of"):
        cem.read_data(tmp_path / "other.ohm", setup)
    assert "are not used" in read(turned, DISC + "first_angle = 0")[0].warnings[0]
    with pytest.raises(cem.InputError, match=r"needs \[body\] outline"):
        read(FILES["crt"][0], POLYGON)


@given(st.lists(st.floats(-0.15, 0.15), min_size=12, max_size=12), st.booleans())
def test_the_wall_through_a_ring_is_its_circle(shifts, clockwise):
    angles = (np.pi * np.arange(12) / 6 + shifts) * (-1 if clockwise else 1)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    wall = _wall(points + 5) - 5
    assert wall[::4] == pytest.approx(points)
    assert np.linalg.norm(wall, axis=1) == pytest.approx(1)


def test_the_wall_through_a_square_is_straight():
    square = np.array([(1 + 1j * y) * 1j**side for side in range(4) for y in (-1, -0.5, 0, 0.5)])[:, None].view(float)
    assert np.abs(_wall(square)).max(axis=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("title", "separator", "decimal"), [("Tree 7, in May\n", " ", "."), ("", ",", "."), ("", ";", ",")]
)
@pytest.mark.parametrize(
    "text",
    [
        "4\n#x y\n0.2 0\n0 0.2\n-0.2 0\n0 -0.2\n2\n#a b m n r\n1 2 3 4 -1.5\n2 3 4 1 -2.5\n",
        "2\n1 3 4 1 2 -1.5\n2 4 1 2 3 -2.5\n",
        "2\n10002 30004 -1.5 0.0\n20003 40001 -2.5 0.0\n",
    ],
)
def test_surveys_as_spreadsheets_save_them(text, title, separator, decimal):
    text = title + text.replace(" ", separator).replace(".", decimal)
    assert surveys.recognises(text)
    survey = surveys.read(text)
    assert (survey.numbers.tolist(), survey.resistances.tolist()) == ([[1, 2, 3, 4], [2, 3, 4, 1]], [-1.5, -2.5])


@pytest.mark.parametrize("rows", ["electrode,x,y\n1,0.1,\n2,0.2,\n3,0.3,", "1,0.1\n2,0.2\n3,0.3\n4,0.1"])
def test_numbers_of_electrodes_are_no_coordinates(tmp_path, rows):
    (tmp_path / "places.csv").write_text(rows)
    (tmp_path / "s.toml").write_text(
        '[body]\nshape = "disc"\nradius = 9\n[electrodes]\nwidth = 0\ncentres = "places.csv"'
    )
    with pytest.raises(cem.InputError, match="2 or 3 coordinates"):
        cem.read_setup(tmp_path / "s.toml")
