"""What a reader does not understand, it says: a file gives the values and times that were written, or a message."""

import io
import random
import re
import subprocess
import sys
from collections import Counter
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from lab_files import ELECTRODES, SETUP

import cem_fenicsx as cem
from cem_fenicsx.io.data.lines import LineFrames
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.workflow.sweep.plan import named_frequencies

_NUMBERS = np.random.default_rng(2)
FRAMES = np.round(_NUMBERS.uniform(0.01, 0.1, 40) * _NUMBERS.choice([-1, 1], 40) * _NUMBERS.normal(1, 0.03, (4, 40)), 6)
FRAME, MATRIX = FRAMES[0], FRAMES[0].reshape(8, 5)
RING = "".join(f"{0.1 * np.cos(a):.4f} {0.1 * np.sin(a):.4f}\n" for a in np.pi * np.arange(8) / 4)
COMPLEX = FRAME * (1 + 0.05j)


@pytest.fixture
def read(tmp_path):
    def read(content, lines="", setup=SETUP):
        (tmp_path / "tank.toml").write_text(f"{setup}[data]\n{lines}\n")
        (tmp_path / "run.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return cem.read_data(tmp_path / "run.txt", cem.read_setup(tmp_path / "tank.toml"))

    return read


def table(heading, rows, separator="\t"):
    lines = (separator.join(f"{cell:.7f}" if isinstance(cell, float) else str(cell) for cell in row) for row in rows)
    return "".join(f"{line}\n" for line in [*[heading] * bool(heading), *lines])


def column(heading, values):
    return table(f"No\t{heading}", enumerate(values, start=1))


def timed(heading, times):
    names = "\t".join(f"V{k}" for k in range(40))
    return table(f"{heading}\t{names}", ([time, *frame] for time, frame in zip(times, FRAMES, strict=True)))


def assert_read(recording, frames):
    assert recording.frames.reshape(len(recording.frames), -1) == pytest.approx(np.atleast_2d(frames), rel=1e-4)
    assert not recording.warnings


def message_of(read, *arguments):
    try:
        return " ".join(read(*arguments).warnings)
    except cem.InputError as error:
        return str(error)


VOLTS = {
    1: ["V", "Volt", "volts", "voltios", "В", "伏"],
    1e-3: ["mV", "millivolts", "mVolt", "milivoltios", "мВ", "毫伏", "ｍＶ", "㎷", "10^-3 V", "V/1000", "V x1000"],
    1e-6: ["µV", "uV", "&micro;V", r"$\mu$V", "Mikrovolt", "мкВ", "?V", "\ufffdV"],
}
SECONDS = {
    1: ["s", "sec", "秒"],
    1e-3: ["ms", "msec"],
    60: ["min", "minutes"],
    3600: ["h", "hrs"],
    86400: ["d", "days"],
}
DATES = [
    *("%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%y %H:%M", "%d-%b-%Y %H:%M:%S"),
    *("%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M%S", "%Y%m%d_%H%M%S", "%Y年%m月%d日 %H:%M:%S", "%Y/%j %H:%M", "%a %H:%M:%S"),
]


def random_file(seed):
    """Frames under a random name, unit and clock, their times, and whether a unit is a word that does not exist."""
    draw = random.Random(seed)
    invented = []

    def heading(names, units):
        size = draw.choice(list(units))
        unit = draw.choice(units[size])
        if draw.random() < 0.1:
            size, unit = 7, "".join(draw.sample(draw.choice(["bgjklqz", "жзфщю", "ξψζ"]), 3))
            invented.append(unit)
        form = draw.choice(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{}, {}", "{} in {}"])
        return size, form.format(draw.choice(names), unit)

    volts, name = heading(["U{}", "Voltage {}", "Spannung{}", "电压{}"], VOLTS)
    times = draw.choice([60, 1800, 86460]) * np.arange(4.0)
    kind, clock = draw.choice(["unit", "unit", "date", "date", "serial"]), "Time"
    start = datetime(2031, 1, 1, tzinfo=timezone(timedelta(hours=1))) + timedelta(minutes=draw.randrange(500_000))
    if kind == "unit":
        seconds, clock = heading(["t", "Time", "Zeit", "elapsed"], SECONDS)
        cells = [f"{time / seconds:.9f}" for time in times]
    elif kind == "serial":
        cells = [f"{start.timestamp() / 86400 + 25569 + time / 86400:.9f}" for time in times]
    else:
        form = draw.choice(DATES)
        zones = [timezone(timedelta(hours=1 + (k > 1 and "%z" in form))) for k in range(4)]
        cells = [
            (start + timedelta(0, t)).astimezone(zone).strftime(form) for t, zone in zip(times, zones, strict=True)
        ]
    headings = "\t".join([clock, *(name.replace("{}", str(k)) for k in range(40))])
    text = table(headings, ([cell, *frame / volts] for cell, frame in zip(cells, FRAMES, strict=True)))
    try:
        return text.encode(draw.choice(["utf-8", "utf-16", "cp1252", "cp1251", "gbk"])), times, invented
    except UnicodeError:
        return text.encode(), times, invented


def test_random_headings_units_and_times_give_the_same_values_or_a_message(read):
    outcomes = Counter()
    for seed in range(200):
        content, times, invented = random_file(seed)
        try:
            message = " ".join((recording := read(content)).warnings)
        except cem.InputError as error:
            message = str(error)
        if message:
            assert "[data]" in message, (seed, message)
        else:
            assert recording.frames.reshape(4, -1) == pytest.approx(FRAMES, rel=1e-4), seed
            assert recording.times is not None and recording.times == pytest.approx(times, rel=1e-4), seed
        outcomes[bool(invented), bool(message)] += 1
    assert outcomes[False, False] > outcomes[False, True] and outcomes[True, True] > 15


@pytest.mark.parametrize(
    ("heading", "size", "encoding"),
    [
        *((name, 1e-3, "utf-8") for name in ("Voltage..mV.", "voltageMillivolts", "電圧[ｍＶ]", "Tensão (milivolts)")),
        *((name, 1e-6, "utf-8") for name in (r"U (\g(m)V)", "U (&#181;V)", "U (ÂµV)", r"U (\u00b5V)", "U [1e-6 V]")),
        *(("U, мВ", 1e-3, "cp1251"), ("电压(毫伏)", 1e-3, "gbk"), ("U (µV)", 1e-6, "cp850"), ("U_kV", 1e3, "utf-8")),
        *((name, 1, "utf-8") for name in ("water", "Var1", "V_meas", "Volts", "V(M,N)", "U(t)", "Напряжение, В")),
    ],
)
def test_a_unit_in_any_spelling(read, heading, size, encoding):
    assert_read(read(column(heading, 1e3 * FRAME / size).encode(encoding)), 1e3 * FRAME)


@pytest.mark.parametrize("units", ["", 'voltage = "V"\n'])
@pytest.mark.parametrize(
    ("title", "heading"),
    [
        *(("", name) for name in ("U (?V)", "U x1000", "U (V) * 1e3", "U (ticks)", "U tausendstel", "χιλιοβόλτ")),
        *((f"{title}\n", "U") for title in ("# scale: 1e-3", "# unit: thou", "# all multiplied by 1000")),
    ],
)
def test_the_line_that_a_message_gives_settles_it(read, title, heading, units):
    content = title + column(heading, 1e3 * FRAME)
    line = re.search(r"\[data\] (columns = \[.*?\])", message_of(read, content, "", SETUP + units))[1]
    assert_read(read(content, line, SETUP + units), FRAME)


def test_a_stated_unit_may_have_a_factor(read):
    assert_read(read(column("U (counts)", FRAME / 2.5e-6), 'columns = ["counter", "value (2.5 uV)"]'), FRAME)


def ranged(value):
    return (1e3 * value, "mV") if abs(value) < 0.05 else (value, "V")


def test_units_that_change_from_row_to_row(read):
    assert_read(read(table("Value\tUnit", map(ranged, FRAME))), FRAME)
    assert_read(read(table("", (ranged(value)[::-1] for value in FRAME))), FRAME)
    assert_read(read(table("Re\tunit\tIm\tunit", (ranged(z.real) + ranged(z.imag) for z in COMPLEX))), COMPLEX)
    assert_read(read(column("U (mV)", 1e3 * FRAMES[0]) + column("U (V)", FRAMES[1])), FRAMES[:2])
    with pytest.raises(cem.InputError, match=r'line 9 "\?V" has no unit'):
        read(table("Value\tUnit", ((v, "?V") if k == 7 else ranged(v) for k, v in enumerate(FRAME))))


def test_a_unit_in_a_number_format_or_an_attribute(read, tmp_path):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row, (number, unit) in enumerate(map(ranged, FRAME), start=1):
        book.active.cell(row, 1, number).number_format = f'0.000" {unit}"'
    book.save(buffer)
    assert_read(read(buffer.getvalue()), FRAME)
    # h5py cannot be loaded beside DOLFINx.
    script = f"""import h5py
for name, more in ("plain", {{}}), ("scaled", {{"scale_factor": 0.5}}):
    with h5py.File(name, "w") as file:
        file["run/v"], file["run/t"] = {(1e3 * FRAMES).tolist()}, [0, 1, 2, 3]
        file["run/v"].attrs.update(units="millivolt", **more)
        file["run/t"].attrs["units"] = b"hours since 2031-05-06"
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_read(recording := read((tmp_path / "plain").read_bytes()), FRAMES)
    assert recording.times == pytest.approx(3600 * np.arange(4))
    assert "scale_factor" in read((tmp_path / "scaled").read_bytes()).warnings[0]


@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize(
    ("names", "sign"),
    [("Re(U)/V -Im(U)/V", -1), ("U' -U''", -1), ("U' U''", 1), ("real neg_imag", -1), ("X −Y", -1), ("U-re U-im", 1)],
)
def test_the_minus_of_an_imaginary_part(read, names, sign, separator):
    assert_read(
        read(table(names.replace(" ", separator), ((z.real, sign * z.imag) for z in COMPLEX), separator)), COMPLEX
    )


def test_the_minus_of_a_phase_and_one_that_may_be_lost(read):
    rows = [(abs(z), -np.angle(z, deg=True)) for z in COMPLEX]
    assert_read(read(table("|U|\t-Phase (°)", rows)), COMPLEX)
    for name in ("?Phase (°)", "Phase lag (°)", "Phase (-deg)"):
        assert '"-phase"' in message_of(read, table(f"|U|\t{name}", rows))
        assert_read(read(table(f"|U|\t{name}", rows), 'columns = ["magnitude", "-phase (deg)"]'), COMPLEX)


@pytest.mark.parametrize(
    ("heading", "times", "step"),
    [
        ("time", [f"{13 + k}.03.2031 10:0{k}:00" for k in range(4)], 86460),
        ("time", [f"3/{13 + k}/2031 10:0{k} AM" for k in range(4)], 86460),
        ("Date", ["2031-02-27", "2031-02-28", "2031-03-01", "2031-03-02"], 86400),
        ("time", [f"2031-03-30T{t}:00" for t in ("01:59:58+01", "01:59:59+01", "03:00:00+02", "03:00:01+02")], 1),
        ("time", ["03/04/31 23:59:58", "03/04/31 23:59:59", "04/04/31 00:00:00", "04/04/31 00:00:01"], 1),
        ("timestamp", [20310304100058, 20310304100059, 20310304100100, 20310304100101], 1),
        ("Time", 46085.5 + np.arange(4) / 1440, 60),
        *((name, np.arange(4) / 2, 1800) for name in ("time_h", "Time (hr)", "hours", "t/h")),
        ("Time (days)", np.arange(4) / 2, 43200),
        ("Relative time", np.arange(4) / 2, 0.5),
    ],
)
def test_times_in_any_form(read, heading, times, step):
    assert_read(recording := read(timed(heading, times)), FRAMES)
    assert recording.times == pytest.approx(step * np.arange(4), rel=1e-3)


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", [f"0{1 + k}/03/2031 10:00:00" for k in range(4)]),
        ("time", [f"{13 + k}. März 2031 10:0{k}:00" for k in range(4)]),
        ("time", ["10:00", "10:05", "10:10", "10:15"]),
        ("time", ["02:59:58", "02:59:59", "02:00:00", "02:00:01"]),
        ("time", 46085 + np.arange(4) / 24),
        *((name, np.arange(4) / 2) for name in ("Time (weeks)", "Czas (godz)", "t (10 ms)", "Zeit (Std.)")),
    ],
)
def test_times_in_doubt_are_told_until_the_setup_gives_the_rate(read, heading, times):
    assert "[data] frame_rate" in read(timed(heading, times)).warnings[0]
    assert_read(read(timed(heading, times), "frame_rate = 2"), FRAMES)


EXPORTS = {
    "numpy": np.array2string(MATRIX, max_line_width=35),
    "numpy vector": repr(FRAME),
    "numpy scalars": str(list(FRAME)),
    "matlab": "V =\n\n   1.0e-03 *\n\n"
    + table("  Columns 1 through 3\n", 1e3 * MATRIX[:, :3], "   ")
    + table("\n  Columns 4 through 5\n", 1e3 * MATRIX[:, 3:], "   "),
    "r table": table('"V1" "V2" "V3" "V4" "V5"', ([f'"{k + 1}"', *row] for k, row in enumerate(MATRIX)), " "),
    "r vector": table("", ([f"[{k + 1}]", *FRAME[k : k + 7]] for k in range(0, 40, 7)), " "),
    "fortran": "".join("".join(f"{v:9.6f}" for v in row) + "\n" for row in MATRIX),
    "scpi": ",".join(f"{v:+.6E}VDC" for v in FRAME) + "\n",
    "prefixes": "".join(f"{1e3 * v:.3f}m\n" for v in FRAME),
    "electrode names": table(
        "A,B,M,N,U", ([*(f"E{k}" for k in e), v] for e, v in zip(ELECTRODES, FRAME, strict=True)), ","
    ),
    "unified": table(f"8\n# x y\n{RING}40\n# a b m n u", ([*e, v] for e, v in zip(ELECTRODES, FRAME, strict=True)))
    + "0\n",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_what_programs_print(read, name):
    assert_read(read(EXPORTS[name]), FRAME)


def test_pairs_of_numbers(read):
    assert_read(read("".join(f"({z.real:.7f},{z.imag:.7f})\n" for z in COMPLEX)), COMPLEX)
    message = message_of(read, table("", ((z.real, abs(z.imag)) for z in COMPLEX)))
    assert re.search(r"columns = \[.*?\]", message)[0] == 'columns = ["real", "imaginary"]'


def test_a_refusal_names_the_cell_or_all_the_columns(read):
    assert '"U:0.5:ok"' in message_of(read, "U:0.5:ok\n" * 40)
    assert '["value", "ignore", "ignore"]' in message_of(read, table("U\tgain\tnplc", ((v, 10, 2.5) for v in FRAME)))


@pytest.mark.parametrize(
    ("names", "hertz"),
    [
        ("at_2,5kHz at_1e4Hz at_0p5MHz at_2k5Hz a_1.5e+3_Hz", [2500, 1e4, 5e5, 2500, 1500]),
        ("tank_3_1kHz tank_3_10kHz", [1e3, 1e4]),
        ("01_1kHz 2031-05-16_5kHz", [1e3, 5e3]),
        *((f"at_20kHz {name}", None) for name in ("at_2_5kHz", "1,000Hz", "10_000Hz", "1.2.5kHz", "5mHz", "1Hz_2Hz")),
    ],
)
def test_frequencies_in_names(names, hertz):
    paths = [Path(f"{name}.csv") for name in names.split()]
    if hertz:
        assert named_frequencies(paths) == hertz
    else:
        with pytest.raises(cem.InputError, match=f"{paths[1]}.*--frequencies"):
            named_frequencies(paths)


def setup_with(folder, content, old, new):
    (folder / "named.csv").write_text(content)
    (folder / "tank.toml").write_text(SETUP.replace(old, new))
    return cem.read_setup(folder / "tank.toml")


def protocol_of(folder, heading, rows):
    return setup_with(folder, table(heading, rows, ","), 'patterns = "adjacent"', 'pairs = "named.csv"').protocol()


def test_no_row_of_electrodes_is_taken_for_headings(tmp_path, caplog):
    pairs = [(k + 1, (k + 1) % 8 + 1) for k in range(8)]
    expected = 2e-3 * (np.eye(8) - np.roll(np.eye(8), 1, axis=1))
    for heading, order in (("", 1), ("0,1", 1), ("source,sink", 1), ("sink,source", -1), ("I-,I+", -1), ("e1,e2", 1)):
        assert protocol_of(tmp_path, heading, (pair[::order] for pair in pairs)).patterns == pytest.approx(expected)
    assert protocol_of(tmp_path, ",0,1", ((k, *pair) for k, pair in enumerate(pairs))).patterns == pytest.approx(
        expected
    )
    for heading in ("", "0,1,2,3"):
        assert protocol_of(tmp_path, heading, ELECTRODES).measurements.any(axis=-1).sum() == 40
    turned = protocol_of(tmp_path, "sink,source,meas+,meas-", ((b, a, m, n) for a, b, m, n in ELECTRODES))
    assert turned.patterns == pytest.approx(expected) and not caplog.records
    protocol_of(tmp_path, "nielu,lähde", pairs)
    assert '"nielu" and "lähde" are not understood' in caplog.text


def test_no_corner_of_an_outline_is_lost(tmp_path):
    from cem_fenicsx.io.setup.named_files import read_outline

    def outline(*lines):
        return read_outline("named.csv", setup_with(tmp_path, "\n".join(lines) + "\n", "", ""))

    angles = np.pi * np.arange(24) / 12
    unit, wide = ([f"{r * np.sin(a):.3f},{r * np.cos(a):.3f}" for a in angles] for r in (1, 14))
    for lines in (unit, ["0,1", *wide], ["Outline of tank 3", "x,y", *wide], ["# 1.5,2.5", *wide], ["Tank 3", *wide]):
        assert len(outline(*lines)) == 24
    for spoilt in ("about 14.50,0.00", "14.5O,0.00", "x=14.5,y=0", "14.50;0.00"):
        for lines in (["x,y", spoilt, *wide], [spoilt, *wide], [*wide, spoilt]):
            with pytest.raises(cem.InputError, match=r"line \d"):
                outline(*lines)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_longer_than_a_block_and_than_its_sample(read, monkeypatch, encoding):
    monkeypatch.setattr("cem_fenicsx.io.text._BLOCK", 1000)
    monkeypatch.setattr("cem_fenicsx.io.data.tables.cells._SAMPLE_ROWS", 20)
    frames = np.round(1e6 * FRAME * np.linspace(1, 2, 600)[:, None])
    # Late rows need double precision, and then complex numbers.
    frames[400:] += 0.1
    rows = [[f"10:{k // 60:02}:{k % 60:02}", *frame] for k, frame in enumerate(frames)]
    rows[300], rows[500][1] = rows[300][:5], f"{frames[500, 0]}+1j"
    content = table("# unit: µV", rows).replace("\n", "\r\n")[:-7]
    recording = read(content.encode(encoding), 'complex_part = "real"')
    assert list(recording.problems) == [300] and "line 302" in recording.problems[300]
    frames[300], frames[-1, -1] = np.nan, np.nan
    np.testing.assert_allclose(recording.frames.reshape(600, -1), 1e-6 * frames, rtol=1e-14)
    assert recording.times == pytest.approx(np.arange(600)) and "cut short" in recording.warnings[0]


def test_a_stream_is_what_read_data_loads(read, tmp_path):
    recording = read(timed("t (ms)", [0, 20, 40, 60]).replace("V7", "V7 (ticks)").replace("V8", "V8 (V)"))
    stream = open_stream(tmp_path / "run.txt", cem.read_setup(tmp_path / "tank.toml"))
    assert (stream.maker, stream.frame_rate, stream.warnings) == (recording.reading, 50, recording.warnings)
    assert "ticks" in stream.warnings[0] and np.array_equal(stream.values(np.array([3, 1])), recording.frames[[3, 1]])


@pytest.mark.parametrize("form", ["{}\n", "{},"])
def test_half_a_frame_is_read_once_the_setup_says_so(read, form):
    first = np.array([(m, n, a, b) not in ELECTRODES[:k] for k, (a, b, m, n) in enumerate(ELECTRODES)])
    content = "".join(map(form.format, FRAME[first])).rstrip(",") + "\n"
    assert "[data] half_frames = true" in message_of(read, content)
    half = read(content, "half_frames = true").frames.ravel()
    assert first.sum() == 20 and half == pytest.approx(np.where(first, FRAME, np.nan), nan_ok=True)
    assert_read(read(table("", MATRIX), "half_frames = true"), FRAME)


def test_rings_that_are_measured_one_after_another(read):
    setup = SETUP.replace('"disc"', '"cylinder"\nheight = 0.2').replace("count = 8", "count = 16\nheight = 0.01")
    setup = setup.replace("[protocol]", "ring_heights = [0.05, 0.15]\n[protocol]")
    content = table("", FRAMES[:2].reshape(16, 5))
    assert "[protocol] separate_rings = true" in message_of(read, content, "", setup)
    recording = read(content, "", setup.replace("[protocol]", "[protocol]\nseparate_rings = true"))
    assert_read(recording, FRAMES[:2].ravel())
    drives, senses = recording.protocol.patterns.repeat(5, axis=0), recording.protocol.measurements.reshape(80, 16)
    found = np.column_stack([pick(rows, axis=1) for rows in (drives, senses) for pick in (np.argmax, np.argmin)]) + 1
    assert np.array_equal(found, np.vstack([ELECTRODES, np.add(ELECTRODES, 8)]))
    assert "several rings" in message_of(
        read, content, "", SETUP.replace("[protocol]", "[protocol]\nseparate_rings = true")
    )


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("marker", ["END", "frame 7", "-----", "fertig"])
@pytest.mark.parametrize(("stamp", "separator"), [("{t:.2f}", ","), ("{t:.2f}", " "), ("10:00:{t:05.2f},{k}", ",")])
def test_a_log_with_a_stamp_before_each_line_and_marker(read, stamp, separator, marker, width):
    sent = [line for frame in FRAMES for line in (*table("", frame.reshape(-1, width), separator).splitlines(), marker)]
    recording = read("".join(f"{stamp.format(t=0.35 * k, k=k)}{separator}{line}\n" for k, line in enumerate(sent[3:])))
    assert list(recording.problems) == [0] and not recording.warnings
    assert recording.frames[1:].reshape(3, -1) == pytest.approx(FRAMES[1:])
    assert np.diff(recording.times[1:]) == pytest.approx(len(sent) / 4 * 0.35)


def test_a_stream_with_a_stamp_before_each_line_and_marker(tmp_path):
    (tmp_path / "tank.toml").write_text(SETUP)
    stream = LineFrames(cem.read_setup(tmp_path / "tank.toml"))
    sent = [line for frame in FRAMES for line in (*table("", frame.reshape(8, 5), ",").splitlines(), "END")]
    texts = filter(None, (stream.group(f"{0.35 * k:.2f},{line}") for k, line in enumerate(sent[3:])))
    first, *whole = stream.read(list(texts))
    assert first.problem and np.array([each.values.ravel() for each in whole]) == pytest.approx(FRAMES[1:])


def test_a_stamped_error_is_no_marker(read):
    rows = [[k / 4, *frame] for k, frame in enumerate(FRAMES)]
    rows[2][1:] = ["OVERFLOW"]
    assert list(read(table("", rows), 'columns = ["time", "value"]').problems) == [2]


@pytest.mark.parametrize("settings", [{"Gain_V0": 10, "Gain_V1": 0}, {"gain_mV": 20, "Vref": 2.5, "V_bias": -1.5}])
def test_the_settings_in_a_mat_file_are_no_units(read, settings):
    scipy.io.savemat(buffer := io.BytesIO(), {"U": FRAME, "Settings": settings})
    assert_read(read(buffer.getvalue()), FRAME)


def test_positions_in_feet_are_not_taken_for_metres(tmp_path):
    old, new = "count = 8\nwidth = 0.02", 'width = 0\ncentres = "named.csv"'
    with pytest.raises(cem.InputError, match='length = "ft"'):
        setup_with(tmp_path, "x/feet y/feet\n" + RING, old, new)
