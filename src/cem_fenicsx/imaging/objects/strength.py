"""How strong the objects are: what the data say of each contrast, and what is made of one that they only bound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cem_fenicsx.imaging.objects.fit import Fit, fit_scene
from cem_fenicsx.imaging.objects.outline import CONTRAST, RADIUS, SOLID, STRONG, Outline
from cem_fenicsx.imaging.objects.scene import Scene

# A range spans so many standard deviations to either side, which is 95 %.
_WIDTH = 1.96
# By dimension: the blur of an edge on cells h adds to an object's second moments as much as this times h² added to
# its squared radius would. So the fit makes it that much smaller, and stronger in proportion.
_BLUR = {2: 1.4, 3: 1.15}
# The odds for a solid start at three to one. Each strong object adds 1 to the first, and each weak one to the second.
_SOLIDS, _OTHERS = 0.6, 0.2
# Weakening an object may change the data by this share of their noise.
_UNNOTICED = 0.5


class Strength(NamedTuple):
    """The range of an object's |contrast| on the mesh.

    The true object is larger than the fitted one by the factor `growth`, and weaker by the factor `shrink`.
    """

    weakest: float
    strongest: float
    growth: float
    shrink: float

    @classmethod
    def of(cls, outline: Outline, estimate: float, spread: float, cell: float) -> "Strength":
        """The range that follows from an estimate of log |contrast| and its standard deviation."""
        d = outline.dimension
        blur = (1 + _BLUR[d] * min(cell / outline.radius, 0.5) ** 2) ** (d / 2)
        # Half of the correction is counted as an error of its own.
        weakest, strongest = np.exp(estimate + _WIDTH * np.hypot(spread, np.log(blur) / 2) * np.array([-1, 1]))
        # Nothing is stronger than a solid, so the correction fades there.
        growth = blur ** (1 - min(abs(outline.contrast) / SOLID, 1) ** 8)
        # The data fix the size times the polarisability (σ − σ₀)/(σ + (d − 1)σ₀), which in 2D is the contrast.
        shrink = growth - (growth - 1) * outline.contrast * (d - 2) / d
        return cls(weakest, np.inf if outline.solid or strongest / shrink >= SOLID else strongest, growth, shrink)

    @property
    def ceiling(self) -> float:
        """The most |contrast| that an image may show. With only a bound, that is the bound, or `STRONG` if more."""
        return max(self.weakest, STRONG) if np.isinf(self.strongest) else 1.0


def with_solids(fit: Fit) -> Fit:
    """The fit in which objects that are more likely insulators or metals than not are held at that. Collective.

    Any other contrast is as likely as the next. Solids are the likelier, the more of the sure objects are solids.
    """
    estimates, spreads = fit.contrasts
    strong, weak = (estimates > np.log(STRONG)) & (spreads < 0.1), estimates + 4 * spreads < np.log(STRONG)
    # Solids distort the data most, in ways that the spreads beside them leave out.
    spreads = spreads * (1.5 if strong.any() and not weak.any() else 1.0)
    odds = np.exp(-((np.maximum(np.log(SOLID) - estimates, 0) / spreads) ** 2) / 2 - estimates) / (
        np.sqrt(2 * np.pi) * spreads
    )
    solid = odds * (_SOLIDS + strong.sum()) > _OTHERS + weak.sum()
    outlines = [
        outline.as_solid() if held else outline for outline, held in zip(fit.scene.outlines, solid, strict=True)
    ]
    # A contrast that has reached the bound by itself needs no further fit.
    if np.all(estimates[solid] > np.log(SOLID) - 1e-9):
        held = [replace(outline, solid=bool(flag)) for outline, flag in zip(fit.scene.outlines, solid, strict=True)]
        return replace(fit, scene=fit.scene.having(held))
    return fit_scene(fit.stage, fit.scene.having(outlines))


def moderated(free: Fit, held: Fit) -> Scene:
    """The scene of a free fit with each contrast lowered to its `Strength.ceiling`, given the fit `with_solids`.

    Such an object grows, so that the scene still gives the data. Collective.
    """
    stage, (estimates, spreads), comparison = free.stage, free.contrasts, free.stage.comparison
    objects = zip(held.scene.outlines, estimates, spreads, strict=True)
    falls = np.log([Strength.of(*entry, stage.cell).ceiling for entry in objects]) - estimates
    if not (falls < 0).any():
        return free.scene
    step, starts = np.zeros(len(free.jacobian)), stage.width * np.flatnonzero(falls < 0)
    by_contrasts, by_radii = free.jacobian[starts + CONTRAST], free.jacobian[starts + RADIUS]
    trades = np.vecdot(by_contrasts, by_radii) / np.vecdot(by_radii, by_radii)
    # No size makes up for the leak through a long insulator, so that stays nearly as strong as it was fitted.
    noticed = np.sqrt(np.mean((by_contrasts - trades[:, None] * by_radii) ** 2, axis=1))
    falls = np.maximum(falls[falls < 0], -_UNNOTICED / noticed)
    step[starts + CONTRAST], step[starts + RADIUS] = falls, -falls * trades
    # The data are not quite linear over such a step. The rest is mended by the sizes alone, which they fix well.
    scene = free.scene.moved(step)
    residual = comparison.residual(stage.image(scene), scene.sides)
    step[starts + RADIUS] -= np.linalg.lstsq(by_radii.T, residual)[0].clip(-0.1, 0.1)
    return free.scene.moved(comparison.field.comm.bcast(step))
