"""The Laplace approximation: the inverse Hessian of the objective as the posterior covariance."""

from petsc4py import PETSc

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.inverse.field import Parametrisation
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.optim.quadratic import Hessian, regulariser_model
from cem_fenicsx.parallel import Array

# A kink has no Hessian. It is rounded over this share of an insulator's contrast.
_ROUNDING = 0.01
# A direction in which a typical change moves the squared residual by less adds nothing to the prior.
_UNSEEN = 1e-5


def standard_deviation(problem: Problem, x: PETSc.Vec, parametrisation: Parametrisation, size: int) -> Array:
    """The pointwise standard deviation of the coefficient at this rank's `size` dofs. Collective.

    A nonsmooth term w|t| counts as the parabola that touches it at the minimiser. The result is half the
    width of the coefficient's range over x ± one standard deviation, within the bounds.
    """
    problem, point = problem.convex_at(x), x.array_r.copy()
    model = problem.operator.linearise(x)
    jacobian = model.jacobian
    require(
        isinstance(jacobian, DenseJacobian) and problem.penalties,
        "The uncertainty needs the dense Jacobian, and a prior that couples nodes. Set dense_jacobian = true.",
    )
    if len(model.residual) > MANY_ROWS:
        jacobian = jacobian.rotated(model.residual, np.full_like(point, problem.scale**2), _UNSEEN).jacobian
    assert isinstance(jacobian, DenseJacobian)
    rounding = np.full_like(point, _ROUNDING * parametrisation.unit)
    rounding[size:] = _ROUNDING * np.broadcast_to(problem.scale, point.shape)[size:]
    _, curvature = regulariser_model(problem, point, rounding)
    weights = problem.pointwise.rounded_curvature(point, rounding) if problem.pointwise else np.zeros_like(point)
    with Hessian(jacobian, curvature, weights) as hessian:
        spread = np.sqrt(np.maximum(hessian.inverse_diagonal(), 0.0))
    curvature.destroy()
    if parametrisation.kind == "linear":
        return spread[:size]
    low, high = (problem.bounds.prox(point + side * spread)[:size] for side in (-1, 1))
    return (parametrisation.coefficient(high) - parametrisation.coefficient(low)) / 2
