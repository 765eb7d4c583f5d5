"""A smooth random field as a sum of standing waves, for a smooth body or an uneven background."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cem_fenicsx.inverse.field import Field
from cem_fenicsx.parallel import Array

_COUNT = {2: 150, 3: 200}
# The correlation lengths, as shares of the body, and the standard deviations of log σ, among which the data choose.
_LENGTHS, _DEVIATIONS = (0.09, 0.14, 0.22, 0.35), (0.01, 0.03, 0.08, 0.2, 0.5)
_BACKDROP = 0.3


class Texture(NamedTuple):
    """The correlation `length` in m of a random field, and its standard `deviation`."""

    length: float
    deviation: float


class Waves:
    """The longest standing waves of a box around the body. Collective.

    Attributes:
        values: (waves, this rank's dofs) their values, followed by the `backdrop`, which is log(σ/σ₀) of an uneven
            reference. Its amplitude lets one material change while another stays, as when water warms beside foam.
        textures: The fields among which `likeliest` chooses.
    """

    def __init__(self, field: Field, backdrop: Array | float = 0.0) -> None:
        points, self._dimension = field.points, field.dimension
        ends = field.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        low, high = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
        low, sides = low - 0.15 * (high - low), 1.3 * (high - low)
        orders = np.array(list(product(range(40), repeat=field.dimension)))
        squares = np.sum((orders * sides.max() / sides) ** 2, axis=1)
        numbers = np.pi * orders[np.argsort(squares.round(6), kind="stable")[: _COUNT[field.dimension]]] / sides
        waves = np.prod(2 ** (np.sign(numbers) / 2)[:, None] * np.cos(numbers[:, None] * (points - low)), axis=2)
        self.values = np.vstack([waves, np.broadcast_to(backdrop, field.size)])
        self._squares, size = np.vecdot(numbers, numbers), field.measure ** (1 / field.dimension)
        self.textures = [Texture(size * length, deviation) for length, deviation in product(_LENGTHS, _DEVIATIONS)]

    def spreads(self, texture: Texture) -> Array:
        """The standard deviation of each wave's amplitude, by Matérn's spectrum of a high smoothness."""
        spectrum = (1 + self._squares * texture.length**2 / 12) ** -(6 + self._dimension / 2)
        return np.append(texture.deviation * np.sqrt(spectrum / spectrum.sum()), _BACKDROP)

    def likeliest(self, hessian: Array, load: Array) -> Texture:
        """The texture of greatest evidence if the misfit is ½ aᵀ hessian a − load·a in the amplitudes a."""

        def cost(texture: Texture) -> float:
            spreads = self.spreads(texture)
            factor = np.linalg.cholesky(hessian * spreads * spreads[:, None] + np.eye(len(spreads)))
            explained = scipy.linalg.solve_triangular(factor, spreads * load, lower=True)
            return np.log(factor.diagonal()).sum() - explained @ explained / 2

        return min(self.textures, key=cost)
