"""Laplace's approximation of a posterior whose unknowns are a few parameters: their covariance and the evidence."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.blocks import RangeError
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.levenberg_marquardt import Quadratic


@dataclass(frozen=True, eq=False)
class Laplace:
    """A posterior of p parameters, linearised at its start. It is the local model of `LevenbergMarquardt`.

    Attributes:
        misfit: (m,) the whitened difference between prediction and data.
        jacobian: (p, m) its derivatives.
    """

    posterior: Posterior
    misfit: Array
    jacobian: Array

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        """The model before its first `linearised`, with the levels that the start's misfit shows. Collective."""
        misfit = posterior.likelihood.misfit(posterior.inputs(posterior.start))
        if posterior.levels is not None:
            posterior = replace(posterior, levels=posterior.levels.renewed(misfit, np.ones_like(misfit)))
        return cls(posterior, misfit, np.empty((0, len(misfit))))

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the problem."""
        return self.posterior.comm

    @cached_property
    def parts(self) -> dict[str, slice]:
        """The place of each block among the p parameters."""
        ends = np.cumsum([0, *(len(block.start) for block in self.posterior.blocks)]).tolist()
        return {block.name: slice(*pair) for block, pair in zip(self.posterior.blocks, pairwise(ends), strict=True)}

    def _each(self, attribute: str) -> Array:
        own = (np.broadcast_to(getattr(block, attribute), block.start.shape) for block in self.posterior.blocks)
        return np.concatenate([[], *own])

    @cached_property
    def _levels(self) -> Array:
        return self.posterior.levels.deviations if self.posterior.levels else np.ones_like(self.misfit)

    @cached_property
    def deviations(self) -> Array:
        """(m,) the standard deviations of the misfit, widened where the loss is robust."""
        return self._levels / np.sqrt(self.posterior.likelihood.errors.weights(self.misfit / self._levels))

    @cached_property
    def objective(self) -> float:
        """The loss of the misfit plus the priors."""
        data = self.posterior.likelihood.errors.root(self.misfit / self._levels)
        priors = self.posterior.prior_residual(self.posterior.start)
        return float(data @ data + priors @ priors) / 2

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """The standardised residual of the data and of the priors, and its derivatives with a row a parameter."""
        priors, by_parameters = self.posterior.prior_rows(self.posterior.start)
        return np.append(self.misfit / self.deviations, priors), np.hstack(
            [self.jacobian / self.deviations, by_parameters]
        )

    @cached_property
    def quadratic(self) -> Quadratic:
        """The Gauss–Newton model of the objective."""
        (residual, rows), x = self._rows, self._each("start")
        room = self._each("lower") - x, self._each("upper") - x
        return Quadratic(rows @ rows.T, rows @ residual, *room, self._each("stride"))

    @cached_property
    def root(self) -> Array:
        """The triangular matrix R for which RᵀR is the covariance of the parameters."""
        scales = self.quadratic.hessian.diagonal() ** -0.5
        factor = np.linalg.cholesky(self.quadratic.hessian * scales * scales[:, None])
        return scipy.linalg.solve_triangular(factor, np.diag(scales), lower=True, check_finite=False)

    @property
    def covariance(self) -> Array:
        """(p, p) that of the parameters."""
        return self.root.T @ self.root

    @cached_property
    def cost(self) -> float:
        """Minus the logarithm of the evidence, which is the probability of the whitened data."""
        volume = sum(prior.log_volume(block.start) for block, prior in self.posterior.parameters)
        return float(self.objective + np.log(self._levels).sum() + volume - np.log(self.root.diagonal()).sum())

    def moved(self, step: Array) -> Self:
        """The model after a step, with the derivatives from before it. Collective."""
        start = self.posterior.start
        posterior = self.posterior.starting_at({name: start[name] + step[part] for name, part in self.parts.items()})
        try:
            inputs = posterior.inputs(posterior.start)
        except RangeError:
            return self.moved(step / 2)
        return type(self)(posterior, posterior.likelihood.misfit(inputs), self.jacobian)

    def linearised(self, damping: float) -> Self:
        """The model with the derivatives at its point, and `renewed`. Collective."""
        return replace(self, jacobian=self.posterior.derivatives(self.posterior.start).by_parameters).renewed(damping)

    def renewed(self, damping: float) -> Self:
        """The model with the levels and hyperparameters that are likeliest after a step with this damping.

        Only what such a step can reach counts as explained, so coarse features settle before fine ones count.
        """
        return self._with_priors(damping)._with_levels(damping)._with_priors(damping)._with_levels(damping)

    def _with_priors(self, damping: float) -> Self:
        pairs = [(b, prior.renewed(_Marginal(self, b.name, damping))) for b, prior in self.posterior.parameters]
        changed = [replace(block, prior=prior) for block, prior in pairs if prior is not block.prior]
        return replace(self, posterior=self.posterior.having(*changed)) if changed else self

    def _with_levels(self, damping: float) -> Self:
        if self.posterior.levels is None:
            return self
        if not getattr(self.posterior.levels, "anticipate", True):
            levels = self.posterior.levels.renewed(self.misfit, np.ones_like(self.misfit))
            return replace(self, posterior=replace(self.posterior, levels=levels))
        leverage = np.sum((self.root @ self.jacobian) ** 2, axis=0) / self.deviations**2
        after = self.misfit + self.quadratic.step(damping)[0] @ self.jacobian
        return replace(
            self, posterior=replace(self.posterior, levels=self.posterior.levels.renewed(after, 1 - leverage))
        )


@dataclass(frozen=True, eq=False)
class _Marginal:
    """The `Marginal` of one block."""

    model: Laplace
    name: str
    damping: float

    def estimates(self) -> tuple[Array, Array]:
        model, own = self.model, self.model.parts[self.name]
        values = model.posterior[self.name].start + model.quadratic.step(self.damping)[0][own]
        return values, np.sum(model.root[:, own] ** 2, axis=0)

    def likelihood(self) -> tuple[Array, Array]:
        model, (residual, rows) = self.model, self.model._rows
        own, hessian = np.zeros(len(rows), dtype=bool), model.quadratic.hessian
        own[model.parts[self.name]] = True
        # The columns of the block's own prior are those of the priors that involve its parameters.
        kept = ~rows[own].any(axis=0) | (np.arange(len(residual)) < len(model.misfit))
        shares = np.linalg.solve(hessian[~own][:, ~own], hessian[~own][:, own]).T
        free = (rows[own] - shares @ rows[~own])[:, kept]
        return free @ free.T, free @ (model.posterior[self.name].start @ free - residual[kept])
