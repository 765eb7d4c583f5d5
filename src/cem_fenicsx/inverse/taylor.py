"""The Taylor test of a model's Jacobian."""

from typing import Any, Protocol

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError, require
from cem_fenicsx.optim.jacobians import MANY_ROWS
from cem_fenicsx.pde.assembly import Dofs
from cem_fenicsx.pde.model import Parameter, PDEModel, assign, listed, observed_forms, trajectory_of
from cem_fenicsx.pde.observations import ObservedForms
from cem_fenicsx.runtime.parallel import global_sum

# A remainder below this share of J d is the linear solver's round-off, which has no order.
_ROUND_OFF = 1e-10


class Differentiable(Protocol):
    """A model with a Jacobian, such as `ForwardModel` or `PDEModel`."""

    def solve(self, parameter: fem.Function, /) -> Array:
        """The data for a parameter."""

    def jacobian(self, parameter: fem.Function, /) -> PETSc.Mat:
        """The derivative of the flattened data by the parameter's dofs."""


def taylor_test(
    model: Differentiable | PDEModel,
    point: Parameter,
    direction: Parameter | None = None,
    *,
    objective: ufl.Form | None = None,
) -> Array:
    """Test the Jacobian J of a `ForwardModel` or `PDEModel` F at the parameter m = `point`, which may be a list.

    Returns the three orders at which ‖F(m + h d) − F(m) − h J d‖ falls as h is halved from 0.1: 2 if J is right.
    The default direction d is m times a wave. If F is linear in m and J right, the orders are infinite.
    With an `objective` as for `minimise`, F is that number and J its gradient. A PDE with many data is tested by a
    tangent solve, and a `SolverError` tells if the adjoint solve is not its transpose. Collective.

    Example:
        >>> import cem_fenicsx as cem
        >>> from dolfinx import fem
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> conductivity = fem.Function(model.conductivity_space)
        >>> conductivity.x.array[:] = 1.0
        >>> cem.taylor_test(model, conductivity).round().tolist()
        [2.0, 2.0, 2.0]
    """
    moved, origins = [function.copy() for function in listed(point)], [f.x.array.copy() for f in listed(point)]
    changes = [_wave(function) for function in moved] if direction is None else [f.x.array for f in listed(direction)]
    changes = [change.copy() for change in changes]
    require(
        direction is None or [f.function_space for f in listed(direction)] == [f.function_space for f in moved],
        "The direction must be in the space of the point, or for a list of functions a list like it.",
    )
    require(objective is None or isinstance(model, PDEModel), "Only a PDEModel takes an objective.")
    tested: Any = model
    given, observed = moved if isinstance(point, list | tuple) else moved[0], None
    if objective is not None:
        observed = observed_forms(tested, [objective])

    def outputs() -> Array:
        if observed is None:
            return tested.solve(given).ravel()
        assign(tested, given)
        return np.atleast_1d(trajectory_of(tested, observed).data.sum())

    data, own = outputs(), [change[: Dofs(f.function_space).size] for f, change in zip(moved, changes, strict=True)]
    require(data.size, "The model has no observations to test. Give it some, or give an objective.")
    if observed is not None or (isinstance(model, PDEModel) and data.size > MANY_ROWS):
        slope = _by_products(tested, observed, own)
    else:
        jacobian = tested.jacobian(given)
        vector, product = jacobian.createVecs()
        vector.array[:] = np.concatenate(own)
        jacobian.mult(vector, product)
        slope = np.concatenate(moved[0].function_space.mesh.comm.allgather(product.array_r))
    remainders = []
    for step in 0.1 * 0.5 ** np.arange(4):
        for function, origin, change in zip(moved, origins, changes, strict=True):
            function.x.array[:] = origin + step * change
        remainders.append(np.linalg.norm(outputs() - data - step * slope))
    for function, origin in zip(listed(point), origins, strict=True):
        function.x.array[:] = origin
    if max(remainders) < _ROUND_OFF * np.linalg.norm(slope):
        return np.full(3, np.inf)
    return -np.diff(np.log2(remainders))


def _wave(function: fem.Function) -> Array:
    space, values = function.function_space, function.x.array
    comm, phases = space.mesh.comm, space.tabulate_dof_coordinates() @ np.array([1.0, 0.7, 0.4])
    reach = max(comm.allgather(phases.max(initial=-np.inf))) - min(comm.allgather(phases.min(initial=np.inf)))
    waves = np.cos(7 * phases[:, None] / (reach or 1.0) + np.arange(space.dofmap.index_map_bs)).ravel()
    return (values if any(comm.allgather(values.any())) else 1.0) * waves


def _by_products(model: PDEModel, objective: ObservedForms | None, directions: list[Array]) -> Array:
    """J d for an objective by the adjoint solve, and for data by the tangent solve, once the two agree."""
    trajectory = trajectory_of(model, objective)

    def along(weights: Array) -> Array:
        return global_sum(model.comm, [sum(map(np.dot, trajectory.adjoint(weights), directions))])

    if objective is not None:
        return along(np.ones_like(trajectory.data))
    slope = trajectory.apply(directions).ravel()
    if not np.isclose(along(slope)[0], slope @ slope, rtol=1e-4, atol=0.0):
        raise SolverError("The adjoint solve is not the transpose of the tangent one. Tighten the linear solver.")
    return slope
