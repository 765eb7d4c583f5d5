"""When an outer iteration ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from cem_fenicsx.errors import require


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """The rule that ends a solve, at an iterate that lowers the objective J by less than max(absolute, relative · J).

    Attributes:
        relative: The least decrease that counts as progress, as a share of J.
        absolute: The least decrease that counts as progress, however small J is.
        after: The earliest iterate that may be the result.
        look_ahead: The number of further iterates that must make as little progress. They are then discarded.
        iterations: The number of iterations after which the solver gives up, and returns its best iterate.
        seconds: The time after which it gives up too.

    Example:
        This is the paper's rule:

        >>> rule = cem.Stopping(relative=0, absolute=0.5, after=8, look_ahead=2)
        >>> rule.threshold(1000.0)
        0.5
    """

    relative: float = 5e-3
    absolute: float = 0.05
    after: int = 1
    look_ahead: int = 0
    iterations: int = 100
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name in ("relative", "absolute", "after", "look_ahead"):
            require(getattr(self, name) >= 0, f"{name} must be 0 or more, not {getattr(self, name)}.")
        require(self.iterations >= 1, f"iterations must be 1 or more, not {self.iterations}.")
        require(self.seconds is None or self.seconds > 0, f"seconds must be positive, not {self.seconds}.")

    def threshold(self, objective: float) -> float:
        """The least decrease that counts, at this value of J."""
        return max(self.absolute, self.relative * abs(objective))

    def stagnant(self, objective: Sequence[float]) -> int:
        """How many of the last iterates in a row made too little progress."""
        latest_first = range(len(objective) - 1, max(self.after, 1) - 1, -1)
        slow = takewhile(lambda k: objective[k - 1] - objective[k] <= self.threshold(objective[k]), latest_first)
        return len(list(slow))
