"""Total variation, exact and smoothed: the paper's Schemes 2 and 3."""

from collections.abc import Sequence
from dataclasses import dataclass

from cem_fenicsx.inverse.priors.base import BarrierPrior, Context, Prior, Regulariser
from cem_fenicsx.optim.functionals import AbsoluteDistance
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.optim.smoothed_length import SmoothedLength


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
