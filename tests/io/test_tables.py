"""Files as people save them give the values of clean ones, and no file gives a traceback."""

import codecs
import io
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lab_files import lab_file

import cem_fenicsx as cem
from cem_fenicsx.io.setup import builtin_text

SETUP = """
[body]
shape = "disc"
radius = 0.1
[electrodes]
count = 8
width = 0.02
[protocol]
patterns = "adjacent"
amplitude = 1.5
include_driven = false
[units]
current = "mA"
voltage = "mV"
"""
VALUES = np.round(np.random.default_rng(0).uniform(-20, 20, (8, 5)), 4)
scratch = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    path = tmp_path_factory.mktemp("setup") / "tank.toml"
    path.write_text(SETUP)
    return cem.read_setup(path)


def read(tmp_path, setup, content, name="frame.dat", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return cem.read_data(tmp_path / name, replace(setup, data=replace(setup.data, **options)))


def text(table, delimiter=",", decimal="."):
    return "".join(delimiter.join(f"{v:.4f}".replace(".", decimal) for v in row) + "\n" for row in table)


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def workbook(buffer):
    book = openpyxl.Workbook()
    for row in [["Tank, run 3"], [], *VALUES.tolist()]:
        book.active.append(row)
    book.save(buffer)


BINARY = {
    "npy": saved(lambda f: np.save(f, VALUES)),
    "npz": saved(lambda f: np.savez(f, v=VALUES.ravel())),
    "mat": saved(lambda f: scipy.io.savemat(f, {"v": VALUES, "note": "water"})),
    "xlsx": saved(workbook),
}


@scratch
@given(
    table=st.sampled_from([VALUES, VALUES.T, VALUES.reshape(1, -1), VALUES.reshape(-1, 1)]),
    notation=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), (", ", ".")]),
    title=st.sampled_from(["", "Tank measurement, März\n", "# voltages\n\n", "\n\n"]),
    tail=st.sampled_from(["", "\n", "\n\n  \n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_every_way_of_saving_text_gives_the_same_values(
    tmp_path, setup, table, notation, title, tail, newline, encoding
):
    content = (title + text(table, *notation) + tail).replace("\n", newline).encode(encoding)
    assert read(tmp_path, setup, content).frames == pytest.approx(1e-3 * VALUES[None])


@pytest.mark.parametrize("kind", BINARY)
def test_binary_formats_are_told_by_content(tmp_path, setup, kind):
    assert read(tmp_path, setup, BINARY[kind]).frames == pytest.approx(1e-3 * VALUES[None])


def test_empty_cells_are_missing(tmp_path, setup):
    frames = read(tmp_path, setup, text(VALUES).replace(f"{VALUES[2, 3]:.4f}", "")).frames
    assert np.argwhere(np.isnan(frames)).tolist() == [[0, 2, 3]]


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_series_with_one_bad_frame(tmp_path, setup, turn):
    series = np.outer([1, 2, 0, 3], VALUES)
    recording = read(tmp_path, setup, text(turn(series)))
    assert list(recording.problems) == [2] and "zero" in recording.problems[2]
    assert recording.frames[3] == pytest.approx(3e-3 * VALUES)


def test_rows_of_four_electrodes_bring_their_protocol(tmp_path, setup):
    recording = read(tmp_path, setup, "A;B;M;N;U\n1;2;3;4;0,5\n1;2;5;4;-0,25\n3;7;1;2;2\n")
    transfer = np.random.default_rng(0).random((8, 8))
    expected = [
        (transfer[m] - transfer[n]) @ np.eye(8)[[a, b]].T @ [1.5e-3, -1.5e-3]
        for a, b, m, n in ((0, 1, 2, 3), (0, 1, 4, 3), (2, 6, 0, 1))
    ]
    known = np.isfinite(recording.frames[0])
    assert recording.frames[0][known] == pytest.approx([5e-4, -2.5e-4, 2e-3])
    assert recording.protocol.measure(transfer)[known] == pytest.approx(expected)


def test_a_row_of_dashes_under_the_headings_is_skipped(tmp_path, setup):
    assert read(tmp_path, setup, "a,b,c,d,e\n-,-,-,-,-\n" + text(VALUES)).frames[0] == pytest.approx(1e-3 * VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [("A,B,M,N,U\n1,2,3,4,#DIV/0!\n1,2,4,5,0.5\n1,2,5,6,1\n", "line 2"), ("A,B,M,N\n" + "1,2,3,4\n" * 40, "no column")],
)
def test_damaged_rows_of_four_electrodes_are_not_misread(tmp_path, setup, content, message):
    with pytest.raises(cem.InputError, match=message):
        read(tmp_path, setup, content)


def test_complex_data_stay_complex_unless_a_part_is_stated(tmp_path, setup):
    content = saved(lambda f: np.save(f, VALUES + 1j))
    assert read(tmp_path, setup, content).frames[0] == pytest.approx(1e-3 * (VALUES + 1j))
    assert read(tmp_path, setup, content, complex_part="real").frames[0] == pytest.approx(1e-3 * VALUES)


def test_dead_electrodes_are_left_out(tmp_path, setup):
    recording = read(tmp_path, replace(setup, electrodes=replace(setup.electrodes, dead=(3,))), text(VALUES))
    known, protocol = np.isfinite(recording.frames[0]), recording.protocol
    assert known.sum() == 20 and not protocol.measurements[known][:, 2].any() and not known[[1, 2]].any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(VALUES[1:]), "a frame has 40"),
        (text(VALUES).replace(f"{VALUES[2, 3]:.4f}", "inf"), "infinite"),
        (text(VALUES * np.nan), "missing"),
        (b"", "empty|no "),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (b"\x33\0\0\0Draeger EIT-Software" + bytes(200), "Dräger"),
        (saved(lambda f: scipy.io.savemat(f, {"a": VALUES, "b": VALUES})), "variable"),
        (saved(lambda f: np.save(f, np.array([{}], dtype=object))), "pickle|object"),
    ],
    ids=["size", "inf", "nan", "empty", "v7.3", "vendor", "two-variables", "pickle"],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, setup, content, message):
    with pytest.raises(cem.InputError, match=f"frame.eit.*({message})"):
        read(tmp_path, setup, content, "frame.eit")


@st.composite
def damage(draw, originals):
    content = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        content[start : start + draw(st.integers(0, 30))] = draw(
            st.binary(max_size=4) | st.text('0123456789,;.-e"[]= \n', max_size=6).map(str.encode)
        )
    return bytes(content)


LAB_FILES = [lab_file(seed).content for seed in range(12)]
SCIOSPEC = "\n".join(
    [
        "18",
        "2",
        "run",
        "2020.01.01. 00:00:00.000",
        "1000.0",
        "1000.0",
        "0",
        "1",
        "0.001",
        "1.0",
        "0.0",
        "1",
        "1",
        "1",
        "1",
        "1",
        "MeasurementChannels: 1,2,3,4,5,6,7,8",
        "MeasurementChannelsIndependentFromInjectionPattern: 1,2,3,4,5,6,7,8",
    ]
    + [f"{k + 1} {(k + 1) % 8 + 1}\n" + "\t".join(f"{0.1 * j}\t0.0" for j in range(32)) for k in range(8)]
)


def test_sciospec_frame_leaves_out_the_driven_electrodes(tmp_path, setup):
    recording = read(tmp_path, replace(setup, units=type(setup.units)()), SCIOSPEC, "frame.eit")
    assert recording.protocol.patterns[0].tolist() == [1e-3, -1e-3, 0, 0, 0, 0, 0, 0]
    assert np.isnan(recording.frames[0, 0, :2]).all() and np.diff(recording.frames[0, 0, 2:]) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("mode", "boundary", "partners"), [(2, 1, [0, 16]), (2, 2, [16, 0]), (3, 1, [2, 18]), (4, 2, [20, 4])]
)
def test_sciospec_pairs_stay_within_a_group_of_channels_if_the_boundary_is_internal(
    tmp_path, setup, mode, boundary, partners
):
    header = SCIOSPEC.split("\n")[:16]
    header[13:15] = str(mode), str(boundary)
    header += [f"{name}: {','.join(map(str, range(1, 33)))}" for name in ("MeasurementChannels", "Independent")]
    setup = replace(setup, electrodes=replace(setup.electrodes, count=32, width=0.01))
    recording = read(tmp_path, setup, "\n".join([*header, "3 4", "0.1\t0\t" * 32]))
    assert recording.protocol.measurements[[15, 31]].argmin(axis=1).tolist() == partners


@scratch
@given(content=damage([text(VALUES).encode(), SCIOSPEC.encode(), *BINARY.values(), *LAB_FILES]))
def test_damaged_data_give_values_or_an_input_error(tmp_path, setup, content):
    try:
        recording = read(tmp_path, setup, content)
    except cem.InputError as error:
        assert "frame.dat" in str(error)
    else:
        assert recording.frames.shape[1:] == recording.protocol.shape and not np.isinf(recording.frames).any()


@scratch
@given(content=damage([builtin_text(name).encode() for name in ("kit4", "tank", "cylinder")]))
def test_damaged_setups_give_a_setup_or_an_input_error(tmp_path, content):
    (tmp_path / "own.toml").write_bytes(content)
    try:
        setup = cem.read_setup(tmp_path / "own.toml")
        setup.protocol()
    except cem.InputError as error:
        assert "own.toml" in str(error)
    else:
        assert setup.body.radius > 0


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + SETUP.encode(),
        SETUP.replace("\n", "\r\n").encode("utf-16"),
        SETUP.replace("[body]", "[Body]").replace("radius", "Radius").replace('"disc"', '"DISC"').encode(),
    ],
    ids=["mark", "utf-16", "case"],
)
def test_every_way_of_saving_a_setup_gives_the_same(tmp_path, setup, content):
    (tmp_path / "own.toml").write_bytes(content)
    assert replace(cem.read_setup(tmp_path / "own.toml"), source=setup.source, folder=setup.folder) == setup


def test_arrays_with_their_own_patterns_have_a_unit_and_times_too(tmp_path, setup):
    protocol = setup.protocol()
    arrays = {"patterns": 1e3 * protocol.patterns, "measurements": protocol.measurements, "data": [VALUES, VALUES]}
    content = saved(lambda f: np.savez(f, **arrays, unit="uV", t_ms=[0, 20]))
    recording = read(tmp_path, replace(setup, units=replace(setup.units, voltage=None)), content)
    assert recording.frames[1] == pytest.approx(1e-6 * VALUES) and recording.frame_rate == pytest.approx(50)
    with pytest.raises(cem.InputError, match="the file gives the unit uV, but the setup gives mV"):
        read(tmp_path, setup, content)
