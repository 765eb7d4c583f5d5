"""Telling a file's format by its content, and loading its numbers."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data import matlab, numpy_files
from cem_fenicsx.io.data.plain_text import delimited
from cem_fenicsx.io.data.table import Table, numeric
from cem_fenicsx.io.setup.tables.data import DataTable
from cem_fenicsx.io.text import decode_log, read_bytes
from cem_fenicsx.limits import MAX_DATA_FILE_BYTES

_REMEDY = "Export the measurements as CSV, .xlsx, .mat, .npy or .npz."
# Two numbers with one word beside them, which would otherwise pass for a title.
_SPOILT_PAIR = re.compile(r"(?:[^\W\d]+ |[~?])?-?[\d.]+[^\W\d]*\?? *[,;\t] *(?:[^\W\d]+ |[~?])?-?[\d.]+ ?[^\W\d]*\??")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of an `InputError`."""
    try:
        # Infinite values are reported by frame, not by the arithmetic that they pass through.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def load(path: Path, options: DataTable) -> Table | dict[str, np.ndarray] | str:
    """A file's table, named arrays or text."""
    content = read_bytes(path, MAX_DATA_FILE_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            if content.startswith(b"\x93NUMPY"):
                return Table(numeric(numpy_files.read_npy(content)))
            if content.startswith((b"PK\3\4", b"PK\5\6")):
                return _load_archive(content, options)
            if matlab.recognises(content):
                return matlab.read(content)
    except InputError:
        raise
    except Exception as error:  # The libraries raise nearly anything on a damaged file.
        raise InputError(f"the file is damaged or cut short ({error}). Copy or save it again.") from None
    text = decode_log(content)
    if text is None:
        raise InputError(f"{_foreign(path, content)}. {_REMEDY}")
    return text


def read_table(path: Path, *, decimal: Literal[".", ","] | None) -> Table:
    """The one undamaged table of a file in any format."""
    options = DataTable(decimal=decimal)
    with naming(path):
        content = load(path, options)
        if isinstance(content, dict):
            if len(content) != 1:
                raise InputError(f"the file holds {len(content)} variables. Save the table alone in a file.")
            return Table(numeric(next(iter(content.values()))))
        table = delimited.read(content, options) if isinstance(content, str) else content
        if table.faults:
            raise InputError(next(iter(table.faults.values())))
        numbers = table.numbers()
        # A spoilt row of two numbers passes for a remark, and nothing tells how many rows there should be.
        for row, line in table.markers.items() if numbers.values.shape[1] == 2 else ():
            title = row == 0 and _SPOILT_PAIR.fullmatch(line) and not table.headings
            if title or (row in table.breaks and re.search(r"\d", line)):
                raise InputError(f'"{line[:40]}" above {table.place(row)} is no row of numbers. Mend it, or remove it.')
        # Dashes under the headings are a row of units.
        dashes = numbers.headings and len(numbers.values) > 1 and np.isnan(numbers.values[0]).all()
        return replace(numbers, values=numbers.values[1:]) if dashes else numbers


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
