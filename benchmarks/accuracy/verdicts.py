"""How many spoilt frames are caught, and how many sound ones are accused, on the real instruments."""

import logging
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io

import cem_fenicsx as cem
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.instrument.faults import Source

# It stands for the tanks and chests that have no built-in setup.
_DISC = """
[body]
shape = "disc"
radius = 0.1
[electrodes]
count = 16
width = 0.01
[mesh]
conductivity_size = 0.008
"""
_ADJACENT = cem.named_protocol("adjacent", 16)
_UNDRIVEN = ~np.isin((np.arange(16) - np.arange(16)[:, None]) % 16, [15, 0, 1])


def _shifted(values, random):
    return np.roll(values, random.choice([-2, -1, 1, 2]))


def _value_lost(values, random):
    return np.append(np.delete(values, random.integers(len(values) // 2)), values[-1])


def _zeros(values, random):
    return values * (np.arange(len(values)) < random.uniform(0.3, 0.9) * len(values))


def _noise(values, random):
    return random.normal(0, values.std(), len(values))


def _clipped(values, random):
    limit = np.quantile(np.abs(values), random.uniform(0.7, 0.92))
    return np.clip(values, -limit, limit)


def _shuffled(values, random):
    return random.permutation(values)


SPOILERS = (_shifted, _value_lost, _zeros, _noise, _clipped, _shuffled)


def spoil(frame, spoiler, random):
    frame, known = frame.copy(), np.isfinite(frame)
    frame[known] = spoiler(frame[known], random)
    return frame


def _from_files(setup, reference, paths):
    water = cem.read_data(reference, setup)
    frames = [cem.read_data(path, setup).aligned_to(water.protocol)[0] for path in paths]
    return cem.ForwardModel(setup.build_body(), water.protocol), water.frames[:1], frames


def _adjacent(body, columns, *, rotating=False):
    """Magnitudes of 208 or 256 adjacent values each, of which the first are the reference."""
    frames = np.full((len(columns), 16, 16), np.nan)
    for frame, values in zip(frames, map(np.ravel, columns), strict=True):
        if rotating:
            frame[np.arange(16)[:, None], (np.arange(16)[:, None] + np.arange(2, 15)) % 16] = values.reshape(16, 13)
        else:
            frame[_UNDRIVEN] = values if len(values) == 208 else values[_UNDRIVEN.ravel()]
    return cem.ForwardModel(body, _ADJACENT), -np.abs(frames[:1]), list(-np.abs(frames[1:]))


def instruments(data):
    """The name, the model, the reference and the sound frames of each."""
    kit4, ktc, act5, rpi = map(cem.read_setup, ("kit4", "ktc2023", "act5", "rpi-chest"))
    yield "KIT4", *_from_files(kit4, data / "kit4/datamat_1_0.mat", sorted(data.glob("kit4/datamat_[1-57]_[1-9].mat")))
    for series in (6, 8):
        water, *others = sorted(data.glob(f"kit4/datamat_{series}_*.mat"))
        yield f"KIT4 series {series}", *_from_files(kit4, water, others)
    yield "KTC2023", *_from_files(ktc, data / "ktc2023/ref.mat", sorted(data.glob("ktc2023/data?.mat")))
    yield "ACT5", *_from_files(act5, next(data.glob("act5/*saline*")), data.glob("act5/*1targ*"))
    yield "RPI", *_from_files(rpi, data / "rpi_chest/ACT2006r.txt", [data / "rpi_chest/ACT2000r.txt"])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "disc.toml").write_text(_DISC)
        disc = cem.read_setup(Path(folder, "disc.toml"))
    water, *others = sorted(data.glob("sciospec/*.eit"))
    yield "Sciospec", *_from_files(disc, water, others)
    body = disc.build_body()
    tables = [np.loadtxt(path, delimiter=",") for path in sorted(data.glob("pyeidors_tank/*.csv"))]
    yield "PyEIDORS", *_adjacent(body, [tables[0][:, 0], *(table[:, 2] for table in tables)], rotating=True)
    yield "Manchester", *_adjacent(body, [np.loadtxt(p)[:208, 0] for p in sorted(data.glob("manchester/*"))[::-1]])
    iirc, pail = (scipy.io.loadmat(data / name) for name in ("iirc/iirc_data_2006.mat", "pail/avgdata_ph1t1.mat"))
    yield "IIRC", *_adjacent(body, [iirc["v_reference"].real, *iirc["v_rotate"].real.T[::20]])
    yield "Pail", *_adjacent(body, [pail[name] for name in ("vvRef", "vvAvg1", "vvAvg2", "vvAvg3")])
    for name in ("P04P-1016", "vivo150905_t1_001", "p1130107"):
        values = np.fromfile(data / f"goe_mf2/{name}.get", "<f4").reshape(-1, 256)[:200:50, :208]
        yield f"Goe-MF II {name}", *_adjacent(body, values, rotating=True)


def _fault_is_found(experiment, reconstructor, frame):
    if any(finding.fault for finding in experiment.examine(frame).findings):
        return True
    try:
        return not reconstructor(frame).converged
    except cem.InputError:
        return True


def caught_and_accused(data):
    logging.getLogger("cem_fenicsx").setLevel(logging.ERROR)
    random, total = np.random.default_rng(0), Counter()
    for name, model, reference, frames in instruments(data):
        experiment, image = Experiment(model, Settings()), cem.Reconstructor(model, reference)
        experiment.refer_to(reference, Source())
        accused = [
            result.warnings or result.status for result in map(image, frames) if result.warnings or not result.converged
        ]
        trials = [(spoiler, spoil(frame, spoiler, random)) for frame in frames for spoiler in SPOILERS]
        missed = [spoiler.__name__[1:] for spoiler, frame in trials if not _fault_is_found(experiment, image, frame)]
        total.update(spoilt=len(trials), missed=len(missed), sound=len(frames), accused=len(accused))
        if missed or accused:
            yield f"Verdicts on {name}", f"missed {missed}; accused of {accused}", ""
    yield (
        "Verdicts on all instruments",
        f"{total['spoilt'] - total['missed']} of {total['spoilt']} spoilt frames caught; "
        f"{total['accused']} of {total['sound']} sound ones accused",
        "all; none",
    )
