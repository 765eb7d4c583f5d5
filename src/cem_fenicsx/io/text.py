"""Reading a file's bytes, and the one place that decodes them as text."""

import codecs
import re
import stat
from pathlib import Path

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
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a folder or a device. Name a file.")
        if status.st_size > limit:
            raise InputError(
                f"{path}: the file has {status.st_size / 2**20:.0f} MiB, above the limit of "
                f"{limit / 2**20:.0f} MiB. Check that it is the right file, or split it."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and rights.") from None


def decode(content: bytes) -> str | None:
    """The text with `\\n` line ends and no byte-order mark, or None if the content is binary.

    Bytes that are not Unicode are read as Windows-1252. Every common code page spells numbers and keys
    alike, so a wrong guess can only garble titles and comments.
    """
    text = _text(content)
    return None if _CONTROL.search(text) else text


def as_unicode(name: str) -> str:
    """A file's name, with the bytes that are not UTF-8 read as Windows-1252."""
    return name.translate(_WINDOWS)


def decode_log(content: bytes) -> str | None:
    """The same for a text of numbers that a serial line or a loss of power has left NUL or stray bytes in.

    Those at the ends of a line are dropped. Any within one become `\ufffd`, since values may be lost there.
    """
    text = _text(content)
    if not _CONTROL.search(text):
        return text
    text = _TERMINAL_CODE.sub("", text)
    sample = re.sub("\0+", "\0", text[: 2**20])
    strays, digits = len(_CONTROL.findall(sample)) - sample.count("\0"), len(re.findall("[0-9]", sample))
    if 50 * strays > digits or 5 * digits < len(sample):
        return None
    text = re.sub(f"(?m)^{_CONTROL.pattern}+|{_CONTROL.pattern}++$|(?<=[,; \t])\0(?!\0)|(?<!\0)\0(?=[,; \t])", "", text)
    return re.sub(f"{_CONTROL.pattern}+", "\ufffd", text)


def _text(content: bytes) -> str:
    encoding = _unicode_encoding(content)
    text = content.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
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
