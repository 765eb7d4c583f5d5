"""Compares the complex model with a complex frame, in as few real rows as reciprocity leaves."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from cem_fenicsx.forward.memory import available_bytes, require_memory
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.instrument import contacts
from cem_fenicsx.instrument.reciprocity import pair_map, thin_factors
from cem_fenicsx.parallel import Array

# A contact's length may fall to this share of the one that it starts from.
_THINNEST = 0.05
# The prior's standard deviation of the log of the gain, and of the mean of the contacts over their scale.
_GAIN_SPREAD, _COMMON_SPREAD = 1.0, 3.0
# The spread of resistances that are not to be fitted.
HELD = 1e-3

# The sides are fitted until a step would lower the sum of squares by less than this.
_ENOUGH, _ITERATIONS = 4.0, 8

type Part = tuple[np.ndarray, sparse.csr_array | Array]


@dataclass(frozen=True, eq=False)
class Sides:
    """What is fitted beside the image: a complex gain on the data, and the contacts' complex lengths γ₀ζ in m.

    The unknowns s are the real and imaginary parts, in turn, of log(gain) and of each length over its scale,
    counted from the values here. The last is the share of `stray` that is added to every imaginary value.

    Attributes:
        stray: The usual size in V or A of that constant, which currents through stray capacitances cause.
        prior: The matrix R of the prior ½‖R s‖².
    """

    gain: complex
    lengths: np.ndarray
    scales: Array
    stray: float
    prior: Array

    @classmethod
    def around(
        cls, model: ForwardModel, gain: complex, lengths: np.ndarray, spreads: tuple[float, float], stray: float
    ) -> Self:
        """The unknowns for contacts whose resistances and reactances may each change by `spreads` of their scale."""
        count = len(lengths)
        # All contacts may change together much more, as they do with the frequency.
        own = np.kron(np.eye(count) - 1 / count, np.diag(np.reciprocal(spreads)))
        common = 1 / (HELD if spreads[0] == HELD else _COMMON_SPREAD), 1 / _COMMON_SPREAD
        own += np.kron(np.full((count, count), count**-1.5), np.diag(common))
        scales = np.abs(lengths) + contacts.lengths(model) / 2
        return cls(gain, lengths + 0j, scales, stray, block_diag(np.eye(2) / _GAIN_SPREAD, own, 1.0))

    @property
    def lower(self) -> Array:
        """The least values of s, which keep every contact's resistance positive."""
        lower = np.full(len(self.prior), -np.inf)
        lower[2:-1:2] = (_THINNEST - 1) * self.lengths.real / self.scales
        return lower

    def at(self, values: Array) -> tuple[complex, np.ndarray]:
        """The gain and the lengths that the unknowns stand for."""
        changes = np.ascontiguousarray(values[:-1]).view(complex)
        return self.gain * np.exp(changes[0]), self.lengths + self.scales * changes[1:]


class ComplexComparison:
    """The whitened residual of gain · (model + offset) against (P, M) complex data. Its methods are collective.

    The model takes the admittivity over its background. The rows of the real part come first, then those of the
    imaginary part, and then those of the sides' prior.

    Args:
        model: The forward model.
        data: The measured values, without their common phase.
        offset: The error of the model and the instrument, as a reference shows it.
        parts: For the real and the imaginary part, which values are used, and the matrix that whitens them.
        sides: The unknowns beside the image.

    Attributes:
        imaginary: The rows of the imaginary part.
    """

    def __init__(
        self, model: ForwardModel, data: np.ndarray, offset: np.ndarray, parts: tuple[Part, Part], sides: Sides
    ) -> None:
        self.model, self.sides, self._offset = model, sides, offset
        self._upper, self._mixings, self._targets = np.triu_indices(model.body.electrode_count, 1), [], []
        for (used, whitening), values in zip(parts, (data.real, data.imag), strict=True):
            columns = np.column_stack(
                [pair_map(model.protocol, used), offset.real[used], offset.imag[used], used[used]]
            )
            basis, mixing = thin_factors(whitening @ columns)
            self._mixings.append(mixing)
            self._targets.append(whitening @ values[used] @ basis)
        self.imaginary = slice(len(self._targets[0]), sum(map(len, self._targets)))

    def widen(self, level: float) -> None:
        """Take the errors of the imaginary part to be `level` times as large."""
        self._mixings[1], self._targets[1] = self._mixings[1] / level, self._targets[1] / level

    def data(self, ratios: np.ndarray, sides: Array) -> np.ndarray:
        """The (P, M) values for the admittivity over its background at this rank's dofs."""
        gain, lengths = self.sides.at(sides)
        values = self.model.protocol.measure(self.model.solution(ratios, lengths).transfer)
        return gain * (values + self._offset) + 1j * self.sides.stray * sides[-1]

    def residual(self, ratios: np.ndarray, sides: Array) -> Array:
        """All rows."""
        misfit = self._rows(self._state(ratios, sides)) - np.concatenate(self._targets)
        return np.concatenate([misfit, self.sides.prior @ sides])

    def by_sides(self, ratios: np.ndarray, sides: Array) -> Array:
        """(sides, rows) the derivatives of `residual` by the side unknowns."""
        gain, lengths = self.sides.at(sides)
        by_contacts = self.model.contact_derivative(self.model.solution(ratios, lengths))
        by_contacts *= (gain * self.sides.scales / lengths)[:, None]
        changes = np.pad(by_contacts, ((1, 1), (0, 3)))
        changes[0, :-1], changes[-1, -1] = self._state(ratios, sides)[:-1], 1j * self.sides.stray
        rows = self._rows(np.stack([changes, 1j * changes], axis=1).reshape(len(sides) + 1, -1)[:-1])
        return np.hstack([rows, self.sides.prior.T])

    def by_nodes(self, ratios: np.ndarray, sides: Array) -> np.ndarray:
        """(this rank's dofs, pairs) the complex derivatives by the ratios, of which `rows` takes any sums."""
        gain, lengths = self.sides.at(sides)
        changes: np.ndarray = self.model.transfer_derivative(self.model.solution(ratios, lengths))
        changes *= gain
        return changes

    def by_nodes_at_rest(self, pattern: Array) -> np.ndarray:
        """About `by_nodes` for a real body without objects, at a quarter of the cost."""
        return self.sides.gain * self.model.transfer_derivative(self.model.solution(pattern, self.sides.lengths.real))

    def rows(self, changes: np.ndarray) -> Array:
        """(k, rows) how `residual` changes with k changes of the transfer matrix's pairs."""
        return np.pad(self._rows(changes), ((0, 0), (0, len(self.sides.prior))))

    def _state(self, ratios: np.ndarray, sides: Array) -> np.ndarray:
        """The multiples of the columns of `pair_map`, of the offset's two parts and of ones that make up the data."""
        gain, lengths = self.sides.at(sides)
        pairs = self.model.solution(ratios, lengths).transfer[self._upper]
        return np.append(gain * pairs, [gain, 1j * gain, 1j * self.sides.stray * sides[-1]])

    def _rows(self, states: np.ndarray) -> Array:
        parts = zip((states.real, states.imag), self._mixings, strict=True)
        return np.concatenate([part.copy() @ mixing[:, : part.shape[-1]].T for part, mixing in parts], axis=-1)


def fit_sides(comparison: ComplexComparison, ratios: np.ndarray) -> Array:
    """The side unknowns that fit best beside a fixed image, by Gauss and Newton. Collective."""
    sides = np.zeros(len(comparison.sides.prior))
    for _ in range(_ITERATIONS):
        residual, slopes = comparison.residual(ratios, sides), comparison.by_sides(ratios, sides)
        step = -np.linalg.solve(slopes @ slopes.T, slopes @ residual)
        step = comparison.model.comm.bcast(np.maximum(step, comparison.sides.lower - sides))
        if np.sum((step @ slopes) ** 2) < max(_ENOUGH, 0.02 * residual @ residual):
            break
        sides += step
    return sides


def require_room(model: ForwardModel) -> None:
    """Refuse a model whose complex Jacobian, which is always stored, does not fit in memory. Collective."""
    count, nodes = model.body.electrode_count, model.conductivity_space.dofmap.index_map.size_global
    # The Jacobian has two rows for each pair of electrodes and two columns a node, and three copies are held.
    numbers = count * (count - 1) / 2 * (14 * nodes + 3 * np.prod(model.protocol.shape))
    remedy = 'Use a larger conductivity_size, or image one part with [data] complex_part = "signed-magnitude"'
    require_memory(8.0 * numbers, available_bytes(model.comm), remedy)
