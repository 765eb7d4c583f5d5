"""Any data file as a series that is read a block at a time, so that its length does not fill the memory."""

import mmap
import os
import struct
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import vendors
from cem_fenicsx.io.data.clocks import rate_of
from cem_fenicsx.io.data.formats import load, naming
from cem_fenicsx.io.data.reading import checked, read_data
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.table import Table, numeric, real_values
from cem_fenicsx.io.data.variables import from_variables, stated_times
from cem_fenicsx.io.data.vendors.series import UNKNOWN_UNIT, BinaryFile, Series, spread_over
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.parallel import Array

type Variables = dict[str, np.ndarray]

_LARGE_BYTES = 2**24
# So many frames show an array's layout. No frame has a prime size, so their axes cannot be mistaken.
_PROBED = 521
_TAG = 1e-10


def open_stream(path: Path, setup: Setup) -> Series:
    """The frames of a file as `read_data` gives them. Not collective.

    Only changes are wanted of them. So complex values become real, and the only series among several
    variables needs no name.
    """
    with naming(path):
        series = vendors.open_series(path, setup) or _long_array(path, setup)
        if series is None:
            try:
                return of_recording(read_data(path, setup))
            except InputError:
                if (series := _bare_series(path, setup)) is None:
                    raise
        return made_real(_checked(series, path, setup))


def of_recording(recording: Recording) -> Series:
    """The series of frames that are loaded already."""
    frames, clock = recording.frames, (recording.frame_rate, recording.times)
    warnings = tuple(warning for warning in recording.warnings if warning != UNKNOWN_UNIT)
    return made_real(Series(recording.reading, recording.protocol, len(frames), frames.__getitem__, *clock, warnings))


def made_real(series: Series) -> Series:
    """The series with complex values taken along their common phase, in the sense that is nearer to 0°."""
    sample = series.values(spread_over(series.count))
    if not np.iscomplexobj(sample):
        return series
    usual = np.median(np.nan_to_num(sample**2), axis=0)
    turn = np.exp(0.5j * np.angle(np.sum(usual / np.maximum(np.abs(usual), 1e-300))))
    return replace(series, values=lambda indices: (series.values(indices) / turn).real)


def _checked(series: Series, path: Path, setup: Setup) -> Series:
    def block(indices: np.ndarray) -> Recording:
        with naming(path):
            return checked(Recording(series.protocol, series.values(indices)), path, setup)

    first = block(spread_over(series.count))

    def values(indices: np.ndarray) -> Array:
        # A usable frame goes along, since a block without any would be refused.
        recording = block(np.append(indices, usable))
        same = np.array_equal(recording.protocol.measurements, first.protocol.measurements)
        return (recording.frames if same else recording.aligned_to(first.protocol))[:-1]

    usable = next(index for k, index in enumerate(spread_over(series.count)) if k not in first.problems)
    size = f"{series.count} frame{'s' * (series.count > 1)} of {np.isfinite(first.frames).any(axis=0).sum()} values"
    stream = replace(series, maker=f"{size}: {series.maker} file", protocol=first.protocol, values=values)
    return stream if setup.data.frame_rate is None else replace(stream, frame_rate=setup.data.frame_rate, times=None)


def _bare_series(path: Path, setup: Setup) -> Series | None:
    """The only series among a file's arrays, if it is that of a usual belt."""
    with suppress(InputError):
        content = load(path, setup.data)
        variables = {"frames": content.values} if isinstance(content, Table) else content
        if isinstance(variables, dict):
            several = [name for name, array in variables.items() if array.ndim == 2 and min(array.shape) > 1]
            if setup.data.variable is None and len(several) == 1:
                setup = replace(setup, data=replace(setup.data, variable=several[0]))
            return vendors.from_variables(variables, setup)
    return None


def _long_array(path: Path, setup: Setup) -> Series | None:
    """The series of a large .npy, .npz or .mat file, whose frames lie along its array's longest axis."""
    if not os.path.isfile(path) or path.stat().st_size < _LARGE_BYTES:  # noqa: PTH113  (it never raises)
        return None
    head = BinaryFile(path).head
    if not head.startswith((b"\x93NUMPY", b"PK\3\4", b"MATLAB")) or path.suffix.lower() == ".xlsx":
        return None
    variables, release = _mapped(path, head) or (load(path, setup.data), lambda: None)
    if not isinstance(variables, dict) or not variables:
        return None
    named = [name for name in variables if name.lower() == (setup.data.variable or "").lower()]
    name = max(named or variables, key=lambda name: variables[name].size)
    array = variables[name]
    if array.ndim < 2 or max(array.shape) <= 8 * _PROBED or setup.data.layout in ("pattern-rows", "abmn"):
        return None
    axis, count = int(np.argmax(array.shape)), max(array.shape)
    others = {key: value for key, value in variables.items() if count not in value.shape}
    try:
        series = _laid_out_once(
            np.moveaxis(array, axis, 0), lambda part: others | {name: np.moveaxis(part, 0, axis)}, setup, release
        )
    except InputError:
        if (series := vendors.from_variables(others | {name: array}, setup)) is None:
            raise
    if series is None:
        return None
    whole = series.values

    def values(indices: np.ndarray) -> Array:
        blocks = []
        for start in range(0, len(indices), _PROBED):
            blocks.append(whole(indices[start : start + _PROBED]))
            release()
        return np.concatenate(blocks)

    times = stated_times(variables, count)
    return replace(series, values=values, times=times, frame_rate=series.frame_rate or rate_of(times))


def _laid_out_once(
    frames: np.ndarray, file_of: Callable[[np.ndarray], Variables], setup: Setup, release: Callable[[], None]
) -> Series | None:
    """The series of an array with frames first, in the layout that the general reader finds for a few of them.

    That reader is too thorough to run on every block. It runs twice, the second time with each value enlarged
    by a tiny share that tells its place. None means that it does more than to move and to scale the values.
    """
    parts = []
    for indices in np.array_split(spread_over(len(frames), _PROBED), 32):
        parts.append(numeric(frames[indices]))
        release()
    probe = np.concatenate(parts)
    tags = 1 + _TAG * np.arange(probe[0].size).reshape(probe.shape[1:])
    plain, tagged = (from_variables(file_of(part), setup) for part in (probe, probe * tags))
    if len(plain.frames) != _PROBED:
        return None
    shares = np.fmax.reduce(np.abs(tagged.frames / plain.frames) - 1)
    places = np.clip(np.nan_to_num(shares / _TAG).round().astype(int), 0, tags.size - 1)

    def moved(block: np.ndarray) -> Array:
        return real_values(block.reshape(len(block), -1), setup.data)[:, places]

    factors = np.where(np.isfinite(shares), np.fmax.reduce((plain.frames / moved(probe)).real), np.nan)
    if not np.allclose(np.nan_to_num(moved(probe) * factors), np.nan_to_num(plain.frames), rtol=1e-9, atol=0):
        return None
    rate = plain.frame_rate or vendors.stated_frame_rate(file_of(probe))
    return Series("array", plain.protocol, len(frames), lambda indices: moved(frames[indices]) * factors, rate)


def _mapped(path: Path, head: bytes) -> tuple[Variables, Callable[[], None]] | None:
    """The arrays of a .npy or an uncompressed .npz file in place, and a call that gives their pages back."""
    if head.startswith(b"MATLAB"):
        return None
    with path.open("rb") as stream, suppress(ValueError, TypeError, EOFError, struct.error, zipfile.BadZipFile):
        pages, starts = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ), {"frames": 0}
        if head.startswith(b"PK"):
            members = zipfile.ZipFile(stream).infolist()
            if any(member.compress_type != zipfile.ZIP_STORED for member in members):
                return None
            # A member's header has 30 bytes, of which the last four are the lengths of two more fields.
            starts = {
                m.filename.removesuffix(".npy"): m.header_offset
                + 30
                + sum(struct.unpack_from("<2H", pages, m.header_offset + 26))
                for m in members
            }
        variables = {}
        for name, start in starts.items():
            stream.seek(start)
            np.lib.format.read_magic(stream)
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.hasobject:
                return None
            variables[name] = np.ndarray(shape, dtype, pages, stream.tell(), order="F" if by_columns else "C")
        return variables, lambda: pages.madvise(mmap.MADV_DONTNEED)
    return None
