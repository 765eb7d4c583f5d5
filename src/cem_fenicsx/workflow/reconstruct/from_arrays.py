"""Reconstruction from arrays: the main entry of the Python interface."""

from typing import Any, Self

from numpy.typing import ArrayLike

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import Conductivity, ForwardModel
from cem_fenicsx.imaging.reference import calibrated_model
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.few_parameters import FewParameters
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import Solver
from cem_fenicsx.workflow.figures import ResultFigures
from cem_fenicsx.workflow.reconstruct.one_frame import Progress, solve_frame
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import settings_of
from cem_fenicsx.workflow.verdict import Diagnostics


class Reconstructor:
    """Reconstructs any number of frames of one experiment, and calibrates on the reference only once.

    The arguments are those of `reconstruct`.

    Example:
        >>> import cem_fenicsx as cem
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> reconstructor = cem.Reconstructor(model, reference=model.solve(1.0))
        >>> [round(reconstructor(model.solve(water)).background, 1) for water in (1.1, 1.2)]
        [1.1, 1.2]
    """

    def __init__(
        self,
        model: ForwardModel,
        reference: ArrayLike | None = None,
        *,
        prior: Prior | None = None,
        noise: Noise | None = None,
        solver: Solver | None = None,
        calibration: Calibration | None = None,
        dense_jacobian: bool | None = None,
        parametrisation: FewParameters | None = None,
    ) -> None:
        require(
            prior is None or parametrisation is None,
            "A prior is for an image of nodal values, and a parametrisation has its own. Give only one of the two.",
        )
        given: dict[str, Any] = {"prior": prior, "noise": noise, "solver": solver, "calibration": calibration}
        given = {name: value for name, value in given.items() if value is not None}
        settings = Settings(dense_jacobian=dense_jacobian, parametrisation=parametrisation, **given)
        self._diagnostics = Diagnostics(model, settings.noise)
        if reference is not None:
            reference = self._diagnostics.examine_reference(reference).frames
        self._inverse = calibrated_model(model, reference, settings)
        self._figures = ResultFigures(model.body, None)

    @classmethod
    def from_setup(cls, setup: Setup, model: ForwardModel, reference: ArrayLike | None = None) -> Self:
        """Make a reconstructor with the setup's `[prior]`, `[noise]`, `[solver]`, `[calibration]` and `[probes]`."""
        reconstructor = cls(model, reference, **vars(settings_of(setup)))
        reconstructor._figures = ResultFigures(model.body, setup)
        return reconstructor

    def __call__(
        self,
        data: ArrayLike,
        *,
        start: Conductivity | None = None,
        uncertainty: bool = False,
        progress: Progress | None = None,
    ) -> Result:
        """Reconstruct one frame. The arguments and the result are those of `reconstruct`. Collective."""
        image, examined = self._inverse.first_image(start), self._diagnostics.examine(data).log()
        result = solve_frame(self._inverse, examined, uncertainty=uncertainty, progress=progress, image=image)
        return self._figures.add(result, self._inverse)


def reconstruct(
    model: ForwardModel,
    data: ArrayLike,
    reference: ArrayLike | None = None,
    *,
    prior: Prior | None = None,
    noise: Noise | None = None,
    solver: Solver | None = None,
    calibration: Calibration | None = None,
    dense_jacobian: bool | None = None,
    parametrisation: FewParameters | None = None,
    start: Conductivity | None = None,
    uncertainty: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Recover the conductivity from one frame. Collective: every rank passes the same arrays.

    Args:
        model: The forward model, which holds the body and the protocol.
        data: The measured volts or amperes as [pattern, measurement], with NaN for what is missing;
            or several repeats of them as [repeat, pattern, measurement].
        reference: Such data of the same body without objects. Without them the image is absolute.
        prior: What is known of the conductivity beforehand; `Auto()` by default.
        noise: The errors of the data, which by default are estimated from the data.
        solver: The optimisation method; `RIPGN()` by default.
        calibration: What is fitted beside the image; by default the contacts and the background.
        dense_jacobian: Whether to store the Jacobian; by default wherever it fits in memory.
        parametrisation: `Regions` or `Parametrised`, in place of a prior, for an image of a few parameters.
        start: The first image, such as nodal values or an earlier `Result.conductivity`; by default the background.
        uncertainty: Whether to compute `Result.standard_deviation`.
        progress: Is called on every rank with the solver's state after each iteration.

    Example:
        Simulate a rod of 0.1 S/m in water of 1 S/m, and find it again:

        >>> import cem_fenicsx as cem
        >>> import numpy as np
        >>> from dolfinx import fem
        >>> body = cem.disc(0.1, electrodes=16, electrode_width=0.02, mesh_size=0.01, conductivity_size=0.01)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 16))
        >>> rod = fem.Function(model.conductivity_space)
        >>> rod.interpolate(lambda x: np.where(np.hypot(x[0] - 0.04, x[1]) < 0.03, 0.1, 1.0))
        >>> result = cem.reconstruct(model, model.solve(rod), reference=model.solve(1.0))
        >>> result.status, round(result.background, 1)
        ('converged', 1.0)
    """
    settings: dict[str, Any] = {"prior": prior, "noise": noise, "solver": solver, "calibration": calibration}
    reconstructor = Reconstructor(
        model, reference, dense_jacobian=dense_jacobian, parametrisation=parametrisation, **settings
    )
    return reconstructor(data, start=start, uncertainty=uncertainty, progress=progress)
