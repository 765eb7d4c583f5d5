"""One object: a closed curve or surface, and the contrast within it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.spatial import ConvexHull

from cem_fenicsx.arrays import Array

# By dimension: the points of an outline, and the most lobes that it can have.
_POINTS, _DEGREE = {2: 160, 3: 500}, {2: 9, 3: 4}
BALL = {2: np.pi, 3: 4 * np.pi / 3}
# An insulator or a metal: a hundred times below or above the background.
SOLID = 99 / 101
# Beyond this contrast, which is sevenfold, the data of an object differ little from those of a solid.
STRONG = 0.75
# A long insulator of that contrast would leak, and false objects would make up for it. So it may go further.
_INSULATOR = 0.999
# The mesh does not resolve a strong object that is thinner than so many cells.
THIN = 3.0
# Where the parameters of an outline are: the logarithms of its contrast and radius come first.
CONTRAST, RADIUS = 0, 1
# The usual amplitude of the mode with n lobes is this over n − 1, which is about a triangle's or a square's.
_AMPLITUDE = 0.25
# The data demand a roughness of up to 0.2 of an ellipse, and more than this of an outline with corners or notches.
_LOBED = 0.3
# The group of the amplitudes whose spread is not estimated.
FIXED = 2


class ShapePrior(NamedTuple):
    """For each amplitude of an outline: its mean, its usual spread, and which `roughness` scales that, or `FIXED`."""

    mean: Array
    usual: Array
    groups: np.ndarray


@dataclass(frozen=True, eq=False)
class Sphere:
    """The unit circle or sphere, and the ways to deform it: u ↦ u + ∇H(u) for harmonic polynomials H.

    In 2D those are the conformal maps of the circle's outside, which give every shape exactly once.

    Attributes:
        points: (n, d) unit vectors.
        facets: (f, d) indices into `points`, ordered so that their normals point outwards.
        modes: (k, n, d) the displacements ∇H, each with a root mean square of 1.
        degrees: (k,) the degree of each H, which is its number of lobes.
    """

    points: Array
    facets: np.ndarray
    modes: Array
    degrees: np.ndarray

    def normals(self, points: Array) -> Array:
        """(n, d) the outward normal at each of the displaced `points`, as long as its share of the surface is large."""
        return point_normals(points, self.facets)

    @property
    def groups(self) -> np.ndarray:
        """(k,) 0 for the modes that elongate, and 1 for the others."""
        return (self.degrees > 2).astype(int)

    @cached_property
    def stretch(self) -> Array:
        """(n, k) the share by which each mode lengthens the surface around each point. It folds at −1."""
        areas, step = np.vecdot(self.normals(self.points), self.points), 1e-6
        moved = np.array([np.vecdot(self.normals(self.points + step * mode), self.points) for mode in self.modes])
        return (moved / areas - 1).T / step


def facet_normals(corners: Array) -> Array:
    """The normals of (f, d, d) segments or triangles, each as long as its facet is large."""
    arms = corners[:, 1:] - corners[:, :1]
    return arms[:, 0, ::-1] * (1, -1) if arms.shape[1] == 1 else np.cross(arms[:, 0], arms[:, 1]) / 2


def point_normals(points: Array, facets: np.ndarray) -> Array:
    """(n, d) the normal at each point of a surface, as long as its share of the (f, d) `facets` is large."""
    shares = facet_normals(points[facets]) / points.shape[1]
    return np.column_stack([np.bincount(facets.ravel(), np.repeat(axis, len(shares.T))) for axis in shares.T])


@cache
def sphere(dimension: int) -> Sphere:
    """The circle or sphere from which all outlines of a dimension are made."""
    count = _POINTS[dimension]
    steps = np.arange(count)
    if dimension == 2:
        angles = 2 * np.pi * steps / count
        points, facets = np.column_stack([np.cos(angles), np.sin(angles)]), np.column_stack([steps, np.roll(steps, -1)])
    else:
        heights, angles = (2 * steps + 1) / count - 1, np.pi * (3 - np.sqrt(5)) * steps
        points = np.column_stack([np.sqrt(1 - heights**2) * [np.cos(angles), np.sin(angles)][k] for k in (0, 1)])
        points = np.column_stack([points, heights])
        facets = ConvexHull(points).simplices
        inward = np.vecdot(facet_normals(points[facets]), points[facets[:, 0]]) < 0
        facets = np.where(inward[:, None], facets[:, ::-1], facets)
    blocks = {degree: _harmonic_gradients(points, degree) for degree in range(2, _DEGREE[dimension] + 1)}
    degrees = np.concatenate([np.full(len(block), degree) for degree, block in blocks.items()])
    return Sphere(points, facets, np.concatenate(list(blocks.values())), degrees)


def _harmonic_gradients(points: Array, degree: int) -> Array:
    """(k, n, d) the gradients at (n, d) points of a basis of the harmonic polynomials, made orthonormal."""
    count, dimension = points.shape
    powers, axes = [], np.eye(dimension, dtype=int)
    for factors in combinations_with_replacement(range(dimension), degree):
        powers.append(np.bincount(factors, minlength=dimension))

    def monomial(power: np.ndarray) -> Array:
        return np.prod(points ** np.maximum(power, 0), axis=1)

    gradients = np.array([np.column_stack([p @ a * monomial(p - a) for a in axes]) for p in powers])
    laplacians = np.array([sum(p @ a * (p @ a - 1) * monomial(p - 2 * a) for a in axes) for p in powers])
    harmonic = gradients.reshape(len(powers), -1).T @ scipy.linalg.null_space(laplacians.T, rcond=1e-9)
    return np.sqrt(count) * np.linalg.qr(harmonic)[0].T.reshape(-1, count, dimension)


@dataclass(frozen=True, eq=False)
class Outline:
    """An object of uniform contrast c = (σ − σ₀)/(σ + σ₀) against what surrounds it.

    Attributes:
        dimension: 2 or 3.
        sign: −1 for a resistive object, and 1 for a conductive one.
        parameters: log |c|; the log of the radius in m of a ball as large; the centre in m; and the amplitudes
            of `Sphere.modes`. The data fix the product of c and the size first, which these make a straight line.
        roughness: For the elongation and for the other modes: the spread of their amplitudes, over the usual one.
        solid: Whether the contrast is held at its `strongest`, as for an insulator or a metal.
        angle: For complex data, the angle in rad by which the contrast is turned.
        limit: The greatest |c| that the bounds on the conductivity allow.
        soft: Whether it is a bump of log σ without an edge, which has fallen to 1/e at the outline.
        faint: Whether its contrast is expected to be slight, and not near that of a solid.
    """

    dimension: int
    sign: int
    parameters: Array
    roughness: tuple[float, float] = (1.0, 1.0)
    solid: bool = False
    soft: bool = False
    angle: float = 0.0
    limit: float = 1.0
    faint: bool = False

    @classmethod
    def ellipsoid(cls, contrast: float, size: float, centre: Array, moments: Array | None = None) -> Self:
        """The ellipse or ellipsoid of an area or volume, whose second moments are in proportion to (d, d) `moments`."""
        dimension = len(centre)
        unit = sphere(dimension)
        values, axes = np.linalg.eigh(np.eye(dimension) if moments is None else moments)
        lengths = np.sqrt(np.maximum(values, values[-1] / 50))
        moves = unit.points @ (axes * (lengths / lengths.mean() - 1) @ axes.T)
        amplitudes = np.tensordot(unit.modes, moves) / len(moves) * (unit.degrees == 2)
        logarithms = np.log([min(abs(contrast), SOLID), (size / BALL[dimension]) ** (1 / dimension)])
        return cls(dimension, 1 if contrast > 0 else -1, np.concatenate([logarithms, centre, amplitudes]))

    @property
    def lobed(self) -> bool:
        """Whether the data show corners or notches."""
        return bool(self.roughness[1] > _LOBED)

    @property
    def contrast(self) -> float:
        """The contrast c without its angle, between −1 and 1."""
        return self.sign * float(np.exp(self.parameters[CONTRAST]))

    @property
    def direction(self) -> Any:
        """c/|c|, which is `sign` but for an angle."""
        return self.sign * np.exp(1j * self.angle) if self.angle else float(self.sign)

    @property
    def strongest(self) -> float:
        """The upper bound on log |c|."""
        return float(np.log(min(SOLID if self.sign > 0 else _INSULATOR, self.limit)))

    @property
    def radius(self) -> float:
        """The radius in m of a disc or ball of the same size."""
        return float(np.exp(self.parameters[RADIUS]))

    @property
    def centre(self) -> Array:
        """The point in m about which the outline is drawn."""
        return self.parameters[2 : 2 + self.dimension]

    @property
    def amplitudes(self) -> Array:
        """How much of each of `Sphere.modes` the outline has."""
        return self.parameters[2 + self.dimension :]

    @property
    def size(self) -> float:
        """The area in m² or the volume in m³."""
        return BALL[self.dimension] * self.radius**self.dimension

    @property
    def mass(self) -> float:
        """|c| times the size, which is the size of a solid that changes the data about as much."""
        return abs(self.contrast) * self.size

    @property
    def sound(self) -> bool:
        """Whether its parameters describe a shape of its kind."""
        return True

    @property
    def moments(self) -> Array:
        """(d, d) the mean of (x − centre)(x − centre)ᵀ over the object."""
        points, normals, _ = self.surface
        arms = points - self.centre
        return (np.vecdot(arms, normals) * arms.T) @ arms / ((self.dimension + 2) * self.size)

    @property
    def breadth(self) -> float:
        """The length in m against which the blur of its edge counts."""
        return self.radius

    @property
    def thickness(self) -> float:
        """Twice its size over that of its surface, which for a thin object is its width in m."""
        return 2 * self.size / np.linalg.norm(self.surface[1], axis=1).sum()

    @property
    def facets(self) -> np.ndarray:
        """(f, d) indices into the points of `surface`."""
        return sphere(self.dimension).facets

    @property
    def interior(self) -> Array:
        """Some points that are spread over its inside."""
        return np.concatenate(self.centre + np.multiply.outer([0.5, 0.85], self.surface[0][::7] - self.centre))

    def shape_prior(self, log_radius: float) -> ShapePrior:
        """That of its amplitudes, given the logarithm of the usual radius."""
        unit = sphere(self.dimension)
        return ShapePrior(0.0 * unit.degrees, _AMPLITUDE / (unit.degrees - 1), unit.groups)

    @property
    def strides(self) -> Array:
        """For each parameter, about the longest step over which the data are linear in it."""
        return np.concatenate([[0.5, 0.3], np.full(self.dimension, self.radius / 2), self.shape_prior(0.0).usual])

    def grown(self, factor: float) -> Self:
        """The outline with so many times the size."""
        parameters = self.parameters.copy()
        parameters[RADIUS] += np.log(factor) / self.dimension
        return replace(self, parameters=parameters)

    def as_solid(self) -> Self:
        """The insulator or metal of about the same effect on the data."""
        parameters, gain = self.parameters.copy(), self.strongest - self.parameters[CONTRAST]
        parameters[:2] += gain, -gain / self.dimension
        return replace(self, parameters=parameters, solid=True)

    @cached_property
    def surface(self) -> tuple[Array, Array, float]:
        """The (n, d) points in m, their `Sphere.normals`, and the factor that scales the deformed sphere to them."""
        unit, dimension = sphere(self.dimension), self.dimension
        points = unit.points + np.tensordot(self.amplitudes, unit.modes, 1)
        normals = unit.normals(points)
        size = max(np.vdot(points, normals) / dimension / BALL[dimension], 0.02)
        scale = self.radius / size ** (1 / dimension)
        return self.centre + scale * points, scale ** (dimension - 1) * normals, scale

    def sweeps(self) -> Array:
        """(n, parameters − 1) the volume that each point sweeps outwards, by each parameter but the contrast."""
        points, normals, scale = self.surface
        growth = np.vecdot(points - self.centre, normals)
        bends = scale * np.vecdot(sphere(self.dimension).modes, normals).T
        return np.column_stack([growth, normals, bends - np.outer(growth, bends.sum(axis=0) / growth.sum())])
