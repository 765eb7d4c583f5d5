"""Objects with one outline and one complex value each, fitted to both parts of the data at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from cem_fenicsx.imaging.admittivity.comparison import ComplexComparison
from cem_fenicsx.imaging.admittivity.pixels import Image
from cem_fenicsx.imaging.objects.outline import SOLID, Outline, sphere
from cem_fenicsx.imaging.objects.painting import coverage, nearby
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.parallel import Array, global_sum

# The blur of an edge in cells, and by dimension the most cells across the body that it follows.
_REACH, _FINEST = 1.2, {2: 100, 3: 30}
# Standard deviations of the prior around the start: of the contrast and the phase, and of the log of the radius.
_VALUE_SPREADS, _RADIUS_SPREAD = (0.5, 0.7), 0.5
# That of the mode with n lobes is this over n − 1.
_AMPLITUDE = 0.06
_EVALUATIONS = 14
# A phase of so many standard deviations is beyond doubt.
_SURE = 6.0


@dataclass(frozen=True, eq=False)
class Inclusion:
    """An object whose admittivity is ρ = e^(i phase) (1 + contrast)/(1 − contrast) times that of its surroundings.

    Attributes:
        outline: Its shape. The contrast that this holds is not used.
        spreads: The standard deviations of the contrast and of the phase, once they are fitted.
        sure: Whether the data show beyond doubt that it has a phase, however well they tell that from its size.
    """

    outline: Outline
    contrast: float
    phase: float
    spreads: tuple[float, float] = (np.inf, np.inf)
    sure: bool = False

    @property
    def ratio(self) -> complex:
        """The number ρ."""
        return np.exp(1j * self.phase) * (1 + self.contrast) / (1 - self.contrast)

    @property
    def parameters(self) -> Array:
        """The contrast, the phase, and then those of the outline's shape."""
        return np.append([self.contrast, self.phase], self.outline.parameters[1:])

    def having(self, parameters: Array) -> "Inclusion":
        """The object with other `parameters`."""
        outline = replace(self.outline, parameters=np.append(0.0, parameters[2:]))
        return Inclusion(outline, float(parameters[0]), float(parameters[1]))


class InclusionFit:
    """Fits inclusions that stand in this rank's `surroundings`, given over the background. Collective.

    Attributes:
        cell: The size of the mesh's cells in m.
        reach: How far in m an edge is blurred to either side.
    """

    def __init__(self, comparison: ComplexComparison, field: Field, surroundings: Array) -> None:
        self._comparison, self._field, self._surroundings = comparison, field, surroundings
        self.cell = field.mean(field.volumes ** (1 / field.dimension))
        self.reach = _REACH * max(self.cell, field.measure ** (1 / field.dimension) / _FINEST[field.dimension])

    def __call__(
        self, start: Sequence[Inclusion], sides: Array, phases: tuple[float, float]
    ) -> tuple[list[Inclusion], Image]:
        """The best inclusions near a `start`, with phases within the given bounds, and their image."""
        comparison, comm, signs = self._comparison, self._field.comm, [np.copysign(1, i.contrast) for i in start]
        shapes = _AMPLITUDE / (sphere(self._field.dimension).degrees - 1)
        own = [[*_VALUE_SPREADS, _RADIUS_SPREAD, *[i.outline.radius] * i.outline.dimension, *shapes] for i in start]
        spreads, width = np.ravel(own), len(own[0])
        count, origin = len(spreads), np.concatenate([*(i.parameters for i in start), sides])
        lower, upper = np.append(np.full(count, -np.inf), comparison.sides.lower), np.full(len(origin), np.inf)
        for index, (low, high) in enumerate([(-SOLID, SOLID), phases]):
            lower[index:count:width], upper[index:count:width] = low, high
        strides = np.append(spreads / 2, np.ones(len(sides)))
        origin = np.clip(origin, lower + 1e-3 * strides, upper - 1e-3 * strides)

        def unpack(steps: Array) -> tuple[list[Inclusion], Array]:
            values = origin + strides * comm.bcast(steps)
            return [i.having(v) for i, v in zip(start, values[:count].reshape(-1, width), strict=True)], values[count:]

        def residual(steps: Array) -> Array:
            inclusions, sides = unpack(steps)
            ratios, _ = self._paint(inclusions, signs, slopes=False)
            return comm.bcast(np.append(comparison.residual(ratios, sides), steps[:count] * strides[:count] / spreads))

        def jacobian(steps: Array) -> Array:
            inclusions, sides = unpack(steps)
            ratios, slopes = self._paint(inclusions, signs, slopes=True)
            changes = global_sum(comm, (slopes @ comparison.by_nodes(ratios, sides)).view(float)).view(complex)
            rows = np.vstack([comparison.rows(changes), comparison.by_sides(ratios, sides)])
            return comm.bcast(np.vstack([rows.T, np.eye(count, len(origin)) / spreads[:, None]]) * strides)

        bounds = (lower - origin) / strides, (upper - origin) / strides
        found = least_squares(residual, 0 * origin, jacobian, bounds, x_scale=1.0, ftol=0.01, max_nfev=_EVALUATIONS)
        inclusions, sides = unpack(found.x)
        hessian = found.jac.T @ found.jac / max(np.mean(found.fun**2), 1.0) / strides / strides[:, None]
        errors = np.sqrt(np.linalg.inv(hessian).diagonal())[:count].reshape(-1, width)
        values = np.flatnonzero((np.arange(len(origin)) % width < 2) | (np.arange(len(origin)) >= count))
        in_place = np.sqrt(np.linalg.inv(hessian[np.ix_(values, values)]).diagonal())[1 : 2 * len(start) : 2]
        fitted = [
            replace(i, spreads=(own[0], own[1]), sure=abs(i.phase) > _SURE * error)
            for i, own, error in zip(inclusions, errors, in_place, strict=True)
        ]
        return fitted, Image(self._paint(inclusions, signs, slopes=False)[0], sides)

    def _paint(
        self, inclusions: Sequence[Inclusion], signs: Sequence[float], *, slopes: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ratios at this rank's dofs, and their (parameters, dofs) derivatives."""
        points, ratios = self._field.points, self._surroundings + 0j
        rows = np.zeros((len(inclusions), len(inclusions[0].parameters), len(points) * slopes), complex)
        for inclusion, sign, own in zip(inclusions, signs, rows, strict=True):
            surface, normals, _ = inclusion.outline.surface
            near = nearby(points, surface, self.reach)
            table = coverage(points[near], surface, normals, self.reach, inclusion.outline.sweeps() if slopes else None)
            # Current runs along a resistive object's edge and across a conductive one's, so γ or 1/γ is averaged.
            value = inclusion.ratio**-sign
            mixed = 1 + table[:, 0] * (value - 1)
            ratios[near] *= mixed**-sign
            if slopes:
                own[:2, near] = np.outer([2 / (1 - inclusion.contrast**2), 1j], table[:, 0] * value / mixed)
                own[2:, near] = -sign * (value - 1) / mixed * table[:, 1:].T
        return ratios, np.concatenate(rows) * (ratios if slopes else 1.0)
