"""Tells a file's format by its content, and loads those of NumPy, MATLAB (versions 4 to 7.3) and Excel.

Pickled Python objects are never loaded.
"""

import io
import math
import mmap
import re
import struct
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, varmats_from_mat

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.notation import Cell, Notation, Tagged, detect
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.cells import Row, tabulate
from cem_fenicsx.io.setup.tables import DataTable
from cem_fenicsx.io.text import damaged, read_bytes, read_log
from cem_fenicsx.runtime import children
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

_REMEDY = "Export the measurements as CSV, .xlsx, .mat, .npy or .npz."
_LARGE_BYTES = 2**24


def load(path: Path, options: DataTable) -> Table | dict[str, np.ndarray] | Iterator[str]:
    """A file's table, its arrays by name, or its text in blocks of whole lines."""
    start = read_bytes(path, sys.maxsize, 2**16)
    if path.stat().st_size >= _LARGE_BYTES and (arrays := _mapped(path)):
        return arrays
    content = partial(read_bytes, path, MAX_DATA_FILE_BYTES)
    with damaged("the program that made it"):
        if start.startswith(b"\x93NUMPY"):
            return {"": _read_npy(content())}
        if start.startswith((b"PK\3\4", b"PK\5\6")):
            return _load_archive(content(), options)
        if is_mat(start):
            return read_mat(content())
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
        return _read_xlsx(content, options)
    if arrays := _read_npz(archive):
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


def _read_npy(content: bytes) -> np.ndarray:
    """The array of a .npy file."""
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError as error:
        if "pickle" in str(error):
            raise InputError("it holds Python objects, which are unsafe to load. Save plain arrays.") from None
        raise


def _read_npz(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): _read_npy(archive.read(name)) for name in names}


def _mapped(path: Path) -> dict[str, np.ndarray] | None:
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
    """Give back the memory of what was read from the file of a array that was left on the disk."""
    if isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED)


_HDF5 = b"\x89HDF\r\n\x1a\n"


def is_mat(content: bytes) -> bool:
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


def read_mat(content: bytes) -> dict[str, np.ndarray]:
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


def _read_xlsx(content: bytes, options: DataTable) -> Table:
    """The table on the sheet that the setup names, or else on the only sheet that has one."""
    import openpyxl

    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = workbook.worksheets
    if options.sheet is not None:
        sheets = [sheet for sheet in sheets if sheet.title.strip().lower() == options.sheet.strip().lower()]
        if not sheets:
            raise InputError(f'no sheet "{options.sheet}". [data] sheet may be {", ".join(workbook.sheetnames)}.')
    tables, errors = {}, []
    for sheet in sheets:
        try:
            tables[sheet.title] = _sheet_table(sheet, options)
        except InputError as error:
            errors.append(f'sheet "{sheet.title}": {error}')
    if not tables:
        raise InputError(errors[0])
    # A sheet of notes has a few numbers too.
    largest = max(table.values.size for table in tables.values())
    titles = [title for title, table in tables.items() if 10 * table.values.size > largest]
    if len(titles) > 1:
        raise InputError(f'the sheets {", ".join(titles)} hold tables. Name one with [data] sheet = "{titles[0]}".')
    return tables[titles[0]]


def _sheet_table(sheet: Any, options: DataTable) -> Table:
    # Some programs store a wrong extent.
    sheet.reset_dimensions()
    rows = list(sheet.iter_rows())
    texts = (cell.value for row in rows for cell in row if isinstance(cell.value, str))
    style = detect(texts, stated=options.decimal, natural=".")
    width = max(map(len, rows), default=0)
    cells = ([_cell(cell, style) for cell in row] + [None] * (width - len(row)) for row in rows)
    lines = (" ".join(str(cell.value) for cell in row[:20] if cell.value is not None) for row in rows)
    numbered = enumerate(zip(cells, lines, strict=True), start=1)
    return tabulate((Row(number, row, text=line) for number, (row, line) in numbered), {}, "row")


def _cell(cell: Any, style: Notation) -> Cell:
    value = style.cell(cell.value) if isinstance(cell.value, str) else cell.value
    if isinstance(value, timedelta):
        return Tagged(value.total_seconds(), "", "s", str(value))
    if not isinstance(value, int | float) or isinstance(value, bool):
        return value if isinstance(value, complex | Tagged | None) else str(value)
    # A number's format may show a unit after it. A comma or a % there shows a multiple of the number.
    shown = re.search(r"[0#]([,%]*)([^0#]*)$", re.sub(r"[_*].|\[.*?\]", "", cell.number_format.partition(";")[0]))
    unit = re.sub(r'["\\()]', "", shown[2]).strip() if shown else ""
    unit = f"scaled {unit}" if unit and shown and shown[1] else unit
    return Tagged(float(value), "", unit, f"{value} {unit}") if unit else float(value)
