"""What the solvers ask of a functional."""

from abc import ABC, abstractmethod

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
