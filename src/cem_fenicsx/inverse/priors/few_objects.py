"""The priors for a few objects in a uniform background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.field import Unknown
from cem_fenicsx.inverse.priors.base import Context, Prior, Regulariser
from cem_fenicsx.optim.functionals import AbsoluteDistance, Tilted

# Area and outline cost alike for an object a few tenths of the body across.
_AREA_COST = 10.0
# In contrast: where the pull to the background has halved, and where the push to a solid begins.
_KNEE, _SOLID = 0.2, 0.35
_PUSH = 4.0


@dataclass(frozen=True, kw_only=True)
class FewObjects(Prior):
    """The prior for a few objects in a uniform background.

    Its penalty is ∫ a |∇x| dx + ∮ a |x| ds + 10 · sparsity / ℓ · ∫ a ψ(|x|) dx, for a body of size ℓ.
    The local weight a is `weight` times the sensitivity over its geometric mean, so that an object needs the
    same evidence at any depth. The second term charges for an outline along the wall too. ψ(t) = t at first.
    Reweighting then goes on with ψ(t) = 0.2 log(1 + t/0.2) − 4 max(t − 0.35, 0)², which restores the contrast
    of faint objects, and draws strong ones towards an insulator or a metal: the three phases of a tank.

    Attributes:
        weight: The strength of the prior. By default it follows from the sensitivity and the noise.
        sparsity: Scales the penalty on leaving the background.
        reweight: Whether the concave stage follows. Its second term needs `unknown="contrast"`.
    """

    weight: float | None = None
    sparsity: float = 1.0
    reweight: bool = True
    unknown: Unknown = "contrast"

    @property
    def holds_background(self) -> bool:
        return self.bounds_follow_background

    def of_imaginary_part(self) -> Self:
        # The susceptivity has no solids to be drawn to.
        return replace(self, unknown="log")

    def _area_weights(self, local: Array, length: float) -> Array:
        """The factors of ψ(|x|) in the last integral, for the local weights a and the body's size ℓ."""
        return _AREA_COST * self.sparsity / length * local

    @staticmethod
    def _concave_slope(sizes: Array) -> Array:
        """The slope of the logarithm in ψ at these |x|."""
        return 1 / (1 + sizes / _KNEE)

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        field, centre, unit = context.field, context.parametrisation.centre, context.parametrisation.unit
        weight = self.weight or context.automatic_weight
        local = weight * context.sensitivity / context.typical_sensitivity
        pull, wall = self._area_weights(local, context.length) * field.volumes, local * field.areas
        push = _PUSH if self.unknown == "contrast" else 0.0
        convex = Regulariser(
            [context.total_variation(field.cell_means(local))],
            AbsoluteDistance(pull + wall, centre),
            scale=np.sqrt(weight / local),
            report={"weight": weight},
        )

        def majorise(x: Array) -> Regulariser:
            size = np.abs(x - centre) / unit
            share, beyond = self._concave_slope(size), np.maximum(size - _SOLID, 0)
            slope = -2 * push * pull * beyond * np.sign(x - centre)
            gap = _KNEE * np.log1p(size / _KNEE) - share * size - push * beyond**2
            tangent = Tilted(AbsoluteDistance(pull * share + wall, centre), slope)
            return replace(convex, pointwise=tangent, offset=float(unit * pull @ gap - slope @ x))

        return [convex, replace(convex, majorise=majorise)] if self.reweight and self.sparsity else [convex]


@dataclass(frozen=True, kw_only=True)
class Auto(FewObjects):
    """The default, which lets the data choose among outlined objects, a piecewise constant body and a smooth one.

    The image of `FewObjects` comes first, and the attributes are those of that prior. Outlines and values are then
    fitted to the objects that it shows. `Result.summary["prior"]` tells the `kind` that was chosen, and the `reason`.
    Under `invert`, the first image is the result.
    """

    outlines: bool = True
