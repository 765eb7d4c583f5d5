"""Every cell of a table has a role: a file gives the frames that were written into it, or a refusal that says why."""

import re
from collections import Counter

import numpy as np
import pytest
from lab_files import AMPERES, ELECTRODES, SETUP, lab_file

import cem_fenicsx as cem
from cem_fenicsx.io.data import write_data

_NUMBERS = np.random.default_rng(1)
FRAMES = np.round(_NUMBERS.uniform(0.01, 0.1, 40) * _NUMBERS.choice([-1, 1], 40) * _NUMBERS.normal(1, 0.03, (4, 40)), 6)
FRAME = FRAMES[0]


@pytest.fixture
def read(tmp_path):
    def read(content, lines='complex_part = "real"', setup=SETUP):
        (tmp_path / "tank.toml").write_text(f"{setup}[data]\n{lines}\n")
        (tmp_path / "run.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return cem.read_data(tmp_path / "run.txt", cem.read_setup(tmp_path / "tank.toml"))

    return read


def flat(recording):
    return recording.frames.reshape(len(recording.frames), -1)


def joined(values, delimiter=","):
    return delimiter.join(f"{value:.6f}" for value in values)


def text(*lines):
    return "".join(f"{line}\n" for line in lines)


def column(heading, cells):
    """The first frame, a value a line, where `cells` formats the value v, its size s and its phase in degrees p."""
    return text(
        *[heading] * bool(heading),
        *(
            cells.format(
                k=k, v=v, mv=1e3 * v, ohm=v / AMPERES, q=0.05 * v, s=abs(v), p=180 * (v < 0), r=np.pi * (v < 0)
            )
            for k, v in enumerate(FRAME)
        ),
    )


def series(form, heading=""):
    rows = (form.format(k=k, t=k / 4, v=joined(v), w=joined(v, " "), q=joined(v / 20)) for k, v in enumerate(FRAMES))
    return text(*[heading] * bool(heading), *rows)


def matrix(frame):
    return [joined(row, " ") for row in frame.reshape(8, 5)]


def test_any_mixture_of_forms_gives_the_frames_or_a_refusal(read):
    outcomes = Counter()
    for seed in range(400):
        file = lab_file(seed)
        cut = "cut" in file.forms
        try:
            recording = read(file.content)
        except cem.InputError:
            outcomes[cut, "refused"] += 1
            continue
        outcomes[cut, "read"] += 1
        known = np.isfinite(recording.frames)
        assert recording.frames.shape == file.frames.shape, (seed, file.forms)
        # A cut that leaves four digits of a number cannot be seen.
        assert recording.frames[known] == pytest.approx(file.frames[known], rel=2e-3), (seed, file.forms)
        assert known.all() != bool(recording.warnings or recording.problems) or (cut and known.all()), seed
        assert cut or known.all(), (seed, file.forms)
        if file.times is not None and not cut:
            assert recording.times == pytest.approx(file.times), (seed, file.forms)
    assert outcomes[False, "refused"] < 0.02 * outcomes[False, "read"] and outcomes[True, "read"] > 10


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        *[
            (unit, "{mv:.3f}")
            for unit in ("Voltage mV", "U/mV", "U (MV)", "millivolts", "U\n[mV]", "# 40 values in mV")
        ],
        *[(unit, "{ohm:.4f}") for unit in ("Z (Ohm)", "Resistance", "# values in Ω")],
        *[
            (title, "{v}")
            for title in ("Range (mV): 500", "Temperature: 21", "# noise 3 uV", "Tank A", "f", "Var1", "r1")
        ],
        *[(names, "{v},{q}") for names in ("I,Q", "Vreal,Vimag", "X (V),Y (V)", "U,std", "mean,sigma")],
        ("", "{mv:.3f} mV"),
        ("", "{mv:.3f},mV"),
        ("", "ch{k}: {v}"),
        ("", "{v:.6f} {q:+.6f} i"),
        (",0", "{k},{v}"),
        ("|U|,∠U", "{s},{p}"),
        ("R,Theta", "{s},{r}"),
        ("U (V),I (mA)", "{mv},2000"),
        ("Frequency (Hz),U,T (°C)", "1000,{v},21.5"),
    ],
)
def test_a_column_of_values_among_others(read, heading, cells):
    assert flat(read(column(heading, cells))) == pytest.approx(FRAME[None])


@pytest.mark.parametrize(
    ("form", "timed"),
    [
        ("frame : {v},", False),
        ("b'{v}\\r\\n'", False),
        ("$EIT,{k},{v}*5A", False),
        ("{k} {v}", False),
        ("\x02{v}\x03\0\0", False),
        ("re: {v}\nim: {q}", False),
        ("{k}\n{v}", False),
        ("{t},{v}", True),
        ("t={t},{v}", True),
        ('{{"t": {t}, "values": [{v}]}}', True),
        ("2031-05-06 10:00:{t:06.3f} - INFO - {w}", True),
        ("frame {k} (t = {t} s): {v}", True),
    ],
)
def test_what_is_printed_round_each_frame(read, form, timed):
    recording = read(series(form))
    assert flat(recording) == pytest.approx(FRAMES) and not recording.warnings
    assert recording.frame_rate == (pytest.approx(4) if timed else None)


def test_a_stated_rate_overrides_the_times_which_may_pass_midnight(read):
    clocks = ("23:59:59.0", "23:59:59.5", "00:00:00.0", "00:00:00.5")
    content = text(*(f"[{clock}] {joined(frame)}" for clock, frame in zip(clocks, FRAMES, strict=True)))
    assert read(content).times == pytest.approx([0, 0.5, 1, 1.5])
    assert read(content, "frame_rate = 10").times == pytest.approx([0, 0.1, 0.2, 0.3])


def test_a_counter_or_a_clock_never_makes_up_for_a_lost_value(read):
    headings = "time," + ",".join(f"V{k}" for k in range(40))
    recording = read(text(headings, *(f"{k / 4},{joined(frame[:-1])}," for k, frame in enumerate(FRAMES))))
    assert flat(recording)[:, :-1] == pytest.approx(FRAMES[:, :-1]) and np.isnan(flat(recording)[:, -1]).all()
    for first in ("{k}", "{t}", "D{t}"):
        rows = (first.format(k=k, t=k / 4) + f",{joined(row[1:])}" for k, row in enumerate(FRAME.reshape(8, 5)))
        with pytest.raises(cem.InputError, match=r"8 × 4 values.*column 1"):
            read(text(*rows))


def test_markers_part_frames_and_a_short_one_is_reported(read):
    recording = read(text(*matrix(FRAMES[0])[3:], "f", *matrix(FRAMES[1]), "f", *matrix(FRAMES[2]), "f", "0.01 0.0"))
    assert list(recording.problems) == [0, 3] and flat(recording)[1:3] == pytest.approx(FRAMES[1:3])
    with pytest.raises(cem.InputError, match=r'"f" above line 7 lies within a frame'):
        read(text(*matrix(FRAMES[0])[3:], "f", *matrix(FRAMES[1])[:3]))


def test_sections_of_real_and_imaginary_parts(read):
    content = text("Real part", *matrix(FRAME), "Imaginary part", *matrix(FRAMES[1]))
    assert flat(read(content, 'complex_part = "imaginary"')) == pytest.approx(FRAMES[1:2])
    assert flat(read(content, "")) == pytest.approx(FRAME + 1j * FRAMES[1:2])


@pytest.mark.parametrize(("kept", "lost"), [(slice(None, -5), (3, 39)), (slice(4, None), (0, 0))])
def test_a_number_cut_short_is_left_out_with_a_warning(read, kept, lost):
    recording = read(series("{v}")[kept])
    assert np.argwhere(np.isnan(flat(recording))).tolist() == [list(lost)] and "cut short" in recording.warnings[0]


@pytest.mark.parametrize("separator", ["\t", ","])
def test_labview_segments(read, separator):
    lines = ["LabVIEW Measurement|", f"Separator|{'Comma' if separator == ',' else 'Tab'}", "***End_of_Header***|", "|"]
    for k, frame in enumerate(FRAMES):
        lines += ["Channels|1|", "Samples|40|", "Y_Unit_Label|mV|", "Delta_X|0.001|", "***End_of_Header***||"]
        lines += [
            "X_Value|Untitled|Comment",
            *(f"{k / 2 + j / 1e3:.3f}|{1e3 * v:.3f}" for j, v in enumerate(frame)),
            "|",
        ]
    recording = read(text(*lines).replace("|", separator))
    assert flat(recording) == pytest.approx(FRAMES) and recording.frame_rate == pytest.approx(2)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (column("", "{v},{q}"), "column 2"),
        (column("U,gain", "{v},10"), 'column 2 "gain"'),
        (column("mag,phase", "{s},-0.5").replace("-0.5", "{}").format(*np.where(FRAME < 0, -3.1, -1.5)), '"phase"'),
        (text(joined([*FRAME, 77])), "column 41"),
        (text(joined(np.column_stack([FRAME, FRAME / 20]).ravel())), "pair"),
        (text("f,U", *(f"{f},{v}" for f, frame in zip((1000, 2000), FRAMES, strict=False) for v in frame)), '"f"'),
    ],
    ids=["unheaded", "unknown", "phase", "checksum", "alternating", "sweep"],
)
def test_a_refusal_names_the_column_and_its_setup_line_settles_it(read, content, named):
    with pytest.raises(cem.InputError, match=named) as refusal:
        read(content)
    line = re.search(r"\[data\] (columns = \[.*?\]|frequency = \d+)", str(refusal.value))[1]
    recording = read(content, f'{line}\ncomplex_part = "magnitude"')
    assert np.abs(flat(recording)) == pytest.approx(np.abs(FRAME)[None], rel=2e-3)


def test_stated_columns_outweigh_headings_and_repeat(read):
    rows = (f"run,{250 * k}," + ",".join(f"{1e3 * v:.3f},9" for v in frame) for k, frame in enumerate(FRAMES))
    recording = read(text(*rows), 'columns = ["label", "time (ms)", "value (mV)", "error", "..."]')
    assert flat(recording) == pytest.approx(FRAMES) and recording.frame_rate == pytest.approx(4)
    assert flat(read(column("phase,U", "{v},1"), 'columns = ["value", "ignore"]')) == pytest.approx(FRAME[None])
    for line, message in (
        ('["volts"]', "no role"),
        ('["value (kg)"]', "no unit"),
        ('["time", "time", "value"]', "fit"),
    ):
        with pytest.raises(cem.InputError, match=message):
            read(column("", "{k},{v}"), f"columns = {line}")


@pytest.mark.parametrize("heading", ["U (x1000 V)", "U / 10 mV", "U (dBV)"])
def test_a_unit_that_is_not_understood_is_not_passed_over(read, heading):
    with pytest.raises(cem.InputError, match=r"unit in|dB"):
        read(column(heading, "{mv}"))


def test_na_between_spaces_is_a_missing_value_and_no_unit(read):
    frames = flat(read(text(joined(FRAME[:-1], " ") + " NA")))
    assert frames[0, :-1] == pytest.approx(FRAME[:-1]) and np.isnan(frames[0, -1])


def test_the_file_and_the_setup_must_agree_on_the_unit(read):
    with pytest.raises(cem.InputError, match='voltage = "mV"'):
        read(column("# unit: mV", "{mv}"), setup=f'{SETUP}voltage = "uV"\n')


@pytest.mark.parametrize(
    ("heading", "form"), [("frame,A,B,M,N,U", "{k},{e},{v}"), ("", "{k},{e},{v}"), ("", "{e},{v}")]
)
def test_rows_of_four_electrodes_that_come_round_again_are_frames(read, heading, form):
    rows = (
        form.format(k=k + 1, e=",".join(map(str, four)), v=v)
        for k, frame in enumerate(FRAMES)
        for four, v in zip(ELECTRODES, frame, strict=True)
    )
    assert flat(read(text(heading, *rows))) == pytest.approx(FRAMES)


def test_the_reading_tells_each_role(read):
    reading = read(column("t_ms,Re (mV),Im (mV)", "{k},{mv},0")).reading
    assert reading == (
        '1 frame of 40 values: one column, in mV; column 1 "t_ms": time in ms; column 2 "Re (mV)": real part; '
        'column 3 "Im (mV)": imaginary part; complex_part is "real"'
    )


def test_a_file_of_four_electrodes_a_value_is_the_protocol(read, tmp_path):
    order = np.random.default_rng(0).permutation(40)
    np.savetxt(tmp_path / "rows.txt", np.array(ELECTRODES)[order], fmt="%d")
    listed = SETUP.replace('patterns = "adjacent"', 'pairs = "rows.txt"')
    transfer = np.random.default_rng(0).random((8, 8))
    values = read(text(*FRAME)).protocol.measure(transfer).ravel()[order]
    recording = read(text(*values), setup=listed)
    assert recording.frames[0] == pytest.approx(recording.protocol.measure(transfer))
    setup = cem.read_setup(tmp_path / "tank.toml")
    write_data(tmp_path / "again.csv", recording.protocol, recording.frames[0], setup)
    assert np.loadtxt(tmp_path / "again.csv") == pytest.approx(values)


@pytest.mark.parametrize(
    "title",
    [
        "Voltage (mV): 16 x 13",
        "Voltages in mV: 16x13",
        "Voltage: 16 × 13 [mV]",
        "Tank 3 [mV], 208 values",
        "U (mV); 16 electrodes",
        "Voltage (mV): 2031-05-06 10:00",
        "Date: 2031-05-06 unit: mV",
        "Voltages (mV) with offset removed",
        "Voltage (mV) vs time (s)",
        "Voltage (mV) at 10 kHz, range (V): 5",
    ],
)
@pytest.mark.parametrize("mark", ["", "# "])
def test_the_unit_in_a_title_holds_whatever_else_it_tells(read, title, mark):
    for lines in (matrix(1e3 * FRAME), [joined(1e3 * FRAME)], 1e3 * FRAME):
        recording = read(text(mark + title, *lines))
        assert flat(recording) == pytest.approx(FRAME[None]) and not recording.warnings


@pytest.mark.parametrize(
    "title", ["Voltage (mV): 500", "Amplitude,500,mV", "Amplitude (mV);500", "Limits: -5 to 5 (mV)", "U (mV) range 5"]
)
def test_a_unit_that_may_be_a_settings_is_not_used_and_warns_until_the_setup_tells(read, title):
    content = text(title, *map(joined, FRAME.reshape(8, 5)))
    recording = read(content)
    assert flat(recording) == pytest.approx(FRAME[None]) and title in recording.warnings[0]
    for unit, factor in (("V", 1), ("mV", 1e-3)):
        recording = read(content, setup=f'{SETUP}voltage = "{unit}"\n')
        assert flat(recording) == pytest.approx(factor * FRAME[None]) and not recording.warnings


@pytest.mark.parametrize("title", ["Range,500,mV", "Range (mV): 500", "Noise at rest in uV", "Amplitude: 500 mV"])
def test_the_unit_of_a_setting_is_passed_over(read, title):
    recording = read(text(title, *map(joined, FRAME.reshape(8, 5))))
    assert flat(recording) == pytest.approx(FRAME[None]) and not recording.warnings


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " "])
@pytest.mark.parametrize(("headed", "rows"), [(False, 1), (True, 1), (False, 2), (True, 3)])
def test_a_file_that_is_cut_after_a_separator_never_passes_in_silence(read, separator, headed, rows):
    above = [separator.join(f"V{k}" for k in range(40))] * headed + [joined(v, separator) for v in FRAMES[1:rows]]
    for kept in (1, 5, 8, 38, 39):
        try:
            recording = read(text(*above) + joined(FRAME[:kept], separator) + separator)
        except cem.InputError:
            continue
        assert recording.warnings or recording.problems
    assert not read(text(*above) + joined(FRAME, separator)).warnings


def test_what_spreadsheets_make_of_a_table(read):
    days = (f"{45365.5 + k / 4 / 86400:.10f},{joined(frame)}" for k, frame in enumerate(FRAMES))
    assert read(text("Timestamp," + ",".join(f"V{k}" for k in range(40)), *days)).frame_rate == pytest.approx(4, 1e-3)
    # These would also be numbers with a point between thousands and a decimal comma.
    assert flat(read(column("U (mV),No.", "{mv:.3f},{k}"))) == pytest.approx(FRAME[None])
    assert np.isnan(flat(read(column("I (mA),U", "2.0,{v}").replace("2.0", "inf", 1)))[0, 0])
    with pytest.raises(cem.InputError, match='line 2 has "#DIV/0!"'):
        read(column("No.,U", "{k},{v}").replace(str(FRAME[0]), "#DIV/0!"))


def test_no_table_is_written_that_would_be_read_back_in_another_unit(read, tmp_path):
    recording = read(column("", "{mv}"), 'columns = ["value (mV)"]')
    with pytest.raises(cem.InputError, match="npz"):
        write_data(
            tmp_path / "new.csv", recording.protocol, recording.frames[0], cem.read_setup(tmp_path / "tank.toml")
        )
