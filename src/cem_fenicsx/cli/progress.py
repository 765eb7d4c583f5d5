"""The progress bar, and warnings that do not tear it."""

from __future__ import annotations

import logging
import sys
from typing import TYPE_CHECKING, Self

from tqdm import tqdm

if TYPE_CHECKING:
    from cem_fenicsx.optim.outer import State
    from cem_fenicsx.workflow.reconstruct.plan import PlannedImage


class _Warnings(logging.Handler):
    """Shows each distinct warning once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            tqdm.write(f"cem-fenicsx: warning: {message}", file=sys.stderr)


def show_warnings(rank: int) -> None:
    """Send the package's warnings to standard error, from rank 0 alone."""
    logging.getLogger("cem_fenicsx").handlers = [_Warnings() if rank == 0 else logging.NullHandler()]


class ProgressBar:
    """Shows the images done, and the iteration of the current one. It appears with the first iteration."""

    def __init__(self, *, shown: bool) -> None:
        self._shown = shown
        self._bar: tqdm | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *details: object) -> None:
        if self._bar is not None:
            if kind is None:
                self._bar.n = self._bar.total
            self._bar.close()

    def __call__(self, image: PlannedImage, place: int, count: int, state: State) -> None:
        """Show that the image at `place` of `count` has reached a state."""
        if not self._shown:
            return
        if self._bar is None:
            # Under mpirun standard error is a pipe, as it is for a log file, which should not fill up.
            pause = 0.1 if sys.stderr.isatty() else 1.0
            layout = "{desc}{percentage:3.0f}% |{bar:20}| {elapsed}{postfix}"
            self._bar = tqdm(total=count, bar_format=layout, mininterval=pause, miniters=0, file=sys.stderr)
        iteration = len(state.objective) - 1
        self._bar.set_description(image.folder.name, refresh=False)
        self._bar.set_postfix_str(f"iteration {iteration}, objective {state.objective[-1]:.5g}", refresh=False)
        # The number of iterations is unknown; about ten are usual.
        self._bar.update(place + 1 - 0.8**iteration - self._bar.n)
