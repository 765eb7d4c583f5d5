"""Total variation: exact and smoothed as in the paper's Schemes 2 and 3, and generalised to second order."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.transfer import is_piecewise_linear
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.priors.base import BarrierPrior, Context, Prior, Regulariser
from cem_fenicsx.optim.functionals import AbsoluteDistance, GroupNorm
from cem_fenicsx.optim.maps import MatrixMap, SmoothedLength, sparse_matrix
from cem_fenicsx.optim.problem import Penalty


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Prior):
    """The prior for a piecewise constant body: α ∫ |∇x| dx, isotropic and not smoothed, within hard bounds.

    Attributes:
        weight: The strength α. By default it follows from the sensitivity and the noise.

    Example:
        A body whose conductivity is known to lie between 0.1 and 1 S/m:

        >>> import cem_fenicsx as cem
        >>> prior = cem.TotalVariation(lower=0.1, upper=1.0)
    """

    weight: float | None = None

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        weight = self.weight or context.automatic_weight
        return [Regulariser([context.total_variation(weight)], report={"weight": weight})]


@dataclass(frozen=True, kw_only=True)
class SmoothedTotalVariation(BarrierPrior):
    """Total variation with a rounded kink, α Σ_cells (|∫_cell ∇x dx|² + γ)^½, which Newton's method can minimise.

    Attributes:
        weight: The strength α. By default it follows from the sensitivity and the noise.
        smoothing: The constant γ. By default a jump of a tenth of an insulator's contrast across a cell is smoothed.
    """

    weight: float | None = None
    smoothing: float | None = None

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        field, weight = context.field, self.weight or context.automatic_weight
        cell = field.measure / field.space.mesh.topology.index_map(field.dimension).size_global
        smoothing = self.smoothing or (0.1 * context.parametrisation.unit * cell ** (1 - 1 / field.dimension)) ** 2
        lengths = SmoothedLength(field.gradient, field.components, smoothing)
        penalty = Penalty(AbsoluteDistance(weight), lengths, field.cell_labels(1))
        report = {"weight": weight, "smoothing": smoothing}
        return [Regulariser([penalty], self.barriers(context.parametrisation), report=report)]


# The length as a share of the body, and the weight over total variation's. With half this length, or twice this weight,
# edges are rounded into ramps: see the benchmark "ramps".
_LENGTH, _WEIGHT = 0.2, 0.5
# The scale of w for the solver's steps, as a share of an insulator's contrast across the body. On 2,500 nodes the
# iterates stay too rough from 1.5 on, and w moves too slowly at 0.12.
_SLOPE = 0.5


@dataclass(frozen=True, kw_only=True)
class TotalGeneralisedVariation(Prior):
    """The prior for ramps with edges: the least α ∫ |∇x − w| dx + α ℓ ∫ |½(∇w + ∇wᵀ)| dx over vector fields w.

    A jump costs α times its size, and an even slope nothing, so a ramp does not become a staircase.
    See Bredies, Kunisch and Pock 2010.

    Attributes:
        weight: The strength α. By default it follows from the sensitivity and the noise.
        length: The length ℓ in m; by default a fifth of the body's size. A ramp that is shorter than 2ℓ is an edge.

    Example:
        >>> prior = cem.TotalGeneralisedVariation(length=0.02)
    """

    weight: float | None = None
    length: float | None = None

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        field, d = context.field, context.field.dimension
        require(
            is_piecewise_linear(field.space) and field.space.mesh.ufl_cell().is_simplex,
            'Total generalised variation needs a ("Lagrange", 1) space on triangles or tetrahedra.',
        )
        weight, length = self.weight or _WEIGHT * context.automatic_weight, self.length or _LENGTH * context.length
        first, second = _operators(field)
        strains = d * (d + 1) // 2
        penalties = [
            Penalty(GroupNorm(d, weight), first, field.cell_labels(d)),
            Penalty(GroupNorm(strains, weight * length), second, field.cell_labels(strains)),
        ]
        slope = _SLOPE * context.parametrisation.unit / context.length
        return [Regulariser(penalties, auxiliary=[slope] * d, report={"weight": weight, "length": length})]


def _operators(field: Field) -> tuple[MatrixMap, MatrixMap]:
    """The integrals over each cell of ∇x − w and of w's strain, for this rank's dofs of x, w₁, w₂ and so on."""
    d, dofs = field.dimension, field.space.dofmap.index_map
    cells = field.space.dofmap.list[: field.space.mesh.topology.index_map(d).size_local]
    starts, columns, values = field.gradient.matrix.getValuesCSR()
    whole = sparse.csr_array((values, columns, starts), shape=(d * len(cells), dofs.size_global))
    slopes = [whole[k * len(cells) : (k + 1) * len(cells)] for k in range(d)]
    corners = field.space.tabulate_dof_coordinates()[cells, :d]
    shares = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / np.prod(np.arange(1, d + 2))
    entries = np.repeat(shares, d + 1), dofs.local_to_global(cells.ravel()), (d + 1) * np.arange(len(cells) + 1)
    integrals = sparse.csr_array(entries, shape=slopes[0].shape)
    sizes = field.comm.allgather(field.size)
    firsts, counts = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)

    def of(member: int, rows: sparse.csr_array) -> sparse.csr_array:
        places = (np.arange(len(firsts)) + d * firsts + member * counts)[rows.indices]
        return sparse.csr_array((rows.data, places, rows.indptr), shape=(len(cells), (d + 1) * len(firsts)))

    first = [of(0, slopes[k]) - of(k + 1, integrals) for k in range(d)]
    pairs = combinations_with_replacement(range(d), 2)
    second = [(of(k + 1, slopes[m]) + of(m + 1, slopes[k])) / (2 if k == m else np.sqrt(2)) for k, m in pairs]
    one, other = (
        sparse_matrix(field.comm, sparse.vstack(r, format="csr"), (d + 1) * field.size) for r in (first, second)
    )
    return MatrixMap(one), MatrixMap(other)
