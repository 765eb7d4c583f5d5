"""How strong the objects are: what the data say of each contrast, and what is made of one that they only bound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cem_fenicsx.imaging.objects.model import ObjectFit
from cem_fenicsx.imaging.objects.outline import CONTRAST, RADIUS, SOLID, STRONG, Outline
from cem_fenicsx.imaging.objects.parameters import OutlineParameters
from cem_fenicsx.inverse.posterior import Posterior

# A range spans so many standard deviations to either side, which is 95 %.
WIDTH = 1.96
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
        weakest, strongest = np.exp(estimate + WIDTH * np.hypot(spread, np.log(blur) / 2) * np.array([-1, 1]))
        # Nothing is stronger than a solid, so the correction fades there.
        growth = blur ** (1 - min(abs(outline.contrast) / SOLID, 1) ** 8)
        # The data fix the size times the polarisability (σ − σ₀)/(σ + (d − 1)σ₀), which in 2D is the contrast.
        shrink = growth - (growth - 1) * outline.contrast * (d - 2) / d
        return cls(weakest, np.inf if outline.solid or strongest / shrink >= SOLID else strongest, growth, shrink)

    @property
    def ceiling(self) -> float:
        """The most |contrast| that an image may show. With only a bound, that is the bound, or `STRONG` if more."""
        return max(self.weakest, STRONG) if np.isinf(self.strongest) else 1.0


def with_solids(fit: ObjectFit) -> ObjectFit:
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
    ends = np.minimum([outline.strongest for outline in fit.outlines], np.log(SOLID))
    # Bounds on the conductivity may rule a solid out. An object that has reached one is held there too.
    reached = estimates > ends - 1e-9
    solid = reached | ((odds * (_SOLIDS + strong.sum()) > _OTHERS + weak.sum()) & (ends > np.log(STRONG)))
    pairs = list(zip(fit.outlines, solid.tolist(), strict=True))
    if reached[solid].all():
        posterior = fit.fit.posterior
        block = posterior["outlines"]
        assert isinstance(block.prior, OutlineParameters)
        prior = replace(block.prior, outlines=tuple(replace(outline, solid=held) for outline, held in pairs))
        return replace(fit, fit=replace(fit.fit, posterior=posterior.having(replace(block, prior=prior))))
    return fit.model.fit(fit.having([outline.as_solid() if held else outline for outline, held in pairs]))


def moderated(free: ObjectFit, held: ObjectFit) -> Posterior:
    """The posterior of a free fit with each contrast lowered to its `Strength.ceiling`, given the fit `with_solids`.

    Such an object grows, so that the image still gives the data. Collective.
    """
    (estimates, spreads), laplace = free.contrasts, free.laplace
    objects = zip(held.outlines, estimates, spreads, strict=True)
    falls = np.log([Strength.of(*entry, free.model.cell).ceiling for entry in objects]) - estimates
    if not (falls < 0).any():
        return free.fit.posterior
    step, contrasts, radii = (
        np.zeros(len(laplace.jacobian)),
        free.places(CONTRAST)[falls < 0],
        free.places(RADIUS)[falls < 0],
    )
    by_contrasts, by_radii = laplace.jacobian[contrasts], laplace.jacobian[radii]
    trades = np.vecdot(by_contrasts, by_radii) / np.vecdot(by_radii, by_radii)
    # No size makes up for the leak through a long insulator, so that stays nearly as strong as it was fitted.
    noticed = np.sqrt(np.mean((by_contrasts - trades[:, None] * by_radii) ** 2, axis=1))
    falls = np.maximum(falls[falls < 0], -_UNNOTICED / noticed)
    step[contrasts], step[radii] = falls, -falls * trades
    # The data are not quite linear over such a step. The rest is mended by the sizes alone, which they fix well.
    step[radii] -= np.linalg.lstsq(by_radii.T, laplace.moved(laplace.comm.bcast(step)).misfit)[0].clip(-0.1, 0.1)
    return laplace.moved(laplace.comm.bcast(step)).posterior
