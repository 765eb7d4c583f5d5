"""The table `[probes]`, which names the points and regions whose conductivity a series reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from cem_fenicsx.errors import require
from cem_fenicsx.io.setup.schema import build

# The columns that come before those of the probes.
COLUMNS = ("frame", "time", "status", "background", "mean_conductivity", "void_fraction", "mixing_index")
_RESERVED = (*COLUMNS, "skipped", "warnings")


@dataclass(frozen=True)
class Probe:
    """A point, the disc or ball of a `radius` about it, or the box of a `size` about it, in the setup's lengths."""

    centre: tuple[float, ...]
    radius: float | None = None
    size: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        require(len(self.centre) in (2, 3), "centre must have two or three coordinates.")
        require(self.radius is None or self.size is None, "has both a radius and a size. Keep one of them.")
        require(self.radius is None or self.radius > 0, "radius must be positive.")
        require(
            self.size is None or (len(self.size) == len(self.centre) and min(self.size) > 0),
            "size must have one positive length for each coordinate of the centre.",
        )


@dataclass(frozen=True)
class _Mixture:
    bubbles: Literal["spheres", "rods"] | None = None


def probes_of(table: Mapping[str, Any], source: str) -> tuple[dict[str, Probe], str | None]:
    """The probes by their names, and the shape of the `bubbles` if the table gives it."""
    entries = dict(table)
    shape = {"bubbles": entries.pop("bubbles")} if isinstance(entries.get("bubbles"), str) else {}
    probes = {}
    for name, entry in entries.items():
        where = f'{source}: [probes] "{name}"'
        require(name.strip() and name.lower() not in _RESERVED, f"{where} is taken or empty. Give it another name.")
        require(
            isinstance(entry, list | tuple | dict),
            f"{where} must be a point such as [0.0, 0.05], or a region such as {{centre = [0, 0], radius = 0.02}}.",
        )
        keys = {key.lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {"centre": entry}
        probes[name] = build(Probe, keys, where)
    return probes, build(_Mixture, shape, f"{source}: [probes]").bubbles
