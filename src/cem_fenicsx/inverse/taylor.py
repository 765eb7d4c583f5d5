"""The Taylor test of a model's Jacobian."""

from typing import Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cem_fenicsx.parallel import Array


class Differentiable(Protocol):
    """A model with a Jacobian, such as `ForwardModel` or `PDEModel`."""

    def solve(self, parameter: fem.Function, /) -> Array:
        """The data for a parameter."""

    def jacobian(self, parameter: fem.Function, /) -> PETSc.Mat:
        """The derivative of the flattened data by the parameter's dofs."""


def taylor_test(model: Differentiable, point: fem.Function, direction: fem.Function | None = None) -> Array:
    """Test the Jacobian J of a `ForwardModel` or `PDEModel` F at the parameter m = `point`.

    Returns the three orders at which ‖F(m + h d) − F(m) − h J d‖ falls as h is halved from 0.1: 2 if J is right.
    The default direction d is m times a wave. For a model that is linear in m, the remainder is round-off.
    Collective.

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
    space, origin, moved = point.function_space, point.x.array.copy(), point.copy()
    comm = space.mesh.comm
    if direction is None:
        phases = space.tabulate_dof_coordinates() @ np.array([1.0, 0.7, 0.4])
        reach = max(comm.allgather(phases.max(initial=-np.inf))) - min(comm.allgather(phases.min(initial=np.inf)))
        change = (origin if any(comm.allgather(origin.any())) else 1.0) * np.cos(7 * phases / reach)
    else:
        change = direction.x.array
    data, jacobian = model.solve(moved).ravel(), model.jacobian(moved)
    vector, product = jacobian.createVecs()
    vector.array[:] = change[: vector.local_size]
    jacobian.mult(vector, product)
    slope, remainders = np.concatenate(comm.allgather(product.array_r)), []
    for step in 0.1 * 0.5 ** np.arange(4):
        moved.x.array[:] = origin + step * change
        remainders.append(np.linalg.norm(model.solve(moved).ravel() - data - step * slope))
    point.x.array[:] = origin
    return -np.diff(np.log2(remainders))
