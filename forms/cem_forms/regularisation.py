"""The forms that priors are made of. Each takes the spaces that it is assembled on."""

import ufl


def nodal_volumes(space: ufl.FunctionSpace) -> ufl.Form:
    """∫ v dx: the share of the body that belongs to each node."""
    return ufl.TestFunction(space) * ufl.dx


def nodal_areas(space: ufl.FunctionSpace) -> ufl.Form:
    """∫ v ds: the share of the boundary that belongs to each node."""
    return ufl.TestFunction(space) * ufl.ds


def cell_gradients(space: ufl.FunctionSpace, cellwise: ufl.FunctionSpace, axis: ufl.Constant) -> ufl.Form:
    """∫ q ∇σ·axis dx with q constant in each cell. Total variation sums the lengths of these vectors."""
    return ufl.dot(ufl.grad(ufl.TrialFunction(space)), axis) * ufl.TestFunction(cellwise) * ufl.dx


def matern(space: ufl.FunctionSpace, kappa: ufl.Constant) -> ufl.Form:
    """The operator κ² − Δ, whose inverse turns white noise into a Matérn field.

    The Robin term keeps the variance from doubling at the boundary.
    """
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return (kappa**2 * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx + kappa / 1.42 * u * v * ufl.ds
