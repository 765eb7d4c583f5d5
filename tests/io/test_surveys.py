"""The files of BERT, pyGIMLi, ResIPy and CRTomo give the values, errors and electrodes that were written."""

import random
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_fenicsx.io.data import surveys
from cem_fenicsx.io.data.surveyed import _wall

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
        (tmp_path / "run.dat").write_bytes(text.encode() if isinstance(text, str) else text)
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
    "no values": [
        unified(
            "",
        ),
        unified("r valid", 0 * OHMS, 1 + 0 * OHMS),
        counted(COUNTER, ROWS),
        counted(COUNTER, STRUNG),
    ],
    "unit of the": [
        unified("u i/furlong", OHMS, SHARES),
        unified("r(mV)", OHMS),
        unified("u[mV]x10 i", OHMS, SHARES),
        unified("r", OHMS, axes="x/cubits y/cubits"),
    ],
    "hold the same quantity": [unified("rho z", OHMS, -OHMS), unified("r r", OHMS, OHMS)],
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


def advice(message):
    """The first line of a setup that a message suggests."""
    return "[data]\n" + re.search(r"\[data\] (columns = \[.*?\]|\w+ = true)", str(message))[1]


AMPERES = 1e-3 * (1 + COUNTER % 3)
SPELLINGS = {
    "resistance": ("r R rho imp Z Resistance", {"": 1, "Ohm": 1, "Ω": 1, "kOhm": 1e3, "mOhm": 1e-3}),
    "voltage": ("u U v Voltage", {"": 1, "V": 1, "mV": 1e-3, "µV": 1e-6, "uV": 1e-6}),
    "current": ("i I current Strom", {"": 1, "A": 1, "mA": 1e-3, "µA": 1e-6}),
    "apparent": ("rhoa rho_a Ra rs rhos", {"": 1, "Ohmm": 1, "Ωm": 1, "Ohmcm": 1e-2}),
    "factor": ("k K", {"": 1, "m": 1, "cm": 1e-2}),
    "lag": ("ip IP phase phi", {"": 1e-3, "mrad": 1e-3, "rad": 1, "°": np.pi / 180, "deg": np.pi / 180}),
    "phase": ("phia", {"": 1, "mrad": 1e-3}),
    "error": ("err error std", {"": 1, "%": 1e-2}),
    **{axis: (f"{axis} {axis.upper()}", {"m": 1, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "in": 0.0254}) for axis in "xy"},
}


def random_survey(seed):
    """One survey under random names, units, orders, separators and encodings."""
    draw = random.Random(seed)
    separator, decimal = draw.choice([(" ", "."), ("\t", "."), (",", "."), (";", ","), ("\t", ","), (" ", ",")])
    form = draw.choice(["{}/{}", "{}({})", "{}[{}]", "{} ({})", "{} [{}]"])

    def block(named, quantities):
        for quantity, values in quantities.items():
            names, units = SPELLINGS[quantity]
            name, unit = draw.choice(names.split()), draw.choice(list(units))
            named[form.format(name, unit) if unit else name] = values / units[unit]
        headings = draw.sample(list(named), len(named))
        rows = lines(*map(named.get, headings)).replace(" ", separator).replace(".", decimal)
        count = f"{rows.count(chr(10))}{draw.choice(['', ' # how many', separator * 3])}"
        return f"{count}\n{draw.choice(['#', '# '])}{separator.join(headings)}\n{rows}"

    ways = [{"resistance": OHMS}, {"voltage": OHMS * AMPERES, "current": AMPERES}]
    values = draw.choice([*ways, {"apparent": -3 * OHMS, "factor": -3 + 0 * OHMS}])
    values |= draw.choice([{"lag": -1e-3 * MRAD}, {"phase": 1e-3 * MRAD}]) | {"error": SHARES}
    electrodes = dict(zip(draw.choice(["a b m n", "A B M N", "c1 c2 p1 p2"]).split(), ROWS.T, strict=True))
    text = draw.choice(["", "Tree 7 (in May), girth in cm\n", "# oak\n\n"]) + block(
        {}, dict(zip("xy", RING.T, strict=True))
    )
    text = (text + block(electrodes, values) + draw.choice(["", "0\n"])).replace("\n", draw.choice(["\n", "\r\n"]))
    return text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", *["cp1252"] * ("Ω" not in text)]))


def test_a_survey_in_random_spellings_gives_the_same_numbers(read):
    for seed in range(100):
        recording, setup = read(random_survey(seed))
        assert recording.frames.ravel() == pytest.approx(TURNED), seed
        assert recording.errors.ravel() == pytest.approx(SHARES), seed
        assert np.array(setup.electrodes.centres) == pytest.approx(RING), seed
        assert recording.protocol.patterns.argmax(axis=1).repeat(3).tolist() == (ROWS[:, 0] - 1).tolist(), seed
        assert not recording.warnings, seed


@pytest.mark.parametrize("name", ["rho", "z", "temperature", "ip/mV/V", "r2"])
def test_an_unused_column_is_named_until_the_setup_confirms_it(read, name):
    text = unified(f"r {name} valid", OHMS, SHARES, COUNTER != 5)
    (warning,) = read(text)[0].warnings
    recording, _ = read(text, DISC + advice(warning))
    assert f'"{name}"' in warning and not recording.warnings
    assert recording.frames.ravel() == pytest.approx(np.where(COUNTER != 5, OHMS, np.nan), nan_ok=True)


@pytest.mark.parametrize("axes", ["xcm ycm", "x_yd y_yd", "north/cm east/cm"])
def test_headings_of_positions_that_are_not_understood_are_named(read, axes):
    assert axes in read(unified("r", OHMS, axes=axes))[0].warnings[0]


def test_a_zero_resistance_is_rebuilt_or_left_out(read):
    recording, _ = read(unified("r u i", OHMS * (COUNTER > 3), OHMS * AMPERES * (COUNTER > 1), AMPERES))
    assert recording.frames.ravel() == pytest.approx(np.where(COUNTER > 1, OHMS, np.nan), nan_ok=True)
    assert "0 in 1 of the rows" in recording.warnings[0]


def test_the_phases_errors_have_the_unit_of_phia_and_a_remark_may_give_that_of_the_positions(read):
    text = unified("r phia iperr", OHMS, 1e-3 * MRAD, SHARES, positions=100 * RING, axes=" in cm\n# x y")
    recording, setup = read(text, POLYGON)
    assert recording.phase_errors.ravel() == pytest.approx(SHARES)
    assert np.array(setup.electrodes.centres) == pytest.approx(RING)


@pytest.mark.parametrize("electrodes", [ROWS[:, [2, 3, 0, 1]], STRUNG], ids=["2D", "3D"])
@pytest.mark.parametrize(
    "further",
    [
        [100 + 0 * OHMS],
        [np.where(COUNTER == 7, -1e5, -9 * MRAD)],
        [0.9 * OHMS],
        [0.4 + 0 * OHMS],
        [-MRAD],
        [MRAD, -9 * MRAD],
    ],
    ids=["apparent", "one negative", "background", "small", "lags", "phases and apparent"],
)
def test_resipys_further_columns_are_asked_for(read, electrodes, further):
    text = counted(COUNTER, electrodes, OHMS, *further, first="  << number of measurements")
    with pytest.raises(cem.InputError, match="does not say which") as refusal:
        read(text)
    line = advice(refusal.value)
    recording, _ = read(text, DISC + line)
    assert recording.frames.ravel() == pytest.approx(OHMS) and recording.errors is None
    assert recording.protocol.patterns.argmax(axis=1).repeat(3).tolist() == (ROWS[:, 0] - 1).tolist()
    recording, _ = read(text, DISC + line.replace('"resistance", "ignore"', '"resistance", "-phase (mrad)"'))
    assert recording.frames.ravel() == pytest.approx(OHMS * np.exp(-1e-3j * further[0]))


@pytest.mark.parametrize("name", ["r", "R2", "crt"])
def test_a_survey_that_ends_within_its_last_number_says_so(read, name):
    text = FILES[name][0].rstrip()
    assert not read(text)[0].warnings
    for lost in range(2, len(text.split()[-1]) - 1):
        assert "cut short" in read(text[:-lost])[0].warnings[0], lost


@pytest.mark.parametrize("offset", [0.0, 0.01, 0.5])
@pytest.mark.parametrize("sign", [1, -1], ids=["unsigned", "signed"])
@pytest.mark.parametrize("form", ["table", "unified"])
def test_both_polarities_are_named_and_combined(read, form, sign, offset):
    offsets, other = offset * np.random.default_rng(1).normal(size=len(ROWS)), 1.1 * AMPERES
    columns = AMPERES, offsets + OHMS * AMPERES, sign * other, offsets - OHMS * other
    text = unified("i u i u", *columns) if form == "unified" else "A B M N I U I U\n" + lines(ROWS, *columns)
    try:
        (message,) = read(text)[0].warnings
    except cem.InputError as error:
        message = error
    recording, _ = read(text, DISC + advice(message))
    assert recording.frames.ravel() == pytest.approx(OHMS, rel=1e-5) and not recording.warnings


def test_both_polarities_need_two_columns(read):
    for text in (FILES["r"][0], FILES["bare rhoa and k"][0]):
        with pytest.raises(cem.InputError, match=r"Remove \[data\] both_polarities"):
            read(text, DISC + "[data]\nboth_polarities = true")
