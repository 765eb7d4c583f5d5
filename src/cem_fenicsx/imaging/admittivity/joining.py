"""Joins the priors of two fields that follow each other in one vector, so that they share their edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.inverse.priors import Regulariser
from cem_fenicsx.optim.functionals import Functional, GroupNorm
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.maps import Map
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.parallel import Array


class PartsMap(Map):
    """One map of several parts of this rank's `size` entries. Its results follow each other, each times a factor."""

    def __init__(self, inner: Map, parts: Sequence[tuple[slice, float]], size: int) -> None:
        self._inner, self._parts, self._size = inner, parts, size

    def apply(self, x: Array) -> Array:
        return np.concatenate([factor * self._inner.apply(x[part]) for part, factor in self._parts])

    def adjoint(self, y: Array, at: Array) -> Array:
        product = np.zeros(self._size)
        for (part, factor), rows in zip(
            self._parts, y.reshape(len(self._parts), len(y) // len(self._parts)), strict=True
        ):
            product[part] = factor * self._inner.adjoint(rows, at[part])
        return product

    def row_norms(self, metric: Array) -> Array:
        return np.concatenate([factor**2 * self._inner.row_norms(metric[part]) for part, factor in self._parts])

    def norm_bound(self, row_weights: Array | float, metric: Array) -> float:
        count = len(self._parts)
        weights: list = np.split(row_weights, count) if isinstance(row_weights, np.ndarray) else [row_weights] * count
        pairs = zip(self._parts, weights, strict=True)
        return max(factor**2 * self._inner.norm_bound(own, metric[part]) for (part, factor), own in pairs)

    def curvature_bound(self, functional: Functional, metric: Array) -> float:
        return max(factor * self._inner.curvature_bound(functional, metric[part]) for part, factor in self._parts)

    def hessian(self, at: Array, slope: Array, curvature: Array) -> PETSc.Mat:
        raise InputError("Newton's method does not take two fields. Use RIPGN.")


@dataclass(frozen=True)
class PartsFunctional(Functional):
    """The sum of pointwise functionals, each of its own part of this rank's entries."""

    terms: Sequence[tuple[slice, Functional]]

    def value(self, x: Array) -> float:
        return sum(term.value(x[part]) for part, term in self.terms)

    def prox(self, v: Array, step: Coefficient) -> Array:
        for part, term in self.terms:
            v[part] = term.prox(v[part], step[part] if isinstance(step, np.ndarray) else step)
        return v

    def rise(self, change: Array) -> float:
        return sum(term.rise(change[part]) for part, term in self.terms)


def joined(first: Regulariser, second: Regulariser, count: int, size: int, share: float) -> Regulariser:
    """The terms for two fields of `count` dofs each, at the start of this rank's `size` entries.

    If both have a total variation, those become ∫ α (|∇x₁|² + share² |∇x₂|²)^½ dx, with the first one's α.
    An edge of one field then costs less where the other has one, and no more than alone elsewhere.
    """
    parts = slice(0, count), slice(count, 2 * count)
    terms = list(zip(parts, (first, second), strict=True))
    penalties = [
        Penalty(penalty.functional, PartsMap(penalty.operator, [(part, 1.0)], size))
        for part, own in terms
        for penalty in own.penalties
    ]
    norm = penalties[0].functional
    if len(first.penalties) == len(second.penalties) == 1 and all(type(p.functional) is GroupNorm for p in penalties):
        assert isinstance(norm, GroupNorm)
        gradients = PartsMap(first.penalties[0].operator, [(parts[0], 1.0), (parts[1], share)], size)
        penalties = [Penalty(replace(norm, components=2 * norm.components), gradients)]

    def majorise(x: Array) -> Regulariser:
        one, other = (own.majorise(x[part]) if own.majorise else own for part, own in terms)
        return joined(one, other, count, size, share)

    return Regulariser(
        penalties,
        PartsFunctional([(part, own.pointwise) for part, own in terms if own.pointwise]),
        offset=first.offset + second.offset,
        majorise=majorise if first.majorise or second.majorise else None,
    )
