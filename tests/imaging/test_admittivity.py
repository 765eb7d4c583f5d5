"""Complex admittivities, simulated by an independent solver whose mesh conforms to the objects."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse
from cem_fenicsx.instrument.phase import Phasors

PROTOCOL = cem.named_protocol("adjacent", 16)
CENTRES, RADIUS = (-0.04 + 0.02j, 0.04 - 0.02j), 0.025
WATER, DISCS = 1 + 0.2j, (0.5 + 0.2j, 1 + 0.8j)


@cache
def simulated(water, discs=(), contact=1e-3):
    """A frame with a noise of 0.1 % in each part."""
    tank = Tank(0.1, np.arange(16) * 22.5, 0.015, contact, cells=30)
    inclusions = [ellipse(centre, RADIUS, value) for centre, value in zip(CENTRES, discs, strict=False)]
    frame = next(tank.frames(PROTOCOL, inclusions, lambda points: np.full(len(points), water, complex)))
    return frame * (1 + 1e-3 * np.random.default_rng(len(discs)).normal(size=(*frame.shape, 2)) @ [1, 1j])


@pytest.fixture(scope="module")
def model():
    body = cem.disc(
        0.1, electrodes=16, electrode_width=0.015, mesh_size=0.007, edge_size=0.004, conductivity_size=0.007
    )
    return cem.ForwardModel(body, PROTOCOL)


def admittivity(result):
    """The places of all nodes as complex numbers, and the admittivity there."""
    space = result.conductivity.function_space
    own = slice(space.dofmap.index_map.size_local)
    parts = (
        space.tabulate_dof_coordinates() @ [1, 1j, 0],
        result.conductivity.x.array + 1j * result.susceptivity.x.array,
    )
    return (np.concatenate(space.mesh.comm.allgather(part[own])) for part in parts)


def in_discs(result):
    places, values = admittivity(result)
    return [values[np.abs(places - centre) < 0.6 * RADIUS].mean() for centre in CENTRES]


def in_water(result):
    places, values = admittivity(result)
    return values[np.abs(places - np.array(CENTRES)[:, None]).min(axis=0) > 1.6 * RADIUS]


@pytest.mark.mpi
def test_neither_part_leaks_into_the_other(model, tmp_path):
    result = cem.reconstruct(model, simulated(WATER, DISCS), simulated(WATER))
    assert result.converged
    # The mesh blurs an edge, so the nodes hold a smaller and stronger disc than the table, which is corrected for that.
    # They are 0.104 off under the relative noise that these data have, and 0.085 off under one level a channel.
    assert in_discs(result) == pytest.approx(DISCS, abs=0.12)
    assert in_water(result) == pytest.approx(WATER, abs=0.01)
    table = sorted(result.objects, key=lambda entry: entry["centre"])
    for entry, centre, value in zip(table, CENTRES, DISCS, strict=True):
        assert complex(*entry["centre"]) == pytest.approx(centre, abs=0.002)
        assert entry["conductivity"] + 1j * entry["susceptivity"] == pytest.approx(value, abs=0.05)
        assert entry["conductivity_range"][0] < value.real < entry["conductivity_range"][1]
        assert entry["susceptivity_range"][0] < value.imag < entry["susceptivity_range"][1]
    assert "cannot be separated" in " ".join(result.warnings)
    assert np.linalg.norm(result.fit - result.data) < 0.003 * np.linalg.norm(result.data)

    folder = model.comm.bcast(tmp_path)
    result.save(folder, pictures=False)
    assert in_discs(cem.load_result(folder)) == pytest.approx(in_discs(result))


@pytest.mark.mpi
def test_each_part_keeps_its_own_bounds_and_a_stated_phase_is_removed(model):
    turn, contact = np.exp(-1.1j), 1e-3 - 2e-3j
    result = cem.reconstruct(
        model,
        turn * simulated(WATER, DISCS, contact),
        turn * simulated(WATER, (), contact),
        prior=cem.TotalVariation(lower=0.7, upper=1.1, susceptivity=(0.15, 0.45)),
        calibration=cem.Calibration(phase=-1.1),
    )
    _, values = admittivity(result)
    assert (values.real.min(), values.imag.max()) == pytest.approx((0.7, 0.45))
    assert values.real.max() <= 1.1
    assert values.imag.min() >= 0.15
    # The bounds keep the image from its data, so the second disc's real part depends on how those are weighed.
    # It is 0.072 off under the relative noise that they have, and 0.051 under one level a channel.
    assert in_discs(result) == pytest.approx([0.7 + 0.2j, 1 + 0.45j], abs=0.08)
    assert np.median(result.summary["contact_reactance"]) == pytest.approx(contact.imag, rel=0.25)
    assert "separated" not in " ".join(result.warnings)


def test_an_imaginary_part_of_noise_is_not_drawn(model):
    turn = np.exp(-0.41j)
    result = cem.reconstruct(model, turn * simulated(1.0, (0.5,)), turn * simulated(1.0))
    assert result.summary["instrument_phase"] == pytest.approx(-0.41, abs=0.002)
    assert "nothing above its noise" in " ".join(result.warnings)
    _, values = admittivity(result)
    assert np.ptp(np.angle(values)) < 1e-12
    assert in_discs(result) == pytest.approx([0.5, 1.0], abs=0.06)


def test_an_object_that_only_the_imaginary_part_shows_is_found(model):
    result = cem.reconstruct(model, simulated(1.0, (1 + 0.1j,)), simulated(1.0))
    (entry,) = result.objects
    assert complex(*entry["centre"]) == pytest.approx(CENTRES[0], abs=0.003)
    assert entry["susceptivity"] == pytest.approx(0.1, abs=0.04)
    assert result.warnings == []


def test_a_change_of_phase_is_found_in_an_object_that_the_reference_holds_too(model):
    low, high = 0.4 + 0.1j, 0.45 + 0.3j
    result = cem.reconstruct(model, simulated(1.0, (high,)), simulated(1.0, (low, 1.0)))
    (entry,) = result.objects
    assert complex(*entry["centre"]) == pytest.approx(CENTRES[0], abs=0.003)
    assert entry["phase"] == pytest.approx(np.angle(high / low), abs=0.15)


@given(st.floats(-3.1, 3.1), st.complex_numbers(max_magnitude=0.02))
def test_the_common_phase_is_found_despite_an_offset_and_the_contacts(phase, offset):
    plain = simulated(1.0).real
    frame = (simulated(1.0, (), 1e-3 - 2e-3j) + offset * np.median(np.abs(plain))) * np.exp(1j * phase)
    assert Phasors.of(frame[None], PROTOCOL, plain).phase == pytest.approx(phase, abs=0.03)
