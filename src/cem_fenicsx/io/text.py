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
    try:
        text = content.decode(_unicode_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return None if _CONTROL.search(text) else re.sub(r"\r+\n|\r", "\n", text)


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in every other byte being zero.
    head = content[:4096]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return "utf-8"
