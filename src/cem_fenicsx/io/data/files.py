"""Reads a data file of any format as a checked recording on the setup's electrodes, and writes simulated data."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.named_protocols import at_current
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.data import sciospec, surveys, vendors
from cem_fenicsx.io.data.clocks import rate_of
from cem_fenicsx.io.data.formats import load, release
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.surveyed import from_survey
from cem_fenicsx.io.data.table import Table, real_values
from cem_fenicsx.io.data.tables.frames import from_table
from cem_fenicsx.io.data.tables.quantities import COMBINED, measured_quantity
from cem_fenicsx.io.data.text_tables import as_plain_table, read_text
from cem_fenicsx.io.data.variables import FORMAT_VERSION, from_belt_array, from_variables, stated_frame_rate, timed
from cem_fenicsx.io.data.vendors.series import BLOCK, UNKNOWN_UNIT, Series, spread_over
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import excluded, listed_rows, rewire
from cem_fenicsx.io.text import naming_file
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES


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
    with naming_file(path):
        series, examined = _checked(_stored(path, setup, only_series=False), setup)
        count, problems = series.count, dict[int, str]()
        if 8 * count * np.prod(series.protocol.shape) > 2 * MAX_DATA_FILE_BYTES:
            raise InputError(f"its {count} frames are too many to hold at once. Use `cem-fenicsx monitor`.")
        frames = np.empty((count, *series.protocol.shape), series.values(np.arange(1)).dtype)
        for block in _blocks(count):
            frames[block], found = examined(block)
            problems |= found
    numbered = (f"{path.stem}_{k + 1:0{len(str(count))}}" for k in range(count))
    names = series.names or ((path.stem,) if count == 1 else tuple(numbered))
    warnings = series.warnings + (UNKNOWN_UNIT,) * (not series.calibrated)
    described = str(path), names, dict(sorted(problems.items())), series.maker
    errors = series.errors, series.phase_errors
    return Recording(series.protocol, frames, *described, series.times, series.frame_rate, warnings, *errors)


def open_series(path: Path, setup: Setup, *, only_series: bool = False) -> Series:
    """The frames that `read_data` loads, to be read a block at a time. Unusable ones are NaN. Not collective.

    With `only_series`, the only matrix among several variables needs no name.
    """
    with naming_file(path):
        return _checked(_stored(path, setup, only_series=only_series), setup)[0]


def open_text(text: str, setup: Setup) -> Series:
    """The same for the text of a table."""
    with np.errstate(all="ignore"):
        return _checked(from_table(read_text(as_plain_table(text, iter(())), setup.data), setup), setup)[0]


def _stored(path: Path, setup: Setup, *, only_series: bool) -> Series:
    """The frames of a file in any format, on the instrument's channels."""
    if os.path.isdir(path):  # noqa: PTH112  (unlike Path.is_dir, it never raises)
        return sciospec.read_folder(path, setup)
    if (series := vendors.open_series(path, setup)) is not None:
        return series
    content = load(path, setup.data)
    if isinstance(content, dict):
        return _from_arrays(content, setup, only_series=only_series)
    require(
        not setup.data.reference_variable or setup.data.variable != setup.data.reference_variable,
        "it is the reference, but has no variables. Remove [data] reference_variable.",
    )
    if not isinstance(content, Table):
        if sciospec.recognises(first := next(content)):
            return sciospec.read(first + "".join(content), setup)
        if surveys.recognises(first):
            return from_survey(surveys.read(first + "".join(content), setup.data, setup.units), setup)
        content = read_text(as_plain_table(first, content), setup.data)
    return from_table(content, setup)


def _from_arrays(variables: dict[str, np.ndarray], setup: Setup, *, only_series: bool) -> Series:
    """The frames among named arrays, under the file's or the setup's protocol, or else under a usual belt's."""
    matrices = [name for name, array in variables.items() if array.squeeze().ndim > 1]
    if only_series and setup.data.variable is None and len(matrices) == 1:
        setup = replace(setup, data=replace(setup.data, variable=matrices[0]))
    try:
        series = from_variables(variables, setup)
    except InputError:
        if (belt := from_belt_array(variables, setup)) is None:
            raise
        series = belt

    def values(indices: np.ndarray) -> Array:
        release(max(variables.values(), key=np.size))
        return series.values(indices)

    return replace(timed(series, variables, setup), values=values, frame_rate=stated_frame_rate(variables))


def _checked(stored: Series, setup: Setup) -> tuple[Series, Callable[[np.ndarray], tuple[Array, dict[int, str]]]]:
    """The series on the setup's electrodes without what is unusable, and a call for frames with their problems."""
    require(
        not setup.data.both_polarities or COMBINED in stored.maker,
        "it has no two columns of voltages or resistances. Remove [data] both_polarities.",
    )
    protocol, count = rewire(stored.protocol, setup), stored.count
    left_out, damaged = _left_out(protocol, setup), np.isin(np.arange(count), list(stored.problems))

    def examined(indices: np.ndarray) -> tuple[Array, dict[int, str]]:
        frames = setup.data.sign * real_values(stored.values(indices), setup.data)
        frames[:, left_out] = np.nan
        problems = {int(indices[k]): fault for k, fault in _find_problems(frames).items()}
        problems |= {index: stored.problems[index] for index in indices[damaged[indices]].tolist()}
        frames[np.isin(indices, list(problems))] = np.nan
        return frames, problems

    # What all frames share is decided on a sample. It is read in small parts, since they lie all over the file.
    spread = np.array_split(spread_over(count, BLOCK // 2), -(-min(count, BLOCK // 2) // 4))
    samples = chain([np.concatenate([examined(k)[0] for k in spread])], (examined(k)[0] for k in _blocks(count)))
    if (sample := next((frames for frames in samples if np.isfinite(frames).any()), None)) is None:
        raise InputError("no frame is usable. In the first, " * (count > 1) + examined(np.arange(1))[1][0])
    protocol, shares = _without_ground(protocol, sample)
    real = setup.data.complex_part != "both" and not np.nan_to_num(sample.imag).any()

    def final(indices: np.ndarray) -> tuple[Array, dict[int, str]]:
        with np.errstate(all="ignore"):
            frames, problems = examined(np.asarray(indices))
        if shares is not None:
            frames -= np.where(shares > 0, shares * frames, 0.0).sum(axis=2, keepdims=True)
        return frames.real if real else frames, problems

    reading = f"{count} frame{'s' * (count > 1)} of {np.isfinite(sample).any(axis=0).sum()} values: {stored.maker}"
    if setup.data.complex_part and np.iscomplexobj(stored.values(np.arange(1))):
        reading += f'; complex_part is "{setup.data.complex_part}"'
    rate = setup.data.frame_rate or stored.frame_rate or rate_of(stored.times)
    times = np.arange(count) / setup.data.frame_rate if setup.data.frame_rate else stored.times
    series = replace(stored, maker=reading, protocol=protocol, frame_rate=rate, times=times)
    return replace(series, values=lambda indices: final(indices)[0]), final


def _blocks(count: int) -> list[np.ndarray]:
    return np.split(np.arange(count), range(BLOCK, count, BLOCK))


def _left_out(protocol: Protocol, setup: Setup) -> np.ndarray:
    """Which of the (P, M) data are padding, or are not to be used."""
    weights = protocol.measurements_by_pattern
    left_out = ~weights.any(axis=2) | excluded(protocol, setup)
    if not setup.has_contacts and (weights.any(axis=2) & ~at_current(protocol)).any():
        left_out |= at_current(protocol)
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
        "every value is zero. Check the recording.": ~(np.abs(frames) > 0).any(axis=(1, 2)),
        "every value is missing. Check the recording.": np.isnan(frames).all(axis=(1, 2)),
        "a value is infinite. Leave it empty, or write NaN, to mark it as missing.": (
            np.isinf(frames).any(axis=(1, 2))
        ),
    }
    return {int(index): fault for fault, found in faults.items() for index in np.flatnonzero(found)}


def _without_ground(protocol: Protocol, frames: Array) -> tuple[Protocol, Array | None]:
    """The protocol of single-ended voltages that are referred to each pattern's mean, and their shares in that mean.

    A series shares one protocol, so the mean is over the electrodes that the most frames have.
    """
    weights = protocol.measurements_by_pattern
    used = weights.any(axis=2)
    single_ended = (np.count_nonzero(weights, axis=2) <= 1).all() and np.ptp(weights.sum(axis=2)[used]) == 0
    if protocol.drive != "current" or not single_ended:
        return protocol, None
    counts = np.isfinite(frames).sum(axis=0)
    ground = (counts == counts.max(axis=1, keepdims=True)) & used
    shares = ground / np.maximum(ground.sum(axis=1, keepdims=True), 1)
    weights = used[..., None] * (weights - np.einsum("pm,pml->pl", shares, weights)[:, None])
    return Protocol("current", protocol.patterns, weights[0] if (weights == weights[0]).all() else weights), shares


_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_WITH_PATTERNS = (".npz", ".mat")


def check_writable(path: str | os.PathLike[str], setup: Setup) -> None:
    """Refuse a file name whose ending gives no format that reads back with this setup."""
    suffix, options = Path(path).suffix.lower(), setup.data
    endings = (*_WITH_PATTERNS, ".npy", *_DELIMITERS)
    if suffix not in endings:
        raise InputError(f"{path}: data cannot be written with this ending. Use {', '.join(endings)}.")
    roles = options.columns not in (None, ("value",))
    dressed = options.layout == "abmn" or options.skip_rows or options.skip_columns or roles
    if suffix not in _WITH_PATTERNS and dressed:
        raise InputError(f"{path}: a plain table would not fit [data] in {setup.source}. Write .npz or .mat.")


def write_data(path: str | os.PathLike[str], protocol: Protocol, data: ArrayLike, setup: Setup) -> None:
    """Write one real or complex (P, M) frame in SI units, atomically and as the setup's instrument would record it.

    A .npz or .mat file holds the protocol too, all in SI units. The other formats are bare tables
    in the setup's units. Not collective.
    """
    path = Path(path)
    check_writable(path, setup)
    if np.shape(data) != protocol.shape:
        raise InputError(f"{path}: the data must be of shape {protocol.shape}, not {np.shape(data)}.")
    values = np.where(protocol.measurements_by_pattern.any(axis=2), setup.data.sign * np.asarray(data), np.nan)
    content = _encode(path.suffix.lower(), rewire(protocol, setup, back=True), values, setup)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _encode(suffix: str, protocol: Protocol, values: Array, setup: Setup) -> bytes:
    buffer = io.BytesIO()
    if suffix in _WITH_PATTERNS:
        variables = {
            "format_version": FORMAT_VERSION,
            "units": "SI",
            "drive": protocol.drive,
            "patterns": protocol.patterns,
            "measurements": protocol.measurements,
            "data": values,
        }
        if suffix == ".npz":
            np.savez_compressed(buffer, **variables)  # type: ignore[arg-type]
        else:
            scipy.io.savemat(buffer, variables, do_compression=True)
        return buffer.getvalue()
    table = values / setup.units.factor(measured_quantity(protocol.drive))
    if listed := listed_rows(setup, protocol.electrode_count):
        table = table.reshape(-1, 1)[listed.places]
    elif setup.data.layout == "pattern-columns":
        table = table.T
    if suffix == ".npy":
        np.save(buffer, table)
        return buffer.getvalue()
    decimal = setup.data.decimal or "."
    delimiter = _DELIMITERS[suffix].replace(decimal, ";")
    lines = (delimiter.join(repr(value).strip("()").replace(".", decimal) for value in row) for row in table.tolist())
    return "".join(f"{line}\n" for line in lines).encode()
