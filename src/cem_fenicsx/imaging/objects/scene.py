"""A body as outlines in a background, and what is known of its parameters before the measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.imaging.objects.comparison import Comparison
from cem_fenicsx.imaging.objects.outline import CONTRAST, Outline, sphere
from cem_fenicsx.imaging.objects.painting import Painter, intrusion
from cem_fenicsx.imaging.objects.waves import Texture, Waves
from cem_fenicsx.parallel import Array

# By dimension, the blur of an edge in cells: the least for which the data move smoothly with an outline.
# A surface meets more nodes than a curve does, and so needs less.
_REACH = {2: 1.2, 3: 0.75}
# On a fine mesh the blur must still span the gaps between the points of a large outline. This is a share of the body.
_LEAST_REACH = {2: 0.012, 3: 0.04}
# The usual amplitude of the mode with n lobes is this over n − 1, which is about a triangle's or a square's.
_AMPLITUDE = 0.25
# Where the data say nothing of an object's shape, its roughness falls to the first, and it becomes round.
_ROUND, _ROUGHEST = 0.2, 1.4
# A surface may shrink to this share around a corner, give or take the second. Beyond 0 it would fold.
_SHARPEST, _GIVE = 0.1, 0.3
# One object may lie within another, but only about this share of it may cross the other's edge.
_CROSSING = 0.015


@dataclass(frozen=True, eq=False)
class Scene:
    """Some outlines, the side unknowns and, if the background is uneven, its waves' `amplitudes` and its `texture`."""

    outlines: tuple[Outline, ...]
    sides: Array
    amplitudes: Array = field(default_factory=lambda: np.empty(0))
    texture: Texture | None = None

    @property
    def parameters(self) -> Array:
        """Those of one outline after another, then the amplitudes, and then the sides."""
        return np.concatenate([*(outline.parameters for outline in self.outlines), self.amplitudes, self.sides])

    def moved(self, step: Array) -> Self:
        """The scene with a step added to its `parameters`."""
        ends = np.cumsum([*(len(outline.parameters) for outline in self.outlines), len(self.amplitudes)])
        *parts, amplitudes, sides = np.split(self.parameters + step, ends)
        outlines = tuple(replace(outline, parameters=part) for outline, part in zip(self.outlines, parts, strict=True))
        return replace(self, outlines=outlines, amplitudes=amplitudes, sides=sides)

    def having(self, outlines: Sequence[Outline]) -> Self:
        """The scene with other outlines."""
        return replace(self, outlines=tuple(outlines))


class Stage:
    """Turns scenes into images on the mesh of a comparison, and holds their prior. Collective.

    Attributes:
        length: The side of a square or cube as large as the body.
        cell: The typical size of the mesh's cells.
        width: How many parameters an outline has.
    """

    def __init__(self, comparison: Comparison, backdrop: Array | float = 0.0) -> None:
        self.comparison, mesh = comparison, comparison.field
        self.length, self.cell = mesh.measure ** (1 / mesh.dimension), mesh.mean(mesh.volumes ** (1 / mesh.dimension))
        reach = max(_REACH[mesh.dimension] * self.cell, _LEAST_REACH[mesh.dimension] * self.length)
        self.painter = Painter(mesh.points, reach)
        self.waves, self._sphere = Waves(mesh, backdrop), sphere(mesh.dimension)
        self._middle, self._range = self._whereabouts()
        self._groups, self._usual = self._sphere.groups, _AMPLITUDE / (self._sphere.degrees - 1)
        self._folded: tuple[bytes | None, Any] = None, None
        self.width = 2 + mesh.dimension + len(self._usual)

    def _whereabouts(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of an object's centre.

        It may be anywhere, but a ring of electrodes cannot tell an object above it from a smaller one within it.
        So where the body extends to both sides of the electrodes, objects are expected among those.
        """
        mesh, electrodes = self.comparison.field, gather_electrodes(self.comparison.misfit.model.body)
        points = mesh.comm.bcast(electrodes and electrodes.points[:, : mesh.dimension])
        middle = np.array([mesh.mean(axis) for axis in mesh.points.T])
        extent = np.sqrt([mesh.mean(axis**2) for axis in (mesh.points - middle).T])
        near = 1.5 * points.std(axis=0) + 0.02 * self.length
        among = (np.abs(points.mean(axis=0) - middle) < 1.2 * extent) & (near < extent)
        return np.where(among, points.mean(axis=0), middle), np.where(among, near, 1.4 * extent)

    def uneven(self, scene: Scene) -> Scene:
        """The scene in a background that may be uneven."""
        return replace(scene, amplitudes=np.zeros(len(self.waves.values)), texture=self.waves.textures[0])

    def background(self, scene: Scene) -> Array:
        """log(σ/σ₀) at this rank's dofs, without the objects."""
        return scene.amplitudes @ self.waves.values[: len(scene.amplitudes)]

    def image(self, scene: Scene) -> Array:
        """log(σ/σ₀) at this rank's dofs."""
        return self.painter.paint(scene.outlines) + self.background(scene)

    def directions(self, scene: Scene) -> Array:
        """The derivatives of `image` by the parameters, but for the sides, with one row for each."""
        return np.vstack([self.painter.slopes(scene.outlines), self.waves.values[: len(scene.amplitudes)]])

    def prior(self, scene: Scene) -> tuple[Array, Array]:
        """The means and the standard deviations of the parameters. Those of a shape do not depend on its size."""
        mean = np.concatenate([[0.0, np.log(0.1 * self.length)], self._middle, 0 * self._usual])
        place = np.concatenate([[1.0, 1.0], self._range])
        spreads = [np.concatenate([place, self._usual * np.take(o.roughness, self._groups)]) for o in scene.outlines]
        spreads += [self.waves.spreads(scene.texture) if scene.texture else np.empty(0), self.comparison.spreads]
        means = [*[mean] * len(scene.outlines), 0 * scene.amplitudes, self.comparison.means]
        return np.concatenate(means), np.concatenate(spreads)

    def rarity(self, scene: Scene) -> float:
        """Minus the log of the probability of the roughnesses and the texture, which `prior` takes as given."""
        roughness = np.array([outline.roughness for outline in scene.outlines]) / _ROUND
        choice = np.log(len(self.waves.textures)) if scene.texture else 0.0
        return float(np.sum(np.log(roughness) + (roughness**-2.0 - 1) / 2) + choice)

    def with_roughness(self, scene: Scene, values: Array, known: Array) -> Scene:
        """MacKay's estimate of each roughness, from new parameters and the share of each that the data have fixed."""
        renewed = []
        for index, outline in enumerate(scene.outlines):
            shape = self._shape(index)
            squares, counts = (np.bincount(self._groups, w) for w in ((values[shape] / self._usual) ** 2, known[shape]))
            roughness = np.minimum(np.sqrt((squares + _ROUND**2) / (counts + 1)), _ROUGHEST)
            renewed.append(replace(outline, roughness=tuple(roughness)))
        return scene.having(renewed)

    def _shape(self, index: int) -> slice:
        return slice((index + 1) * self.width - len(self._usual), (index + 1) * self.width)

    def folds(self, scene: Scene) -> tuple[Array, Array]:
        """The residuals that keep outlines from folding and from crossing, and their derivatives as columns."""
        # The roughness and the texture change more often than the outlines, and play no part.
        key = scene.parameters.tobytes()
        if key != self._folded[0]:
            self._folded = key, self._folds(scene)
        return self._folded[1]

    def _folds(self, scene: Scene) -> tuple[Array, Array]:
        stretch, count = self._sphere.stretch, len(scene.parameters)
        values, slopes = [np.empty(0)], [np.empty((count, 0))]
        for index, outline in enumerate(scene.outlines):
            gaps = (1 + stretch @ outline.amplitudes - _SHARPEST) / _GIVE
            values.append(gaps[gaps < 0])
            slopes.append(np.zeros((count, len(values[-1]))))
            slopes[-1][self._shape(index)] = stretch[gaps < 0].T / _GIVE
        edged = sorted((o.radius, index) for index, o in enumerate(scene.outlines) if not o.soft)
        for (_, inner), (_, outer) in combinations(edged, 2):
            if found := intrusion(scene.outlines[inner], scene.outlines[outer], self.painter.reach):
                values.append(np.array([found[0] / _CROSSING]))
                slopes.append(np.zeros((count, 1)))
                for index, slope in ((inner, found[1]), (outer, found[2])):
                    slopes[-1][index * self.width + 1 : (index + 1) * self.width, 0] = slope / _CROSSING
        return np.concatenate(values), np.hstack(slopes)

    def room(self, scene: Scene) -> tuple[Array, Array]:
        """The least and the greatest step that the bounds leave each parameter."""
        count, (lower, upper) = len(scene.outlines) * self.width, self.comparison.bounds
        free = np.full(count + len(scene.amplitudes), np.inf)
        lower, upper = np.append(-free, lower), np.append(free, upper)
        upper[CONTRAST : count : self.width] = [outline.strongest for outline in scene.outlines]
        lower[CONTRAST : count : self.width] = [o.strongest if o.solid else -np.inf for o in scene.outlines]
        return lower - scene.parameters, upper - scene.parameters

    def strides(self, scene: Scene) -> Array:
        """For each parameter, about the longest step over which the data are linear in it."""
        own = [np.concatenate([[0.5, 0.3], np.full(o.dimension, o.radius / 2), self._usual]) for o in scene.outlines]
        return np.concatenate([*own, np.full(len(scene.amplitudes), 0.25), 10 * self.comparison.spreads])
