"""The electrode model as a simulation for the inverse problem: named inputs, and outputs from which the data follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.forward.moving import MovingModel, ShapeDerivative
from cem_fenicsx.forward.multigrid import LOOSEST, TOLERANCE
from cem_fenicsx.forward.pairs import measure_pairs, pair_adjoint, pair_map
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.forward.sensitivity import TransferOperator

_SHARE_OF_NOISE = 0.01
_DEFAULTS = {"ratio": 1.0, "log_ratio": 0.0, "lengths": 0.0, "impedance": 0.0, "motion": 0.0, "stray": 0.0}


def drive_exponent(model: ForwardModel) -> int:
    """The power of σ with which the data scale: voltages fall, and currents rise."""
    return -1 if model.protocol.drive == "current" else 1


class Conditions(NamedTuple):
    """What the inputs stand for: the `background` σ₀ in S/m, σ/σ₀ at this rank's dofs, and the (L,) σ₀ζ in m."""

    background: Any
    ratio: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True, eq=False)
class ElectrodeSimulation:
    """A forward model with these inputs, of which all but the first may be left out. Collective.

    | Input | Meaning |
    |---|---|
    | `background` | log σ₀. For complex data its imaginary part holds the phase that all values share. |
    | `ratio`, `log_ratio` | σ/σ₀ at this rank's dofs is ratio · exp(log_ratio). |
    | `lengths`, `impedance` | The contact impedances are ζ = lengths/σ₀ + impedance. |
    | `motion` | The amounts in m by which a `MovingModel` is asked to move its electrodes. |
    | `wall` | The amounts of the motions of `wall`. Only the derivative by them is known, so they must be 0. |
    | `stray` | A constant in all complex values. |

    The outputs are the transfer matrix above its diagonal, then σ₀ to the `drive_exponent`, and then for complex
    data `stray`.

    Attributes:
        stored: Whether the derivative by σ is a matrix. Its products need no memory beyond the potentials.
        by_pairs: Without it the outputs begin with the P·M values, which may be fewer than the pairs of electrodes.
        tolerance: The relative error that an iterative solver may leave in the admittance.
        wall: The derivative by some motions of the whole body.
    """

    model: ForwardModel
    stored: bool = True
    by_pairs: bool = True
    is_complex: bool = False
    tolerance: float = TOLERANCE
    wall: ShapeDerivative | None = None
    distributed = ("ratio", "log_ratio")

    @property
    def comm(self) -> MPI.Intracomm:
        return self.model.comm

    def conditions(self, inputs: Mapping[str, Any]) -> Conditions:
        """The body and the contacts that the inputs stand for."""
        given, kind = {**_DEFAULTS, **inputs}, complex if self.is_complex else float
        size, background = (
            self.model.conductivity_space.dofmap.index_map.size_local,
            np.exp(np.sum(given["background"])),
        )
        # No mesh resolves a greater contrast, and a wild trial step must not overflow.
        ratio = given["ratio"] * np.exp(np.clip(np.real(given["log_ratio"]), -12, 12))
        ratio = ratio * np.exp(1j * np.imag(given["log_ratio"])) if self.is_complex else ratio
        lengths = given["lengths"] + background * given["impedance"]
        return Conditions(
            background, np.full(size, ratio, kind), np.full(self.model.body.electrode_count, lengths, kind)
        )

    def _solved(self, inputs: Mapping[str, Any]) -> tuple[Conditions, Solution, Any]:
        """The conditions, a solution, and the factor from its data to the true ones."""
        model, found = self.model, self.conditions(inputs)
        if isinstance(model, MovingModel):
            model.move(np.broadcast_to(inputs.get("motion", 0.0), model.amounts.shape))
        if model.homogeneous:
            # The solution relative to the background serves every background, and so is often at hand already.
            return (
                found,
                model.solution(found.ratio, found.lengths, self.tolerance),
                found.background ** drive_exponent(model),
            )
        return (
            found,
            model.solution(found.background * found.ratio, found.lengths / found.background, self.tolerance),
            1.0,
        )

    def _leading(self, pairs: np.ndarray) -> np.ndarray:
        """The first outputs for (k, pairs) entries of the transfer matrix."""
        return pairs if self.by_pairs else measure_pairs(self.model.protocol, pairs.T).reshape(-1, len(pairs)).T

    @cached_property
    def _upper(self) -> tuple[np.ndarray, np.ndarray]:
        return np.triu_indices(self.model.body.electrode_count, 1)

    def predict(self, inputs: Mapping[str, Any]) -> np.ndarray:
        """The outputs."""
        found, solution, gain = self._solved(inputs)
        last = [found.background ** drive_exponent(self.model), *[np.sum(inputs.get("stray", 0.0))] * self.is_complex]
        return np.append(gain * self._leading(solution.transfer[self._upper][None]), last)

    def derivative(self, inputs: Mapping[str, Any], name: str) -> "np.ndarray | ScaledOperator":
        """The (entries, first outputs) derivative by one input."""
        model, (found, solution, gain) = self.model, self._solved(inputs)
        if name in self.distributed:
            slopes = gain * solution.conductivity / (inputs["ratio"] if name == "ratio" else 1.0)
            if not self.stored:
                return ScaledOperator(model.transfer_operator(solution), slopes)
            rows: np.ndarray = (model.transfer_derivative if self.by_pairs else model.data_derivative)(solution)
            rows *= slopes[:, None]
            return rows
        if name == "lengths":
            return self._leading(gain * model.contact_derivative(solution) / found.lengths[:, None])
        if name == "motion":
            assert isinstance(model, MovingModel)
            return self._leading(gain * model.transfer_by_motion(solution)[:, *self._upper])
        if name == "wall":
            assert self.wall is not None and not np.any(inputs[name])
            return self._leading(gain * self.wall.transfer(solution)[:, *self._upper])
        outputs, exponent = self.predict(inputs), drive_exponent(model)
        if name == "stray":
            return np.eye(1, len(outputs), len(outputs) - 1, dtype=complex)
        row = exponent * outputs[None, : len(outputs) - self.is_complex]
        # The share by which each contact of the solution follows the background.
        shares = model.homogeneous - inputs.get("lengths", 0.0) / found.lengths
        if not model.homogeneous:
            row[:, :-1] = self._leading(model.transfer_operator(solution).apply(solution.conductivity)[None])
        if np.abs(shares).max() > 1e-12:
            row[:, :-1] += self._leading(gain * shares[None] @ model.contact_derivative(solution))
        return row

    def largest_transfer(self, inputs: Mapping[str, Any]) -> float:
        """The size of the largest entry of the transfer matrix, in Ω or S."""
        _, solution, gain = self._solved(inputs)
        return float(np.abs(gain * solution.transfer).max())

    def as_exact_as_needed(self, largest: float, whitened: Callable[[np.ndarray], Array]) -> Self:
        """The simulation whose iterative solver leaves errors of at most about a hundredth of the noise.

        Args:
            largest: The `largest_transfer` of a body like those to come.
            whitened: Gives the changes of the whitened misfit for (k, first outputs) changes.
        """
        # An entry of the transfer matrix is off by at most the tolerance times the largest, with either sign.
        errors = largest * np.random.default_rng(0).choice([-1.0, 1.0], (1, len(self._upper[0])))
        size = np.sqrt(np.mean(whitened(self._leading(errors.astype(complex if self.is_complex else float))) ** 2))
        return replace(self, tolerance=float(np.clip(_SHARE_OF_NOISE / size, TOLERANCE, LOOSEST)))

    def readout(self, offset: np.ndarray | float = 0.0) -> "ValueReadout":
        """The map from the outputs to the values, to which a (P, M) `offset` adds as it would at 1 S/m."""
        offsets = np.full(self.model.protocol.shape, offset, complex if self.is_complex else float).ravel()
        constant = np.ones_like(offsets)
        last = (offsets, 1j * offsets, constant, 1j * constant) if self.is_complex else (offsets,)
        columns = np.column_stack([column.view(float) for column in last])
        return ValueReadout(self.model.protocol, columns, 1 + self.is_complex, self.by_pairs)


class ScaledOperator(NamedTuple):
    """The products with the transfer matrix's derivative by unknowns that change σ at these `slopes`."""

    operator: TransferOperator
    slopes: np.ndarray

    def apply(self, direction: np.ndarray) -> np.ndarray:
        return self.operator.apply(self.slopes * direction)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return self.slopes * self.operator.adjoint(weights)


@dataclass(frozen=True, eq=False)
class ValueReadout:
    """The P·M values, of one or two real `parts` each, as a linear function of an `ElectrodeSimulation`'s outputs.

    Attributes:
        last: The columns of the outputs that follow the transfer matrix.
    """

    protocol: Protocol
    last: Array
    parts: int
    by_pairs: bool

    @property
    def size(self) -> int:
        count = self.protocol.electrode_count
        return (self.parts * count * (count - 1) // 2 if self.by_pairs else len(self.last)) + self.last.shape[1]

    def apply(self, outputs: Array) -> Array:
        (first, last), count = np.split(outputs, [-self.last.shape[1]]), outputs.shape[1]
        if self.by_pairs:
            first = measure_pairs(self.protocol, first.reshape(-1, self.parts * count)).reshape(-1, count)
        return first + self.last.astype(outputs.dtype) @ last if last.any() else first

    def adjoint(self, data: Array) -> Array:
        first = pair_adjoint(self.protocol, data.reshape(*self.protocol.shape, -1)) if self.by_pairs else data
        return np.vstack([first.reshape(-1, data.shape[1]), self.last.astype(data.dtype).T @ data])

    def rows(self, used: np.ndarray) -> Array:
        parts = used.reshape(*self.protocol.shape, self.parts)
        first = pair_map(self.protocol, parts.any(axis=2)) if self.by_pairs else np.eye(len(used))[used]
        if self.by_pairs and self.parts > 1:
            first = np.kron(first, np.eye(self.parts))[parts[parts.any(axis=2)].ravel()]
        return np.hstack([first, self.last[used]])
