"""Gaussian random fields: the paper's Scheme 1, and its sparse relative."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import gamma, pi
from typing import Self

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from scipy.spatial.distance import cdist

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.inverse.priors.base import BarrierPrior, Context, Regulariser
from cem_fenicsx.optim.functionals import SquaredDistance
from cem_fenicsx.optim.maps import MatrixMap
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.runtime.limits import MAX_DENSE_PRIOR_NODES
from cem_fenicsx.runtime.parallel import on_root
from cem_forms.regularisation import matern


@dataclass(frozen=True, kw_only=True)
class RandomField(BarrierPrior):
    """The prior for a smooth body: a Gaussian field of mean m and covariance Γ, or ½ weight (x − m)ᵀ Γ⁻¹ (x − m).

    Attributes:
        mean: The coefficient that m stands for, as one number or as nodal values; the background by default.
        deviation: The pointwise standard deviation of x; by default a quarter of an insulator's contrast.
        length: The correlation length in m; by default a sixth of the body's size.
        weight: 1 makes Γ the covariance. The paper's F_Γ has no factor ½, which is weight = 2.
    """

    mean: float | np.ndarray | None = None
    deviation: float | None = None
    length: float | None = None
    weight: float = 1.0

    @abstractmethod
    def _root(self, context: Context, length: float) -> tuple[MatrixMap, np.ndarray]:
        """A matrix R with (RᵀR)⁻¹ = Γ for a deviation of 1, and the labels of its rows."""

    def of_imaginary_part(self) -> Self:
        return replace(super().of_imaginary_part(), mean=None)

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        parametrisation = context.parametrisation
        deviation, length = self.deviation or parametrisation.unit / 4, self.length or context.length / 6
        root, labels = self._root(context, length)
        centre = parametrisation.background if self.mean is None else self.mean
        mean = np.full(context.field.size, parametrisation.unknown(centre))
        penalty = Penalty(SquaredDistance(self.weight / deviation**2, root.apply(mean).copy()), root, labels)
        report = {"deviation": deviation, "length": length}
        return [Regulariser([penalty], self.barriers(parametrisation), report=report)]


@dataclass(frozen=True, kw_only=True)
class Gaussian(RandomField):
    """The smoothness prior with the dense covariance Γ_ij = deviation² (exp(−|χ_i − χ_j|²/(2 length²)) + ν δ_ij).

    Attributes:
        nugget: The constant ν, without which Γ is singular to round-off.
    """

    nugget: float = 1e-3

    def correlation(self, points: Array, length: float) -> Array:
        """The matrix Γ / deviation² of the correlations between (n, d) points."""
        return np.exp(-cdist(points, points, "sqeuclidean") / (2 * length**2)) + self.nugget * np.eye(len(points))

    def _root(self, context: Context, length: float) -> tuple[MatrixMap, np.ndarray]:
        field, comm = context.field, context.field.comm
        dofs = field.space.dofmap.index_map
        require(
            dofs.size_global <= MAX_DENSE_PRIOR_NODES,
            f"The Gaussian prior is dense, and takes at most {MAX_DENSE_PRIOR_NODES} nodes, not "
            f"{dofs.size_global}. Use the Matérn prior, or a larger conductivity_size.",
        )
        points = np.concatenate(comm.allgather(field.points))
        order = np.argsort(np.concatenate(comm.allgather(field.labels)))
        # Orthogonal rows let each have its own dual step. Input order makes them the same on any ranks.
        values, vectors = on_root(comm, lambda: scipy.linalg.eigh(self.correlation(points[order], length)))
        mine = np.arange(*dofs.local_range)
        rows = np.asfortranarray((vectors[:, mine] / np.sqrt(values[mine])).T[:, np.argsort(order)])
        matrix = PETSc.Mat().createDense(((field.size, dofs.size_global),) * 2, array=rows, comm=comm)
        matrix.assemble()
        return MatrixMap(matrix), mine


@dataclass(frozen=True, kw_only=True)
class Matern(RandomField):
    """The smoothness prior with (κ² − Δ) x = white noise and κ = 1 / length. It is sparse, for any mesh."""

    def _root(self, context: Context, length: float) -> tuple[MatrixMap, np.ndarray]:
        field, half = context.field, context.field.dimension / 2
        matrix = fem_petsc.assemble_matrix(fem.form(matern(field.space, fem.Constant(field.space.mesh, 1 / length))))
        matrix.assemble()
        variance = gamma(2 - half) / (4 * pi) ** half * length ** (4 - 2 * half)
        scaling = matrix.createVecLeft()
        scaling.array[:] = np.sqrt(variance / field.volumes)
        matrix.diagonalScale(scaling)
        return MatrixMap(matrix), field.labels
