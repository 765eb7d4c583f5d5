"""A tall body as a sum of plane problems, one for each wavenumber k along it.

For a unit current into electrode j, the mean potential of electrode i is

    R_ij = (1/π) ∫₀^∞ s_i s_j b_iᵀ (K + k² M)⁻¹ b_j dk,    s_i = sin(k h_i/2) / (k h_i/2),

where K and M are the conduction and the axial term, b_i takes the mean across the electrode, and h_i is its height.
"""

import ctypes

import numpy as np
from scipy import sparse
from scipy.special import ellipj, ellipk

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.cells import Cells

# The relative error of the rule for each mode of the section. The data have about thirty times as much.
_TOLERANCE = 3e-5
# The modes that count: from a quarter of a uniform disc's first, in 1/width, to where the next electrode is out of
# reach, in 1/spacing. A wavenumber beyond the third bound adds less than e⁻¹² there.
_SLOWEST, _FASTEST, _UNSEEN = 1.0, 6.0, 12.0


def wavenumbers(width: float, spacing: float) -> tuple[Array, Array]:
    """The nodes k in 1/m and the weights w of a rule for (1/π) ∫₀^∞ dk, for electrodes at least `spacing` apart.

    A mode with the eigenvalue λ adds 1/(λ + k²) to the integrand, and so 1/(2√λ) to the integral. The midpoint rule
    after k = a sc(u) gives Zolotarev's best rational approximation of that for a² ≤ λ ≤ b² (Hale, Higham and
    Trefethen, SIAM J. Numer. Anal. 46, 2008). With n nodes its error is 4 exp(−π² n / log(4b/a)).
    """
    low, high = _SLOWEST / width, _FASTEST / spacing
    count, parameter = int(np.ceil(np.log(4 / _TOLERANCE) * np.log(4 * high / low) / np.pi**2)), 1 - (low / high) ** 2
    step = ellipk(parameter) / count
    sn, cn, dn, _ = ellipj(step * (np.arange(count) + 0.5), parameter)
    nodes, weights = low * sn / cn, low * dn / cn**2 * step / np.pi
    return nodes[nodes * spacing < _UNSEEN], weights[nodes * spacing < _UNSEEN]


class Waves:
    """The cells of all J plane problems as those of one mesh, in which dof i of problem j has the number i J + j.

    Their potentials carry the roots of the weights, so a sum over these cells is the integral over k. Collective.

    Args:
        cells: The cells with the conduction term.
        axial: The same with the axial term.
        loads: The (owned dofs, L) columns b.
        centres: The electrodes' (L, 2) places in m.
        heights: Their (L,) heights in m.
        anisotropy: The (3, 3) matrix A.

    Attributes:
        squares: (J,) the factors of the axial term.
        roots: (J,) the roots of the weights.
        loads: For each problem, the columns √w s b. They move with the nodes.
    """

    metrics = None

    def __init__(
        self, cells: Cells, axial: Cells, loads: sparse.csr_array, centres: Array, heights: Array, anisotropy: Array
    ) -> None:
        self._cells, self.axial, self.reference = cells, axial, cells.reference
        # In these coordinates the section is isotropic.
        whiten = np.linalg.inv(np.linalg.cholesky(anisotropy[:2, :2])).T
        points, centres = cells.mesh.geometry.x[:, :2] @ whiten, centres @ whiten
        ends = cells.mesh.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)[np.triu_indices(len(centres), 1)]
        nodes, weights = wavenumbers((np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]).max(), distances.min())
        stretch, count = np.sqrt(anisotropy[2, 2]), len(nodes)
        self.squares, self.roots = nodes**2, np.sqrt(weights / stretch)
        shares = self.roots[:, None] * np.sinc(nodes[:, None] * heights / stretch / (2 * np.pi))
        self.loads = [sparse.csr_array(loads @ sparse.diags_array(row)) for row in shares]
        self.dofs = (count * cells.dofs[:, None] + np.arange(count, dtype=np.int32)[:, None]).reshape(
            -1, cells.dofs.shape[1]
        )
        self.vertices = cells.vertices.repeat(count, axis=0)
        self._derivatives: Array | None = None

    def measure(self) -> None:
        """Take up the mesh's present coordinates."""
        self.axial.measure()
        self._derivatives = None

    def derivatives(self, conductivity: np.ndarray) -> Array:
        """The (cells · J, 3, n, n) derivatives of the matrices by σ at each corner."""
        if self._derivatives is None:
            plane, axial = (cells.derivatives(conductivity)[:, None] for cells in (self._cells, self.axial))
            self._derivatives = (plane + self.squares[:, None, None, None] * axial).reshape(-1, *plane.shape[2:])
        return self._derivatives

    def kernels(self, dtype: np.dtype, width: int, entry: np.dtype, narrow: np.dtype) -> ctypes.CDLL:
        """As `Cells.kernels`."""
        return self._cells.kernels(dtype, width, entry, narrow)
