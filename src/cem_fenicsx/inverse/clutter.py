"""Clutter: a faint random field in the body, which counts as an error of the data.

It stands for whatever a real body has besides what the blocks describe, and for the error of the model, which mimics
such a field. Its level and that of the noise are estimated from the residual, by their marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.inverse.blocks import Affine, Block, FieldPrior
from cem_fenicsx.inverse.field import Field, Transform
from cem_fenicsx.inverse.likelihood import Errors, Inputs, Likelihood, MatrixReadout
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.optim.problem import Linearisation
from cem_fenicsx.runtime.parallel import on_root

# The ranges of log s, log τ and p. The noise may be well below what the whitening expects, which allows for the model.
LEAST_NOISE = 0.2
_LOWER, _UPPER = np.array([np.log(LEAST_NOISE), np.log(1e-6), 0.3]), np.array([np.log(100.0), np.log(0.5), 2.0])
_GRID = np.array(list(product(*map(np.linspace, _LOWER, _UPPER, (9, 14, 6)))))
# Clutter falls with this power of the sensitivity: half way between equal strength and equal effect everywhere.
_FALL = 0.5
# Eigenvalues below this share of the greatest are round-off, which a small power p would raise to a true variance.
_ROUND_OFF = 100 * np.finfo(float).eps


class Clutter:
    """The clutter in one input of a likelihood, as seen at some inputs. Its methods are collective.

    Args:
        likelihood: One without a robust loss or needless rows, as `Likelihood.reduced` gives.
        inputs: Those of the body without objects.
        name: The input, to whose entries the clutter adds.
        field: The mesh of those.
        units: The factors of its parts: 1 for a real field, and 1j for an imaginary one.

    Attributes:
        likelihood: The same with the eigenvectors of the clutter's covariance as its rows.
        scales: The standard deviation of the white field at this rank's dofs of each part.
    """

    def __init__(
        self, likelihood: Likelihood, inputs: Inputs, name: str, field: Field, units: Sequence[complex] = (1.0,)
    ) -> None:
        prior, zeros = FieldPrior(field, Transform("log", 1.0), None), np.zeros(field.size)
        self.blocks = tuple(Block(f"clutter {unit}", name, Affine(unit), prior, zeros) for unit in units)
        self.likelihood = likelihood
        jacobian = self.linearise(inputs).jacobian
        densities = jacobian.column_norms().reshape(len(units), -1) / field.volumes
        # No datum sees a node that lies between those of a coarser simulation, so any ordinary weight will do there.
        densities = np.where(densities > 0, densities, field.mean(densities[0]))
        weights = (densities / np.exp(field.mean(np.log(densities[0])))) ** -_FALL
        self.scales = (weights * np.sqrt(field.measure / field.volumes)).ravel()
        gram = jacobian.gram(self.scales**2)
        values, vectors = on_root(field.comm, lambda: scipy.linalg.eigh(gram, driver="evd"))
        mixing = vectors.T @ likelihood.readout.rows(likelihood.errors.used)
        self.likelihood = replace(likelihood, readout=MatrixReadout(mixing), data=likelihood.data @ vectors)
        self._greatest = values.max()
        self._logarithms = np.log(np.maximum(values / self._greatest, _ROUND_OFF))

    def linearise(self, inputs: Inputs, deviations: Array | float = 1.0) -> Linearisation:
        """The misfit at some inputs over its `deviations`, and its derivative by the dofs of each part."""
        errors = Errors.independent(deviations * np.ones_like(self.likelihood.data))
        posterior = Posterior(replace(self.likelihood, errors=errors), self.blocks, inputs)
        return posterior.linearise(posterior.vector(posterior.start))

    def least(self, inputs: Inputs, squares: float) -> np.ndarray:
        """This rank's dofs of the least clutter that brings the squared misfit at some inputs down to `squares`."""
        name, dofs = self.blocks[0].input, np.zeros_like(self.scales)

        def field() -> Any:
            return sum(
                block.map(part) for block, part in zip(self.blocks, np.split(dofs, len(self.blocks)), strict=True)
            )

        for _ in range(2):
            linear = self.linearise({**inputs, name: inputs[name] + field()})
            values, vectors = np.linalg.eigh(linear.jacobian.gram(self.scales**2))
            aim = (linear.jacobian.apply(dofs) - linear.residual) @ vectors
            ridges = values[-1] * np.geomspace(10, 1e-7, 60)[:, None]
            enough = np.sum((aim * ridges / (values + ridges)) ** 2, axis=1) < squares
            weights = vectors @ (aim / (values + ridges[enough.argmax() if enough.any() else -1]))
            dofs = np.clip(self.scales**2 * linear.jacobian.adjoint(weights), -2, 2)
        return field()

    def variances(self, point: Array) -> tuple[float, Array]:
        """s², and τ² λ₁ (λ/λ₁)ᵖ for the eigenvalues λ and their greatest λ₁, at the point (log s, log τ, p).

        The λ are the variances of a white field whose mean over the body has a standard deviation of 1. The data feel
        long waves most, so a greater p stands for a smoother field, and a lesser one for errors at the electrodes.
        """
        return np.exp(2 * point[0]), self._greatest * np.exp(2 * point[1] + point[2] * self._logarithms)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        variances = np.array([sum(self.variances(point)) for point in _GRID])
        return np.log(variances), 1 / variances

    def likeliest(self, residual: Array, freedom: Array, lower: Array, upper: Array) -> Array:
        """The point within bounds of greatest marginal likelihood, by a search on a grid and Fisher's scoring."""
        (sizes, precisions), squares = self._table, residual**2
        point = _GRID[np.argmin(np.where((upper >= _GRID).all(axis=1), sizes @ freedom + precisions @ squares, np.inf))]
        point = np.maximum(point, lower)
        for _ in range(6):
            noise, clutter = self.variances(point)
            slopes = np.array([np.full_like(clutter, 2 * noise), 2 * clutter, self._logarithms * clutter])
            slopes /= noise + clutter
            ascent = slopes @ (squares / (noise + clutter) - freedom)
            # A level that presses on its bound stays there.
            free = np.where(ascent > 0, point < upper, point > lower)
            step = np.linalg.solve((slopes * freedom) @ slopes.T * np.outer(free, free) + 4 * np.eye(3), free * ascent)
            point = np.clip(point + step / max(1, np.abs(step).max() / 0.5), lower, upper)
        return point


@dataclass(frozen=True, eq=False)
class ClutterLevels:
    """The `Levels` of noise s plus clutter τ with a smoothness p, which is 1 for a white field.

    Attributes:
        possible: Whether there may be any clutter.
        least_noise: The lower bound on s.
    """

    clutter: Clutter
    noise: float = 1.0
    strength: float = 1e-6
    smoothness: float = 1.0
    possible: bool = True
    least_noise: float = LEAST_NOISE

    @cached_property
    def deviations(self) -> Array:
        point = np.append(np.log([self.noise, self.strength]), self.smoothness)
        return np.sqrt(np.add(*self.clutter.variances(point)))

    def renewed(self, residual: Array, freedom: Array) -> Self:
        upper = _UPPER if self.possible else np.where([False, True, False], _LOWER, _UPPER)
        point = self.clutter.likeliest(residual, freedom, np.append(np.log(self.least_noise), _LOWER[1:]), upper)
        return replace(self, noise=np.exp(point[0]), strength=np.exp(point[1]), smoothness=point[2])
