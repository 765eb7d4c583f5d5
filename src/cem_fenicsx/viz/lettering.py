"""Words on pictures: a file's name as it was typed, and the strip that shows warnings."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from textwrap import wrap

from PIL import Image, ImageDraw, ImageFont

# The colours of a strip and of its letters.
_RED, _YELLOW = ((255, 226, 214), (130, 20, 0)), ((255, 246, 205), (90, 65, 0))
_MOST_LINES = 6


@cache
def plain_font() -> Path:
    """The usual font, which Matplotlib brings. VTK's own have no Greek letters."""
    from matplotlib import get_data_path

    return Path(get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf"


@cache
def _letters(font: Path) -> frozenset[str]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(map(chr, FT2Font(str(font)).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def legible(text: str) -> tuple[str, Path]:
    """A text, and a font of this machine that has its letters. Those that no font has become their code points."""
    letters, font = set(text), plain_font()
    if text.isascii() and text.isprintable():
        return text, font
    if not letters <= _letters(font):
        from matplotlib.font_manager import findSystemFonts

        font = max([font, *map(Path, sorted(findSystemFonts()))], key=lambda other: len(letters & _letters(other)))
    return "".join(letter if letter in _letters(font) else f"<U+{ord(letter):04X}>" for letter in text), font


def with_warnings(picture: Image.Image, warnings: Sequence[str]) -> Image.Image:
    """The picture above a red strip that holds the start of the warnings, if there are any."""
    if not warnings:
        return picture
    heading = f"{len(warnings)} warning{'s' * (len(warnings) > 1)} (see summary.json):"
    return _with_strip(picture, " ".join([heading, *warnings]), *_RED)


def _with_strip(picture: Image.Image, words: str, ground: tuple[int, ...], ink: tuple[int, ...]) -> Image.Image:
    size, (text, font) = max(picture.width // 55, 12), legible(words)
    lines = wrap(text, int((picture.width - 2 * size) / (0.56 * size)), max_lines=_MOST_LINES, placeholder=" ...")
    step = round(1.35 * size)
    whole = Image.new("RGB", (picture.width, picture.height + len(lines) * step + size), ground)
    whole.paste(picture)
    pen, face = ImageDraw.Draw(whole), ImageFont.truetype(font, size)
    for number, line in enumerate(lines):
        pen.text((size, picture.height + size // 2 + number * step), line, fill=ink, font=face)
    return whole


def add_warnings(path: str | Path, warnings: Sequence[str]) -> None:
    """Put that strip under the picture in a PNG file."""
    with Image.open(path) as picture:
        marked = with_warnings(picture, warnings)
    marked.save(path, format="PNG", compress_level=3, dpi=(200, 200))


def add_remark(path: str | Path, words: str) -> None:
    """Put a yellow strip with some words under the picture in a PNG file."""
    with Image.open(path) as picture:
        marked = _with_strip(picture, words, *_YELLOW)
    marked.save(path, format="PNG", compress_level=3, dpi=(200, 200))
