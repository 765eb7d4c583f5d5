"""The complete electrode model.

With conductivity σ, contact admittances y_k = 1/ζ_k, and currents I_k into the body, the potential u and
the electrode voltages U_k satisfy, for all v and V,

    ∫ σ A∇u·∇v dx + Σ_k ∫_{e_k} y_k (u − U_k)(v − V_k) ds = Σ_k I_k V_k,

where the anisotropy A is 1 unless the body has one. The same holds for a complex admittivity σ and complex y_k.
The form has no conjugate, so its matrix is symmetric.

A point electrode has a node in place of e_k. In a tall body, σ does not vary along z, and the part of u that varies
as cos kz adds k² A_zz times the `axial` term to the conduction term of the section.

`bilinear` is what the package solves and differentiates. It holds one generic electrode, which stands for each.
"""

from collections.abc import Callable

import basix.ufl
import ufl

ELECTRODE = 1
"""The subdomain number of the generic electrode."""

type Conduction = Callable[[ufl.Coefficient, ufl.Argument, ufl.Argument], ufl.Form]
"""A conduction term, as a function of σ, u and v."""


def kirchhoff_basis(electrode_count: int) -> list[list[int]]:
    """The L × (L−1) matrix with columns n_j = e_1 − e_{j+1}, which span the vectors that sum to zero."""
    others = range(1, electrode_count)
    return [[(row == 0) - (row == column) for column in others] for row in range(electrode_count)]


class ElectrodeModel:
    """The forms for a piecewise linear σ and a potential of the given degree, on any simplex mesh.

    Args:
        dimension: 2 or 3.
        degree: The degree of the potential.
        spaces: The spaces of the potential and of σ on one mesh. By default they belong to no mesh.
        anisotropy: The matrix A.
        conduction: A term in place of `conduction`.
    """

    def __init__(
        self,
        dimension: int,
        degree: int,
        spaces: tuple[ufl.FunctionSpace, ufl.FunctionSpace] | None = None,
        anisotropy: ufl.Constant | int = 1,
        conduction: Conduction | None = None,
    ) -> None:
        if spaces is None:
            cell = "triangle" if dimension == 2 else "tetrahedron"
            domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
            spaces = tuple(ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, k)) for k in (degree, 1))
        potentials, conductivities = spaces
        domain = potentials.ufl_domain()

        self.conductivity = ufl.Coefficient(conductivities)
        self.admittance = ufl.Constant(domain)
        self._anisotropy, self._conduction = anisotropy, conduction
        self._trial, self._test = ufl.TrialFunction(potentials), ufl.TestFunction(potentials)
        self._dx = ufl.Measure("dx", domain=domain)
        self._ds = ufl.Measure("ds", domain=domain, subdomain_id=ELECTRODE)

    def conduction(self) -> ufl.Form:
        """∫ σ A∇u·∇v dx."""
        return self.conductivity * ufl.inner(self._anisotropy * ufl.grad(self._trial), ufl.grad(self._test)) * self._dx

    def axial(self) -> ufl.Form:
        """∫ σ u v dx, for the currents along a tall body."""
        return self.conductivity * self._trial * self._test * self._dx

    def contact(self) -> ufl.Form:
        """The Robin term ∫_e y u v ds.

        The voltages are constant on an electrode and the basis sums to one there, so this form at v = 1,
        and at u = v = 1, also gives the terms that couple u to U, and U to itself.
        """
        return self.admittance * self._trial * self._test * self._ds

    def bilinear(self) -> ufl.Form:
        """The form a(u, v) of the potential, with the electrode voltages held."""
        own = self._conduction
        return (own(self.conductivity, self._trial, self._test) if own else self.conduction()) + self.contact()
