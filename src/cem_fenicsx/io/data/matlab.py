"""MATLAB's .mat files, up to version 7."""

import io
import math
from collections.abc import Iterator

import numpy as np
import scipy.io
import scipy.sparse

from cem_fenicsx.errors import InputError
from cem_fenicsx.limits import MAX_DATA_FILE_BYTES

_HDF5 = b"\x89HDF\r\n\x1a\n"


def recognises(content: bytes) -> bool:
    """Whether this is a .mat file of version 5 or later, or the HDF5 that stands for one."""
    return content[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM") or content.startswith((b"MATLAB 7.3", _HDF5))


def refuse_hdf5(content: bytes) -> None:
    """Say how to save a version 7.3 file again."""
    if content.startswith((b"MATLAB 7.3", _HDF5)) or content[124:126] == b"\0\2":
        raise InputError(
            "this is a MATLAB v7.3 or HDF5 file, which is not read. "
            "Load it in MATLAB or Octave, and save it again with save('data.mat', '-v7')."
        )


def read(content: bytes) -> dict[str, np.ndarray]:
    """The arrays by name. A struct's fields are named as in `result.voltages`."""
    refuse_hdf5(content)
    for name, shape, _ in scipy.io.whosmat(io.BytesIO(content)):
        _check_size(name, shape)
    stored = scipy.io.loadmat(io.BytesIO(content))
    return dict(item for name in stored if not name.startswith("__") for item in _arrays(name, stored[name]))


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if 8 * math.prod(map(int, shape)) > MAX_DATA_FILE_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_DATA_FILE_BYTES >> 20} MiB. Save fewer frames."
        )


def _arrays(name: str, value: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if scipy.sparse.issparse(value):
        _check_size(name, value.shape)
        value.check_format()  # type: ignore[attr-defined]
        yield name, value.toarray()  # type: ignore[attr-defined]
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field])
    elif value.dtype.kind != "O":
        yield name, value
    elif value.size == 1:
        yield from _arrays(name, np.asanyarray(value.item()) if value.item() is None else value.item())
    elif len({(np.shape(item), getattr(item, "dtype", None)) for item in value.flat}) == 1:
        # A cell or struct array of equal arrays is a series.
        yield name, np.stack([np.squeeze(item) for item in value.flat])
