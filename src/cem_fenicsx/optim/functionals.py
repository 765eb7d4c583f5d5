"""Convex functionals with cheap proximal maps, and what the solvers ask of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError

type Coefficient = float | Array


class Functional(ABC):
    """A convex function f that is a sum over entries, or over groups of entries on one rank.

    The methods take this rank's entries and never communicate. A step is one number or one an entry,
    equal within a group.
    """

    @property
    def group_size(self) -> int:
        """The number of entries that are coupled. Entry i of member l is at `l · groups + i`."""
        return 1

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return this rank's share of f(x)."""

    @abstractmethod
    def prox(self, v: Array, step: Coefficient) -> Array:
        """Return the proximal point, which minimises f(x) + ‖x − v‖² / (2 step). It may overwrite `v`."""

    def rise(self, change: Array) -> float:
        """Return this rank's share of the growth of f when x leaves its minimum by `change`. It sets step lengths."""
        return self.value(change)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient and the diagonal of the Hessian, which Newton's method needs."""
        raise InputError(
            f"Newton's method needs a smooth problem, and {type(self).__name__} is not smooth. "
            "Use RIPGN, or a Gaussian, Matérn or smoothed total variation prior."
        )

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        """Return the diagonal Hessian, or that of the parabola that touches a kink which is rounded over `widths`."""
        return self.derivatives(x)[1]

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        """Return the proximal point of the convex conjugate f*, by Moreau's identity. It may overwrite `v`."""
        return v - step * self.prox(v / step, 1.0 / step)


@dataclass(frozen=True)
class Box(Functional):
    """Hard bounds are the function that is 0 where lower ≤ x ≤ upper, and infinite elsewhere."""

    lower: Coefficient = -np.inf
    upper: Coefficient = np.inf

    def value(self, x: Array) -> float:
        return 0.0 if ((self.lower <= x) & (x <= self.upper)).all() else np.inf

    def prox(self, v: Array, step: Coefficient = 1.0) -> Array:
        return np.minimum(np.maximum(v, self.lower, out=v), self.upper, out=v)


@dataclass(frozen=True)
class SquaredDistance(Functional):
    """The weighted squared distance f(x) = ½ Σ weight_i (x_i − centre_i)², as in a Gaussian prior.

    The weight and the centre are each one number, or one for every entry.

    Example:
        >>> cem.SquaredDistance(centre=1.0).value(np.array([1.0, 3.0]))
        2.0
    """

    weight: Coefficient = 1.0
    centre: Coefficient = 0.0

    def value(self, x: Array) -> float:
        return 0.5 * float(np.sum(self.weight * (x - self.centre) ** 2))

    def prox(self, v: Array, step: Coefficient) -> Array:
        pull = step * self.weight
        return (v + pull * self.centre) / (1.0 + pull)

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        return (v - step * self.centre) * (self.weight / (self.weight + step))

    def rise(self, change: Array) -> float:
        return self.value(self.centre + change)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        return self.weight * (x - self.centre), np.full_like(x, self.weight)


@dataclass(frozen=True)
class AbsoluteDistance(Functional):
    """The weighted ℓ¹ distance f(x) = Σ weight_i |x_i − centre_i|, which draws entries exactly to the centre.

    The weight and the centre are each one number, or one for every entry.

    Example:
        >>> cem.AbsoluteDistance(weight=2.0).prox(np.array([0.5, 3.0]), step=0.5)
        array([0., 2.])
    """

    weight: Coefficient = 1.0
    centre: Coefficient = 0.0

    def value(self, x: Array) -> float:
        return float(np.sum(self.weight * np.abs(x - self.centre)))

    def prox(self, v: Array, step: Coefficient) -> Array:
        reach = step * self.weight
        v -= np.minimum(np.maximum(v - self.centre, -reach), reach)
        return v

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        return np.clip(v - step * self.centre, -self.weight, self.weight)

    def rise(self, change: Array) -> float:
        return self.value(self.centre + change)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """They exist away from the centre, as for the positive lengths of smoothed total variation."""
        return self.weight * np.sign(x - self.centre), np.zeros_like(x)

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        return self.weight / np.hypot(x - self.centre, widths)


@dataclass(frozen=True)
class GroupNorm(Functional):
    """The sum f(x) = Σ_i weight_i ‖(x_1i, …, x_di)‖₂ of the lengths of vectors with d = `components` entries.

    Of `Field.gradient` it makes isotropic total variation. The weights must be positive.
    """

    components: int
    weight: Coefficient = 1.0

    @property
    def group_size(self) -> int:
        return self.components

    def lengths(self, x: Array) -> Array:
        """The Euclidean norm of each group."""
        groups = x.reshape(self.components, -1)
        return np.sqrt(np.einsum("li,li->i", groups, groups))

    def value(self, x: Array) -> float:
        return float(np.sum(self.weight * self.lengths(x)))

    def prox(self, v: Array, step: Coefficient) -> Array:
        reach = self.weight * np.broadcast_to(step, v.shape).reshape(self.components, -1)[0]
        kept = 1.0 - reach / np.maximum(self.lengths(v), reach)
        return (v.reshape(self.components, -1) * kept).ravel()

    def conjugate_prox(self, v: Array, step: Coefficient) -> Array:
        shrink = self.lengths(v)
        np.divide(self.weight, np.maximum(shrink, self.weight, out=shrink), out=shrink)
        groups = v.reshape(self.components, -1)
        groups *= shrink
        return groups.reshape(-1)

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        return np.tile(self.weight / np.hypot(self.lengths(x), self.lengths(widths)), self.components)


@dataclass(frozen=True)
class Barrier(Functional):
    """Soft bounds with the strengths l: f(x) = ½ l_lower² ‖min(x − lower, 0)‖² + ½ l_upper² ‖max(x − upper, 0)‖²."""

    lower: Coefficient = -np.inf
    upper: Coefficient = np.inf
    lower_strength: Coefficient = 1.0
    upper_strength: Coefficient = 1.0

    def _violation(self, x: Array) -> tuple[Array, Array]:
        """The signed distance from the interval, and the curvature of f on that side."""
        excess = x - np.clip(x, self.lower, self.upper)
        return excess, np.where(excess < 0, self.lower_strength**2, self.upper_strength**2)

    def value(self, x: Array) -> float:
        excess, curvature = self._violation(x)
        return 0.5 * float(np.sum(curvature * excess**2))

    def prox(self, v: Array, step: Coefficient) -> Array:
        excess, curvature = self._violation(v)
        return v - excess + excess / (1.0 + step * curvature)

    def rise(self, change: Array) -> float:
        return 0.0

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        excess, curvature = self._violation(x)
        return curvature * excess, curvature * (excess != 0)


@dataclass(frozen=True)
class Tilted(Functional):
    """The sum f(x) = inner(x) + slope·x, which arises when the concave part of a penalty is linearised."""

    inner: Functional
    slope: Array

    def value(self, x: Array) -> float:
        return self.inner.value(x) + float(self.slope @ x)

    def prox(self, v: Array, step: Coefficient) -> Array:
        v -= step * self.slope
        return self.inner.prox(v, step)

    def rise(self, change: Array) -> float:
        return self.inner.rise(change)

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        return self.inner.rounded_curvature(x, widths)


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

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        slope, curvature = np.zeros((2, len(x)))
        for part, term in self.terms:
            slope[part], curvature[part] = term.derivatives(x[part])
        return slope, curvature

    def rounded_curvature(self, x: Array, widths: Array) -> Array:
        curvature = np.zeros(len(x))
        for part, term in self.terms:
            curvature[part] = term.rounded_curvature(x[part], widths[part])
        return curvature
