"""The default prior: a few objects in a uniform background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.inverse.field import Unknown
from cem_fenicsx.inverse.priors.base import Context, Prior, Regulariser
from cem_fenicsx.inverse.priors.total_variation import automatic_weight, variation
from cem_fenicsx.optim.functionals import AbsoluteDistance, Tilted
from cem_fenicsx.parallel import Array

TUNE = dict(gamma=1.0, eps=0.2, well=2.0, alpha=1.0, t0=0.0, sp=1.0)


@dataclass(frozen=True, kw_only=True)
class FewObjects(Prior):
    """x"""

    weight: float | None = None
    sparsity: float = 1.0
    reweight: bool = True
    unknown: Unknown = "contrast"

    @property
    def holds_background(self) -> bool:
        # A background that moves would take bounds in S/m along.
        return self.lower is None and self.upper in (None, "background")

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        field, centre, unit = context.field, context.parametrisation.centre, context.parametrisation.unit
        weight = self.weight or automatic_weight(context) * TUNE["alpha"]
        local = weight * (context.sensitivity / context.typical_sensitivity) ** TUNE["gamma"]
        pull, wall = (
            10 * TUNE["sp"] * self.sparsity / context.length * local * field.volumes,
            local * field.areas,
        )
        convex = Regulariser(
            [variation(context, field.cell_means(local))],
            AbsoluteDistance(pull + wall, centre),
            scale=np.sqrt(weight / local),
            report={"weight": weight},
        )

        def majorise(x: Array) -> Regulariser:
            size = np.abs(x - centre) / unit
            e = TUNE["eps"]
            factor = 1 / (1 + size / e)
            beyond = np.maximum(size - TUNE["t0"], 0)
            slope = -2 * TUNE["well"] * pull * beyond * np.sign(x - centre)
            offset = float(
                unit * pull @ (e * np.log1p(size / e) - factor * size - TUNE["well"] * beyond**2) - slope @ x
            )
            return replace(
                convex, pointwise=Tilted(AbsoluteDistance(pull * factor + wall, centre), slope), offset=offset
            )

        return [convex, replace(convex, majorise=majorise)] if self.reweight else [convex]
