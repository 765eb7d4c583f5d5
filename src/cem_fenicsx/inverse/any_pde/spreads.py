"""The uncertainty of several blocks at once, by Laplace's approximation."""

from typing import Any, NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.uncertainty import _ROUNDING
from cem_fenicsx.optim.hessian import FreeHessian, Hessian, regulariser_model
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.problem import Problem


class Spreads(NamedTuple):
    """The standard deviation of each block's input at this rank's dofs, and the covariance of all few parameters."""

    nodal: dict[str, Array]
    covariance: Array


def spreads(problem: Problem, posterior: Posterior) -> Spreads:
    """Those of a posterior with fields, which starts at the minimiser of its problem. Collective."""
    x, comm = posterior.vector(posterior.start), posterior.comm
    problem, point, model = problem.convex_at(x), x.array_r.copy(), posterior.linearise(x)
    units = {block.name: prior.parametrisation.unit for block, prior in posterior.fields}
    rounding = _ROUNDING * posterior.entries(lambda block: units.get(block.name, 1.0))
    _, curvature = regulariser_model(problem, point, rounding)
    weights = problem.pointwise.rounded_curvature(point, rounding) if problem.pointwise else np.zeros_like(point)
    jacobian: Any = model.jacobian
    if not isinstance(jacobian, DenseJacobian):
        with FreeHessian(jacobian, curvature, weights) as free:
            jacobian = free.informative_rows(len(model.residual))
    dofs, count = sum(len(b.start) for b, _ in posterior.fields), sum(len(b.start) for b, _ in posterior.parameters)
    with Hessian(jacobian, curvature, weights) as hessian:
        deviations = posterior.split(np.sqrt(np.maximum(hessian.inverse_diagonal(), 0.0)))
        columns = [hessian.solve(1.0 * (np.arange(len(point)) == dofs + k))[dofs:] for k in range(count)]
    curvature.destroy()
    found = parameter_spreads(posterior, np.reshape(comm.bcast(columns, root=comm.size - 1), (count, count)))
    for block, prior in posterior.fields:
        low, high = (block.map(block.at(block.start + side * deviations[block.name]).start) for side in (-1, 1))
        found.nodal[block.name] = deviations[block.name] if prior.parametrisation.kind == "linear" else (high - low) / 2
    return found


def parameter_spreads(posterior: Posterior, covariance: Array) -> Spreads:
    """Those of the few parameters of a fitted posterior, from the covariance of their unknowns. Collective."""
    nodal, slopes = {}, np.empty(0)
    for block, _ in posterior.parameters:
        own: Any = block.map
        part, (_, slope, _, rows) = slice(len(slopes), len(slopes) + len(block.start)), own.reported(block.start)
        nodal[block.name] = np.sqrt(np.maximum(np.sum(rows * (covariance[part, part] @ rows), axis=0), 0.0))
        slopes = np.append(slopes, slope)
    return Spreads(nodal, slopes[:, None] * covariance * slopes)
