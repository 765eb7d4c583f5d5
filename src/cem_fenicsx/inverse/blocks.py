"""Blocks of unknowns, their maps to the inputs of a simulation, and the priors of those that are a few parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.inverse.field import Field, Transform
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.optim.functionals import Coefficient
from cem_fenicsx.runtime.parallel import collective_errors


class RangeError(InputError):
    """A map's entries are not allowed for these unknowns. A fit that steps there takes a shorter step."""


class Map(Protocol):
    """A differentiable map from k real unknowns to n real or complex entries of an input."""

    def __call__(self, x: Array) -> np.ndarray:
        """The (n,) entries."""

    def derivative(self, x: Array) -> np.ndarray:
        """Their (k, n) derivatives, or the (k,) diagonal if each unknown gives one entry."""


@dataclass(frozen=True, eq=False)
class Affine:
    """x ↦ x · slope + offset, where the slope is a (k, n) matrix, or a factor for each unknown or for all."""

    slope: Any = 1.0
    offset: Any = 0.0

    def __call__(self, x: Array) -> np.ndarray:
        return (x @ self.slope if np.ndim(self.slope) == 2 else x * self.slope) + self.offset

    def derivative(self, x: Array) -> np.ndarray:
        return self.slope if np.ndim(self.slope) == 2 else self.slope * np.ones_like(x)


@dataclass(frozen=True, eq=False)
class Pointwise:
    """x ↦ function(x) / unit, entry by entry. `slope` is the derivative of `function`."""

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    unit: Any = 1.0

    def __call__(self, x: Array) -> np.ndarray:
        return self.function(x) / self.unit

    def derivative(self, x: Array) -> np.ndarray:
        return self.slope(x) / self.unit


class Marginal(Protocol):
    """What a Gaussian posterior tells of the k parameters of one block, while the other blocks adapt."""

    def estimates(self) -> tuple[Array, Array]:
        """Their values after the next step, and their variances."""

    def likelihood(self) -> tuple[Array, Array]:
        """H and b, with which everything but the block's own prior is ½ xᵀ H x − b·x."""


class ParameterPrior(ABC):
    """The prior ½‖r(x)‖² of k parameters that every rank holds."""

    @abstractmethod
    def linearise(self, x: Array) -> tuple[Array, Array]:
        """j residuals and their (k, j) derivatives, whose squares have the slope of the prior at x."""

    def residual(self, x: Array) -> Array:
        """The vector r(x)."""
        return self.linearise(x)[0]

    def log_volume(self, x: Array) -> float:
        """The logarithm of the density's normalising factor: that of the Gaussian which touches the prior at x."""
        root = self.linearise(x)[1]
        return -float(np.linalg.slogdet(root @ root.T)[1]) / 2

    def renewed(self, marginal: Marginal) -> Self:
        """The prior with its likeliest hyperparameters."""
        return self

    def about(self, x: Array) -> "ParameterPrior":
        """The prior for a later fit that goes on from the result x."""
        return self


@dataclass(frozen=True, eq=False)
class Normal(ParameterPrior):
    """Gaussian parameters, for which the entries of (x − mean) · mixing are independent and have these `spreads`."""

    mean: Array
    spreads: Coefficient
    mixing: Array | None = None

    def linearise(self, x: Array) -> tuple[Array, Array]:
        root = (np.eye(len(x)) if self.mixing is None else self.mixing) / self.spreads
        return (x - self.mean) @ root, root

    def log_volume(self, x: Array) -> float:
        return float(np.log(self.spreads + 0 * x).sum()) if self.mixing is None else super().log_volume(x)


class FieldPrior(NamedTuple):
    """The prior of a field's dofs, and what it needs to build its terms. Without one the dofs are only linearised."""

    field: Field
    transform: Transform
    prior: Prior | None


@dataclass(frozen=True, eq=False)
class Block:
    """Some unknowns, and the way in which they enter a simulation.

    Attributes:
        name: Its key among the values of a posterior.
        input: The simulation's input to which `map` adds.
        prior: Under a `FieldPrior` each rank holds its own dofs, and otherwise every rank holds all unknowns.
        start: The values from which a fit starts.
        stride: About the longest step of a parameter over which the data are linear in it.
    """

    name: str
    input: str
    map: Map
    prior: ParameterPrior | FieldPrior
    start: Array
    lower: Coefficient = -np.inf
    upper: Coefficient = np.inf
    stride: Coefficient = 1.0

    def at(self, start: Coefficient) -> Self:
        """The block with another start, which is moved within the bounds."""
        return replace(self, start=np.clip(start + np.zeros_like(self.start), self.lower, self.upper))


def field_block(name: str, target: str, field: Field, prior: Prior, background: float, unit: complex = 1.0) -> Block:
    """A positive coefficient at the nodes, which adds to the input `target` in this unit. It starts uniform."""
    prior.require_nodes(field)
    unknown = Transform(prior.unknown, background)
    # Nodal bounds may cross on one rank alone.
    with collective_errors(field.comm):
        box = prior.bounds(unknown)
    nodal = Pointwise(unknown.coefficient, unknown.slope, unit)
    block = Block(name, target, nodal, FieldPrior(field, unknown, prior), np.zeros(field.size), box.lower, box.upper)
    return block.at(unknown.centre)
