"""A posterior as a plain residual of one array, for a solver from elsewhere."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.blocks import RangeError
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.storage import linearisation
from cem_fenicsx.optim.functionals import PartsFunctional, SquaredDistance
from cem_fenicsx.optim.problem import Problem


class LeastSquares:
    """r(x), whose half square is the loss of the misfit plus the priors. Its methods are collective.

    Every rank holds all of x and of r. x is the posterior's vector, rank by rank, and needs no bounds: a field is
    clipped to its own, and a bounded parameter is a sine of its entry, which starts at 0.

    Args:
        posterior: The problem, whose start is that of x.
        prior: The problem that `pose` has made of it, if the fields' priors are to count. They must be quadratic.
        plain: The blocks of parameters that are clipped as fields are.
    """

    def __init__(self, posterior: Posterior, prior: Problem | None, plain: tuple[str, ...] = ()) -> None:
        self.posterior, self._comm = posterior, posterior.comm
        first = posterior.entries(lambda block: block.start)
        self._lower, self._upper = (posterior.entries(attrgetter(end)) for end in ("lower", "upper"))
        bent = {block.name for block, _ in posterior.parameters} - {*plain}
        self._bent = (posterior.entries(lambda block: block.name in bent) > 0) & np.isfinite(self._upper - self._lower)
        self._half = (self._upper - self._lower)[self._bent] / 2
        self._middle = self._lower[self._bent] + self._half
        self._angles = np.arcsin(np.clip((first[self._bent] - self._middle) / self._half, -1, 1))
        # SciPy takes the length of the start as its first trust radius.
        first[self._bent] = 0.0
        self.start, self._own = self._joined(first), self._share(len(first))
        self._terms = [] if prior is None else _quadratic_terms(prior, len(first))

    def _joined(self, own: Array) -> Array:
        return np.concatenate(self._comm.allgather(own))

    def _share(self, size: int) -> slice:
        first = sum(self._comm.allgather(size)[: self._comm.rank])
        return slice(first, first + size)

    def _entries(self, x: Any) -> tuple[Array, Array]:
        """This rank's entries of the posterior's vector, and their derivatives by those of x."""
        given = np.asarray(x)
        fits = given.dtype.kind in "fiu" and given.shape == self.start.shape
        require(fits, f"x must be real numbers of the shape {self.start.shape}, as `start` is, not of {given.shape}.")
        require(np.isfinite(given).all(), "x must be finite.")
        own = given[self._own].astype(float)
        entries = np.clip(own, self._lower, self._upper)
        slopes, angles = (entries == own).astype(float), self._angles + own[self._bent] / self._half
        entries[self._bent], slopes[self._bent] = self._middle + self._half * np.sin(angles), np.cos(angles)
        return entries, slopes

    def _values(self, entries: Array) -> dict[str, Array]:
        vector = self.posterior.vector(self.posterior.start)
        vector.array[:] = entries
        return self.posterior.values(vector)

    def at(self, x: Array) -> Posterior:
        """The posterior whose start x stands for."""
        return self.posterior.starting_at(self._values(self._entries(x)[0]))

    def residual(self, x: Array) -> Array:
        """r(x), which is infinite where a map allows no such unknowns."""
        posterior, entries = self.posterior, self._entries(x)[0]
        values, errors = self._values(entries), posterior.likelihood.errors
        try:
            data = errors.root(posterior.likelihood.misfit(posterior.inputs(values)))
        except RangeError:
            data = np.full(errors.whitening.shape[0], np.inf)
        priors = (self._joined(roots * (apply(entries) - centre)) for roots, centre, apply, _ in self._terms)
        return np.concatenate([data, posterior.prior_residual(values), *priors])

    def jacobian(self, x: Array) -> LinearOperator:
        """The derivative of r at x."""
        (entries, slopes), likelihood = self._entries(x), self.posterior.likelihood
        parts = self.posterior.derivatives(self._values(entries))
        # The linearisation has the rows of the squares that touch the loss, whose root is less steep.
        weights = likelihood.errors.weights(parts.misfit)
        factors = np.append(np.sqrt(1 / (2 - weights)), np.ones(len(parts.priors)))
        whole = replace(likelihood, storage="factored") if likelihood.storage == "reduced" else likelihood
        if parts.by_fields:
            rows: Any = linearisation(whole, parts).jacobian
        else:
            rows = linearisation(replace(whole, storage="whole"), parts).jacobian
        shares = [self._share(len(roots)) for roots, *_ in self._terms]
        ends = np.cumsum([len(factors), *(self._comm.allreduce(len(roots)) for roots, *_ in self._terms)])

        def product(direction: Array) -> Array:
            own = slopes * direction.ravel()[self._own]
            priors = (self._joined(roots * apply(own)) for roots, _, apply, _ in self._terms)
            return np.concatenate([factors * rows.apply(own), *priors])

        def transposed(dual: Array) -> Array:
            data, *priors = np.split(dual.ravel(), ends[:-1])
            own = rows.adjoint(factors * data)
            for (roots, _, _, adjoint), share, part in zip(self._terms, shares, priors, strict=True):
                own = own + adjoint(roots * part[share], entries)
            return self._joined(slopes * own)

        return LinearOperator((ends[-1], len(self.start)), product, transposed, dtype=float)


def _quadratic_terms(problem: Problem, size: int) -> list[tuple[Array, Any, Any, Any]]:
    """For each term ½‖roots · (K x − centre)‖² of a problem's prior: the roots, the centre, and K and its adjoint."""
    own = problem.pointwise
    pointwise = [term for _, term in own.terms] if isinstance(own, PartsFunctional) else [own] * bool(own)
    functionals: list[Any] = [*(penalty.functional for penalty in problem.penalties), *pointwise]
    require(
        all(type(term) is SquaredDistance for term in functionals)
        and not problem.majorise
        and np.size(problem.scale) == size,
        "A residual can hold only a prior that is a sum of squares, such as Matern or Gaussian without a barrier. "
        "Leave out the prior, and add your own to your solver's objective.",
    )
    zeros, terms = np.zeros(size), []
    for penalty, term in zip(problem.penalties, functionals, strict=False):
        operator = penalty.operator
        terms.append((np.sqrt(term.weight + 0 * operator.apply(zeros)), term.centre, operator.apply, operator.adjoint))
    if own is not None:
        slope, curvature = own.derivatives(zeros)
        terms.append((np.sqrt(curvature), -slope / np.where(curvature, curvature, 1.0), lambda x: x, lambda y, _: y))
    return terms
