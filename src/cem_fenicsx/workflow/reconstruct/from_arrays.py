"""Reconstruction from arrays: the main entry of the Python interface."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import Conductivity, ForwardModel
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.estimate import Estimate, Sampler
from cem_fenicsx.imaging.experiment import Experiment
from cem_fenicsx.imaging.inverse_model import InverseModel, Settings
from cem_fenicsx.imaging.nonlinear import Progress, first_fit, nonlinear_image
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.imaging.verdict import verdict_on
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.frames import Examined
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.few_parameters import FewParameters
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import Solver
from cem_fenicsx.runtime.clock import Clock
from cem_fenicsx.workflow.figures import ResultFigures
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.setups import experiment_of, settings_of
from cem_fenicsx.workflow.summary import description, image_entries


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
        given = {"prior": prior, "noise": noise, "solver": solver, "calibration": calibration}
        settings = Settings.of(dense_jacobian=dense_jacobian, parametrisation=parametrisation, **given)
        self._prepare(Experiment(model, settings, reference), None)

    @classmethod
    def from_setup(cls, setup: Setup, model: ForwardModel, reference: ArrayLike | None = None) -> Self:
        """Make a reconstructor with the setup's `[prior]`, `[noise]`, `[solver]`, `[calibration]` and `[probes]`.

        The frames are examined as the command examines them, so `[data] magnitudes` applies too.
        """
        return cls._of(experiment_of(setup, settings_of(setup), model, reference), setup)

    @classmethod
    def _of(cls, experiment: Experiment, setup: Setup | None, inverse: InverseModel | None = None) -> Self:
        reconstructor = cls.__new__(cls)
        reconstructor._prepare(experiment, setup, inverse)
        return reconstructor

    def _prepare(self, experiment: Experiment, setup: Setup | None, inverse: InverseModel | None = None) -> None:
        self._experiment, self._figures = experiment, ResultFigures(experiment.model.body, setup)
        self._inverse = inverse or experiment.inverse

    def __call__(
        self,
        data: ArrayLike,
        *,
        start: Conductivity | None = None,
        uncertainty: bool = False,
        progress: Progress | None = None,
    ) -> Result:
        """Reconstruct one frame. The arguments and the result are those of `reconstruct`. Collective."""
        clock, image = Clock(), self._inverse.first_image(start)
        examined, solve = self._experiment.examine(data), partial(first_fit, progress=progress)
        estimate = nonlinear_image(self._experiment, examined, clock, uncertainty=uncertainty, solve=solve, start=image)
        return self._result(examined, estimate, clock)

    def _result(self, examined: Examined, estimate: Estimate, clock: Clock) -> Result:
        """Judge the image of a frame, and wrap it as a result."""
        field, verdict = self._inverse.field, verdict_on(self._experiment, examined, estimate)
        summary = image_entries(estimate) | verdict._asdict() | description(self._inverse)
        image, around = estimate.conductivity, estimate.surroundings.real
        uneven = field.comm.allreduce(not np.allclose(around, estimate.background.real, rtol=1e-12, atol=0.0))
        result = Result(
            field.function(image.real, "conductivity"),
            summary | {"seconds": clock.seconds()},
            estimate.data,
            estimate.fit,
            None if estimate.spread is None else field.function(estimate.spread, "standard_deviation"),
            gather_electrodes(estimate.body),
            _surfaces(estimate, field.dimension),
            field.function(around, "surroundings") if uneven else None,
            susceptivity=field.function(image.imag, "susceptivity") if np.iscomplexobj(image) else None,
            _alternatives=tuple(
                (field.gathered(other.conductivity.real), _surfaces(other, field.dimension))
                for other in estimate.alternatives
            ),
            _sampler=Sampler.of(estimate, self._inverse.settings.prior),
        )
        return self._figures.add(result, self._inverse)


def _surfaces(estimate: Estimate, dimension: int) -> Surfaces:
    objects = estimate.objects or ()
    values = [inclusion.value.real for inclusion in objects if inclusion.value is not None]
    return Surfaces.joined([(inclusion.points, inclusion.facets) for inclusion in objects], dimension, values)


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
