"""Reads a file's bytes, decodes them as text, and writes the lines of every CSV file."""

import codecs
import re
import stat
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_TERMINAL_CODE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
# The five bytes that Windows-1252 leaves out keep their numbers, so that no byte is lost.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte) for byte in range(128, 256)}
_BYTES = {letter: bytes([code - 0xDC00]) for code, letter in _WINDOWS.items()}
_CODE_PAGES = ("utf-8", "cp1251", "cp1253", "cp850", "cp866", "koi8-r", "gbk", "big5", "cp932", "cp949")
_BLOCK = 2**19
_DATE_OR_TRUTH = re.compile(r"(?i)\s*(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]*\d)\s*")


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while the block reads a file into an `InputError` that begins with the file's name."""
    try:
        # Infinite values are reported by their reader, not by the arithmetic that they pass through.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path and rights.") from None
    except MemoryError:
        raise InputError(f"{path}: it does not fit the memory. Split it, or save it in a binary format.") from None


@contextmanager
def damaged(program: str) -> Iterator[None]:
    """Report an error of a library in the block as damage to the file, since libraries raise nearly anything then."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"the file is damaged or cut short ({error}). Save it again from {program}.") from None


def read_bytes(path: Path, limit: int, count: int = -1) -> bytes:
    """The content, or the first `count` bytes, of a regular file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a folder or a device. Name a file.")
        if status.st_size > limit:
            raise InputError(
                f"{path}: the file has {status.st_size / 2**20:.0f} MiB, above the limit of "
                f"{limit / 2**20:.0f} MiB. Check that it is the right file, or split it."
            )
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and rights.") from None


def decode(content: bytes) -> str | None:
    """The text with `\\n` line ends and no byte-order mark, or None if the content is binary.

    Bytes that are not Unicode are read as Windows-1252. Every common code page spells numbers and keys
    alike, so a wrong guess can only garble words, which `in_other_code_pages` recovers.
    """
    encoding = _unicode_encoding(content)
    text = _tidy(content.decode(encoding, _errors(encoding)))
    return None if _CONTROL.search(text) else text


def read_log(path: Path, start: bytes) -> Iterator[str] | None:
    """The same in blocks of whole lines, for a file of numbers that begins with the bytes `start`.

    A serial line or a loss of power may have left NUL or stray bytes in it. Those at the ends of a line are dropped.
    Any within one become `\ufffd`, since values may be lost there.
    """
    blocks = _blocks(path, _unicode_encoding(start))
    first = next(blocks, "")
    if _CONTROL.search(first):
        sample = re.sub("\0+", "\0", _TERMINAL_CODE.sub("", first[: 2 * _BLOCK]))
        strays, digits = len(_CONTROL.findall(sample)) - sample.count("\0"), len(re.findall("[0-9]", sample))
        if 50 * strays > digits or 5 * digits < len(sample):
            return None
    return map(_without_strays, chain([first], blocks))


def decode_line(line: bytes) -> str:
    """One line of such a log, without its end."""
    return _without_strays(_tidy(line.strip(b"\r").decode("utf-8", _errors("utf-8")))).replace("\n", " ")


def csv_line(cells: Iterable[object], digits: int = 10) -> str:
    """A line of a CSV file, whose texts a spreadsheet shows as text. None and NaN become empty cells."""

    def written(cell: object) -> str:
        if isinstance(cell, str):
            # Spreadsheets of many countries split a line at semicolons.
            text = as_text(cell)
            return '"{}"'.format(text.replace('"', '""')) if re.search(r'[",;\t\r\n]', text) else text
        if isinstance(cell, float | np.floating):
            return f"{cell + 0.0:.{digits}g}" if np.isfinite(cell) else ""
        return "" if cell is None else str(cell)

    return ",".join(map(written, cells)) + "\n"


def with_mark(text: str) -> str:
    """The start of a CSV file, with the byte-order mark without which Excel garbles all but ASCII."""
    return text if text.isascii() else f"\ufeff{text}"


def as_text(label: str) -> str:
    """A label with an apostrophe before it, if a spreadsheet may take it for a formula, a number or a date."""
    return label if not label or (label[0].isalpha() and not _DATE_OR_TRUTH.fullmatch(label)) else f"'{label}"


def from_text(cell: str) -> str:
    """A label without the apostrophe of `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def as_unicode(name: str) -> str:
    """A file's name, with the bytes that are not UTF-8 read as Windows-1252."""
    return name.translate(_WINDOWS)


def in_other_code_pages(text: str) -> Iterator[str]:
    """What a text that was read as Windows-1252 says in each other common encoding in which it is valid."""
    for encoding in () if _BYTES.keys().isdisjoint(text) else _CODE_PAGES:
        with suppress(UnicodeError):
            yield b"".join(_BYTES.get(letter) or letter.encode() for letter in text).decode(encoding)


def _blocks(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors=_errors(encoding), newline="") as file:
        while block := file.read(_BLOCK):
            yield _tidy(block + file.readline())


def _without_strays(text: str) -> str:
    if not _CONTROL.search(text):
        return text
    text = _TERMINAL_CODE.sub("", text)
    text = re.sub(f"(?m)^{_CONTROL.pattern}+|{_CONTROL.pattern}++$|(?<=[,; \t])\0(?!\0)|(?<!\0)\0(?=[,; \t])", "", text)
    return re.sub(f"{_CONTROL.pattern}+", "\ufffd", text)


def _errors(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "replace"


def _tidy(text: str) -> str:
    if not text.isascii():
        text = text.translate(_WINDOWS)
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in every other byte being zero.
    head = re.sub(b"(\0\0){2,}", b"", content[:65536])[:4096]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return "utf-8"
