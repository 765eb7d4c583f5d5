"""Sick lungs, simulated on another outline and mesh than those that image them, and a real trial of PEEP."""

from functools import cache

import numpy as np

import cem_fenicsx as cem
from cem_fenicsx.io.data.vendors import Series
from cem_fenicsx.io.periods import periods_of
from cem_fenicsx.workflow.monitor.follow import follow
from changes import recordings
from changes.simulated import Thorax, true_tidal

PROTOCOL = cem.named_protocol("adjacent", 16, order="rotating", convention="eidors")
RATE, HEART = 20, 1.2
# The left lung is the smaller one.
_LEFT_SIZE = true_tidal((0, 1)).sum() / true_tidal((1, 0)).sum()
# In s: where the waveform of p1130107.get drops to a lower level. They are model-labelled from its plot.
STEPS_DOWN = (69.2, 77.7, 84.9, 92.1, 99.2)


@cache
def thorax():
    return Thorax(PROTOCOL, mesh_size=0.03)


@cache
def patterns():
    """The frame at rest, and what is added by the same air in the right and in the left lung, and by a heartbeat."""
    rest = thorax().frame()
    changed = thorax().frame((0.2, 0)), thorax().frame((0, 0.2 / _LEFT_SIZE)), thorax().frame((0.01, 0.01), blood=0.2)
    return rest, np.array(changed) - rest


def sine(time, period=4.0):
    """The air of free breathing, from 0 to 1."""
    return np.sin(np.pi * time / period) ** 2


def ventilator(time, period=4.0):
    """That of a ventilator, which fills the lungs in a third of a breath and lets them empty."""
    phase = time % period / period
    return np.where(phase < 1 / 3, np.sin(1.5 * np.pi * phase) ** 2, np.exp((1 / 3 - phase) / 0.1))


def clock(seconds):
    return np.arange(round(seconds * RATE)) / RATE


def frames_of(right, left, *, heart=1.0, heart_rate=HEART, noise=1e-3, seed=0):
    """The frames for the air in each lung over time."""
    rest, changes = patterns()
    blood = heart * sine(np.arange(len(right)) / RATE, 1 / heart_rate)
    frames = rest + np.tensordot(np.column_stack([right, left, blood]), changes, 1)
    return frames * np.random.default_rng(seed).normal(1, noise, frames.shape)


def changes_of(frames, rate=RATE, *, times=None, periods=None):
    series = Series("", PROTOCOL, len(frames), frames.__getitem__, rate, times)
    return follow(recordings.chest_imaging("chest-16", PROTOCOL), series, None, periods and periods_of(periods))


def unequal(share, delay=0.0, wave=ventilator, **settings):
    """The regional figures of lungs of which the left takes a share of the air, some seconds late."""
    time = clock(24)
    frames = frames_of(2 * (1 - share) * wave(time), 2 * share * wave(time - delay), **settings)
    return changes_of(frames).summary["regions"]


def sick_lungs(_):
    shares = np.linspace(0, 0.5, 6)
    for noise in (1e-3, 1e-2):
        found = [unequal(share, noise=noise) for share in shares]
        error = np.abs([each["shares"]["left"] for each in found] - shares).max()
        indices = ", ".join(f"{each['global_inhomogeneity']:.2f}" for each in found)
        work = f"Left shares from 0 to 0.5 under {100 * noise:g} % noise"
        yield work, f"within {error:.3f}; inhomogeneity {indices}", "0.04; falling"
    delays, shares = np.transpose(
        [
            (regions["delays"]["left"] - regions["delays"]["right"] - delay, regions["shares"]["left"] - share)
            for wave in (sine, ventilator)
            for share in (0.2, 0.5)
            for delay in (-1.0, 0.25, 0.5, 1.0, 1.25)
            for regions in [unequal(share, delay, wave)]
        ]
    )
    yield (
        "A lung with 0.2 or 0.5 of the air, up to 1.25 s late in a breath of 4 s",
        f"delays within {np.abs(delays).max():.2f} s, shares within {np.abs(shares).max():.3f}",
        "0.1 s, 0.04",
    )
    frames, errors = frames_of(*[sine(clock(24))] * 2), []
    for electrode in range(16):
        dead = (PROTOCOL.patterns[:, electrode, None] != 0) | (PROTOCOL.measurements[..., electrode] != 0)
        errors.append(abs(changes_of(frames * ~dead).summary["regions"]["shares"]["left"] - 0.5))
    yield "Equal lungs with one dead electrode", f"shares off by {np.mean(errors):.2f}, at most {max(errors):.2f}", ""


def real_lungs(data):
    periods = recordings.chest(data, "goe_mf2/p1130107.get").summary["periods"]
    starts = np.array([period["start"] for period in periods])
    error = max(np.abs(starts - step).min() for step in STEPS_DOWN)
    first, top = (period["regions"]["shares"]["front"] for period in (periods[0], min(periods, key=_level)))
    yield (
        "A pig's steps of PEEP",
        f"{len(periods)} periods, the five steps down within {error:.1f} s; the front takes {first:.2f} of the air at "
        f"first, and {top:.2f} at the highest level",
        "within a breath of 1.4 s; less at the highest level",
    )
    hold = recordings.chest(data, "montreal/montreal_data_1995.mat", "zc_breathhold", 7).summary
    yield "The heart in a held breath", f"{hold['heart_beats_per_minute'] / 60:.2f} Hz", "1.40 Hz by its ECG"


def _level(period):
    return period["end_expiration"]
