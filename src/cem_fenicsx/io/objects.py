"""The entries of `objects` in a summary: made from an estimate's objects, and put into words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cem_fenicsx.imaging.estimate import UNBOUNDED, Inclusion
from cem_fenicsx.imaging.segmentation import CONDUCTIVE, RESISTIVE

RESISTIVITY_UNITS = {"S/m": "Ω·m", "S": "Ω"}


def entry_of(inclusion: Inclusion) -> dict[str, Any]:
    """The JSON values of one object. Null stands for what the data leave open."""

    def span(values: np.ndarray) -> list[float | None]:
        return [float(end) if abs(end) < UNBOUNDED**0.5 else None for end in (values.min(), values.max())]

    value, extremes = inclusion.value, inclusion.extremes
    entry = {
        "kind": "conductive" if inclusion.conductive else "resistive",
        "centre": inclusion.centre.tolist(),
        "size": inclusion.size,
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
        remark = "95 %: {} to {}".format(*map(_short, entry["conductivity_range"])) if measured else "only a bound"
        rows.append(
            [str(number), given["kind"], centre, f"{entry['size']:.3g}", f"{conductivity_words(entry)} ({remark})"]
        )
    if "susceptivity" in objects[0]:
        rows[0].append(f"Susceptivity ({unit})")
        for row, entry in zip(rows[1:], objects, strict=True):
            value, ends = entry["susceptivity"], entry["susceptivity_range"]
            remark = "" if None in ends else " (95 %: {:.3g} to {:.3g})".format(*ends)
            row.append(("not measured" if value is None else f"{value:.3g}") + remark)
    widths = np.max([[len(cell) for cell in row] for row in rows], axis=0)
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
