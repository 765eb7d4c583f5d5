from itertools import pairwise

import numpy as np
import pytest
import scipy.io

import cem_fenicsx as cem
from cem_fenicsx.forward.named_protocols import touches_driven

TWO_RINGS = """
[body]
shape = "cylinder"
radius = 0.15
height = 0.3
[electrodes]
count = 16
width = 0.02
height = 0.02
ring_heights = [0.2, 0.1]
first_angle = [0, 22.5]
[mesh]
size = 0.08
edge_size = 0.02
conductivity_size = 0
[protocol]
patterns = "adjacent"
"""


def pairs(rows):
    return [(int(row.argmax()) + 1, int(row.argmin()) + 1) for row in rows]


def setup_of(folder, text):
    (folder / "setup.toml").write_text(text)
    return cem.read_setup(folder / "setup.toml")


def test_eidors_waves_alternate_from_phase_zero_and_are_measured_everywhere():
    protocol = cem.named_protocol("trigonometric", 8, measurements="adjacent", amplitude=2, convention="eidors")
    t = np.arange(8) * np.pi / 4
    waves = [np.cos(t), np.sin(t), np.cos(2 * t), np.sin(2 * t), np.cos(3 * t), np.sin(3 * t), np.cos(4 * t)]
    assert protocol.patterns == pytest.approx(2 * np.array(waves))
    assert pairs(protocol.measurements) == [(k, k % 8 + 1) for k in range(1, 9)]


@pytest.mark.parametrize("count", [4, 7])
def test_waves_without_a_convention_are_cosines_and_then_sines(count):
    t = 2 * np.pi * np.arange(1, count + 1) / count
    waves = [np.cos(j * t) for j in range(1, count // 2 + 1)] + [np.sin(j * t) for j in range(1, (count + 1) // 2)]
    assert cem.named_protocol("trigonometric", count).patterns == pytest.approx(np.array(waves))


def test_eidors_reverses_pairs_and_not_single_electrodes():
    protocol = cem.named_protocol("one-at-a-time", 4, measurements="adjacent", convention="eidors")
    assert protocol.patterns[1] == pytest.approx([-1 / 3, 1, -1 / 3, -1 / 3])
    assert pairs(protocol.measurements[1]) == [(3, 4), (4, 1)]
    protocol = cem.named_protocol("adjacent", 6, convention="eidors", order="rotating")
    assert pairs(protocol.patterns)[2] == (4, 3)
    assert pairs(protocol.measurements[2]) == [(5, 6), (6, 1), (1, 2)]


def test_neighbours_wrap_round_their_own_ring():
    protocol = cem.named_protocol("adjacent", 16, measurements="electrodes", rings=2, exclude_neighbours=1)
    assert (protocol.measurements[0].argmax(axis=1) + 1).tolist() == [4, 5, 6, 7, *range(9, 17)]


def test_a_belt_without_neighbours_obeys_reciprocity(shared):
    values = scipy.io.loadmat(shared / "data/swisstom/landquart_data_2014.mat")["vv"].mean(axis=1)
    kept = ~touches_driven(cem.named_protocol("skip-4", 32, measurements="skip-4"), neighbours=1)
    frame = np.zeros((32, 32))
    frame[kept] = values
    assert np.linalg.norm(frame - frame.T) < 0.05 * np.linalg.norm(frame)


@pytest.mark.parametrize(
    ("wiring", "path"), [("zigzag", [1, 9, 2, 10, 3, 11, 4]), ("square", [1, 9, 10, 2, 3, 11, 12])]
)
def test_belts_weave_between_two_rings(tmp_path, wiring, path):
    protocol = cem.named_protocol("adjacent", 16, rings=2, wiring=wiring, include_driven=False)
    assert pairs(protocol.patterns[:6]) == list(pairwise(path))
    assert pairs(protocol.measurements[0, :2]) == [(path[2], path[3]), (path[3], path[4])]
    stated = setup_of(tmp_path, f'{TWO_RINGS}wiring = "{wiring}"\ninclude_driven = false').protocol()
    assert np.array_equal(stated.patterns, protocol.patterns)
    assert np.array_equal(stated.measurements, protocol.measurements)


def test_a_zigzag_explains_the_measured_pail(shared, tmp_path):
    measured = scipy.io.loadmat(shared / "data/pail/avgdata_ph2t1.mat")["vvRef"].ravel()
    measured = measured[measured != 0]
    setup = setup_of(tmp_path, f'{TWO_RINGS}wiring = "zigzag"\ninclude_driven = false')
    modelled = np.abs(cem.ForwardModel(setup.build_body(), setup.protocol(), 1e-3).solve(1.0)).ravel()
    residual = measured - modelled * (modelled @ measured) / (modelled @ modelled)
    assert np.linalg.norm(residual) < 0.1 * np.linalg.norm(measured)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wiring": "zigzag"}, "several rings"),
        ({"exclude_neighbours": 1, "include_driven": True}, "Remove include_driven"),
        ({"exclude_neighbours": 7}, "lower exclude_neighbours"),
    ],
)
def test_impossible_protocols_are_refused(options, message):
    with pytest.raises(cem.InputError, match=message):
        cem.named_protocol("adjacent", 16, **options)
