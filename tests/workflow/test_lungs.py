"""Breaths, regional figures, periods and the heart: of simulated sick lungs, of real ones, and against a peer."""

import csv
import json
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.io.periods import read_periods
from cem_fenicsx.io.setup import builtin_text
from cem_fenicsx.lungs.periods import PeepTrial, TimeSpan, steady_runs
from cem_fenicsx.workflow.monitor.follow import follow
from cem_fenicsx.workflow.monitor.result import tables_of
from changes import lungs, recordings
from changes.lungs import HEART, RATE, changes_of, clock, frames_of, sine, unequal, ventilator


def both(air, **options):
    return changes_of(frames_of(air, air, **options)).summary


def columns(text):
    rows = list(csv.DictReader(text.splitlines()))
    return {key: np.array([float(row[key] or "nan") for row in rows]) for key in rows[0] if key != "name"}


def warned(summary, words):
    return any(words in warning for warning in summary["warnings"])


def test_a_failing_lung_keeps_its_share_and_raises_the_index():
    shares = [0.5, 0.4, 0.3, 0.23, 0.1, 0.0]
    found = [unequal(share) for share in shares]
    assert [regions["shares"]["left"] for regions in found] == pytest.approx(shares, abs=0.025)
    indices = [regions["global_inhomogeneity"] for regions in found]
    assert (np.diff(indices) > 0).all() and 0.35 < indices[0] < 0.55 and indices[-1] > 0.9
    assert found[-1]["delays"]["left"] is None


@pytest.mark.parametrize(
    ("share", "delay", "wave"),
    [(0.5, 1.0, ventilator), (0.5, -1.0, sine), (0.2, 1.0, sine), (0.1, 0.3, ventilator), (0.5, 1.5, ventilator)],
)
def test_a_late_lung_has_its_delay_and_its_share(share, delay, wave):
    regions = unequal(share, delay, wave)
    assert regions["delays"]["left"] - regions["delays"]["right"] == pytest.approx(delay, abs=0.06)
    assert regions["shares"]["left"] == pytest.approx(share, abs=0.03)


def test_one_quick_shallow_lung_is_no_heart_and_a_noisy_heart_is_no_lung():
    time = clock(20)
    summary = changes_of(frames_of(0.5 * sine(time, 1), 0 * time, heart=0.5, heart_rate=2.3)).summary
    assert (summary["breaths_per_minute"], summary["heart_beats_per_minute"]) == pytest.approx((60, 138), rel=0.02)
    summary = both(0 * time, heart=2, noise=0.01)
    assert (summary["breaths"], summary["periods"], summary["apnoeas"]) == (0, [], [])
    assert summary["heart_beats_per_minute"] == pytest.approx(60 * HEART, rel=0.02)


@pytest.mark.parametrize("heart_rate", [0.9, 1.25, 2.1], ids=["slow", "on an overtone", "quick"])
def test_the_heart_is_kept_apart_from_the_breaths(heart_rate):
    air = ventilator(clock(24))
    changes = changes_of(frames_of(air, air, heart_rate=heart_rate))
    assert changes.summary["heart_beats_per_minute"] == pytest.approx(60 * heart_rate, rel=0.02)
    findings = changes._series
    beat = findings.breathing.heart.beat @ findings.basis
    assert findings.places.points[beat.argmin()] == pytest.approx((0.015, 0.045), abs=0.02)
    curves = findings.regional_waveforms()
    assert abs(np.corrcoef(curves["heart"], sine(clock(24), 1 / heart_rate))[0, 1]) > 0.95
    assert np.corrcoef(curves["front"], air)[0, 1] < -0.99


@pytest.mark.parametrize(("wave", "noise"), [(ventilator, 1e-3), (ventilator, 0), (sine, 0)])
def test_the_overtones_of_breaths_are_no_heart(wave, noise):
    assert both(wave(clock(24)), heart=0, noise=noise)["heart_beats_per_minute"] is None


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0, 4), st.floats(17, 21), st.sampled_from([sine, ventilator]))
def test_a_recording_that_is_cut_anywhere_has_no_false_end_of_expiration(start, length, wave):
    summary = both(wave(start + clock(length)))
    resting, depth = summary["end_expiration"], -summary["tidal_change"]
    assert length // 4 - 1 <= summary["breaths"] <= length // 4 + 1 and len(summary["periods"]) == 1
    assert np.ptp(resting["change"]) < 0.05 * depth and abs(resting["change_per_minute"]) < 0.2 * depth


def test_pauses_are_apnoeas_but_shallow_breaths_and_gaps_are_not():
    time = clock(60)
    air, middle = sine(time), (time > 20) & (time < 44)
    summary = both(np.where(middle, 0, air))
    assert summary["apnoeas"] == [pytest.approx([20, 44], abs=0.5)] and warned(summary, "apnoea")
    assert [period["breaths"] for period in summary["periods"]] == [5, 4]
    assert both(np.where((time > 22) & (time < 42), 1, air))["apnoeas"] == [pytest.approx([22, 42], abs=0.6)]
    assert both(air * (time < 40))["apnoeas"] == [pytest.approx([40, 60], abs=0.5)]
    summary = both(np.where(middle, 0.2, 1) * air)
    assert (summary["apnoeas"], [period["breaths"] for period in summary["periods"]]) == ([], [5, 6, 4])
    frames = frames_of(air, air)
    cut = changes_of(frames[~middle], times=time[~middle]).summary
    frames[middle] = np.nan
    for summary in (cut, changes_of(frames).summary):
        assert summary["apnoeas"] == [] and 7 <= summary["breaths"] <= 9 and len(summary["periods"]) == 2
        assert summary["breaths_per_minute"] == pytest.approx(15, rel=0.03)


def test_lungs_that_breathe_in_turn_are_two_periods():
    time = clock(48)
    summary = changes_of(frames_of(ventilator(time) * (time >= 24), ventilator(time) * (time < 24))).summary
    first, second = summary["periods"]
    assert (first["end"], second["start"]) == pytest.approx((24, 24), abs=0.5)
    assert [each["regions"]["shares"]["left"] for each in (first, second)] == pytest.approx([1, 0], abs=0.03)
    assert warned(summary, "The air moves between the periods: the left")


def test_a_doubtful_tidal_image_is_named():
    air = ventilator(clock(24))
    assert warned(changes_of(frames_of(air, -0.3 * air)).summary, "Distrust the tidal image")
    assert warned(changes_of(frames_of(air, 0.1 * air, noise=0.025)).summary, "noisy")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(4, 30), min_size=1, max_size=6), st.integers(0, 4), st.integers(0, 99))
def test_steps_of_any_figure_are_found_and_a_sigh_is_none(lengths, figure, seed):
    scatter = np.array([0.04, 0.03, 0.03, 0.004, 0.004])
    figures = np.random.default_rng(seed).normal(0, scatter, (sum(lengths), 5))
    figures[:, figure] += 20 * scatter[figure] * np.repeat(np.arange(len(lengths)), lengths)
    figures[2, (figure + 1) % 5] += 1
    assert [len(run) for run in steady_runs(figures, 3)] == lengths


def test_collapse_and_overdistension_of_two_places():
    air, peeps = np.array([[2.0, 4], [6, 6], [3, 1]]), np.array([15.0, 10, 5])
    trial = PeepTrial.of(air, np.ones(2), peeps, np.array([1.0, 2, 1]))
    # The compliances are (2, 4), (3, 3) and (3, 1), and the best are 3 and 4.
    assert 7 * trial.overdistension == pytest.approx([1, 0, 0]) and 7 * trial.collapse == pytest.approx([0, 1, 3])
    assert trial.crossing == pytest.approx(12.5)


# A trial of four steps, in which the right lung is overdistended at the first and the left collapses at the last.
PEEPS, DRIVEN = np.array([20, 15, 10, 5]), np.array([12, 10, 10, 14])
RIGHT, LEFT = np.array([0.5, 0.8, 0.95, 1]), np.array([1, 0.9, 0.6, 0.2])


def step_frames(step, time):
    air = DRIVEN[step] / 10 * ventilator(time)
    return frames_of(RIGHT[step] * air + PEEPS[step] / 10, LEFT[step] * air + PEEPS[step] / 10)


def check_trial(summary):
    periods = summary["periods"]
    assert [each["overdistension"] for each in periods] == pytest.approx((1 - RIGHT) / 2, abs=0.03)
    assert [each["collapse"] for each in periods] == pytest.approx((1 - LEFT) / 2, abs=0.03)
    assert [each["regions"]["shares"]["left"] for each in periods] == pytest.approx(LEFT / (LEFT + RIGHT), abs=0.03)
    one_breath = -periods[1]["tidal_change"] / 0.85
    changes = [each["end_expiration_change"] / one_breath for each in periods]
    assert changes == pytest.approx([0, 0.5, 1, 1.5], rel=0.1) and 12 < summary["peep_trial"]["crossing"] < 15


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The model takes longer than all else, and other tests make it through the command.
    made = "cem_fenicsx.workflow.monitor.from_files.imaging_of"
    model = recordings.chest_imaging("chest-16", lungs.PROTOCOL)
    monkeypatch.setattr(made, lambda *_, **__: model)
    monkeypatch.setattr("cem_fenicsx.io.setup.Setup.build_body", lambda *_: None)
    Path("chest.toml").write_text(builtin_text("chest-16").replace("[protocol]", '[protocol]\norder = "rotating"'))


def save(name, frames):
    np.savez(name, data=frames.reshape(len(frames), -1), t=np.arange(len(frames)) / RATE)


def test_a_trial_in_one_recording(here, capsys):
    time = clock(80)
    frames = step_frames((time // 20).astype(int), time)
    found = changes_of(frames).summary["periods"]
    assert [period["start"] for period in found] == pytest.approx([0, 20, 40, 60], abs=1)
    save("trial.npz", frames)
    rows = [f"</script>{k};{20 * k},5;{20 * k + 20};{PEEPS[k]};{DRIVEN[k]};ok" for k in range(4)]
    Path("steps.csv").write_text("\n".join(["Name;Start (s);End (s);PEEP;Driving pressure;Note", *rows]))
    Path("chest.toml").write_text(Path("chest.toml").read_text() + "\n[solver]\niterations = 3\n")
    words = ["monitor", "trial.npz", "--setup", "chest.toml", "--out", "out", "--periods"]
    assert main([*words, "steps.csv"]) == 0
    summary = json.loads(Path("out/trial/summary.json").read_text())
    check_trial(summary)
    log = capsys.readouterr().err
    assert all(warned(summary, each) and each in log for each in ("does not use [solver] iterations", '"note"'))
    assert "</script>0" not in Path("out/trial/report.html").read_text()

    breaths, periods, curves = (
        columns(Path(f"out/trial/{name}.csv").read_text()) for name in ("breaths", "periods", "waveforms")
    )
    assert breaths["period"].tolist() == np.repeat([1, 2, 3, 4], 5).tolist()
    assert breaths["end_of_inspiration"] == pytest.approx(4 / 3 + 4 * np.arange(20), abs=0.2)
    assert breaths["left"][2::5] == pytest.approx(periods["left"], abs=0.01)
    assert periods["collapse"] == pytest.approx([period["collapse"] for period in summary["periods"]])
    with np.load("out/trial/changes.npz") as stored:
        assert curves["body"] == pytest.approx(stored["waveform"], abs=1e-7) and curves["frame"][0] == 1
        left = np.where(stored["lungs"], np.maximum(-stored["period_tidal"], 0), 0)
        assert left[..., 32:].sum(axis=(1, 2)) / left.sum(axis=(1, 2)) == pytest.approx(periods["left"], abs=1e-5)

    assert main([*words, "out/trial/periods.csv", "--overwrite"]) == 2 and "would replace" in capsys.readouterr().err
    Path("late.csv").write_text("start,end\n100,120\n")
    assert main([*words, "late.csv", "--overwrite"]) == 2 and "recording ends at 79.95 s" in capsys.readouterr().err
    Path("other.csv").write_text("start,end\n10,20\n")
    assert main([*words, "other.csv", "--resume"]) == 2 and main([*words, "steps.csv", "--resume"]) == 0


def test_a_trial_in_several_recordings(here, capsys):
    names = [f"peep{peep}.npz" for peep in PEEPS]
    for step, name in enumerate(names):
        save(name, step_frames(step, clock(16) + step))
    Path("steps.csv").write_text("peep,driving_pressure\n" + "".join(map("{},{}\n".format, PEEPS, DRIVEN)))
    words = ["--setup", "chest.toml", "--out", "out", "--compare"]
    assert main(["monitor", *names, *words, "--periods", "steps.csv"]) == 0
    summary = json.loads(Path("out/comparison/summary.json").read_text())
    check_trial(summary)
    assert [period["name"] for period in summary["periods"]] == ["peep20", "peep15", "peep10", "peep5"]
    assert summary["warnings"] == [] and summary["end_expiration"]["change_per_minute"] is None
    assert main(["monitor", names[0], *words]) == 2 and "two or more" in capsys.readouterr().err
    assert main(["monitor", *names[:2], *words, "--periods", "steps.csv", "--overwrite"]) == 2
    assert "4 periods for 2 recordings" in capsys.readouterr().err

    # Another belt has other gains, which leave the breaths' figures alone but spoil the level.
    gains = np.random.default_rng(0).lognormal(0, 0.2, lungs.PROTOCOL.shape)
    save(names[3], gains * step_frames(3, clock(16)))
    assert main(["monitor", names[0], names[3], *words, "--overwrite"]) == 0
    summary = json.loads(Path("out/comparison/summary.json").read_text())
    assert summary["periods"][1]["regions"]["shares"]["left"] == pytest.approx(1 / 6, abs=0.03)
    assert warned(summary, "The level of peep5 differs")


@pytest.mark.mpi
def test_periods_from_python(tmp_path):
    body = cem.disc(0.1, electrodes=16, electrode_width=0.015, mesh_size=0.02)
    model = cem.ForwardModel(body, lungs.PROTOCOL)
    inflated = fem.Function(model.conductivity_space)
    inflated.interpolate(lambda x: 1 - 0.2 * (np.hypot(np.abs(x[0]) - 0.05, x[1] / 1.5) < 0.035))
    rest = model.solve(1.0)
    frames = rest + sine(clock(26) + 3)[:, None, None] * (model.solve(inflated) - rest)
    rows = [{"start": 0, "end": 13, "name": "first"}, {"start": 13, "end": 14, "peep": 5}, {"start": 14, "end": 99}]
    summary = cem.monitor(model, frames, frame_rate=RATE, periods=rows).summary
    assert [(each["name"], each["breaths"]) for each in summary["periods"]] == [("first", 3), (None, 0), (None, 3)]
    assert all(warned(summary, words) for words in ("Period 2 is without", "Period 3 is cut short", "two or more"))
    path = MPI.COMM_WORLD.bcast(tmp_path / "periods.csv")
    if MPI.COMM_WORLD.rank == 0:
        path.write_text("start,end\n0,13\n")
    assert cem.monitor(model, frames, frame_rate=RATE, periods=path).summary["periods"][0]["breaths"] == 3
    with pytest.raises(cem.InputError, match="frame rate"):
        cem.monitor(model, frames, periods=rows)


@pytest.mark.parametrize(
    "text",
    [
        "start,end,name\n1.5,90,a b\n",
        "\ufeffPig 3\r\n\r\nName;Start [s];End [s];;\r\na b;1,5;90;;\r\n;;;;\r\n",
        '# start end name\n1.5   90  "a b"\n',
        "START\tEND (min)\tNAME\n0:01.5\t1.5\ta b",
        "Label,Start time (ms),Stop (h:mm:ss)\na b,1500,0:01:30\n",
        "PEEP from 20 to 5\nThe start and end of each\nstart,end,label\n1.5,90,a b\n",
        "from_s;to [mm:ss];name\n1,5;1:30;a b\n# checked\n",
        "name,start,end (h:mm)\na b,1.5 s,0:01:30\n",
    ],
)
def test_tables_of_periods_as_people_write_them(text, tmp_path):
    (tmp_path / "periods.csv").write_text(text, encoding="utf-8")
    table = read_periods(tmp_path / "periods.csv")
    assert (table.spans, table.warnings) == ((TimeSpan(1.5, 90, "a b"),), ())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4\n", "no table of periods"),
        ("start,end\n", "no period"),
        ("start,length\n1,2\n", 'none of its headings .* means "end"'),
        ("start,end\n1,\n", "line 2 lacks its start or its end"),
        ("start (ms)\tend (ms)\n1,500\t90,000\n", "decimals or thousands"),
        ("start (mm:ss),end (mm:ss)\n00:00:00,01:30:00\n", "does not have the form"),
        ("start,end\n5,2\n", "not after its start"),
        ("start,end\n1,5,2,5\n", "more cells"),
        ("start,end\n1,soon\n", 'end is "soon"'),
        ("start (frames),end\n1,2\n", "unit"),
        ("start,end,peep,driving_pressure\n1,2,5,0\n", "driving pressure is 0"),
        ("start,end,peep,driving_pressure\n1,2,5,9\n2,3,4,\n", "only some"),
    ],
)
def test_a_bad_table_of_periods_is_refused(text, cause, tmp_path):
    (tmp_path / "periods.csv").write_text(text)
    with pytest.raises(cem.InputError, match=cause):
        read_periods(tmp_path / "periods.csv")


def test_no_row_of_periods_is_lost_or_invented_in_silence(tmp_path):
    rows = "#1,0:01,0:02", "#2,0:02,1:00", "#old,0:03,0:04", "Total,0:03,1:02"
    (tmp_path / "periods.csv").write_text("\n".join(["name,start (h:mm),end (h)", *rows]))
    table = read_periods(tmp_path / "periods.csv")
    assert table.spans == (TimeSpan(60, 120, "#1"), TimeSpan(120, 3600, "#2"))
    assert [row in warning for row, warning in zip(rows[2:], table.warnings, strict=True)] == [True, True]


def test_the_periods_of_a_comparison_need_only_names(tmp_path):
    (tmp_path / "periods.csv").write_text("name,remark\nsupine,calm\n")
    assert [span.name for span in read_periods(tmp_path / "periods.csv", timed=False).spans] == ["supine"]


def test_the_steps_of_a_real_trial(shared):
    summary = recordings.chest(shared / "data", "goe_mf2/p1130107.get").summary
    periods = summary["periods"]
    starts, levels = (np.array([period[key] for period in periods]) for key in ("start", "end_expiration"))
    assert starts[-5:] == pytest.approx(lungs.STEPS_DOWN, abs=0.7) and summary["breaths"] == 74
    top = levels.argmin()
    assert (np.diff(levels[: top + 1]) < 0).all() and (np.diff(levels[top:]) > 0).all()
    assert periods[0]["regions"]["shares"]["front"] > 0.8 and periods[top]["regions"]["shares"]["front"] < 0.5


@pytest.mark.parametrize(("first", "last", "count"), [(0, 390, 18), (32, 182, 7), (780, 897, 5)])
def test_parts_of_a_real_trial(shared, first, last, count):
    whole = open_stream(shared / "data/goe_mf2/p1130107.get", cem.read_setup("chest-16"))
    part = replace(whole, count=last - first, values=lambda indices: whole.values(first + indices))
    summary = follow(recordings.chest_imaging("chest-16", whole.protocol), part, None).summary
    assert summary["breaths"] == count and summary["breaths_per_minute"] == pytest.approx(42, rel=0.02)
    assert first == 0 or abs(summary["end_expiration"]["change_per_minute"]) < 0.015


def test_a_real_heart_has_the_rate_of_its_ecg(shared):
    summary = recordings.chest(shared / "data", "montreal/montreal_data_1995.mat", "zc_breathhold", 7).summary
    assert summary["heart_beats_per_minute"] == pytest.approx(60 * 1.40, rel=0.02)


def test_both_real_held_breaths_are_apnoeas(shared):
    summary = recordings.chest(shared / "data", "swisstom/landquart_data_2014.mat").summary
    assert np.array(summary["apnoeas"]) == pytest.approx(np.array([[104, 167], [182, 277]]) / 5.626, abs=1.5)


def peer_data(changes, pixels=False):
    """The waveform, or every eighth row and column of the images, as impedances in eitprocessing's classes."""
    from eitprocessing.datahandling.continuousdata import ContinuousData
    from eitprocessing.datahandling.eitdata import EITData

    common = {"label": "raw", "time": changes.time, "sample_frequency": changes.summary["frame_rate"]}
    if not pixels:
        return ContinuousData(name="", unit="", category="impedance", values=-changes.waveform, **common)
    images = -changes.change[:, 4::8, 4::8].astype(float)
    return EITData(path="", nframes=len(images), vendor="simulated", pixel_impedance=images, **common)


@pytest.mark.parametrize("file", [None, "goe_mf2/CHB_pig06-ref.get", "goe_mf2/vivo150905_t1_001.get"])
def test_breaths_agree_with_eitprocessing(file, request):
    pytest.importorskip("eitprocessing")
    from eitprocessing.features.breath_detection import BreathDetection
    from eitprocessing.parameters.eeli import EELI
    from eitprocessing.parameters.tidal_impedance_variation import TIV

    if file:
        changes = recordings.chest(request.getfixturevalue("shared") / "data", file, None, 44 if "CHB" in file else 13)
    else:
        time = clock(40) + 2.5
        air = (1 + 0.2 * np.cos(time // 4)) * sine(time) + time / 100
        changes = changes_of(frames_of(air, air, heart=0))
    own, waveform = columns(tables_of(changes._series)["breaths.csv"]), peer_data(changes)
    peaks = np.array([breath.middle_time for breath in BreathDetection().find_breaths(waveform).values])
    same = np.abs(own["end_of_inspiration"][:, None] - peaks).argmin(axis=0)
    assert abs(len(peaks) - len(own["breath"])) <= 1 and own["end_of_inspiration"][same] == pytest.approx(
        peaks, abs=0.3
    )
    # The peer's extremes include the heartbeat.
    tidal = np.array(TIV().compute_parameter(waveform, tiv_method="mean").values)
    leeway = 0.02 * tidal.mean() + np.ptp(changes._series.regional_waveforms().get("heart", 0))
    assert leeway < 0.25 * tidal.mean() and -own["tidal_change"][same] == pytest.approx(tidal, abs=leeway)
    levels, known = EELI().compute_parameter(waveform).values, np.isfinite(own["end_expiration"][same])
    assert -own["end_expiration"][same][known] == pytest.approx(levels[known], abs=leeway)


def test_each_pixels_own_swing_agrees_with_eitprocessing():
    pytest.importorskip("eitprocessing")
    from eitprocessing.parameters.tidal_impedance_variation import TIV

    time = clock(32) + 2.5
    changes = changes_of(frames_of(sine(time), 0.6 * sine(time - 0.7), heart=0, noise=1e-5))
    each = TIV().compute_pixel_parameter(peer_data(changes, pixels=True), peer_data(changes), None).values
    peer, own = np.mean(each[1:-1], axis=0), -changes.tidal[4::8, 4::8]
    lung = own > 0.2 * np.nanmax(own)
    assert lung.sum() > 12 and own[lung] == pytest.approx(peer[lung], rel=0.03)
