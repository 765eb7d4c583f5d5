"""Telling a file's format by its content, and loading its numbers."""

import io
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import matlab, numpy_files
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.setup.tables.data import DataTable
from cem_fenicsx.io.text import read_bytes, read_log
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_REMEDY = "Export the measurements as CSV, .xlsx, .mat, .npy or .npz."
_LARGE_BYTES = 2**24


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of an `InputError`."""
    try:
        # Infinite values are reported by frame, not by the arithmetic that they pass through.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except MemoryError:
        raise InputError(f"{path}: it does not fit the memory. Split it, or save its frames as .npy.") from None


def load(path: Path, options: DataTable) -> Table | dict[str, np.ndarray] | Iterator[str]:
    """A file's table, its arrays by name, or its text in blocks of whole lines."""
    start = read_bytes(path, sys.maxsize, 2**16)
    if path.stat().st_size >= _LARGE_BYTES and (arrays := numpy_files.mapped(path)):
        return arrays
    content = partial(read_bytes, path, MAX_DATA_FILE_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            if start.startswith(b"\x93NUMPY"):
                return {"": numpy_files.read_npy(content())}
            if start.startswith((b"PK\3\4", b"PK\5\6")):
                return _load_archive(content(), options)
            if matlab.recognises(start):
                return matlab.read(content())
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries raise nearly anything on a damaged file.
        raise InputError(f"the file is damaged or cut short ({error}). Copy or save it again.") from None
    if (text := read_log(path, content(len(start)))) is None:
        if path.suffix.lower() in (".bin", ".zri"):
            raise InputError(
                "Dräger's .bin and Sentec's .zri files hold finished images, and no voltages. Pass the recording's "
                f".eit file. Is it from another instrument? {_REMEDY}"
            )
        raise InputError(f"{_foreign(path, start)}. {_REMEDY}")
    return text


def _load_archive(content: bytes, options: DataTable) -> Table | dict[str, np.ndarray]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_DATA_FILE_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MAX_DATA_FILE_BYTES >> 20} MiB. Save fewer frames a file."
        )
    if "xl/workbook.xml" in archive.namelist():
        from cem_fenicsx.io.data import excel

        return excel.read(content, options)
    if arrays := numpy_files.read_npz(archive):
        return arrays
    raise InputError(f"this archive is neither an .xlsx nor a .npz file. {_REMEDY}")


def _foreign(path: Path, content: bytes) -> str:
    """What a binary file is that no reader takes."""
    if b"<eit_file>" in content[:4096].lower().replace(b"\0", b""):
        return "this is a CareFusion recording, which is not read"
    if path.suffix.lower() == ".eit":
        return "this .eit file is in none of the formats of Sciospec, Dräger and Sentec that are read"
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return "this is an old .xls workbook, or one with a password"
    if content.startswith(b"\x1f\x8b"):
        return "this file is compressed with gzip, and must be unpacked first"
    return "this is a binary file of an unknown format"
