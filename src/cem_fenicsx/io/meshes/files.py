"""What all mesh files have in common: checks before reading, and errors that name the file."""

import codecs
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cem_fenicsx.errors import InputError
from cem_fenicsx.runtime.limits import MAX_MESH_FILE_BYTES


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint that the block has."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: The file cannot be read ({cause}). Check its path and permissions.") from error


@contextmanager
def damaged(program: str) -> Iterator[None]:
    """Take whatever a library raises in the block for damage to the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"The file is damaged or incomplete ({error}). Save it again from {program}.") from error


def without_mark(content: bytes) -> bytes:
    """Undo the encodings in which editors save text."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def head(path: Path) -> bytes:
    """The start of a file that is neither empty nor too large."""
    size = path.stat().st_size
    if not path.is_file() or size == 0:
        raise InputError("This is an empty file, or no file at all. Give the path of a mesh file.")
    if size > MAX_MESH_FILE_BYTES:
        raise InputError(
            f"The file has {size / 2**30:.1f} GiB, and the limit is {MAX_MESH_FILE_BYTES / 2**30:g} GiB. "
            "Use a coarser mesh, or a binary format."
        )
    with path.open("rb") as file:
        return without_mark(file.read(4096))
