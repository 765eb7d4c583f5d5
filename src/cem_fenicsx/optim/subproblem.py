"""The convex problem of one Gauss–Newton step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.problem import Linearisation, Problem
from cem_fenicsx.runtime.parallel import global_sum


@dataclass(frozen=True)
class Subproblem:
    """min_x J_k(x) + ½ β ‖x − z‖², where J_k is J with A replaced by its linearisation at z.

    Attributes:
        problem: The nonlinear problem.
        linearisation: Of A at z.
        point: This rank's entries of z.
        proximal: β ≥ 0.
    """

    problem: Problem
    linearisation: Linearisation
    point: Array
    proximal: float = 0.0

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the unknowns."""
        return self.linearisation.jacobian.comm

    def misfit(self, x: Array) -> float:
        """g(r + K (x − z))."""
        model = self.linearisation
        return self.problem.data_term.value(model.residual + model.jacobian.apply(x - self.point))

    def value(self, x: Array) -> float:
        """J_k(x), up to the constant that a shortened linearisation leaves out."""
        return self.misfit(x) + self.problem.regulariser(self.comm, x)

    def squared_step(self, x: Array) -> float:
        """‖x − z‖²."""
        return float(global_sum(self.comm, (x - self.point) @ (x - self.point)))

    @cached_property
    def initial_value(self) -> float:
        """`value` at z."""
        return self.value(self.point)

    def decrease(self, x: Array) -> float:
        """J(z) − J_k(x): the decrease that the linearisation predicts."""
        return self.initial_value - self.value(x)

    def prox(self, step: Array) -> Callable[[Array], Array]:
        """The prox of the bounds, the pointwise term and the proximal term together. It overwrites its input."""
        if not self.proximal:
            return lambda v: self.problem.prox(v, step)
        # Merging the two quadratics first makes a barrier branch on the barrier-free minimiser.
        shrink = 1.0 / (1.0 + step * self.proximal)
        pull, shrunk = (1.0 - shrink) * self.point, shrink * step
        return lambda v: self.problem.prox(shrink * v + pull, shrunk)
