"""The whitened difference between the electrode model and one frame, as an operator for the solvers."""

from collections.abc import Sequence
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.moving import MovingModel
from cem_fenicsx.imaging.jacobian import Storage, Tangent
from cem_fenicsx.imaging.side_unknowns.base import Conditions, Prediction, SideUnknown
from cem_fenicsx.instrument.homogeneous import HomogeneousFit, drive_exponent
from cem_fenicsx.inverse.field import Parametrisation
from cem_fenicsx.inverse.posing import Scalars
from cem_fenicsx.inverse.robust import huber_root, huber_weights
from cem_fenicsx.optim.problem import Linearisation
from cem_fenicsx.parallel import Array


class Misfit:
    """The residual A(x) = W (predicted − measured), followed by the priors of the side unknowns.

    The vector x holds the image's dofs, and after them, on the last rank, the side unknowns.

    Args:
        storage: Holds the Jacobian, and brings the model, the whitening W and the reference's offset.
        data: The (P, M) measured values.
        fit: The homogeneous body, whose background and contacts hold unless a side unknown changes them.
        parametrisation: Turns the image's dofs into conductivities.
        sides: The unknowns that are fitted beside the image.
        robust: Whether large residuals count linearly, by the Huber loss.
    """

    def __init__(
        self,
        storage: Storage,
        data: Array,
        fit: HomogeneousFit,
        parametrisation: Parametrisation,
        sides: Sequence[SideUnknown],
        *,
        robust: bool,
    ) -> None:
        storage = replace(storage, model=fit.moved or storage.model)
        self.storage, self.model, self.whitening, self.data = storage, storage.model, storage.whitening, data
        self._fit, self._parametrisation, self._robust = fit, parametrisation, robust
        self._sides = [replace(side, model=self.model) for side in sides]
        self._size = self.model.conductivity_space.dofmap.index_map.size_local
        rows = (np.broadcast_arrays(side.start, side.spread, side.lower, side.upper, side.stride) for side in sides)
        start, self._spreads, lower, upper, self._strides = np.hstack([np.empty((5, 0)), *rows])
        self.scalars = Scalars(start, lower, upper)
        self._linearised: tuple[Array, Linearisation] | None = None

    def changed(
        self,
        *,
        model: ForwardModel | None = None,
        parametrisation: Parametrisation | None = None,
        side: SideUnknown | None = None,
    ) -> "Misfit":
        """The same misfit on a copy of the model, for another kind of unknown, or with one more side unknown."""
        storage, sides = replace(self.storage, model=model or self.model), [*self._sides, *([side] if side else [])]
        parametrisation = parametrisation or self._parametrisation
        return Misfit(storage, self.data, self._fit, parametrisation, sides, robust=self._robust)

    def prior_means(self, x: PETSc.Vec) -> Array:
        """The means of a Gaussian prior for a fit of the side unknowns that goes on from x. Collective.

        An unknown that x holds in the linear part of its prior has been shown to lie there, and not at its start.
        """
        pairs = zip(self._sides, self.side_values(x), strict=True)
        return np.concatenate(
            [[], *(values if side.prior_weight(values) < 1 else side.start for side, values in pairs)]
        )

    def side_values(self, x: PETSc.Vec) -> list[Array]:
        """The values of each side unknown, on every rank."""
        values = self.model.comm.bcast(x.array_r[self._size :].copy(), root=self.model.comm.size - 1)
        return np.split(values, np.cumsum([len(side.start) for side in self._sides], dtype=int))[:-1]

    def predict(self, x: PETSc.Vec) -> Prediction:
        """Solve the forward problem for the image and the side unknowns in x. Collective."""
        fit, exponent = self._fit, drive_exponent(self.model)
        conditions = Conditions(fit.conductivity, fit.contact_impedance * fit.conductivity, fit.motion)
        for side, values in zip(self._sides, self.side_values(x), strict=True):
            conditions = side.apply(values, conditions)
        if isinstance(self.model, MovingModel):
            self.model.move(np.broadcast_to(conditions.motion, self.model.amounts.shape))
        # Solving relative to the background lets the first iterate reuse the fit's own solution.
        relative = self._parametrisation.coefficient(x.array_r[: self._size]) / fit.conductivity
        solution, gain = self.model.solution(relative, conditions.contact_lengths), conditions.background**exponent
        data = self.model.protocol.measure(solution.transfer) + self.storage.offset / fit.conductivity**exponent
        return Prediction(conditions, solution, gain, gain * data)

    def _parts(self, x: PETSc.Vec, prediction: Prediction) -> tuple[Array, Array, Array]:
        """The whitened misfit of the data, that of the side unknowns' priors, and the weights of the latter."""
        values = self.side_values(x)
        priors = (np.concatenate([[], *values]) - self.scalars.start) / self._spreads
        weights = (np.full(len(v), side.prior_weight(v)) for side, v in zip(self._sides, values, strict=True))
        misfit = self.whitening.matrix @ (prediction.data - self.data)[self.whitening.used]
        return misfit, priors, np.concatenate([[], *weights])

    def residual(self, x: PETSc.Vec) -> Array:
        """The vector A(x). Under the Huber loss, half its square is the Huber function. Collective."""
        misfit, priors, weights = self._parts(x, self.predict(x))
        priors = priors * np.sqrt(weights * (2 - weights))
        return np.concatenate([huber_root(misfit) if self._robust else misfit, priors])

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        """The linear model of A at x, with the weighted squares that touch the Huber loss there. Collective."""
        same = self._linearised is not None and np.array_equal(self._linearised[0], x.array_r)
        if not all(self.model.comm.allgather(same)) or self._linearised is None:
            self._linearised = None
            self._linearised = x.array_r.copy(), self.storage.linearise(self.tangent(x))
        return self._linearised[1]

    def tangent(self, x: PETSc.Vec) -> Tangent:
        """The parts of the linear model at x. Collective."""
        prediction, used = self.predict(x), self.whitening.used
        misfit, priors, prior_weights = self._parts(x, prediction)
        weights = huber_weights(misfit) if self._robust else np.ones_like(misfit)
        slopes = prediction.gain / self._fit.conductivity * self._parametrisation.slope(x.array_r[: self._size])
        rows = (s.derivative(v, prediction)[:, used] for s, v in zip(self._sides, self.side_values(x), strict=True))
        by_sides = np.vstack([np.empty((0, len(misfit))), *rows]) @ self.whitening.matrix.T
        # Narrower squares with the same slope damp a step, and leave the minimum where it is.
        spreads = np.minimum(self._spreads / np.sqrt(prior_weights), self._strides)
        priors = prior_weights * priors * spreads / self._spreads
        return Tangent(prediction.solution, slopes, misfit, weights, by_sides, priors, spreads)
