"""The table `[protocol]`."""

from dataclasses import dataclass
from typing import Literal

from cem_fenicsx.errors import require
from cem_fenicsx.io.setup.tables.checks import Numbers, check_numbers, refuse_both

type Rows = str | tuple[str, ...] | tuple[Numbers, ...]
type Pairs = str | tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class ProtocolTable:
    """`[protocol]`: the arguments of `named_protocol`, where tables may also be files or pairs."""

    drive: Literal["current", "voltage"] = "current"
    patterns: Rows | None = None
    pairs: Pairs | None = None
    amplitude: float | None = None
    measurements: Rows | None = None
    measurement_pairs: Pairs | None = None
    order: Literal["fixed", "rotating"] = "fixed"
    include_driven: bool | None = None
    convention: Literal["eidors", "pyeit"] | None = None
    rings: int | None = None
    exclude_neighbours: int | None = None
    wiring: Literal["zigzag", "square"] | None = None

    def __post_init__(self) -> None:
        check_numbers(self, positive=("amplitude", "rings"))
        refuse_both(self, "patterns", "pairs")
        refuse_both(self, "measurements", "measurement_pairs")
        require((self.exclude_neighbours or 0) >= 0, "exclude_neighbours must be zero or more.")
        require(
            not (self.include_driven and self.exclude_neighbours),
            "exclude_neighbours leaves out the driven electrodes too. Remove include_driven.",
        )
