"""The ridge of an object's posterior, along which its size trades against its contrast.

The data fix the product m of the two best. Next they see m r² for the radius r, so they are nearly linear in log m and
r², and the posterior is nearly Gaussian in those. In log r it is bent, and a parabola at one end misses the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.model import ObjectFit
from cem_fenicsx.imaging.objects.outline import CONTRAST, RADIUS, Outline
from cem_fenicsx.imaging.objects.parameters import OutlineParameters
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
class Ridges:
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
