"""Each column's heading, from the rows above the table and from the names and units within its cells."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection

from cem_fenicsx.io.data.headings import COUNTERS, MEASURED, electrode_columns, meaning_of
from cem_fenicsx.io.data.notation import Cell, Tagged
from cem_fenicsx.io.data.units import ELECTRICAL, unit_named

_MOST_HEADING_ROWS = 3


class Tags:
    """The names and units that go with a column's numbers, as in `t=0.5`, `12 mV`, or `E3` for an electrode.

    Where most of a column's `usual` cells carry a name or a unit, they are its numbers, in its commonest unit, and
    give it one of the `headings`. Elsewhere such a cell is text: a setting, a heading or a damaged value.
    """

    def __init__(self, usual: list[list[Cell]], first: list[list[Cell]]) -> None:
        named = (electrode_columns(list(map(str, cells[:64]))) for cells in first if str in map(type, cells[:4]))
        self._electrodes = next(filter(None, named), [])
        texts = [(k, cell) for cells in usual for k, cell in enumerate(cells) if type(cell) is str]
        units = Counter(k for k, cell in texts if k and (unit := unit_named(cell)) and unit.quantity in ELECTRICAL)
        # A single column of units is for the whole row. Each of several is for the number before it.
        self._beside = [k for k in units if 2 * units[k] > len(usual)] if len(units) > 1 else []
        tags: dict[int, list[Tagged]] = defaultdict(list)
        for cells in map(self._joined, usual):
            for k, cell in enumerate(cells) if Tagged in map(type, cells) else ():
                if isinstance(cell, Tagged):
                    tags[k].append(cell)
        self._kinds = {k: Counter(map(_kind, cells)) for k, cells in tags.items() if 2 * len(cells) > len(usual)}
        self._units = {k: Counter(cell.unit for cell in tags[k]).most_common(1)[0][0] for k in self._kinds}
        self.headings = {}
        for k, kinds in self._kinds.items():
            # The name of a row's first cell may be that of the whole row, as in "frame -0.25, 0.5".
            name = tags[k][-1].name if len(kinds) == 1 or max(kinds.values()) > 1 else ""
            name = "" if len(self._kinds) == 1 and k == 0 and meaning_of(name).role in (None, *MEASURED) else name
            self.headings[k] = f"{name} ({self._units[k]})".strip() if self._units[k] else name

    def concern(self, types: Collection[type]) -> bool:
        """Whether a row with cells of these types may change."""
        return bool(self._kinds or Tagged in types or (self._electrodes and str in types))

    def settled(self, cells: list[Cell]) -> list[Cell]:
        """A row of numbers and texts alone."""
        return [self._settled(k, cell) for k, cell in enumerate(self._joined(cells))]

    def _joined(self, cells: list[Cell]) -> list[Cell]:
        cells = cells.copy()
        for k in (k for k in self._beside if k < len(cells)):
            if isinstance(number := cells[k - 1], float) and isinstance(unit := cells[k], str):
                cells[k - 1 : k + 1] = Tagged(number, "", unit, f"{number:g} {unit}"), "unit"
        found = [re.fullmatch(r"([^\W\d]+) ?(\d+)", str(cells[k])) for k in self._electrodes if k < len(cells)]
        if all(found) and len({match[1] for match in found if match}) == 1:
            for k, match in zip(self._electrodes, filter(None, found), strict=False):
                cells[k] = float(match[2])
        return cells

    def _settled(self, k: int, cell: Cell) -> Cell:
        if not isinstance(cell, Tagged):
            # Among numbers with units, one without has none that is known.
            return f"{cell:g} (no unit)" if self._units.get(k) and isinstance(cell, float) and abs(cell) > 0 else cell
        if k not in self._kinds or 8 * self._kinds[k][_kind(cell)] <= max(self._kinds[k].values()):
            return cell.text
        own, common = unit_named(cell.unit), unit_named(self._units[k])
        if own and common and own.quantity == common.quantity:
            return cell.number * (own.size / common.size)
        return cell.number if cell.unit == self._units[k] else cell.text


def column_headings(
    titles: list[list[Cell]], tags: dict[int, str], texts: Collection[int], width: int, span: int, stamped: bool
) -> tuple[tuple[str, ...], int]:
    """The heading of each of `span` columns, and how many of the last `titles` went into them.

    Headings reach across the table's `width`, as a title does not. A row of units joins the names above it.
    `texts` are the columns of text, and `stamped` says that a clock or a label is printed before each row.
    """
    headings, used, under_units = [""] * span, 0, False
    for cells in reversed(titles[-_MOST_HEADING_ROWS:]):
        words = _aligned(["" if cell is None else _text(cell) for cell in cells], texts, width, stamped)
        bare = [word.strip("()[]") for word in words if word]
        units = bool(bare) and all(map(unit_named, bare)) and (len(titles) > used + 1 or not set(bare) <= set("VA"))
        if not (units and not used and (len(bare) > 1 or len(titles) > 1)) and not _are_headings(
            cells, words, width, span
        ):
            break
        # Names above other names are part of them only where those do not tell the columns apart.
        if used and not under_units and (len(set(headings[:width])) == width or len(bare) < 2):
            break
        for k, word in enumerate(words[:span]):
            headings[k] = f"{f'({word.strip("()[]")})' if units and word else word} {headings[k]}".strip()
        used, under_units = used + 1, units or not bare
    for k, tag in tags.items():
        if k < span and tag:
            headings[k] = f"{headings[k]} {tag}".strip()
    return (tuple(headings) if any(headings) else ()), used


def _are_headings(cells: list[Cell], words: list[str], width: int, span: int) -> bool:
    """Whether a row is neither a sentence that separators happen to cut into pieces, nor a setting with its value."""
    if not words:
        return len(cells) >= width
    if (
        width <= 2
        and re.search(r"[:=]\s*\S|^[-+.,]*\d[-+\d.,]*( |$)|\S+ \S+ \S+ \S+ \S", words[-1][:200])
        and words[-1] not in "01"
    ):
        return False
    # Columns without a single value may follow.
    last = meaning_of(words[width - 1]).stem if len(words) >= width else None
    surplus = words[span:] if span < 8 or len(words) > span + 2 else []
    return last is not None and all(each.role == "ignore" or each.stem == last for each in map(meaning_of, surplus))


def _kind(cell: Tagged) -> str:
    return re.sub(r"\d+", "", cell.name)


def _text(cell: Cell) -> str:
    """A cell as a heading. A dash, which spells a missing value, stands for no unit."""
    return str(cell) if not isinstance(cell, float) else f"{cell:g}" if cell == cell else ""


def _aligned(words: list[str], texts: Collection[int], width: int, stamped: bool) -> list[str]:
    """A row's words, each above its column."""
    while words and not words[-1]:
        words.pop()
    # What is printed before the values is no column, but may have a heading.
    while stamped and len(words) > width and meaning_of(words[0]).role in ("time", *COUNTERS):
        words.pop(0)
    # R gives the names of its rows no heading.
    unnamed = len(words) == width - 1 > 1 and 0 in texts and meaning_of(words[0]).role in (None, "value")
    return ["", *words] if unnamed else words
