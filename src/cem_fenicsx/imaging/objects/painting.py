"""Outlines as a conductivity at the nodes of a mesh, in a way that is smooth in their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.objects.outline import BALL, CONTRAST, RADIUS, Outline, sphere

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
