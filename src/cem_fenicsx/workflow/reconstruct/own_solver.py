"""One frame's problem for a solver of the user's."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, lsmr

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.frame_problem import ROUGH_SOLVER
from cem_fenicsx.imaging.nonlinear import nonlinear_image, require_solvable
from cem_fenicsx.imaging.parametrised import NAME, parametrised_estimate, with_parameters
from cem_fenicsx.inverse import fit as fitting
from cem_fenicsx.inverse.fit import Fit, ParameterFit, fit_fields
from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.least_squares import LeastSquares
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.priors import NoPrior, TotalVariation
from cem_fenicsx.inverse.verdict import POOR_FIT
from cem_fenicsx.optim.outer import History, Status
from cem_fenicsx.runtime.clock import Clock
from cem_fenicsx.runtime.parallel import single_threaded_blas
from cem_fenicsx.workflow.reconstruct.from_arrays import Reconstructor
from cem_fenicsx.workflow.result import Result

# So many iterations find the strong directions, along which a solver that stopped early has yet to go.
_STEP_ITERATIONS = 30
# The roughness of images under Matérn's prior or a median filter is up to 2.5, and false objects come at about 5.
_ROUGH = 5.0
_FITS_NOISE = (
    "The image is {:.0f} times as rough as the data call for, so it may show their noise. Regularise it more, stop the "
    "solver earlier, or pose the problem with a prior such as Matern."
)


class PosedProblem:
    """The least-squares problem that `pose` gives. Its methods are collective, and every rank holds all of x.

    The unknowns x are first those of the image: log(σ/σ₀) at `points`, or the prior's `unknown` there. Those of the
    instrument follow, such as the contacts' changes. Under a parametrisation its parameters come last instead,
    and regions have log σ. No entry needs a bound, since the image is clipped to the prior's.

    Attributes:
        start: The x of the body without objects, or of the image `start`.
        points: The (n, d) nodes of the image's unknowns, of all ranks.
    """

    def __init__(self, reconstructor: Reconstructor, data: ArrayLike, start: Any, *, uncertainty: bool) -> None:
        self._clock, self._uncertainty, self._reconstructor = Clock(), uncertainty, reconstructor
        self._experiment, inverse = reconstructor._experiment, reconstructor._inverse
        self._data, settings = self._experiment.examine(data), inverse.settings
        require(self._data.phasors is None, "pose takes real data. Pass their real part, or use reconstruct.")
        require(settings.noise.loss != "absolute", 'A residual needs the loss "huber" or "squares".')
        require_solvable(inverse, self._data, uncertainty=uncertainty)
        with single_threaded_blas(), self._clock.stage("calibration"):
            self._problem = problem = self._experiment.problem(self._data, inverse.first_image(start))
            if settings.parametrisation:
                self._squares = LeastSquares(with_parameters(problem, settings.parametrisation), None, (NAME,))
            else:
                self._squares = LeastSquares(problem.posterior, problem.stages[-1])
        self.start: Array = self._squares.start.copy()
        nodes = np.concatenate(inverse.model.comm.allgather(inverse.field.points))
        self.points: Array = nodes[:0] if settings.parametrisation else nodes

    def __repr__(self) -> str:
        return f"<PosedProblem of {len(self.start)} unknowns, of which the first {len(self.points)} are at nodes>"

    def residual(self, x: ArrayLike) -> Array:
        """The misfit in standard deviations, with gross errors weighed down, and then the rows of the priors."""
        with single_threaded_blas():
            return self._squares.residual(np.asarray(x))

    def jacobian(self, x: ArrayLike) -> LinearOperator:
        """The derivative of `residual` at x."""
        with single_threaded_blas():
            return self._squares.jacobian(np.asarray(x))

    def result(self, x: ArrayLike) -> Result:
        """The image of x, judged as that of `reconstruct` is.

        It has not `converged` if x misfits the data and a further step would explain them. Without a prior, it has a
        warning if it is far rougher than the data call for.
        """
        frame, settings = self._problem.frame, self._experiment.settings
        with single_threaded_blas():
            first, last = self.residual(self._squares.start), self.residual(x)
            require(np.isfinite(last).all(), "x stands for no positive conductivity.")
            posterior = self._squares.at(np.asarray(x))
            objective, seconds = [float(r @ r) / 2 for r in (first, last)], [0.0, self._clock.seconds()["total"]]
            history = History(objective=objective, seconds=seconds, relaxations=[1.0], inner_iterations=[0])
            if settings.parametrisation:
                laplace = Laplace.of(posterior).linearised(0.0)
                estimate = parametrised_estimate(frame, ParameterFit(posterior, history, laplace))
            else:
                estimate = replace(frame.estimate(Fit(posterior, history)), chosen=self._problem.chosen)
            unfinished = estimate.misfits_over_noise[0] > POOR_FIT and self._step_halves(x, last)
            history.status = Status.UNFINISHED if unfinished else Status.CONVERGED
            if isinstance(settings.prior, NoPrior) and (roughness := self._roughness(posterior)) > _ROUGH:
                estimate = replace(estimate, notes=(_FITS_NOISE.format(roughness),))
        given: dict[str, Any] = {"uncertainty": self._uncertainty, "solve": lambda _: estimate, "posed": self._problem}
        estimate = nonlinear_image(self._experiment, self._data, self._clock, **given)
        return self._reconstructor._result(self._data, estimate, self._clock)

    def _step_halves(self, x: ArrayLike, residual: Array) -> bool:
        left = lsmr(self.jacobian(x), residual, maxiter=_STEP_ITERATIONS)[3]
        return bool(2 * left < np.linalg.norm(residual))

    @cached_property
    def _plainest(self) -> tuple[fitting.Posed, float]:
        """The problem under total variation, and about its least objective."""
        posed = fitting.pose(self._problem.posterior.having(self._problem.frame.pixel_block(TotalVariation())))
        return posed, min(fit_fields(posed, ROUGH_SOLVER).history.objective)

    def _roughness(self, posterior: Posterior) -> float:
        """The total variation of a posterior's start, over the whole objective of the plainest image."""
        posed, least = self._plainest
        variation = posed.stages[-1].regulariser(posterior.comm, posterior.entries(lambda block: block.start))
        return variation / max(least, 1.0)


def pose(
    model: ForwardModel,
    data: ArrayLike,
    reference: ArrayLike | None = None,
    *,
    start: Any = None,
    uncertainty: bool = False,
    **settings: Any,
) -> PosedProblem:
    """Pose one frame of real data as a least-squares problem, for a solver of your own. Collective.

    The arguments are those of `reconstruct`, without `solver` and `progress`. The `prior` must be a sum of squares, as
    `Matern` and `Gaussian` are. With neither a prior nor a parametrisation, nothing restrains the image: add rows of
    your own to the residual, or stop early.

    Example:
        >>> from scipy.optimize import least_squares
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> problem = cem.pose(model, model.solve(1 + 2 * model.points[:, 0]), model.solve(1.0), prior=cem.Matern())
        >>> problem.result(least_squares(problem.residual, problem.start, problem.jacobian, ftol=1e-3).x).converged
        True
    """
    for name in ("solver", "progress"):
        require(settings.pop(name, None) is None, f"pose solves nothing, and so takes no {name}.")
    if settings.get("prior") is None and settings.get("parametrisation") is None:
        settings["prior"] = NoPrior()
    return PosedProblem(Reconstructor(model, reference, **settings), data, start, uncertainty=uncertainty)
