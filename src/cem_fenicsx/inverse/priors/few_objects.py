"""The default prior: a few objects in a uniform background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_fenicsx.inverse.field import Unknown
from cem_fenicsx.inverse.priors.base import Context, Prior, Regulariser
from cem_fenicsx.inverse.priors.total_variation import automatic_weight, variation
from cem_fenicsx.optim.functionals import AbsoluteDistance, Tilted
from cem_fenicsx.parallel import Array

TUNE = dict(gamma=0.5, gamma1=0.5, eps=0.2, well=0.0, tveps=0.0, alpha=1.0, wall=1.0)


@dataclass(frozen=True, kw_only=True)
class FewObjects(Prior):
    """x"""

    weight: float | None = None
    sparsity: float = 1.0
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
            if TUNE["well"]:
                slope = -2 * TUNE["well"] * pull * x
                out = replace(
                    convex,
                    pointwise=Tilted(convex.pointwise, slope),
                    offset=float(-slope @ x / 2 + max(0, TUNE["well"] - 1) * pull.sum() * 0),
                )
            else:
                e = TUNE["eps"]
                factor = 1 / (1 + size / e)
                out = replace(
                    convex,
                    pointwise=AbsoluteDistance(pull * factor + wall, centre),
                    offset=float(unit * pull @ (e * np.log1p(size / e) - factor * size)),
                )
            if TUNE["tveps"]:
                pen = convex.penalties[0]
                g = pen.functional.lengths(pen.operator.apply(x))
                e = TUNE["tveps"] * unit * field.cell_means(field.volumes) / 2 / (context.length / 40)
                f = 1 / (1 + g / e)
                out = replace(
                    out,
                    penalties=[variation(context, edges * f)],
                    offset=out.offset + float(edges @ (e * np.log1p(g / e) - f * g)),
                )
            return out

        return [convex, replace(convex, majorise=majorise)] if self.reweight else [convex]
