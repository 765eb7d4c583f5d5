"""The ways to hold the Jacobian of the whitened data, and the choice among them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from cem_fenicsx.forward.memory import available_bytes, require_memory
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.instrument.noise import Whitening
from cem_fenicsx.instrument.reciprocity import measure_pairs, pair_adjoint, pair_map, thin_factors
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian, FactoredJacobian, FreeJacobian
from cem_fenicsx.optim.problem import Linearisation
from cem_fenicsx.parallel import Array

# The Jacobian, its reduction and its rotation.
_COPIES = 3
_CHUNK, _BAND, _STEP = 2048, 64, 128

# A dense block of a matrix, after its rows and its columns.
type Band = tuple[slice, slice, Array]


@dataclass(frozen=True, eq=False)
class Tangent:
    """The parts of the linearised misfit at one iterate, for n used values and k side unknowns.

    Attributes:
        solution: The forward solution, from which the derivative by the conductivity follows.
        slopes: The factors that turn that into the derivative by this rank's dofs of the image.
        misfit: (n,) the whitened difference between prediction and data.
        weights: (n,) the weight that the robust loss gives each square of `misfit`.
        by_sides: (k, n) the derivatives of `misfit` by the side unknowns.
        priors: (k,) the side unknowns' distances from their start, over their `spreads`.
    """

    solution: Solution
    slopes: Array
    misfit: Array
    weights: Array
    by_sides: Array
    priors: Array
    spreads: Array


@dataclass(frozen=True, eq=False)
class Storage(ABC):
    """A way to hold the Jacobian of one frame, whose data the reference corrects by a (P, M) `offset`."""

    model: ForwardModel
    whitening: Whitening
    offset: Array

    @abstractmethod
    def linearise(self, tangent: Tangent) -> Linearisation:
        """The rows of the data, followed by those of the side unknowns' priors. Collective."""

    @cached_property
    def bands(self) -> list[Band]:
        """The whitening as dense blocks, each with its rows and its columns among all P·M values.

        It couples only the values of one pattern as a rule, and BLAS is ten times as fast as a sparse product.
        """
        matrix, places, bands = sparse.csr_array(self.whitening.matrix), np.flatnonzero(self.whitening.used), []
        for start in range(0, len(places), _BAND):
            rows = matrix[start : start + _BAND].tocoo()
            first, columns = places[rows.col.min()], places[rows.col]
            band = sparse.coo_array((rows.data, (rows.row, columns - first))).toarray()
            bands.append((slice(start, start + len(band)), slice(first, first + band.shape[1]), band))
        return bands

    def _own_sides(self, tangent: Tangent) -> int:
        """How many side unknowns this rank holds: the last rank has them all."""
        return len(tangent.priors) if self.model.comm.rank == self.model.comm.size - 1 else 0

    def _dense(self, tangent: Tangent, by_image: Array, mixing: Sequence[Band], rows: Array) -> Linearisation:
        """Store `by_image` times `mixing`ᵀ. `rows` holds the residual and then its derivative by each side unknown."""
        size, count = len(by_image), rows.shape[1]
        columns = np.zeros((size + self._own_sides(tangent), count + len(tangent.priors)))
        by_image *= tangent.slopes[:, None]
        for start in range(0, size, _CHUNK):
            part = slice(start, min(start + _CHUNK, size))
            for these, those, band in mixing:
                columns[part, these] = by_image[part, those] @ band.T
        if len(columns) > size:
            columns[size:] = np.hstack([rows[1:], np.diag(1 / tangent.spreads)])
        return Linearisation(np.concatenate([rows[0], tangent.priors]), DenseJacobian(self.model.comm, columns))


class Reduced(Storage):
    """A dense matrix with one row for each independent datum, of which reciprocity leaves at most L(L−1)/2."""

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Q with orthonormal columns and B with W [Π, offset] = Q B, for the whitening W and `pair_map` Π."""
        used = self.whitening.used
        columns = np.column_stack([pair_map(self.model.protocol, used), self.offset[used]])
        return thin_factors(self.whitening.matrix @ columns)

    def linearise(self, tangent: Tangent) -> Linearisation:
        (basis, mixing), weights = self.factors, tangent.weights
        rows, low = (weights * np.vstack([tangent.misfit, tangent.by_sides])) @ basis, np.flatnonzero(weights < 1)
        if len(low):
            root = scipy.linalg.cholesky(np.eye(len(mixing)) - basis[low].T @ ((1 - weights[low, None]) * basis[low]))
            mixing, rows = root @ mixing, scipy.linalg.solve_triangular(root, rows.T, trans="T").T
        # With the pairs in the order of its pivots B is triangular, which spares almost half of the product.
        heights = len(mixing) - np.argmax(mixing[::-1, :-1] != 0, axis=0)
        order, steps = np.argsort(heights, kind="stable"), []
        for start in range(0, len(mixing), _STEP):
            these, those = slice(start, min(start + _STEP, len(mixing))), slice(np.sum(heights <= start), None)
            steps.append((these, those, mixing[these].take(order[those], axis=1)))
        return self._dense(tangent, self.model.transfer_derivative(tangent.solution, order), steps, rows)


class Whole(Storage):
    """A dense matrix with one row for each value that is used."""

    def linearise(self, tangent: Tangent) -> Linearisation:
        roots = np.sqrt(tangent.weights)
        by_image = self.model.data_derivative(tangent.solution)
        mixing = [(these, those, roots[these, None] * band) for these, those, band in self.bands]
        return self._dense(tangent, by_image, mixing, roots * np.vstack([tangent.misfit, tangent.by_sides]))


class Mixing:
    """The map from changes of the transfer matrix's pairs and of the side unknowns to the rows of a linearisation.

    Its products take a vector, or several as columns, and keep their precision.
    """

    def __init__(self, storage: Storage, tangent: Tangent) -> None:
        self._protocol, self._bands, roots = storage.model.protocol, storage.bands, np.sqrt(tangent.weights)
        self._on_sides = np.vstack([(roots * tangent.by_sides).T, np.diag(1 / tangent.spreads)])
        self._roots, self.residual = roots[:, None], np.concatenate([roots * tangent.misfit, tangent.priors])

    def apply(self, changes: Array) -> Array:
        """The rows for these changes."""
        if changes.ndim == 1:
            return self.apply(changes[:, None])[:, 0]
        kind, (pairs, sides) = changes.dtype, np.split(changes, [len(changes) - self._on_sides.shape[1]])
        values = measure_pairs(self._protocol, pairs).reshape(np.prod(self._protocol.shape), -1)
        rows = self._on_sides.astype(kind) @ sides
        for these, those, band in self._bands:
            rows[these] += (self._roots[these] * band).astype(kind) @ values[those]
        return rows

    def adjoint(self, rows: Array) -> Array:
        """The transpose of `apply`."""
        if rows.ndim == 1:
            return self.adjoint(rows[:, None])[:, 0]
        kind, values = rows.dtype, np.zeros((*self._protocol.shape, rows.shape[1]), rows.dtype)
        for these, those, band in self._bands:
            values.reshape(-1, rows.shape[1])[those] += (self._roots[these] * band).astype(kind).T @ rows[these]
        return np.vstack([pair_adjoint(self._protocol, values), self._on_sides.astype(kind).T @ rows])


class Factored(Storage):
    """The derivative of the transfer matrix, from which the rows of the values follow when they are needed."""

    def linearise(self, tangent: Tangent) -> Linearisation:
        by_pairs, mixing = self.model.transfer_derivative(tangent.solution), Mixing(self, tangent)
        (size, pairs), sides = by_pairs.shape, len(tangent.priors)
        factor = np.zeros((size + self._own_sides(tangent), pairs + sides))
        np.multiply(by_pairs, tangent.slopes[:, None], out=factor[:size, :pairs])
        np.fill_diagonal(factor[size:, pairs:], 1.0)
        return Linearisation(mixing.residual, FactoredJacobian(self.model.comm, factor, mixing.apply, mixing.adjoint))


class MatrixFree(Storage):
    """No matrix, but products with it, which need no memory beyond the potentials."""

    def linearise(self, tangent: Tangent) -> Linearisation:
        comm, size, mixing = self.model.comm, len(tangent.slopes), Mixing(self, tangent)
        operator = self.model.transfer_operator(tangent.solution)

        def apply(x: Array) -> Array:
            sides = comm.bcast(x[size:], root=comm.size - 1)
            return mixing.apply(np.concatenate([operator.apply(tangent.slopes * x[:size]), sides]))

        def adjoint(y: Array) -> Array:
            changes = mixing.adjoint(y)
            pairs, sides = np.split(changes, [len(changes) - len(tangent.priors)])
            return np.concatenate([tangent.slopes * operator.adjoint(pairs), sides[: self._own_sides(tangent)]])

        return Linearisation(mixing.residual, FreeJacobian(comm, len(mixing.residual), apply, adjoint))


def choose_storage(model: ForwardModel, dense: bool | None, *, squares: bool) -> type[Storage]:
    """A dense storage if `dense` says so or, by default, if it fits in memory; else `MatrixFree`. Collective."""
    count = model.body.electrode_count
    data, pairs = int(np.prod(model.protocol.shape)), count * (count - 1) // 2
    nodes = _COPIES * model.conductivity_space.dofmap.index_map.size_global
    nodes += model.body.mesh.topology.index_map(0).size_global
    storage: type[Storage]
    # The reduction's cost grows with the cube of the pairs, and it keeps only a sum of squares unchanged.
    if squares and pairs <= MANY_ROWS:
        storage, numbers = Reduced, pairs * (nodes + 3 * data)
    elif squares and pairs < data:
        storage, numbers = Factored, pairs * nodes + data * MANY_ROWS
    else:
        storage, numbers = Whole, data * nodes
    needed, free = 8.0 * numbers, available_bytes(model.comm)
    if dense:
        require_memory(needed, free, "Leave out dense_jacobian, or use a larger conductivity_size")
    return MatrixFree if dense is False or (dense is None and needed > 0.7 * free) else storage
