"""The vendors' readers: on files written from the published layouts, on damaged ones, and on real ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.io

import cem_fenicsx as cem
from cem_fenicsx.io.data import formats
from cem_fenicsx.io.data.streaming import open_stream
from changes import files


def chest(electrodes, *, protocol=False, **data):
    setup = cem.read_setup(f"chest-{electrodes}")
    table = setup.protocol_table if protocol else type(setup.protocol_table)()
    return replace(setup, protocol_table=table, data=replace(setup.data, **data))


def ring(electrodes, skip, pairs):
    """Five frames of point electrodes round an ellipse, with the given pairs for each drive."""
    angles = 2 * np.pi * np.arange(electrodes) / electrodes
    points = np.sin(angles) + 0.9j * np.cos(angles + 0.1)
    potentials = -np.log(np.abs(points - points[:, None]) + 0.01)
    differences = np.roll(potentials, -skip - 1, axis=0) - potentials
    table = differences - np.roll(differences, -skip - 1, axis=1)
    return np.array([table[drive, pairs(drive)] for drive in range(electrodes)]) * np.linspace(1, 1.1, 5)[:, None, None]


ROTATING = ring(16, 0, lambda drive: (drive + np.arange(2, 15)) % 16)
FIXED = ring(16, 0, lambda drive: np.sort((drive + np.arange(2, 15)) % 16))
WIDE = 1e7 * ring(32, 4, lambda drive: np.arange(32))
HALF = np.where(np.arange(16)[:, None] + np.arange(2, 15) < 16, ROTATING, np.nan)
UNDRIVEN = np.where(np.isin((np.arange(32) - np.arange(32)[:, None]) % 32, (0, 5, 27)), np.nan, 2.6e-9 * WIDE)
# The file's name and content, its frames and their rate, and whether the reader must call itself unchecked.
FORMATS = {
    "goe": ("a.get", files.goe(ROTATING), ROTATING, 13, False),
    "goe half": ("a.GET", files.goe(np.nan_to_num(HALF)), HALF, 13, False),
    "sheffield": ("a.RAW", files.sheffield(ROTATING), HALF, 1, False),
    "manchester": ("a.dat", files.manchester(FIXED), FIXED, None, False),
    "swisstom": ("a", files.swisstom(WIDE), UNDRIVEN, 20, False),
    "draeger": ("a.eit", files.draeger(ROTATING), ROTATING, 20, False),
    "draeger 31": ("a.eit", files.draeger(ROTATING, version=31, length=4112), ROTATING, 20, True),
    "draeger 32": ("a.eit", files.draeger(ROTATING, version=32, length=5200), ROTATING, 20, True),
    "draeger 32, short": ("a.eit", files.draeger(ROTATING, version=32, length=3200), ROTATING, 20, True),
    "old draeger": ("a.get", files.old_draeger(ROTATING), ROTATING, 20, True),
    "sentec 4": ("a.eit", files.sentec(WIDE), UNDRIVEN, 20, True),
    "sentec 5": ("a.bin", files.sentec(WIDE, version=5), UNDRIVEN, 20, True),
}
bare = cache(chest)


def read(folder, name, content=None):
    file, whole, frames, *_ = FORMATS[name]
    (folder / file).write_bytes(whole if content is None else content)
    return cem.read_data(folder / file, bare(frames.shape[1]))


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_brings_its_frames_protocol_and_rate_but_no_name(tmp_path, name):
    _, _, frames, rate, unchecked = FORMATS[name]
    recording = read(tmp_path, name)
    np.testing.assert_allclose(recording.frames, frames, rtol=1e-4)
    assert recording.frame_rate == (rate and pytest.approx(rate))
    assert any("unchecked" in warning for warning in recording.warnings) == unchecked
    assert files.PATIENT not in repr(recording)
    steps = np.arange(frames.shape[1])
    uniform = recording.protocol.measure(-np.log(np.abs(np.sin(np.pi * (steps - steps[:, None]) / len(steps))) + 1e-2))
    known = np.isfinite(frames[0])
    assert np.corrcoef(uniform[known], recording.frames[0][known])[0, 1] > 0.98


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_file_gives_its_whole_frames(tmp_path, name):
    content, frames = FORMATS[name][1:3]
    recording = read(tmp_path, name, content[:-101])
    np.testing.assert_allclose(recording.frames, frames[:-1], rtol=1e-4)
    assert any("cut short" in warning for warning in recording.warnings)


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_frames_or_one_clear_error(tmp_path, name):
    content, generator, outcomes = FORMATS[name][1], np.random.default_rng(0), set()
    # Lengths and counts stand at the start of a file, of its first frame and of its settings.
    fields = np.r_[0:28, 2024:2048, 2264:2340, 2428:2470] % len(content)
    for trial in range(60):
        damaged = np.frombuffer(content, np.uint8).copy()
        if trial % 3 == 0:
            damaged = damaged[: int(len(content) ** generator.uniform())]
        else:
            places = generator.choice(fields if trial % 3 == 1 else len(content), generator.integers(1, 12))
            damaged[places] = generator.choice([0, 127, 128, 255, generator.integers(256)], len(places))
        try:
            outcomes.add(len(read(tmp_path, name, damaged.tobytes()).frames))
        except cem.InputError as error:
            assert str(error).startswith(str(tmp_path)) and "\n" not in str(error) and "Muster" not in str(error)
            outcomes.add(0)
    assert 0 in outcomes and max(outcomes) in (4, 5)


@pytest.mark.parametrize(("name", "write"), [("draeger", files.draeger), ("sentec 4", files.sentec)])
def test_values_that_break_reciprocity_are_refused(tmp_path, name, write):
    with pytest.raises(cem.InputError, match="reciprocity"):
        read(tmp_path, name, write(np.roll(ROTATING if name == "draeger" else WIDE, 3, axis=2)))


def test_one_weak_electrode_is_no_wrong_layout(tmp_path):
    pairs = (np.arange(16)[:, None] + np.arange(2, 15)) % 16
    weak = ROTATING * np.where(np.isin(pairs, (4, 5)), 0.2, 1)
    np.testing.assert_allclose(read(tmp_path, "draeger", files.draeger(weak)).frames, weak, rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "rate", "told"),
    [
        ([0, 0.02, 0.04, 0.06, 0.08], 50, "20 frames a second, but the time stamps show 50"),
        ([0, 0.05, 0.1, 3.1, 3.15], 20, "1 gap. The longest lasts 3 s, after frame 3"),
        ([0, 0.05, 0.15, 0.2, 0.25], 20, "1 gap"),
        ([0, 0.05, 0.1, 0.05, 0.1], 20, "not used"),
    ],
)
def test_time_stamps_tell_of_gaps_and_of_a_wrong_rate(tmp_path, times, rate, told):
    recording = read(tmp_path, "draeger", files.draeger(ROTATING, times=times))
    assert recording.frame_rate == pytest.approx(rate) and told in recording.warnings[0]
    assert recording.times == (None if told == "not used" else pytest.approx(times))


@pytest.mark.parametrize("name", ["export.bin", "export.ZRI"])
def test_finished_images_are_refused(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).normal(size=4096).astype("<f4").tobytes())
    with pytest.raises(cem.InputError, match=r"finished images.*\.eit"):
        cem.read_data(tmp_path / name, chest(16))


def test_check_values_of_a_real_draeger_file(shared):
    recording = cem.read_data(shared / "data/draeger/ID_SC_10_60.eit", chest(16))
    assert recording.frames[0, 0, :2] == pytest.approx([0.04255385, 0.01167064])
    assert recording.frames[0].sum() == pytest.approx(2.019247)
    assert recording.times == pytest.approx(np.arange(60) / 20, abs=1e-3)
    assert [warning[:8] for warning in recording.warnings] == ["The unit"]


def test_the_rate_comes_from_the_setup_before_the_file_beside(tmp_path):
    (tmp_path / "a.prl").write_bytes(b"Number of frames = 5\r\nFramerate = 25 per second\r\n")
    assert read(tmp_path, "goe").frame_rate == 25
    assert cem.read_data(tmp_path / "a.get", chest(16, frame_rate=44)).frame_rate == 44
    assert open_stream(tmp_path / "a.get", chest(16, frame_rate=44)).frame_rate == 44
    with pytest.raises(cem.InputError, match="has 16 electrodes, but chest-32 has 32"):
        cem.read_data(tmp_path / "a.get", chest(32))
    with pytest.raises(cem.InputError, match="not such frames"):
        read(tmp_path, "goe", np.random.default_rng(0).bytes(4096))


@pytest.mark.parametrize("protocol", [True, False])
@pytest.mark.parametrize("file", ["rows.npy", "columns.npz", "columns.mat"])
def test_a_long_array_is_read_in_blocks(tmp_path, monkeypatch, file, protocol):
    frames = np.float32(FIXED[0] * np.linspace(1, 2, 4200)[:, None, None])
    frames[[0, 4000]] = 0
    rows, path = frames.reshape(len(frames), -1), tmp_path / file
    if file == "rows.npy":
        np.save(path, rows)
    elif file == "columns.npz":
        np.savez(path, voltages=rows.T, t_ms=20 * np.arange(4200))
    else:
        scipy.io.savemat(path, {"vv": rows.T, "FR": 50})
    monkeypatch.setattr(formats, "_LARGE_BYTES", 0)
    series = open_stream(path, chest(16, protocol=protocol))
    assert (series.count, series.frame_rate) == (4200, None if file == "rows.npy" else pytest.approx(50))
    for indices in (np.arange(1, 209), np.arange(3000, 3700), np.array([4199])):
        np.testing.assert_array_equal(series.values(indices), frames[indices])
    assert np.isnan(series.values(np.array([4000]))).all()


@pytest.mark.parametrize(
    ("file", "variable", "count", "first", "total", "rate"),
    [
        ("goe_mf2/P04P-1016.get", None, 220, (0.396004, 0.153535), 47.0251, 13),
        ("goe_mf2/neonate_2006.mat", None, 220, (0.396004, 0.153535), 47.0251, None),
        ("goe_mf2/CHB_pig06-55.get", None, 2640, (0.303017, 0.052612), 6.96154, 13),
        ("sheffield/3-injury.RAW", None, 241, (849 * 1129.98, 213 * 1122.57), None, 1),
        ("manchester/water_1.txt", None, 1, (0.030931, 0.010457), 1.761344, None),
        ("montreal/montreal_data_1995.mat", "zc_resp", 34, (5499, 9299), 1370726, None),
        ("swisstom/landquart_data_2014.mat", None, 310, (-12039, 2298), 2153707, 5.626),
    ],
)
def test_check_values_of_real_files(shared, file, variable, count, first, total, rate):
    recording = cem.read_data(shared / "data" / file, chest(32 if "swisstom" in file else 16, variable=variable))
    values = recording.frames[0][np.isfinite(recording.frames[0])]
    assert len(recording.frames) == count and recording.frame_rate == (rate and pytest.approx(rate))
    assert values[:2] == pytest.approx(first, rel=1e-5)
    assert total is None or values.sum() == pytest.approx(total, rel=1e-5)


def test_check_values_of_a_real_swisstom_file(shared):
    path, parts = shared / "data/swisstom/r-phantom.eit", []
    for part in ("real", "imaginary"):
        setup = chest(32, complex_part=part)
        setup = replace(setup, protocol_table=replace(setup.protocol_table, include_driven=True))
        parts.append(cem.read_data(path, setup).frames / 2.6e-9)
    counts, recording = parts[0] + 1j * parts[1], cem.read_data(path, chest(32))
    assert counts[0].sum() == pytest.approx(2645232781 - 5362169310j)
    assert counts[-1, -1, -1] == pytest.approx(-76570431 + 170677688j)
    assert recording.frame_rate == pytest.approx(9.766, abs=1e-3)
    undriven = np.isfinite(recording.frames)
    assert np.linalg.norm(recording.frames[undriven]) == pytest.approx(2.6e-9 * np.linalg.norm(counts[undriven]), 1e-3)
