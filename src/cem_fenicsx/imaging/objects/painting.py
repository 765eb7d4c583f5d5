"""Outlines as a block of unknowns: their smooth map to log σ at the nodes, and their prior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.outline import BALL, CONTRAST, FIXED, RADIUS, Outline, ShapePrior, sphere
from cem_fenicsx.inverse.blocks import Block, Marginal, ParameterPrior

# Shares this close to 0 or 1 are the quadrature's error.
_MARGIN = 0.005
_CHUNK = 256
# The logarithm of the power in a bump's profile, for each unit of its last parameter.
_STEEPNESS = 10.0


def coverage(points: Array, surface: Array, normals: Array, reach: float, sweeps: Array | None = None) -> Array:
    """The share of each point's neighbourhood that lies within a closed surface, and its derivatives.

    The neighbourhood is the kernel K ∝ (1 − r²/reach²)². By the divergence theorem the share is the flux of a
    radial field F with div F = K, which makes it a winding number with a rounded step. So it holds in any
    dimension, and for objects thinner than `reach`.

    Args:
        points: (m, d) where the shares are wanted.
        surface: (n, d) points of the surface, which must be closer together than `reach`.
        normals: (n, d) outward normals, each as long as its point's share of the surface is large.
        reach: The kernel's radius.
        sweeps: (n, k) the volume that each point of the surface sweeps along each of k parameters.

    Returns:
        (m, 1 + k) the shares, followed by their derivatives.
    """
    d, origin = points.shape[1], surface.mean(axis=0)
    points, surface = (points - origin) / reach, (surface - origin) / reach
    peak = 1 / (1 / d - 2 / (d + 2) + 1 / (d + 4))
    table = np.empty((len(points), 1 if sweeps is None else 1 + sweeps.shape[1]))
    for start in range(0, len(points), _CHUNK):
        near, rows = points[start : start + _CHUNK], table[start : start + _CHUNK]
        squares = np.vecdot(near, near)[:, None] + np.vecdot(surface, surface) - 2 * near @ surface.T
        field = 1 / np.maximum(squares, 1)
        field = field if d == 2 else field * np.sqrt(field)
        within = squares < 1
        t = squares[within]
        field[within] = peak * (1 / d - 2 * t / (d + 2) + t**2 / (d + 4))
        rows[:, 0] = reach * (field @ np.vecdot(surface, normals) - np.vecdot(field @ normals, near))
        if sweeps is not None:
            field[:] = 0.0
            field[within] = peak * (1 - t) ** 2
            rows[:, 1:] = field @ sweeps
    table /= d * BALL[d] * reach**d * (1 - 2 * _MARGIN)
    table[:, 0] = np.clip(table[:, 0] - _MARGIN / (1 - 2 * _MARGIN), 0, 1)
    table[:, 1:] *= ((table[:, 0] > 0) & (table[:, 0] < 1))[:, None]
    return table


def _bump(points: Array, outline: Outline) -> tuple[Array, Array]:
    """The log(σ/σ₀) of a soft object at (m, d) points, and its (parameters, m) derivatives.

    It is an ellipsoid with the profile exp(−r²ᵖ), whose last parameter sets p.
    """
    unit, count = sphere(outline.dimension), np.sum(sphere(outline.dimension).degrees == 2)
    # The first modes are linear maps, and these are their matrices.
    strains = np.linalg.pinv(unit.points) @ unit.modes[:count]
    squeeze = np.eye(outline.dimension) - np.tensordot(outline.amplitudes[:count], strains, 1)
    arms = (points - outline.centre) / outline.radius
    squeezed = arms @ squeeze
    contrast = outline.direction * abs(outline.contrast)
    squares, peak = np.vecdot(squeezed, squeezed), 2 * np.arctanh(contrast)
    squares, power = np.maximum(squares, 1e-12), np.exp(_STEEPNESS * outline.parameters[-1])
    fall = squares**power
    rows = np.zeros((len(outline.parameters), len(points)), type(peak))
    by_place = np.vstack([squares, squeeze @ squeezed.T / outline.radius, np.vecdot(arms @ strains, squeezed)])
    rows[CONTRAST] = 2 * contrast / (1 - contrast**2) / peak
    rows[RADIUS : RADIUS + len(by_place)] = 2 * power * fall / squares * by_place
    rows[-1] = -_STEEPNESS * power * fall * np.log(squares)
    bump = peak * np.exp(-fall)
    return bump, rows * bump


def nearby(points: Array, surface: Array, reach: float) -> np.ndarray:
    """The indices of the points that a surface may cover."""
    return np.flatnonzero(((points > surface.min(axis=0) - reach) & (points < surface.max(axis=0) + reach)).all(axis=1))


def enclosed(inner: Outline, outer: Outline) -> float:
    """About the share of one object that lies within another."""
    surface, normals, _ = outer.surface
    return float(coverage(inner.interior, surface, normals, outer.radius / 5)[:, 0].mean())


def intrusion(inner: Outline, outer: Outline, reach: float) -> tuple[float, Array, Array] | None:
    """The share of a smaller object that lies on the wrong side of another's edge, or None if they are far apart.

    The wrong side is the one with less of it. The derivatives by all parameters but the contrasts follow.
    """
    surface, step = inner.surface[0], reach / 1.3
    if len(nearby(surface, outer.surface[0], 2 * reach)) == 0:
        return None
    ends = np.floor([surface.min(axis=0) / step - 1, surface.max(axis=0) / step + 3])
    lattice = step * np.stack(np.meshgrid(*map(np.arange, *ends)), axis=-1).reshape(-1, inner.dimension)
    own, other = (coverage(lattice, *o.surface[:2], reach, o.sweeps()) for o in (inner, outer))
    if 2 * own[:, 0] @ other[:, 0] > own[:, 0].sum():
        other = np.eye(1, other.shape[1]) - other
    own *= step**inner.dimension / inner.size
    share, by_inner = float(own[:, 0] @ other[:, 0]), other[:, 0] @ own[:, 1:]
    by_inner[0] -= inner.dimension * share
    return share, by_inner, own[:, 0] @ other[:, 1:]


@dataclass(frozen=True, eq=False)
class Painter:
    """Paints outlines on the (m, d) `points`, with edges that are blurred over `reach` to either side."""

    points: Array
    reach: float

    def paint(self, outlines: Sequence[Outline]) -> Array:
        """(m,) log(σ/σ₀). Where objects overlap, their factors multiply."""
        return self._layers(outlines, slopes=False)[0]

    def shares(self, outline: Outline) -> Array:
        """(m,) the share of each point's neighbourhood that lies within an outline."""
        near, shares = nearby(self.points, outline.surface[0], self.reach), np.zeros(len(self.points))
        shares[near] = coverage(self.points[near], *outline.surface[:2], self.reach)[:, 0]
        return shares

    def slopes(self, outlines: Sequence[Outline]) -> Array:
        """(parameters, m) the derivatives of `paint` by the parameters of one outline after another."""
        return self._layers(outlines, slopes=True)[1]

    def _layers(self, outlines: Sequence[Outline], *, slopes: bool) -> tuple[Array, Array]:
        kind = complex if any(outline.angle for outline in outlines) else float
        image, rows = np.zeros(len(self.points), kind), [np.empty((0, len(self.points)))]
        for outline in outlines:
            if outline.soft:
                bump, by_parameters = _bump(self.points, outline)
                image += bump
                rows.append(by_parameters)
                continue
            surface, normals, _ = outline.surface
            near = nearby(self.points, surface, self.reach)
            table = coverage(self.points[near], surface, normals, self.reach, outline.sweeps() if slopes else None)
            # Current runs along an insulator's edge and across a metal's, so σ is averaged there and 1/σ here.
            contrast, shares = outline.direction * outline.contrast, table[:, 0]
            depth = 2 * contrast / (1 + contrast)
            left = 1 - depth * shares
            image[near] -= outline.sign * np.log(left)
            if slopes:
                rows.append(np.zeros((table.shape[1], len(self.points)), kind))
                rows[-1][:, near] = outline.sign * depth / left * table.T
                rows[-1][CONTRAST] /= 1 + contrast
        return image, np.concatenate(rows)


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
