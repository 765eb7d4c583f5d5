"""The default prior: a few objects in a uniform background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.inverse.field import Unknown
from cem_fenicsx.inverse.priors.base import Context, Prior, Regulariser
from cem_fenicsx.inverse.priors.total_variation import automatic_weight, variation
from cem_fenicsx.optim.functionals import AbsoluteDistance, Tilted
from cem_fenicsx.parallel import Array

TUNE = dict(gamma=0.8, gamma1=0.8, eps=1e3, well=1.0, alpha=0.35, wall=1.0, t0=0.0)


@dataclass(frozen=True, kw_only=True)
class FewObjects(Prior):
    """x"""

    weight: float | None = None
    sparsity: float = 3.0
    reweight: bool = True
    unknown: Unknown = "contrast"

    def regularisers(self, context: Context) -> Sequence[Regulariser]:
        field, centre, unit = context.field, context.parametrisation.centre, context.parametrisation.unit
        weight = self.weight or automatic_weight(context) * TUNE["alpha"]
        relative = context.sensitivity / context.typical_sensitivity
        edges = weight * field.cell_means(relative ** TUNE["gamma"])
        pull = 10 * self.sparsity * weight / context.length * relative ** TUNE["gamma1"] * field.volumes
        wall = TUNE["wall"] * weight * relative ** TUNE["gamma"] * field.areas
        convex = Regulariser(
            [variation(context, edges)],
            AbsoluteDistance(pull + wall, centre),
            scale=relative ** (-TUNE["gamma"] / 2),
            report={"weight": weight},
        )

        def majorise(x: Array) -> Regulariser:
            size = np.abs(x - centre) / unit
            e = TUNE["eps"]
            factor = 1 / (1 + size / e)
            beyond = np.maximum(size - TUNE["t0"], 0)
            slope = -2 * TUNE["well"] * pull * beyond * np.sign(x - centre)
            offset = float(unit * pull @ (e * np.log1p(size / e) - factor * size - TUNE["well"] * beyond**2) - slope @ x)
            return replace(convex, pointwise=Tilted(AbsoluteDistance(pull * factor + wall, centre), slope), offset=offset)

        return [convex, replace(convex, majorise=majorise)] if self.reweight else [convex]
