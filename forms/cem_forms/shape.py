"""The derivative of the electrode model by the places of the mesh's nodes."""

import ufl

from cem_forms.electrode_model import ELECTRODE, ElectrodeModel


def shape_derivative(model: ElectrodeModel) -> tuple[ufl.Form, ufl.Coefficient]:
    """The derivative of a(u, v) as the nodes move along a velocity V, and the coefficient that stands for V.

    The functions σ, u and v move with the nodes. The integrals are over the cells and the facets that are bound
    to the generic electrode, since V vanishes far from the one that moves.
    """
    form = ufl.Form([part.reconstruct(subdomain_id=ELECTRODE) for part in model.bilinear().integrals()])
    domain = form.ufl_domain()
    velocity = ufl.Coefficient(ufl.FunctionSpace(domain, domain.ufl_coordinate_element()))
    return ufl.derivative(form, ufl.SpatialCoordinate(domain), velocity), velocity
