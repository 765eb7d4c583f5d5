"""Total variation, exact and smoothed: the paper's Schemes 2 and 3."""

from collections.abc import Sequence
from dataclasses import dataclass

from cem_fenicsx.inverse.priors.base import BarrierPrior, Context, Prior, Regulariser
from cem_fenicsx.optim.functionals import AbsoluteDistance, GroupNorm
from cem_fenicsx.optim.functionals.base import Coefficient
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.optim.smoothed_length import SmoothedLength

# An object of radius ρ costs α ρ^(d−1), and noise mimics it by s ρ^d at sensitivity s. So with α = s ℓ,
# noise cannot raise objects much smaller than ℓ. This is ℓ as a share of the body.
RESOLUTION = 0.05


def automatic_weight(context: Context) -> float:
    """The α at which noise alone leaves the image flat."""
    return RESOLUTION * context.length * context.typical_sensitivity


def variation(context: Context, weight: Coefficient) -> Penalty:
    """∫ weight |∇x| dx, with one weight, or one for each of this rank's cells."""
    field = context.field
    return Penalty(GroupNorm(field.dimension, weight), field.gradient, field.cell_labels(field.dimension))


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Prior):
    """α ∫ |∇x| dx, isotropic and not smoothed, within hard bounds.

    Attributes:
        weight: α. By default it follows from the sensitivity and the noise.
    """

    weight: float | None = None

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        weight = self.weight or automatic_weight(context)
        return [Regulariser([variation(context, weight)], report={"weight": weight})]


@dataclass(frozen=True, kw_only=True)
class SmoothedTotalVariation(BarrierPrior):
    """α Σ_cells (|∫_cell ∇x dx|² + γ)^½, which Newton's method can minimise too.

    Attributes:
        weight: α. By default it follows from the sensitivity and the noise.
        smoothing: γ. By default a jump of a tenth of an insulator's contrast across a cell is smoothed.
    """

    weight: float | None = None
    smoothing: float | None = None

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        field, weight = context.field, self.weight or automatic_weight(context)
        cell = field.measure / field.space.mesh.topology.index_map(field.dimension).size_global
        smoothing = self.smoothing or (0.1 * context.parametrisation.unit * cell ** (1 - 1 / field.dimension)) ** 2
        lengths = SmoothedLength(field.gradient, field.dimension, smoothing)
        penalty = Penalty(AbsoluteDistance(weight), lengths, field.cell_labels(1))
        report = {"weight": weight, "smoothing": smoothing}
        return [Regulariser([penalty], self.barriers(context.parametrisation), report=report)]
