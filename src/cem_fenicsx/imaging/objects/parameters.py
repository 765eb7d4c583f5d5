"""Outlines as a block of unknowns: their map to log σ, and what is known of them before the measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.outline import CONTRAST, FIXED, RADIUS, Outline, ShapePrior, sphere
from cem_fenicsx.imaging.objects.painting import Painter, intrusion
from cem_fenicsx.inverse.blocks import Block, Marginal, ParameterPrior

# Where the data say nothing of an object's shape, its roughness falls to the first, and it becomes round.
_ROUND, _ROUGHEST = 0.2, 1.4
# A surface may shrink to this share around a corner, give or take the second. Beyond 0 it would fold.
_SHARPEST, _GIVE = 0.1, 0.3
# The phases of saline, tissue and soil differ by about 0.1 rad, which is this contrast.
USUAL_IMAGINARY = 0.05
# The usual contrast of a faint object, which is a change by a third.
FAINT = 0.15
# One object may lie within another, but only about this share of it may cross the other's edge.
_CROSSING = 0.015


@dataclass(frozen=True, eq=False)
class OutlineParameters(ParameterPrior):
    """The map and the prior of the parameters of one outline after another, and then of their `angles` if any.

    Attributes:
        outlines: The kind and the roughness of each outline, whatever its parameters.
        mean: That of each outline's log |contrast|, log radius and centre.
        spreads: The standard deviations of those. The prior of a shape does not depend on its size.
        angles: Whether the contrasts are complex.
    """

    outlines: tuple[Outline, ...]
    painter: Painter
    mean: Array
    spreads: Array
    angles: bool
    # The last image and the last folds, which do not depend on the roughness.
    _kept: dict[str, tuple[bytes, Any]] = field(default_factory=dict, repr=False)

    @cached_property
    def _shapes(self) -> list[ShapePrior]:
        return [outline.shape_prior(self.mean[RADIUS]) for outline in self.outlines]

    @property
    def width(self) -> int:
        """How many parameters an outline has, without its angle."""
        return len(self.mean) + len(sphere(len(self.mean) - 2).degrees)

    def _packed(self, own: Sequence[Array], angles: Sequence[float] | float) -> Array:
        return np.concatenate([[], *own, np.broadcast_to(angles, len(own)) if self.angles else []])

    def block(self) -> Block:
        """The block that starts at `outlines`. No contrast passes its limit, and that of a solid is held there."""
        outlines, free = self.outlines, np.full(self.width - 1, np.inf)
        lower = self._packed([np.append(o.strongest if o.solid else -np.inf, -free) for o in outlines], -np.inf)
        upper = self._packed([np.append(o.strongest, free) for o in outlines], np.inf)
        strides = [outline.strides for outline in outlines]
        start = np.clip(self._packed([o.parameters for o in outlines], [o.angle for o in outlines]), lower, upper)
        return Block("outlines", "log_ratio", self, self, start, lower, upper, self._packed(strides, 0.5))

    def at(self, x: Array) -> tuple[Outline, ...]:
        """The outlines with these parameters."""
        count = len(self.outlines)
        rows, angles = x[: count * self.width].reshape(count, self.width), x[count * self.width :]
        each = zip(self.outlines, rows, angles if self.angles else np.zeros(count), strict=True)
        return tuple(replace(outline, parameters=row, angle=angle) for outline, row, angle in each)

    def _once(self, name: str, x: Array, work: Any) -> Any:
        if self._kept.get(name, (None,))[0] != x.tobytes():
            self._kept[name] = x.tobytes(), work(self.at(x))
        return self._kept[name][1]

    def __call__(self, x: Array) -> np.ndarray:
        return self._once("image", x, self.painter.paint)

    def derivative(self, x: Array) -> np.ndarray:
        rows = self.painter.slopes(self.at(x))
        # The image is holomorphic in log |contrast| + i angle.
        return np.vstack([rows, 1j * rows[CONTRAST :: self.width]]) if self.angles else rows

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        pairs = zip(self.outlines, self._shapes, strict=True)
        spreads = [np.append(self.spreads, s.usual * np.take((*o.roughness, 1.0), s.groups)) for o, s in pairs]
        means = [np.append(self.mean, shape.mean) for shape in self._shapes]
        for mean, outline in zip(means, self.outlines, strict=True):
            mean[CONTRAST] += np.log(USUAL_IMAGINARY) * np.sin(outline.angle) ** 2
            mean[CONTRAST] += np.log(FAINT) * outline.faint * np.cos(outline.angle) ** 2
        return self._packed(means, 0.0), self._packed(spreads, 1.0)

    def linearise(self, x: Array) -> tuple[Array, Array]:
        (mean, spreads), (folds, by_folds) = self._normal, self._once("folds", x, self._folds)
        return np.append((x - mean) / spreads, folds), np.hstack([np.diag(1 / spreads), by_folds])

    def log_volume(self, x: Array) -> float:
        # The roughnesses, which the Gaussian takes as given, have a probability of their own.
        roughness = np.array([outline.roughness for outline in self.outlines]) / _ROUND
        return float(np.log(self._normal[1]).sum() + np.sum(np.log(roughness) + (roughness**-2.0 - 1) / 2))

    def _shape(self, index: int) -> slice:
        return slice(index * self.width + len(self.mean), (index + 1) * self.width)

    def renewed(self, marginal: Marginal) -> Self:
        """MacKay's estimate of each roughness, from the amplitudes and the share of each that the data have fixed."""
        if not self.outlines:
            return self
        (values, variances), outlines = marginal.estimates(), []
        known = 1 - variances / self._normal[1] ** 2
        for index, outline in enumerate(self.outlines):
            shape, (_, usual, groups) = self._shape(index), self._shapes[index]
            squares, counts = (np.bincount(groups, w)[:FIXED] for w in ((values[shape] / usual) ** 2, known[shape]))
            roughness = np.minimum(np.sqrt((squares + _ROUND**2) / (counts + 1)), _ROUGHEST)
            outlines.append(replace(outline, roughness=tuple(roughness)))
        return replace(self, outlines=tuple(outlines))

    def _folds(self, outlines: Sequence[Outline]) -> tuple[Array, Array]:
        """The residuals that keep outlines from folding and from crossing, and their derivatives as columns."""
        stretch, count = sphere(len(self.mean) - 2).stretch, len(outlines) * (self.width + self.angles)
        values, slopes = [np.empty(0)], [np.empty((count, 0))]
        for index, outline in enumerate(outlines):
            if isinstance(outline, Band):
                continue
            gaps = (1 + stretch @ outline.amplitudes - _SHARPEST) / _GIVE
            values.append(gaps[gaps < 0])
            slopes.append(np.zeros((count, len(values[-1]))))
            slopes[-1][self._shape(index)] = stretch[gaps < 0].T / _GIVE
        edged = sorted((o.radius, index) for index, o in enumerate(outlines) if not o.soft)
        for (_, inner), (_, outer) in combinations(edged, 2):
            if found := intrusion(outlines[inner], outlines[outer], self.painter.reach):
                values.append(np.array([found[0] / _CROSSING]))
                slopes.append(np.zeros((count, 1)))
                for index, slope in ((inner, found[1]), (outer, found[2])):
                    slopes[-1][index * self.width + 1 : (index + 1) * self.width, 0] = slope / _CROSSING
        return np.concatenate(values), np.hstack(slopes)
