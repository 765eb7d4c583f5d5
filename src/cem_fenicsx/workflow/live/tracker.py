"""Nonlinear images of one frame after another, from arrays."""

from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.imaging.online import OnlineRIPGN
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.frames import checked_frames
from cem_fenicsx.inverse.priors import FewObjects
from cem_fenicsx.inverse.verdict import FAILED, Finding, judge
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.figures import figures_for
from cem_fenicsx.workflow.setups import experiment_of, settings_of, unused_settings

_USED = ("lower", "upper", "contacts", "drift", "absolute", "relative", "covariance", "floor", "model_error", "probes")
_OUT_OF_RANGE = Finding("Its values differ from the reference's by over a factor of 100. Give both in one unit.", True)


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
        settings = Settings(prior=prior, calibration=Calibration(correction="ratio" if gains else "difference"))
        self._prepare(Experiment(model, settings, _real(reference)), None)

    @classmethod
    def from_setup(cls, setup: Setup, model: ForwardModel, reference: ArrayLike) -> Self:
        """Make a tracker with the setup's bounds, noise and `[probes]`, and as much of its calibration as applies."""
        return cls._of(experiment_of(setup, settings_of(setup), model, _real(reference)), setup)

    @classmethod
    def _of(cls, experiment: Experiment, setup: Setup) -> Self:
        tracker = cls.__new__(cls)
        tracker._prepare(experiment, setup)
        return tracker

    def _prepare(self, experiment: Experiment, setup: Setup | None) -> None:
        assert experiment.reference is not None
        self._examiner, self._protocol, settings = experiment.examiner, experiment.model.protocol, experiment.settings
        with single_threaded_blas():
            self._online = OnlineRIPGN(experiment)
        self.points, self.cells = self._online.mesh.points.copy(), self._online.mesh.cells.copy()
        self._figures = figures_for(self._online.mesh, experiment.model.body, setup)
        used = [*_USED, *["correction"] * (settings.calibration.correction == "ratio")]
        unused = unused_settings(setup, "The tracker", used) if setup else ()
        self._lasting, self._started = [*experiment.reference.findings, *map(Finding, unused)], False
        self.status, self.warnings = judge(self._lasting).log()

    def __call__(self, frame: ArrayLike) -> Array:
        """Give the conductivity in S/m at `points` for one frame of [pattern, measurement] values.

        NaN marks a missing value. A spoilt frame gives the last image again, and `status` says so.
        """
        frames = checked_frames(frame, self._protocol, "frame's values")
        require(len(frames) == 1, f"These are {len(frames)} frames. Pass one at a time.")
        with single_threaded_blas():
            examined = self._examiner.examine(self._examiner.signed(frames))
            own = examined.findings.get(0, [])
            fitted = None if examined.faulty else self._online.step(examined.frames[0], examined.noise[0], own)
        if fitted is None:
            verdict = judge([*own, *[_OUT_OF_RANGE] * (not examined.faulty), *self._lasting], imaged=False)
        else:
            verdict = judge([*self._lasting, *own, *fitted])
        # The words of a fault hold figures, and would be new in every frame. `status` tells them.
        known = [*self.warnings, *(finding for finding in (*own, *(fitted or ())) if finding.fault)]
        (self.status, self.warnings), self._started = verdict.log(known), True
        return self._online.image[0]

    @property
    def figures(self) -> dict[str, float | None]:
        """The last frame's figures by the names of the columns of `series.csv`. A spoilt frame has None for each."""
        require(self._started, "There are no figures before the first frame. Call the tracker with one.")
        conductivity, background = self._online.image
        figures = self._figures(conductivity, max(background, self._online.conductivity))
        figures = {"background": background} | figures | figures["probes"]
        figures = {name: value for name, value in figures.items() if not isinstance(value, dict)}
        return dict.fromkeys(figures) if self.status.startswith(FAILED) else figures


def _real(reference: ArrayLike) -> ArrayLike:
    require(reference is not None, "A tracker needs a reference frame.")
    require(not np.iscomplexobj(reference), "The reference is complex. Pass its real part, or signed magnitude.")
    return reference
