"""The complete electrode model.

With conductivity σ, contact admittances y_k = 1/ζ_k, and currents I_k into the body, the potential u and
the electrode voltages U_k satisfy, for all v and V,

    ∫ σ ∇u·∇v dx + Σ_k ∫_{e_k} y_k (u − U_k)(v − V_k) ds = Σ_k I_k V_k.

The same holds for a complex admittivity σ and complex y_k. The form has no conjugate, so its matrix is symmetric.

The forms hold one generic electrode, so they are compiled once and then bound to the facets of each.
"""

import basix.ufl
import ufl

ELECTRODE = 1
"""The subdomain number of the generic electrode."""


def kirchhoff_basis(electrode_count: int) -> list[list[int]]:
    """The L × (L−1) matrix with columns n_j = e_1 − e_{j+1}, which span the vectors that sum to zero."""
    others = range(1, electrode_count)
    return [[(row == 0) - (row == column) for column in others] for row in range(electrode_count)]


class ElectrodeModel:
    """The forms for a piecewise linear σ and a potential of the given degree, on any simplex mesh.

    Args:
        dimension: 2 or 3.
        degree: Of the potential.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        cell = "triangle" if dimension == 2 else "tetrahedron"
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
        self.potential_element = basix.ufl.element("Lagrange", cell, degree)
        self.conductivity_element = basix.ufl.element("Lagrange", cell, 1)
        potentials = ufl.FunctionSpace(domain, self.potential_element)
        conductivities = ufl.FunctionSpace(domain, self.conductivity_element)

        self.conductivity = ufl.Coefficient(conductivities)
        self.direction = ufl.Coefficient(conductivities)
        self.admittance = ufl.variable(ufl.Constant(domain))
        self._trial, self._test = ufl.TrialFunction(potentials), ufl.TestFunction(potentials)
        self._dx = ufl.Measure("dx", domain=domain)
        self._ds = ufl.Measure("ds", domain=domain, subdomain_id=ELECTRODE)

    def conduction(self) -> ufl.Form:
        """∫ σ ∇u·∇v dx."""
        return self.conductivity * ufl.inner(ufl.grad(self._trial), ufl.grad(self._test)) * self._dx

    def contact(self) -> ufl.Form:
        """The Robin term ∫_e y u v ds.

        The voltages are constant on an electrode and the basis sums to one there, so this form at v = 1,
        and at u = v = 1, also gives the terms that couple u to U, and U to itself.
        """
        return self.admittance * self._trial * self._test * self._ds

    def bilinear(self) -> ufl.Form:
        """The form a(u, v) of the potential, with the electrode voltages held."""
        return self.conduction() + self.contact()

    def conductivity_derivative(self) -> ufl.Form:
        """∂a/∂σ along `direction`. It does not depend on σ."""
        return ufl.algorithms.expand_derivatives(ufl.derivative(self.bilinear(), self.conductivity, self.direction))

    def admittance_derivative(self) -> ufl.Form:
        """∂a/∂y for one electrode. It does not depend on y."""
        return ufl.algorithms.expand_derivatives(ufl.diff(self.bilinear(), self.admittance))
