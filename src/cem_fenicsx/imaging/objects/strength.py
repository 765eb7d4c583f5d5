"""How strong the objects are: what the data say of each contrast, and what is made of one that they only bound.

An object's size trades against its contrast along a ridge of the posterior. The data fix the product m of the two best.
Next they see m r² for the radius r, so they are nearly linear in log m and r², and the posterior is nearly Gaussian in
those. In log r it is bent, and a parabola at one end misses the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.model import CLOSE, ObjectFit
from cem_fenicsx.imaging.objects.outline import CONTRAST, RADIUS, SOLID, STRONG, THIN, Outline
from cem_fenicsx.imaging.objects.painting import FAINT, OutlineParameters
from cem_fenicsx.inverse.laplace import Laplace
from cem_fenicsx.inverse.posterior import Posterior

# The spread of log |contrast| and log radius that leaves both to the data.
_VAGUE = 3.0
# A fit takes an object as round unless the data object. Its ranges allow for this roughness all the same.
_LEAST_ROUGHNESS = 0.4
_TRIES = 200


@dataclass(frozen=True)
class Ridge:
    """The Gaussian of one object's log(m/m₀) and r²/r₀² − 1, where m₀ and r₀ are those of its fitted `outline`.

    Attributes:
        mean: (2,) its mean.
        covariance: (2, 2) its covariance.
        largest: The size of the body.
        level: The standard deviation of the logarithm of the background.
    """

    outline: Outline
    mean: Array
    covariance: Array
    largest: float
    level: float

    def spans(self, width: float, errors: tuple[float, float]) -> tuple[Array, Array]:
        """The least and the greatest size over the fitted one, and the same of the |contrast|, without bounds.

        Args:
            width: The number of standard deviations to either side.
            errors: Further standard deviations of the two variables.
        """
        outline, covariance = self.outline, self.covariance + np.diag(errors) ** 2
        spread, slope = np.sqrt(covariance[1, 1]), covariance[0, 1] / covariance[1, 1]
        ends = np.clip(1 + self.mean[1] + width * spread * np.array([-1, 1]), 1e-3, self._most)
        squares = np.geomspace(ends[0], ends[1], 200)
        offsets, sizes = squares - 1 - self.mean[1], squares ** (outline.dimension / 2)
        across = np.sqrt((covariance[0, 0] - slope * covariance[0, 1]) * np.abs(width**2 - (offsets / spread) ** 2))
        middle = outline.parameters[CONTRAST] + self.mean[0] + slope * offsets - np.log(sizes)
        sizes = np.append(sizes[middle - across <= outline.strongest], 1.0)
        contrasts = np.concatenate([middle - across, middle + across, outline.parameters[[CONTRAST]]])
        return np.array([sizes.min(), sizes.max()]), np.exp([contrasts.min(), contrasts.max()])

    @property
    def _most(self) -> float:
        return max(self.largest / self.outline.size, 1.0) ** (2 / self.outline.dimension)


@dataclass(frozen=True, eq=False)
class RelaxedPosterior:
    """The posterior around a fit, without the preference for strong and round objects that has guided the search."""

    fit: ObjectFit

    @cached_property
    def _laplace(self) -> Laplace:
        laplace = self.fit.laplace
        block = laplace.posterior["outlines"]
        assert isinstance(block.prior, OutlineParameters)
        rough = tuple(
            replace(o, roughness=tuple(np.maximum(o.roughness, _LEAST_ROUGHNESS))) for o in block.prior.outlines
        )
        prior = replace(block.prior, outlines=rough, spreads=np.append([_VAGUE] * 2, block.prior.spreads[2:]))
        return replace(laplace, posterior=laplace.posterior.having(replace(block, prior=prior)))

    def _straight(self, steps: Array) -> Array:
        """The (…, outlines, 2) variables of the ridges for (…, p) steps of the parameters."""
        contrasts, radii = (steps[..., self.fit.places(k)] for k in (CONTRAST, RADIUS))
        return np.stack([contrasts + self.fit.model.field.dimension * radii, 2 * radii], axis=-1)

    def __iter__(self) -> Iterator[Ridge]:
        means, roots = self._straight(self._laplace.quadratic.newton[0]), self._straight(self._laplace.root)
        level = float(np.linalg.norm(self._laplace.root[:, self._laplace.parts.get("background", slice(0))]))
        for outline, mean, root in zip(self.fit.outlines, means, roots.swapaxes(0, 1), strict=True):
            yield Ridge(outline, mean, root.T @ root, self.fit.model.field.measure, level)

    def sample(self, random: np.random.Generator) -> Posterior:
        """The posterior with one draw as its start. Of many draws it takes the first that keeps to the bounds best."""
        fit, laplace, d = self.fit, self._laplace, self.fit.model.field.dimension
        steps = laplace.quadratic.newton[0] + random.standard_normal((_TRIES, len(laplace.root))) @ laplace.root
        masses, squares = np.moveaxis(self._straight(steps), -1, 0)
        radii = np.log(np.clip(1 + squares, 1e-3, [ridge._most for ridge in self])) / 2
        beyond = np.maximum(masses - d * radii - laplace.quadratic.upper[fit.places(CONTRAST)], 0)
        best = int(beyond.sum(axis=1).argmin())
        step = steps[best]
        step[fit.places(RADIUS)], step[fit.places(CONTRAST)] = radii[best], masses[best] - d * radii[best]
        start = laplace.posterior.start
        return laplace.posterior.starting_at({name: start[name] + step[part] for name, part in laplace.parts.items()})


# A range spans so many standard deviations to either side, which is 95 %.
WIDTH = 1.96
# By dimension: the blur of an edge on cells h adds to an object's second moments as much as this times h² added to
# its squared radius would. So the fit makes it that much smaller, and stronger in proportion.
_BLUR = {2: 1.4, 3: 1.15}
# The mesh misplaces the edge of a solid by about so many cells, and errs in size times contrast by this share.
_EDGE_ERROR, _MASS_ERROR = 0.1, 0.01
# The odds for a solid start at three to one. Each strong object adds 1 to the first, and each weak one to the second.
_SOLIDS, _OTHERS = 0.6, 0.2
# Weakening an object may change the data by this share of their noise.
_UNNOTICED = 0.5
# With a greater spread of its logarithm, the data leave a contrast open.
_OPEN = 0.2


class Strength(NamedTuple):
    """The range of an object's |contrast| on the mesh, and that of its true size over the one that is reported.

    The true object is larger than the fitted one by the factor `growth`, and weaker by the factor `shrink`.
    """

    weakest: float
    strongest: float
    growth: float
    shrink: float
    sizes: Array

    @classmethod
    def of(cls, outline: Outline, ridge: Ridge, cell: float, width: float = WIDTH) -> "Strength":
        """The ranges over so many standard deviations along the ridge of a free fit, for its outline `with_solids`."""
        d = outline.dimension
        blur = (1 + _BLUR[d] * min(cell / outline.breadth, 0.5) ** 2) ** (d / 2)
        # Half of the correction is counted as an error of its own.
        sizes, (weakest, strongest) = ridge.spans(width, (_MASS_ERROR, np.log(blur) / d))
        # Nothing is stronger than a solid, so the correction fades there.
        growth = blur ** (1 - min(abs(outline.contrast) / SOLID, 1) ** 8)
        # The data fix the size times the polarisability (σ − σ₀)/(σ + (d − 1)σ₀), which in 2D is the contrast.
        shrink = growth - (growth - 1) * outline.contrast * (d - 2) / d
        edge = width * _EDGE_ERROR * 2 * cell / outline.thickness
        sizes = np.log(sizes * ridge.outline.size / outline.size * [1.0, blur / growth])
        sizes = np.exp(np.hypot(np.maximum(sizes * (-1, 1), 0), edge * abs(outline.contrast)) * (-1, 1))
        strongest = np.inf if outline.solid or strongest / shrink >= SOLID else strongest
        # The weak end of the range is no solid, and so takes the whole correction.
        weakest = min(weakest, SOLID) * (growth / blur) ** (1 - min(weakest, 1) ** 8)
        return cls(weakest, strongest, growth, shrink, sizes)

    @property
    def ceiling(self) -> float:
        """The most |contrast| that an image may show. With only a bound, that is the bound, or `STRONG` if more."""
        return max(self.weakest, STRONG) if np.isinf(self.strongest) else 1.0


def strong_or_faint(fit: ObjectFit) -> ObjectFit:
    """The fit, or the one with large and faint objects for its specks if that is likelier. The other is a rival.

    A speck on the mesh is too coarse to show how far its ridge goes. Collective.
    """
    model, (estimates, spreads) = fit.model, fit.contrasts
    specks = [
        outline.radius < THIN * model.cell and spread > _OPEN and estimate > np.log(2 * FAINT) and not outline.soft
        for outline, estimate, spread in zip(fit.outlines, estimates, spreads, strict=True)
    ]
    if not any(specks):
        return fit
    outlines = [
        replace(Outline.ellipsoid(o.contrast / 3, 3 * o.size, o.centre), faint=True, angle=o.angle) if speck else o
        for o, speck in zip(fit.outlines, specks, strict=True)
    ]
    faint = model.fit(
        fit.having([replace(o, roughness=(0.3, 0.3)) if o.faint else o for o in outlines]), fit.score + CLOSE
    )
    model.tried += [fit, faint]
    # Beside sure solids, a speck is more likely another, by the square of the odds that `with_solids` gives.
    solids = np.sum((estimates > np.log(STRONG)) & (spreads < _OPEN / 2))
    return faint if faint.score + 2 * np.log1p(solids / _SOLIDS) < fit.score else fit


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


def with_capped_contrasts(free: ObjectFit, held: ObjectFit) -> Posterior:
    """The posterior of a free fit with each contrast lowered to its `Strength.ceiling`, given the fit `with_solids`.

    Such an object grows, so that the image still gives the data. Collective.
    """
    (estimates, _), laplace = free.contrasts, free.laplace
    objects = zip(held.outlines, RelaxedPosterior(free), strict=True)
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
