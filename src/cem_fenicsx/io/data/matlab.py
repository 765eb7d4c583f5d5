"""MATLAB's .mat files, of versions 4 to 7.3."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, varmats_from_mat

from cem_fenicsx.errors import InputError
from cem_fenicsx.runtime import children
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_HDF5 = b"\x89HDF\r\n\x1a\n"


def recognises(content: bytes) -> bool:
    """Whether this begins as a .mat file does, or as the HDF5 that stands for one."""
    return content[124:128] in (b"\0\1IM", b"\1\0MI") or _is_hdf5(content) or _is_version_4(content)


def as_version_5(content: bytes) -> bytes:
    """A file of version 7.3 as one that SciPy reads. Any other is returned as it is."""
    if not _is_hdf5(content):
        return content
    script = Path(__file__).with_name("hdf5_to_mat.py")
    child = children.run_reader(script, str(MAX_DATA_FILE_BYTES), len(content), content)
    if child.returncode:
        cause = children.error_line(child)
        raise InputError(
            f"this MATLAB v7.3 or HDF5 file cannot be read ({cause}). Copy it again, or load it in MATLAB or Octave "
            "and save the measurements with save('data.mat', '-v7')."
        )
    return child.stdout


def read(content: bytes) -> dict[str, np.ndarray]:
    """The arrays by name. A struct's fields are named as in `result.voltages`, and objects are passed over."""
    content = as_version_5(content)
    file = io.BytesIO(content)
    for _, variable in [("", file)] if _is_version_4(content) else varmats_from_mat(file):
        # SciPy fails to tell the shape of an object, such as a MATLAB string.
        with suppress(TypeError):
            for name, shape, _ in scipy.io.whosmat(variable):
                _check_size(name, shape)
    stored = scipy.io.loadmat(io.BytesIO(content))
    return dict(item for name in stored if not name.startswith("__") for item in _arrays(name, stored[name]))


def _is_hdf5(content: bytes) -> bool:
    return content.startswith((b"MATLAB 7.3", _HDF5)) or content[124:128] == b"\0\2IM"


def _is_version_4(content: bytes) -> bool:
    """Such a file has no signature. It opens with five integers: type, rows, columns, complex, and a name's length."""
    for order, machine in (("<", 0), (">", 1)) if len(content) > 20 else ():
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", content[:20])
        name = content[20 : 20 + length] if 1 < length <= 64 else b""
        typed = kind // 100 == 10 * machine and kind // 10 % 10 <= 5 and kind % 10 <= 2 and imaginary in (0, 1)
        if typed and min(rows, columns) >= 0 and name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier():
            return True
    return False


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if 8 * math.prod(map(int, shape)) > MAX_DATA_FILE_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_DATA_FILE_BYTES >> 20} MiB. Save fewer frames."
        )


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if scipy.sparse.issparse(value):
        _check_size(name, value.shape)
        if value.format != "coo":
            value.check_format()
        yield name, value.toarray()
    elif not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction | MatlabOpaque):
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field])
    elif value.dtype.kind != "O":
        yield name, value
    elif value.size == 1:
        yield from _arrays(name, value.item())
    elif len({(np.shape(item), getattr(item, "dtype", None), type(item)) for item in value.flat}) == 1:
        # A cell or struct array of equal arrays is a series.
        series = np.stack([np.squeeze(item) for item in value.flat])
        yield from [(name, series)] * (series.dtype.kind in "iufc")
