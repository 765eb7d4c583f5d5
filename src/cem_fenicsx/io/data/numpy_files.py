"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import io
import mmap
import struct
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError


def read_npy(content: bytes) -> np.ndarray:
    """The array of a .npy file."""
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError as error:
        if "pickle" in str(error):
            raise InputError("it holds Python objects, which are unsafe to load. Save plain arrays.") from None
        raise


def read_npz(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): read_npy(archive.read(name)) for name in names}


def mapped(path: Path) -> dict[str, np.ndarray] | None:
    """The arrays of a sound .npy or uncompressed .npz file, left on the disk. That of a .npy file has no name."""
    with path.open("rb") as stream, suppress(ValueError, TypeError, EOFError, struct.error, zipfile.BadZipFile):
        pages, starts, variables = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ), {"": 0}, {}
        if pages[:2] == b"PK":
            # A member's header has 30 bytes, of which the last four are the lengths of two more fields.
            starts = {member.filename: member.header_offset + 30 for member in zipfile.ZipFile(stream).infolist()}
            starts = {name: start + sum(struct.unpack_from("<2H", pages, start - 4)) for name, start in starts.items()}
        for name, start in starts.items():
            stream.seek(start)
            np.lib.format.read_magic(stream)
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.hasobject:
                return None
            array = np.ndarray(shape, dtype, pages, stream.tell(), order="F" if by_columns else "C")
            variables[name.removesuffix(".npy")] = array
        return variables
    return None


def release(array: np.ndarray) -> None:
    """Give back the memory of what was read from the file of a `mapped` array."""
    if isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED)
