"""The tensors of the reference cell, from which those of ∫ σ A∇u·∇v dx follow for any matrix A that is constant there.

On a straight-sided cell that integral is linear in σ and in the *metric* M = |det J| J⁻¹ A J⁻ᵀ.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from cem_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    """A Lagrange element with n dofs, of which m lie on a facet.

    Attributes:
        conduction: (d + 1, d(d + 1)/2, n, n) a cell's matrix for a unit of σ at each corner, and of each entry of the
            metric's upper triangle.
        embedding: (n, d + 1) the dofs of the corners' linear functions.
        facet_dofs: (d + 1, m) the cell's dofs on each of its facets.
    """

    conduction: Array
    embedding: Array
    facet_dofs: np.ndarray

    def on_vertices(self, tensors: np.ndarray) -> np.ndarray:
        """The (cells, d + 1, d + 1) matrices that (cells, n, n) ones give for linear functions."""
        size, corners = self.embedding.shape
        return (tensors.reshape(-1, size**2) @ np.kron(self.embedding, self.embedding)).reshape(-1, corners, corners)


@cache
def reference_cell(dimension: int, degree: int) -> ReferenceCell:
    """The reference triangle or tetrahedron, for a potential of this degree."""
    cell = basix.CellType.triangle if dimension == 2 else basix.CellType.tetrahedron
    element, hats = (basix.create_element(basix.ElementFamily.P, cell, k) for k in (degree, 1))
    points, weights = basix.make_quadrature(cell, 2 * degree - 1)
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    whole = np.einsum("q,qc,aqi,bqj->cabij", weights, hats.tabulate(0, points)[0, :, :, 0], slopes, slopes)
    first, second = np.triu_indices(dimension)
    conduction = whole[:, first, second] + (first != second)[:, None, None] * whole[:, second, first]
    embedding = hats.tabulate(0, element.points)[0, :, :, 0]
    return ReferenceCell(np.ascontiguousarray(conduction), embedding, np.array(element.entity_closure_dofs[-2]))
