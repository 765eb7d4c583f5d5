"""From a file in any format to a checked recording on the setup's electrodes."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data import sciospec, vendors
from cem_fenicsx.io.data.clocks import rate_of
from cem_fenicsx.io.data.formats import load, naming
from cem_fenicsx.io.data.plain_text import delimited
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.table import real_values
from cem_fenicsx.io.data.tables.frames import from_table
from cem_fenicsx.io.data.variables import from_variables
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import excluded, rewire
from cem_fenicsx.parallel import Array


def read_data(path: str | os.PathLike[str], setup: Setup) -> Recording:
    """Read a data file, or a folder of Sciospec frames, as a recording in SI units. This is not collective.

    >>> import tempfile
    >>> with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
    ...     np.savetxt(file.name, np.random.default_rng(0).normal(size=256), header="Current (A)")
    ...     recording = cem.read_data(file.name, cem.read_setup("tank"))
    >>> recording.frames.shape
    (1, 16, 16)
    >>> recording.reading
    '1 frame of 256 values: one column, in A'
    """
    path = Path(path)
    with naming(path):
        return checked(_read(path, setup), path, setup)


def checked(stored: Recording, path: Path, setup: Setup) -> Recording:
    """The frames that a file stores, or a block of them, on the setup's electrodes and without what is unusable."""
    with naming(path):
        protocol = rewire(stored.protocol, setup)
        frames = np.ascontiguousarray(setup.data.sign * real_values(stored.frames, setup.data))
        frames[:, _left_out(protocol, setup)] = np.nan
        problems = _find_problems(frames) | stored.problems
        frames[list(problems)] = np.nan
        if len(problems) == len(frames):
            raise InputError(problems[0] if len(frames) == 1 else f"no frame is usable. In the first, {problems[0]}")
        protocol = _remove_ground(protocol, frames)
    numbered = tuple(f"{path.stem}_{k + 1:0{len(str(len(frames)))}}" for k in range(len(frames)))
    names = stored.frame_names or ((path.stem,) if len(frames) == 1 else numbered)
    times, frame_rate = _clock(stored, setup.data.frame_rate)
    part = (
        f'; complex_part is "{setup.data.complex_part}"'
        if np.iscomplexobj(stored.frames) and setup.data.complex_part
        else ""
    )
    size = f"{len(frames)} frame{'s' * (len(frames) > 1)} of {np.isfinite(frames).any(axis=0).sum()} values"
    return replace(
        stored,
        protocol=protocol,
        frames=frames,
        source=str(path),
        frame_names=names,
        problems=dict(sorted(problems.items())),
        reading=f"{size}: {stored.reading}{part}" if stored.reading else size,
        times=times,
        frame_rate=frame_rate,
    )


def _clock(stored: Recording, stated_rate: float | None) -> tuple[Array | None, float | None]:
    """The frames' times and their rate. A rate in the setup overrides both of the file's."""
    if stated_rate is not None:
        return np.arange(len(stored.frames)) / stated_rate, stated_rate
    return stored.times, stored.frame_rate or rate_of(stored.times)


def _read(path: Path, setup: Setup) -> Recording:
    if os.path.isdir(path):  # noqa: PTH112  (unlike Path.is_dir, it never raises)
        return sciospec.read_folder(path, setup)
    if (series := vendors.open_series(path, setup)) is not None:
        return series.recording()
    content = load(path, setup.data)
    if isinstance(content, dict):
        return from_arrays(content, setup)
    if isinstance(content, str):
        if sciospec.recognises(content):
            return sciospec.read(content, setup)
        content = delimited.read(content, setup.data)
    return from_table(content, setup)


def from_arrays(variables: dict[str, np.ndarray], setup: Setup) -> Recording:
    """The frames among named arrays, under the file's or the setup's protocol, or else under a usual belt's."""
    try:
        stored = from_variables(variables, setup)
    except InputError:
        if (series := vendors.from_variables(variables, setup)) is None:
            raise
        return series.recording()
    return replace(stored, frame_rate=stored.frame_rate or vendors.stated_frame_rate(variables))


def _left_out(protocol: Protocol, setup: Setup) -> np.ndarray:
    """Which of the (P, M) data are padding, or are not to be used."""
    weights = protocol.measurements_by_pattern
    left_out = ~weights.any(axis=2) | excluded(protocol, setup)
    if not all(1 <= number <= protocol.electrode_count for number in setup.dead):
        raise InputError(f"[electrodes] dead must list numbers from 1 to {protocol.electrode_count}.")
    dead = [number - 1 for number in setup.dead]
    left_out |= protocol.patterns[:, dead].any(axis=1)[:, None] | weights[:, :, dead].any(axis=2)
    if left_out.all():
        raise InputError(
            "every value involves a dead or a driven electrode, so none is left. "
            "Remove [electrodes] dead or [protocol] include_driven."
        )
    return left_out


def _find_problems(frames: Array) -> dict[int, str]:
    faults = {
        "every value is zero. Check the recording.": ~np.nan_to_num(frames).any(axis=(1, 2)),
        "every value is missing. Check the recording.": np.isnan(frames).all(axis=(1, 2)),
        "a value is infinite. Leave it empty, or write NaN, to mark it as missing.": (
            np.isinf(frames).any(axis=(1, 2))
        ),
    }
    return {int(index): fault for fault, found in faults.items() for index in np.flatnonzero(found)}


def _remove_ground(protocol: Protocol, frames: Array) -> Protocol:
    """Refer single-ended voltages, in place, to each pattern's mean, and return the matching protocol.

    A series shares one protocol, so the mean is over the electrodes that the most frames have.
    """
    weights = protocol.measurements_by_pattern
    used = weights.any(axis=2)
    single_ended = (np.count_nonzero(weights, axis=2) <= 1).all() and np.ptp(weights.sum(axis=2)[used]) == 0
    if protocol.drive != "current" or not single_ended:
        return protocol
    counts = np.isfinite(frames).sum(axis=0)
    ground = (counts == counts.max(axis=1, keepdims=True)) & used
    shares = ground / np.maximum(ground.sum(axis=1, keepdims=True), 1)
    frames -= np.where(ground, shares * frames, 0.0).sum(axis=2, keepdims=True)
    weights = used[..., None] * (weights - np.einsum("pm,pml->pl", shares, weights)[:, None])
    return Protocol("current", protocol.patterns, weights[0] if (weights == weights[0]).all() else weights)
