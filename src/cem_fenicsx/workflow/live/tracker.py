"""Nonlinear images of one frame after another, from arrays."""

import logging
from collections.abc import Iterator
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.tracking.online import OnlineRIPGN, Tracked
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.dry import dry_words
from cem_fenicsx.instrument.frames import Frame, checked_frames
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.priors import FewObjects
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.figures import figures_for
from cem_fenicsx.workflow.output import FAILED
from cem_fenicsx.workflow.settings import settings_of, unused_settings
from cem_fenicsx.workflow.verdict import UNTRUSTED, Diagnostics

logger = logging.getLogger(__name__)

# Sound frames of real tanks leave up to a quarter of their change.
_MOST_UNEXPLAINED = 0.4


class Tracker:
    """Images one frame after another with the nonlinear model, in about a millisecond each for 16 electrodes.

    Each frame moves the last image by a step of RIPGN, under total variation and hard bounds, on a mesh of the
    tracker's own. A model's form is read once, at the start. Making a tracker is collective. Calling it is not.

    Args:
        model: The forward model, which holds the body and the protocol.
        reference: A frame of the body without objects as [pattern, measurement], or several repeats of it.
        lower: The least conductivity in S/m; a thousandth of the background by default.
        upper: The greatest; a hundred times the background by default. `"background"` allows no increase.
        gains: Whether each value may have any gain of its own, so that only its ratio to the reference counts.

    Attributes:
        points: The (n, d) nodes of the image in m, the same on every rank.
        cells: The (m, d + 1) indices of the nodes of its triangles or tetrahedra.
        status: The word `"converged"`, or why the last frame was passed over or its image is not to be trusted.
        warnings: Sentences on what is doubtful in the reference or was left out of the last frame.

    Example:
        >>> import cem_fenicsx as cem
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> tracker = cem.Tracker(model, model.solve(1.0))
        >>> [round(float(tracker(model.solve(water)).mean()), 1) for water in (1.0, 1.5)]
        [1.0, 1.5]
    """

    def __init__(
        self,
        model: ForwardModel,
        reference: ArrayLike,
        *,
        lower: float | None = None,
        upper: float | str | None = None,
        gains: bool = False,
    ) -> None:
        require(lower is None or isinstance(lower, Real), f"lower must be a number, not {lower!r}.")
        require(lower is None or lower > 0, f"lower must be positive, not {lower}.")
        require(upper is None or isinstance(upper, Real | str), f"upper must be a number, not {upper!r}.")
        prior = FewObjects(lower=lower, upper=upper)  # type: ignore[arg-type]
        self._prepare(model, reference, prior, Calibration(correction="ratio") if gains else Calibration(), None)

    @classmethod
    def from_setup(cls, setup: Setup, model: ForwardModel, reference: ArrayLike) -> Self:
        """Make a tracker with the setup's bounds and `[probes]`, and as much of its calibration as applies."""
        settings, tracker = settings_of(setup), cls.__new__(cls)
        prior = FewObjects(lower=settings.prior.lower, upper=settings.prior.upper)
        tracker._prepare(model, reference, prior, settings.calibration, setup)
        return tracker

    def _prepare(
        self,
        model: ForwardModel,
        reference: ArrayLike,
        prior: FewObjects,
        calibration: Calibration,
        setup: Setup | None,
    ) -> None:
        diagnostics = Diagnostics(model, Noise(), setup)
        require(not np.iscomplexobj(reference), "The reference is complex. Pass its real part, or signed magnitude.")
        examined = diagnostics.examine_reference(reference)
        self._protocol, self._signs = model.protocol, diagnostics.expected if setup and setup.data.magnitudes else None
        with single_threaded_blas():
            values = Frame.of(examined.frames, model.protocol, "reference").values
            self._online = OnlineRIPGN(model, values, prior, calibration)
        self.points, self.cells = self._online.mesh.points.copy(), self._online.mesh.cells.copy()
        self._figures = figures_for(self._online.mesh, model.body, setup)
        used = ["lower", "upper", "contacts", "drift", "probes", *["correction"] * (calibration.correction == "ratio")]
        self._doubts = [*map(str, examined.findings), *(unused_settings(setup, "The tracker", used) if setup else ())]
        if setup and setup.units.image == "resistivity":
            self._doubts.append(f"The tracker gives conductivities, and does not use [units] image of {setup.source}.")
        # A reference whose values each have their own gain fits no body, and so only the changes can be judged.
        faults = [finding for finding in examined.findings if finding.fault and calibration.correction != "ratio"]
        self._fault = f"{UNTRUSTED}{faults[0]}" if faults else ""
        self._last: Tracked | None = None
        self.status, self.warnings = self._fault or "converged", list(self._doubts)
        for warning in self.warnings:
            logger.warning("%s", warning)

    def __call__(self, frame: ArrayLike) -> Array:
        """Give the conductivity in S/m at `points` for one frame of [pattern, measurement] values.

        NaN marks a missing value. A spoilt frame gives the last image again, and `status` says so.
        """
        frames = checked_frames(frame, self._protocol, "frame's values")
        require(len(frames) == 1, f"These are {len(frames)} frames. Pass one at a time.")
        values = frames[0] if self._signs is None else np.copysign(frames[0], self._signs)
        with single_threaded_blas():
            self._last = last = self._online(values)
        earlier, self.warnings = self.warnings, [*self._doubts, *self._remarks(last)]
        for warning in self.warnings:
            if warning not in earlier:
                logger.warning("%s", warning)
        self.status = FAILED + last.spoilt if last.spoilt else self._fault or "converged"
        if self.status == "converged" and last.unexplained > _MOST_UNEXPLAINED:
            self.status = f"{UNTRUSTED}The image leaves {100 * last.unexplained:.0f} % of the change unexplained."
        return last.conductivity.copy()

    @property
    def figures(self) -> dict[str, float | None]:
        """The last frame's figures by the names of the columns of `series.csv`. A spoilt frame has None for each."""
        last = self._last
        require(last is not None, "There are no figures before the first frame. Call the tracker with one.")
        assert last is not None
        figures = self._figures(last.conductivity, max(last.background, self._online.conductivity))
        figures = {"background": last.background} | figures | figures["probes"]
        figures = {name: value for name, value in figures.items() if not isinstance(value, dict)}
        return dict.fromkeys(figures) if last.spoilt else figures

    def _remarks(self, last: Tracked) -> Iterator[str]:
        if last.spoilt:
            yield "A frame is spoilt, and is passed over."
        if dry := self._online.dry:
            yield dry_words(dry)
        yield from (dry_words((k,)) for k in last.left_out if k not in dry)
        if last.gross_errors:
            yield "Single values are gross errors, and are left out."
