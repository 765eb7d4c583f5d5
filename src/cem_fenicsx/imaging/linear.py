"""One-step linear difference imaging: one matrix product a frame."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.imaging.changes.sensitivity import RelativeSensitivity
from cem_fenicsx.imaging.estimate import Estimate
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.reference import calibrated_model
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.frames import Frame, checked_frames
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.priors import Matern
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.inverse.robust import typical
from cem_fenicsx.optim.hessian import Hessian, regulariser_model
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.outer import History, Status
from cem_fenicsx.runtime.parallel import single_threaded_blas

logger = logging.getLogger(__name__)

# The error of a frame's change under a named prior, as a share of the typical value and of each value. It is
# about the model's error times the change that such a prior expects, and far above any instrument's noise.
_FLOOR, _SHARE = 1e-2, 4e-2
_KEPT_MAPS = 8
# A linear step cannot tell contrasts apart beyond a factor of about 1000.
_MOST_LOG_CONTRAST = 7.0


class LinearDifference:
    """Images the change from a reference by one linear step.

    It is as fast as a matrix product, and blurs objects and loses contrast. By default it is the step of `monitor`:
    the model's error sets its weight, single spikes are left out, and σ is the background times exp(Δσ/σ).

    Args:
        model: The forward model, with the body and the protocol.
        reference: The (P, M) data of the body at rest, or (n, P, M) repeats of them.
        prior: A `Matern` or `Gaussian` prior, under which the step is then the first of Gauss–Newton.
        noise: Known levels of noise. They also choose that step, and take the place of the model's error in it.

    Attributes:
        background: The homogeneous conductivity of the reference, in S/m.

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> image = cem.LinearDifference(model, reference=model.solve(1.0))
        >>> bool(image(model.solve(1.05)).mean() > image.background)
        True
    """

    def __init__(
        self, model: ForwardModel, reference: ArrayLike, *, prior: RandomField | None = None, noise: Noise | None = None
    ) -> None:
        require(reference is not None, "Linear difference imaging needs a reference frame.")
        require(prior is None or isinstance(prior, RandomField), "Linear imaging needs a Matérn or Gaussian prior.")
        require(prior is None or not prior.outlines, "A linear image has no outlines. Use `reconstruct`.")
        if noise is not None and (noise.loss == "absolute" or (not noise.given and noise.model_error != 1)):
            logger.warning("A linear image is a least-squares one, and uses model_error only with a stated noise.")
        named = prior is not None or (noise is not None and noise.given)
        if noise is None or not noise.given:
            size = typical(Frame.of(reference, model.protocol, "reference").values)
            noise = Noise(absolute=_FLOOR * size, relative=_SHARE, model_error=0.0)
        settings = Settings(
            prior=prior or Matern(),
            noise=replace(noise, loss="squares"),
            calibration=Calibration(contacts="homogeneous", drift=False, electrodes="fixed", background="uniform"),
            dense_jacobian=True,
        )
        self.inverse = calibrated_model(model, reference, settings)
        # The map is made once, and its Hessian needs few rows.
        self.inverse.storage = "reduced"
        self._maps: dict[bytes, Array] = {}
        assert self.inverse.reference is not None
        self._reference = self.inverse.reference.values
        self._change_map: ChangeMap | None = None
        if named:
            self._map(np.isfinite(self._reference))
            return
        with single_threaded_blas():
            fit = self.inverse.reference_fit if model.homogeneous else None
            impedance, start = (fit.contact_impedance, fit.conductivity) if fit else (model.contact_impedance, 1.0)
            uniform = RelativeSensitivity.of(
                model.body, model.protocol, impedance, model.degree, start,
                form=model.weak_form, baseline=lambda: self._reference,
            )  # fmt: skip
            self.background = uniform.fitted or start
            self._change_map = ChangeMap(uniform, self._reference)
            self._basis = self._change_map.basis(self.inverse.field.points[:, : uniform.mesh.dimension]).astype(
                np.float32
            )

    def _map(self, used: np.ndarray) -> Array:
        """The (used values, owned dofs) matrix from the change of the data to that of the unknown."""
        key = used.tobytes()
        if key not in self._maps:
            with single_threaded_blas():
                problem = FrameProblem(self.inverse, np.where(used, self._reference, np.nan))
                start, likelihood = problem.start, problem.posterior.likelihood
                jacobian = problem.posterior.linearise(start).jacobian
                assert isinstance(jacobian, DenseJacobian)
                _, curvature = regulariser_model(problem.stages[0], start.array_r.copy())
                with Hessian(jacobian, curvature, np.zeros(start.local_size)) as hessian:
                    matrix = (likelihood.factors[0].T @ likelihood.errors.whitening).T @ hessian.gain().T
                curvature.destroy()
            if len(self._maps) >= _KEPT_MAPS:
                self._maps.popitem()
            self._maps[key], self._parametrisation = matrix, problem.parametrisation
            self.background = self._parametrisation.background
        return self._maps[key]

    def __call__(self, frames: ArrayLike) -> Array:
        """Image one (P, M) frame, or (n, P, M) frames at once. Collective.

        The result is the conductivity in S/m at this rank's dofs, with shape (dofs,) or (n, dofs).
        """
        values = checked_frames(frames, self.inverse.model.protocol, "frames")
        images = self._under_prior(values - self._reference) if self._change_map is None else self._relative(values)
        return images if np.ndim(frames) == 3 else images[0]

    def _relative(self, values: Array) -> Array:
        assert self._change_map is not None
        amounts = self._change_map.read(values).amounts
        require(np.isfinite(amounts).all(), "A frame lacks most of the reference's values. Measure both alike.")
        images = amounts @ self._basis
        np.exp(np.clip(images, -_MOST_LOG_CONTRAST, _MOST_LOG_CONTRAST, out=images), out=images)
        return np.multiply(images, self.background, dtype=np.float64)

    def _under_prior(self, changes: Array) -> Array:
        """Each new pattern of missing values costs a new matrix."""
        known, images = np.isfinite(changes), np.empty((len(changes), self.inverse.field.size))
        groups: dict[bytes, list[int]] = {}
        for index, used in enumerate(known):
            groups.setdefault(used.tobytes(), []).append(index)
        for members in groups.values():
            used = known[members[0]]
            images[members] = changes[members][:, used] @ self._map(used)
        images += self._parametrisation.centre
        bounds = self.inverse.settings.prior.bounds(self._parametrisation)
        return self._parametrisation.coefficient(bounds.prox(images))

    def estimate(self, data: ArrayLike) -> Estimate:
        """The image of (P, M) data or of the mean of their repeats. It has no fit, since no model is solved."""
        values = Frame.of(data, self.inverse.model.protocol, "data").values
        return Estimate(
            conductivity=self(values),
            surroundings=np.full(self.inverse.field.size, self.background),
            background=self.background,
            data=values,
            fit=np.full_like(values, np.nan),
            history=History(status=Status.CONVERGED),
            body=self.inverse.model.body,
        )
