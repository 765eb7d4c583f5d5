"""The forms that priors are made of. Each takes the spaces that it is assembled on."""

import ufl


def nodal_volumes(space: ufl.FunctionSpace) -> ufl.Form:
    """∫ v dx: the share of the body that belongs to each node."""
    return ufl.TestFunction(space) * ufl.dx


def nodal_areas(space: ufl.FunctionSpace) -> ufl.Form:
    """∫ v ds: the share of the boundary that belongs to each node."""
    return ufl.TestFunction(space) * ufl.ds


def nodal_squares(space: ufl.FunctionSpace, measure: ufl.Measure) -> ufl.Form:
    """The matrix ∫ u v, whose diagonal gives positive shares for any degree."""
    return ufl.TrialFunction(space) * ufl.TestFunction(space) * measure


def cell_gradients(space: ufl.FunctionSpace, cellwise: ufl.FunctionSpace, axis: ufl.Constant) -> ufl.Form:
    """∫ q ∇σ·axis dx with q at the points of a rule. Total variation sums the lengths of these vectors."""
    return ufl.dot(ufl.grad(ufl.TrialFunction(space)), axis) * ufl.TestFunction(cellwise) * ufl.dx


def jumps(space: ufl.FunctionSpace, fluxes: ufl.FunctionSpace) -> ufl.Form:
    """Σ_facets ∫ [σ] τ·n ds, by Gauss's theorem in each cell, which needs no neighbour from another rank."""
    product = ufl.TrialFunction(space) * ufl.TestFunction(fluxes)
    return (ufl.div(product) if product.ufl_shape else product.dx(0)) * ufl.dx


def matern(space: ufl.FunctionSpace, kappa: ufl.Constant) -> ufl.Form:
    """The operator κ² − Δ, whose inverse turns white noise into a Matérn field.

    The Robin term keeps the variance from doubling at the boundary. In a discontinuous space a penalty on the jumps
    ties the cells together. For cellwise values it is the flux between their centres.
    """
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = (kappa**2 * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx + kappa / 1.42 * u * v * ufl.ds
    domain, element = space.ufl_domain(), space.ufl_element()
    if not element.discontinuous:
        return form
    dimension, distance = domain.topological_dimension, ufl.MinCellEdgeLength(domain)
    if dimension > 1 and domain.ufl_cell().is_simplex:
        distance = 2 * dimension / (dimension + 1) * ufl.CellVolume(domain) / ufl.FacetArea(domain)
    return form + (1 + 10 * element.degree**2) / ufl.avg(distance) * ufl.jump(u) * ufl.jump(v) * ufl.dS
