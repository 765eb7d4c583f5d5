"""The form of `cem_forms` on one body, with the user's conduction term if there is one, split into its two terms."""

from functools import partial

import ufl
from dolfinx import fem

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward import symbolic
from cem_fenicsx.forward.term import Term
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.parallel import collective_errors
from cem_forms.electrode_model import ELECTRODE, Conduction, ElectrodeModel

_EXAMPLE = "lambda sigma, u, v: sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx"


class WeakForm:
    """The terms of a model. Models on the same cells share them, wherever their nodes lie. Collective.

    Attributes:
        own: The user's conduction term, if there is one.
        contact: The integrals that hold the contact admittance.
        conduction: All the others.
        axial: The term for the currents along a tall body, or None.
    """

    def __init__(self, body: Body, spaces: tuple[fem.FunctionSpace, fem.FunctionSpace], own: Conduction | None) -> None:
        self.own, mesh, degree = own, body.mesh, spaces[0].element.basix_element.degree
        require(own is None or callable(own), f"The form must be a function such as `{_EXAMPLE}`.")
        require(
            own is None or body.anisotropy is None,
            "The form replaces the conduction term, so the body's anisotropy would be ignored. "
            "Write it into the form, and use a body without one.",
        )
        require(
            own is None or not body.tall,
            "A form on the section does not tell how a tall body conducts along its length. "
            "Use the body's anisotropy, or give it a height in m.",
        )
        plane = slice(mesh.topology.dim)
        anisotropy = 1 if body.anisotropy is None else fem.Constant(mesh, body.anisotropy[plane, plane].copy())
        forms = ElectrodeModel(mesh.topology.dim, degree, spaces, anisotropy, own and partial(_checked, own))
        whole = forms.bilinear()
        with collective_errors(body.comm):
            _check_bilinear(whole)
        contact = [each for each in whole.integrals() if forms.admittance in ufl.Form([each]).constants()]
        others = ufl.Form([each for each in whole.integrals() if not any(each is other for other in contact)])
        require(
            forms.conductivity in symbolic.lowered(others).coefficients(),
            "The form does not depend on σ, so the data would not either. Use its first argument.",
        )
        self.conduction = Term(others, mesh, forms.conductivity)
        self.axial = Term(forms.axial(), mesh, forms.conductivity) if body.tall else None
        require(
            {(each.integral_type(), each.subdomain_id()) for each in contact} == {("exterior_facet", ELECTRODE)}
            and forms.conductivity not in ufl.Form(contact).coefficients(),
            "The contact term must be an integral over the electrode that does not hold σ.",
        )
        on_any_facet = ufl.Form([each.reconstruct(subdomain_id="everywhere") for each in contact])
        self.contact = Term(on_any_facet, mesh, forms.admittance)
        require(self.contact.linear, "The contact term must be linear in the contact admittance.")

    def revision(self) -> int:
        """Take up the present values of the form's functions and constants, and count how often they have changed."""
        return self.conduction.revision() + self.contact.revision()


def _checked(own: Conduction, conductivity: ufl.Coefficient, trial: ufl.Argument, test: ufl.Argument) -> ufl.Form:
    try:
        form = own(conductivity, trial, test)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The form cannot be built from σ, u and v ({error}). It should be like `{_EXAMPLE}`."
        ) from error
    require(isinstance(form, ufl.Form), f"The form must return an integral, as `{_EXAMPLE}` does.")
    return form


def _check_bilinear(form: ufl.Form) -> None:
    require(
        len({*form.ufl_domains(), *(each.ufl_domain() for each in form.constants()), *_domains(form)}) == 1,
        "The form holds a function, a constant or a coordinate of another mesh. Make them all on body.mesh.",
    )
    others = {each.integral_type() for each in form.integrals()} - {"cell", "exterior_facet"}
    require(not others, f"The form has integrals of the type {', '.join(sorted(others))}. It may have only dx and ds.")
    try:
        lowered = symbolic.lowered(form)
    except ValueError as error:
        raise InputError(f"The form must be real, since only σ and ζ may be complex. UFL says: {error}") from error
    arguments = lowered.arguments()
    require(
        len(arguments) == 2 and all(symbolic.is_linear(lowered, argument) for argument in arguments),
        "Each term of the form must be linear in u and in v. A source, or a conductivity that depends on the "
        "potential, needs a PDEModel.",
    )


def _domains(form: ufl.Form) -> list[ufl.Mesh]:
    return [domain for each in form.integrals() for domain in ufl.domain.extract_domains(each.integrand())]
