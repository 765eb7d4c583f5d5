"""The problem  min_x g(A(x)) + Σ_j F_j(K_j x) + G(x)  within bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.functionals import Box, Coefficient, Functional, SquaredDistance
from cem_fenicsx.optim.jacobians import DenseJacobian, FreeJacobian, Jacobian, Rotation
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


@dataclass(frozen=True, eq=False)
class Embedded:
    """The `inner` operator of those of this rank's entries that are `seen`. The others are a prior's own fields."""

    inner: Operator
    seen: np.ndarray

    def shortened(self, x: PETSc.Vec) -> PETSc.Vec:
        """The inner operator's vector."""
        return PETSc.Vec().createWithArray(x.array_r[self.seen], comm=x.comm)

    def residual(self, x: PETSc.Vec) -> Array:
        return self.inner.residual(self.shortened(x))

    def linearise(self, x: PETSc.Vec) -> Linearisation:
        linear, seen = self.inner.linearise(self.shortened(x)), self.seen
        if isinstance(inner := linear.jacobian, DenseJacobian):
            return replace(linear, jacobian=_PaddedJacobian(inner, seen))
        products = lambda x: inner.apply(x[seen]), lambda y: padded(inner.adjoint(y), seen)
        return replace(linear, jacobian=FreeJacobian(inner.comm, inner.rows, *products))


def padded(rows: Array, seen: np.ndarray, others: float = 0.0) -> Array:
    """The array that has these rows where `seen` is true."""
    whole = np.full((len(seen), *rows.shape[1:]), others, rows.dtype)
    whole[seen] = rows
    return whole


class _PaddedJacobian(DenseJacobian):
    """A Jacobian with further columns of zeros, which its products skip."""

    def __init__(self, inner: DenseJacobian, seen: np.ndarray) -> None:
        self.comm, self._inner, self._seen = inner.comm, inner, seen

    @cached_property
    def columns(self) -> Array:
        return padded(self._inner.columns, self._seen)

    def apply(self, x: Array) -> Array:
        return self._inner.apply(x[self._seen])

    def adjoint(self, y: Array) -> Array:
        return padded(self._inner.adjoint(y), self._seen)

    def gram(self, metric: Array, kind: type = np.float64) -> Array:
        return self._inner.gram(metric[self._seen], kind)

    def rotated(self, residual: Array, metric: Array, negligible: float) -> Rotation:
        rotation = self._inner.rotated(residual, metric[self._seen], negligible)
        assert isinstance(rotation.jacobian, DenseJacobian)
        return replace(rotation, jacobian=_PaddedJacobian(rotation.jacobian, self._seen))
