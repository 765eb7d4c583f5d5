"""The problem  min_x g(A(x)) + Σ_j F_j(K_j x) + G(x)  within bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals import Box, Functional, SquaredDistance
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.jacobians import Jacobian
from cem_fenicsx.optim.maps import as_map
from cem_fenicsx.runtime.parallel import global_sum


@dataclass(frozen=True)
class Linearisation:
    """The model r + K h of A(z + h).

    It may have fewer rows than A, as long as g(r + K h) has the slope of g(A(z + h)) at h = 0.
    """

    residual: Array
    jacobian: Jacobian


class Operator(Protocol):
    """The nonlinear map A from a distributed vector to a short one that every rank holds."""

    def residual(self, x: PETSc.Vec) -> Array:
        """A(x)."""

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        """A's value and derivative at x."""


@dataclass(frozen=True)
class Penalty:
    """A term F(K x) of a prior that couples unknowns, such as a norm F of the gradient K x.

    Attributes:
        functional: The convex function F.
        operator: The map K: `Field.gradient`, a PETSc matrix, or a SciPy or NumPy matrix with a column for each of this
            rank's dofs.
        labels: A number for each of this rank's rows of K that does not depend on the partition.
            With them a checkpoint keeps the dual variable.
    """

    functional: Functional
    operator: Any
    labels: np.ndarray | None = None

    def on(self, comm: MPI.Comm, size: int) -> "Penalty":
        """The penalty with a `PenaltyMap` of this rank's `size` unknowns. Collective."""
        return replace(self, operator=as_map(self.operator, comm, size))

    def curvature(self, metric: Array) -> float:
        """A bound on ‖Σ y_i K_i″‖ in the metric, for the duals y that can occur. It is 0 for a linear K."""
        return self.operator.curvature_bound(self.functional, metric)


@dataclass(frozen=True)
class Problem:
    """Minimise J(x) = data_term(A(x)) + Σ penalties + pointwise(x) within `bounds`.

    Attributes:
        operator: A.
        penalties: Convex terms that couple unknowns.
        bounds: Hard bounds on x.
        pointwise: A convex term that treats each unknown apart.
        data_term: ½‖·‖² unless another is given.
        scale: A typical change of each unknown. Step lengths follow from it, so that units do not matter.
        offset: This rank's share of a constant in J.
        majorise: For a concave regulariser: gives the problem with the convex one that lies above it and
            touches it at this rank's entries of a point.
        fixed_point: Whether `majorise` is no such tangent, so that the solution is a fixed point of its minimiser.
    """

    operator: Operator
    penalties: Sequence[Penalty] = ()
    bounds: Box = field(default_factory=Box)
    pointwise: Functional | None = None
    data_term: Functional = field(default_factory=SquaredDistance)
    scale: Coefficient = 1.0
    offset: float = 0.0
    majorise: Callable[[Array], "Problem"] | None = None
    fixed_point: bool = False

    @property
    def is_least_squares(self) -> bool:
        """Whether the data term is ½‖·‖²."""
        term = self.data_term
        return isinstance(term, SquaredDistance) and not np.any((term.weight != 1) | (term.centre != 0))

    def convex_at(self, x: PETSc.Vec) -> "Problem":
        """The problem with a convex regulariser that a step from x has to descend."""
        return self.majorise(x.array_r) if self.majorise else self

    def misfit(self, x: PETSc.Vec) -> float:
        """The value of the data term."""
        return self.data_term.value(self.operator.residual(x))

    def regulariser(self, comm: MPI.Comm, x: Array) -> float:
        """The value of everything but the data term, from this rank's entries of a feasible x."""
        share = sum(penalty.functional.value(penalty.operator.apply(x)) for penalty in self.penalties)
        return float(global_sum(comm, share + self.offset + (self.pointwise.value(x) if self.pointwise else 0.0)))

    def objective(self, x: PETSc.Vec) -> float:
        """J(x) for a feasible x."""
        return self.misfit(x) + self.regulariser(x.comm.tompi4py(), x.array_r)

    def prox(self, v: Array, step: Coefficient) -> Array:
        """The prox of the pointwise term within the bounds. It may overwrite `v`."""
        return self.bounds.prox(self.pointwise.prox(v, step) if self.pointwise else v, step)
