"""One-step linear difference imaging: one matrix product a frame."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.inverse.calibration import Calibration
from cem_fenicsx.inverse.frames import Frame, checked_frames
from cem_fenicsx.inverse.noise import Noise
from cem_fenicsx.inverse.priors import Matern
from cem_fenicsx.inverse.priors.smoothness import RandomField
from cem_fenicsx.inverse.reconstruction import Inversion, Method
from cem_fenicsx.inverse.robust import typical
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.quadratic import Hessian, regulariser_model
from cem_fenicsx.parallel import Array, single_threaded_blas

# The default noise of a frame's change, as a share of the typical value and of each value.
_FLOOR, _SHARE = 1e-3, 5e-3
_KEPT_MAPS = 8


class LinearDifference:
    """Images the change from a reference by the first Gauss–Newton step under a smoothness prior.

    It is as fast as a matrix product, and blurs objects and loses contrast.

    Args:
        model: The forward model.
        reference: (P, M) data of the body at rest, or (n, P, M) repeats of them.
        prior: A `Matern` or `Gaussian` prior.
        noise: Given levels; by default 0.5 % of each value plus 0.1 % of a typical one.

    Attributes:
        background: The homogeneous conductivity of the reference, in S/m.
    """

    def __init__(
        self, model: ForwardModel, reference: ArrayLike, *, prior: RandomField | None = None, noise: Noise | None = None
    ) -> None:
        require(reference is not None, "Linear difference imaging needs a reference frame.")
        require(prior is None or isinstance(prior, RandomField), "Linear imaging needs a Matérn or Gaussian prior.")
        if noise is None or not noise.given:
            size = typical(Frame.of(reference, model.protocol, "reference").values)
            noise = Noise(absolute=_FLOOR * size, relative=_SHARE, model_error=0.0)
        method = Method(
            prior=prior or Matern(),
            noise=replace(noise, loss="squares"),
            calibration=Calibration(contacts="homogeneous", drift=False),
            dense_jacobian=True,
        )
        self.inversion = Inversion(model, reference, method)
        # The map is made once, and its Hessian needs few rows.
        self.inversion.storage = "reduced"
        self._maps: dict[bytes, Array] = {}
        assert self.inversion.reference is not None
        self._reference = self.inversion.reference.values
        self._map(np.isfinite(self._reference))

    def _map(self, used: np.ndarray) -> Array:
        """The (used values, owned dofs) matrix from the change of the data to that of the unknown."""
        key = used.tobytes()
        if key not in self._maps:
            with single_threaded_blas():
                task = self.inversion.task(np.where(used, self._reference, np.nan))
                problem, start = task.posed.problems[0], task.posed.start
                jacobian = task.misfit.linearise(start).jacobian
                assert isinstance(jacobian, DenseJacobian)
                _, curvature = regulariser_model(problem, start.array_r.copy())
                with Hessian(jacobian, curvature, np.zeros(start.local_size)) as hessian:
                    matrix = task.misfit.reduction().T @ hessian.gain().T
                curvature.destroy()
            if len(self._maps) >= _KEPT_MAPS:
                self._maps.popitem()
            self._maps[key], self._parametrisation = matrix, task.misfit.parametrisation
            self.background = self._parametrisation.background
        return self._maps[key]

    def __call__(self, frames: ArrayLike) -> Array:
        """The (n, owned dofs) conductivities in S/m for (n, P, M) frames; (owned dofs,) for one. Collective.

        Each new pattern of missing values costs a new matrix.
        """
        changes = checked_frames(frames, self.inversion.model.protocol, "frames") - self._reference
        known, images = np.isfinite(changes), np.empty((len(changes), self.inversion.field.size))
        groups: dict[bytes, list[int]] = {}
        for index, used in enumerate(known):
            groups.setdefault(used.tobytes(), []).append(index)
        for members in groups.values():
            used = known[members[0]]
            images[members] = changes[members][:, used] @ self._map(used)
        images += self._parametrisation.centre
        bounds = self.inversion.method.prior.bounds(self._parametrisation)
        images = self._parametrisation.coefficient(bounds.prox(images))
        return images if np.ndim(frames) == 3 else images[0]
