"""The entries of `objects` in a summary: made from an estimate's objects, and put into words."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cem_fenicsx.imaging.estimate import UNBOUNDED, Inclusion
from cem_fenicsx.imaging.objects.regions import LEAST_PEAK
from cem_fenicsx.imaging.segmentation import CONDUCTIVE, RESISTIVE

RESISTIVITY_UNITS = {"S/m": "Ω·m", "S": "Ω"}
# A size is called undetermined if its range spans more than this factor.
_UNDETERMINED = 3.0


def entry_of(inclusion: Inclusion) -> dict[str, Any]:
    """The JSON values of one object. Null stands for what the data leave open."""

    def span(values: np.ndarray) -> list[float | None]:
        return [float(end) if abs(end) < UNBOUNDED**0.5 else None for end in (values.min(), values.max())]

    value, extremes = inclusion.value, inclusion.extremes
    entry = {
        "kind": "conductive" if inclusion.conductive else "resistive",
        "centre": inclusion.centre.tolist(),
        "size": inclusion.size,
        "size_range": [end or None for end in span(np.array(inclusion.sizes))],
        "shape": inclusion.shape,
        "length": inclusion.length,
        "direction": None if inclusion.direction is None else inclusion.direction.tolist(),
        "conductivity": float(value.real) if inclusion.measured else None,
        "conductivity_range": span(extremes.real),
    }
    if not np.iscomplexobj(extremes):
        return entry
    return entry | {
        "susceptivity": float(value.imag) if inclusion.measured else None,
        "susceptivity_range": span(extremes.imag) if inclusion.has_phase else [None, None],
        "phase": float(np.angle(value)) if inclusion.has_phase else None,
    }


def label_of(entry: dict[str, Any]) -> int:
    """The number that stands for an object's kind in a segmentation."""
    return CONDUCTIVE if entry["kind"] == "conductive" else RESISTIVE


def _short(value: float, digits: int = 3) -> str:
    """A rounded number, in which thousands need no exponent."""
    return f"{float(f'{value:.{digits}g}'):g}"


def conductivity_words(entry: dict[str, Any]) -> str:
    """An object's conductivity in short, or the bound that the data give for it."""
    low, high = entry["conductivity_range"]
    if entry["conductivity"] is not None:
        return _short(entry["conductivity"])
    return f"> {_short(low, 2)}" if high is None or entry["kind"] == "conductive" else f"< {_short(high, 2)}"


def inverted(entry: dict[str, Any]) -> dict[str, Any]:
    """The entry of an object whose conductivity is the resistivity of this one, to put that into words."""
    value, (low, high) = entry["conductivity"], entry["conductivity_range"]
    return entry | {
        "kind": "resistive" if entry["kind"] == "conductive" else "conductive",
        "conductivity": value and 1 / value,
        "conductivity_range": [1 / high if high else 0.0, 1 / low if low else None],
    }


def _range_words(low: float | None, high: float | None) -> str:
    if high is None:
        return "no range" if not low else f"95 %: above {_short(low)}"
    return f"95 %: {_short(low)} to {_short(high)}" if low else f"95 %: below {_short(high)}"


def _size_words(entry: dict[str, Any]) -> str:
    low, high = entry.get("size_range", (None, None))
    vague = "undetermined; " if high and high > _UNDETERMINED * (low or 0) else ""
    return f"{entry['size']:.3g} ({vague}{_range_words(low, high)})"


def _shape_words(entry: dict[str, Any]) -> str:
    words, direction = entry["shape"], entry["direction"]
    if entry["length"]:
        words += f", {entry['length']:.3g} m long"
    if direction and len(direction) == 2:
        return f"{words}, at {round(np.degrees(np.arctan2(direction[1], direction[0]))) % 180}° from x"
    return words + (" along ({:z.2f}, {:z.2f}, {:z.2f})".format(*direction) if direction else "")


def other_readings(summary: dict[str, Any]) -> list[str]:
    """One line on each alternative of a summary."""
    entries = enumerate(summary.get("alternatives", ()), start=1)
    return [f"Alternative {number}: {entry['description']}" for number, entry in entries]


def _unseen_words(summary: dict[str, Any]) -> str:
    if not (limit := summary.get("detection_limit")):
        ratio = (1 + LEAST_PEAK) / (1 - LEAST_PEAK)
        smooth = "The body varies smoothly. " * (summary.get("prior", {}).get("kind") == "smooth")
        return f"{smooth}A region is listed only if its image is {ratio:.2f} times above or below the background."
    unit = "m²" if len(summary["electrode_shifts"][0]) == 2 else "m³"
    anywhere, typical = (f"{limit[name]:.2g} {unit}" for name in ("anywhere", "typical"))
    half = f", and one of {typical} in half of the body" * (typical != anywhere)
    return (
        f"An insulator or a metal of {anywhere} would have been seen anywhere{half}. "
        "A change of 20 % needs ten times the size."
    )


def findings_lines(summary: dict[str, Any], *, resistivity: bool = False) -> list[str]:
    """The table of a summary's objects, or what could have been seen, and then the same for each alternative."""
    table = partial(table_lines, unit=summary.get("conductivity_unit", "S/m"), resistivity=resistivity)
    lines = table(objects := summary.get("objects", []))
    if mixture := summary.get("mixture"):
        words = f"A fine mixture with {100 * mixture['share']:.0f} % of {mixture['kind']} solids."
        lines = [words, *lines * bool(objects)]
    elif not objects and summary["status"] != "converged":
        lines = ["No objects were found, which does not rule any out."]
    elif not objects:
        lines[0] += f" {_unseen_words(summary)}"
    for words, entry in zip(other_readings(summary), summary.get("alternatives", ()), strict=True):
        lines += [words, *(f"  {line}" for line in table(entry["objects"]))]
    return lines


def table_lines(objects: Sequence[dict[str, Any]], unit: str, *, resistivity: bool = False) -> list[str]:
    """The objects as the lines of a table for the terminal, with conductivities in a `unit`, or their inverses."""
    if not objects:
        return ["No objects."]
    size = "Area (m²)" if len(objects[0]["centre"]) == 2 else "Volume (m³)"
    heading = f"Resistivity ({RESISTIVITY_UNITS[unit]})" if resistivity else f"Conductivity ({unit})"
    rows = [["", "Kind", "Centre (m)", size, heading]]
    for number, given in enumerate(objects, start=1):
        entry = inverted(given) if resistivity else given
        decimals = max(0, 2 - int(np.log10(entry["size"]) // len(entry["centre"])) - 1)
        centre = ", ".join(f"{coordinate:z.{decimals}f}" for coordinate in entry["centre"])
        measured = entry["conductivity"] is not None
        remark = _range_words(*entry["conductivity_range"]) if measured else "only a bound"
        rows.append([str(number), given["kind"], centre, _size_words(entry), f"{conductivity_words(entry)} ({remark})"])
    if "susceptivity" in objects[0]:
        rows[0].append(f"Susceptivity ({unit})")
        for row, entry in zip(rows[1:], objects, strict=True):
            value, ends = entry["susceptivity"], entry["susceptivity_range"]
            remark = "" if None in ends else " (95 %: {:.3g} to {:.3g})".format(*ends)
            row.append(("not measured" if value is None else f"{value:.3g}") + remark)
    if any(entry.get("length") for entry in objects):
        for row, words in zip(rows, ["Shape", *map(_shape_words, objects)], strict=True):
            row.append(words)
    widths = np.max([[len(cell) for cell in row] for row in rows], axis=0)
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
