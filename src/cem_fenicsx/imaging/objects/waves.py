"""A smooth random field as a sum of standing waves, for a smooth body or an uneven background."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.blocks import Block, Marginal, Normal
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.inverse.maps import Affine

_COUNT = {2: 150, 3: 200}
# The correlation lengths, as shares of the body, and the standard deviations of log σ, among which the data choose.
_LENGTHS, _DEVIATIONS = (0.09, 0.14, 0.22, 0.35), (0.01, 0.03, 0.08, 0.2, 0.5)
_PATTERN_SPREAD = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectra(Normal):
    """Gaussian amplitudes, whose `spreads` are the row of `choices` with the greatest evidence."""

    choices: Array

    def log_volume(self, x: Array) -> float:
        return super().log_volume(x) + float(np.log(len(self.choices)))

    def renewed(self, marginal: Marginal) -> Self:
        hessian, load = marginal.likelihood()

        def cost(spreads: Array) -> float:
            factor = np.linalg.cholesky(hessian * spreads * spreads[:, None] + np.eye(len(spreads)))
            explained = scipy.linalg.solve_triangular(factor, spreads * load, lower=True, check_finite=False)
            return np.log(factor.diagonal()).sum() - explained @ explained / 2

        best = min(self.choices, key=cost)
        return self if np.array_equal(best, self.spreads) else replace(self, spreads=best)


def wave_block(name: str, field: Field, pattern: Array | float, unit: complex = 1.0) -> Block:
    """The longest standing waves of a box around the body, times a unit, as a term of log σ. Collective.

    Their amplitudes have Matérn's spectrum of a high smoothness. The last wave is the logarithm of an uneven
    reference's `pattern`, which lets one material change while another stays, as when water warms beside foam.
    """
    points, dimension = field.points, field.dimension
    ends = field.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    low, high = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
    low, sides = low - 0.15 * (high - low), 1.3 * (high - low)
    orders = np.array(list(product(range(40), repeat=dimension)))
    squares = np.sum((orders * sides.max() / sides) ** 2, axis=1)
    numbers = np.pi * orders[np.argsort(squares.round(6), kind="stable")[: _COUNT[dimension]]] / sides
    waves = np.prod(2 ** (np.sign(numbers) / 2)[:, None] * np.cos(numbers[:, None] * (points - low)), axis=2)
    waves, choices = np.vstack([waves, np.log(pattern) + np.zeros(field.size)]), []
    for length, deviation in product(_LENGTHS, _DEVIATIONS):
        spectrum = (1 + np.vecdot(numbers, numbers) * length**2 * field.measure ** (2 / dimension) / 12) ** -(
            6 + dimension / 2
        )
        choices.append(np.append(deviation * np.sqrt(spectrum / spectrum.sum()), _PATTERN_SPREAD))
    zeros = np.zeros(len(waves))
    return Block(
        name,
        "log_ratio",
        Affine(unit * waves),
        Spectra(zeros, choices[0], choices=np.array(choices)),
        zeros,
        stride=0.25,
    )
