"""Each column's heading, from the rows above the table and from the names and units within its cells."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection

from cem_fenicsx.io.data.headings import COUNTERS, MEASURED, meaning_of
from cem_fenicsx.io.data.notation import Cell, Tagged
from cem_fenicsx.io.data.units import unit_named

_MOST_HEADING_ROWS = 3


def settle_tags(usual: list[list[Cell]], rows: list[list[Cell]]) -> tuple[dict[int, str], dict[int, list[Cell]]]:
    """The headings that cells such as `t=0.5` or `12 mV` give their columns, and the rows without such cells.

    Where most of a column's `usual` cells carry a name or a unit, they are its numbers, in its commonest unit.
    Elsewhere such a cell is text: a setting, a heading or a damaged value. Unchanged rows are not returned.
    """
    tags: dict[int, list[Tagged]] = defaultdict(list)
    for cells in usual:
        if Tagged in map(type, cells):
            for k, cell in enumerate(cells):
                if isinstance(cell, Tagged):
                    tags[k].append(cell)
    kinds = {k: Counter(map(_kind, cells)) for k, cells in tags.items() if 2 * len(cells) > len(usual)}
    units = {k: Counter(cell.unit for cell in tags[k]).most_common(1)[0][0] for k in kinds}
    most = {k: max(kinds[k].values()) for k in kinds}

    def settled(k: int, cell: Cell) -> Cell:
        if not isinstance(cell, Tagged):
            return cell
        if k not in kinds or 8 * kinds[k][_kind(cell)] <= most[k]:
            return cell.text
        own, common = unit_named(cell.unit), unit_named(units[k])
        if own and common and own.quantity == common.quantity:
            return cell.number * (own.size / common.size)
        return cell.text if own or common else cell.number

    headings = {}
    for k in kinds:
        # The name of a row's first cell may be that of the whole row, as in "frame -0.25, 0.5".
        name = tags[k][-1].name if len(kinds[k]) == 1 or most[k] > 1 else ""
        name = "" if len(kinds) == 1 and k == 0 and meaning_of(name).role in (None, *MEASURED) else name
        headings[k] = f"{name} ({units[k]})".strip() if units[k] else name
    changed = {index: cells for index, cells in enumerate(rows) if Tagged in map(type, cells)}
    return headings, {index: [settled(k, cell) for k, cell in enumerate(cells)] for index, cells in changed.items()}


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
        and re.search(r"[:=]\s*\S|^[-+\d.,]+( |$)|\S+ \S+ \S+ \S+ \S", words[-1][:200])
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
    return ["", *words] if len(words) == width - 1 > 1 and 0 in texts and meaning_of(words[0]).role is None else words
