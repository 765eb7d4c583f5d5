"""The three ways to hold the Jacobian of the whitened data, and the choice among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from cem_fenicsx.forward.memory import available_bytes, require_memory
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.instrument.noise import Whitening
from cem_fenicsx.instrument.reciprocity import from_pairs, pair_adjoint, pair_map, thin_factors
from cem_fenicsx.optim.jacobians import MANY_ROWS, DenseJacobian, FreeJacobian
from cem_fenicsx.optim.problem import Linearisation
from cem_fenicsx.parallel import Array

# The Jacobian, its reduction and its rotation.
_COPIES = 3
_CHUNK = 2048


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

    def _own_sides(self, tangent: Tangent) -> int:
        """How many side unknowns this rank holds: the last rank has them all."""
        return len(tangent.priors) if self.model.comm.rank == self.model.comm.size - 1 else 0

    def _dense(self, tangent: Tangent, by_image: Array, mixing: Array | sparse.csr_array, rows: Array) -> Linearisation:
        """Store `by_image` times `mixing`ᵀ. `rows` holds the residual and then its derivative by each side unknown."""
        size, count = len(by_image), rows.shape[1]
        columns = np.zeros((size + self._own_sides(tangent), count + len(tangent.priors)))
        by_image *= tangent.slopes[:, None]
        for start in range(0, size, _CHUNK):
            part = slice(start, min(start + _CHUNK, size))
            columns[part, :count] = by_image[part] @ mixing.T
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
        return self._dense(tangent, self.model.transfer_derivative(tangent.solution), mixing[:, :-1], rows)


class Whole(Storage):
    """A dense matrix with one row for each value that is used."""

    def linearise(self, tangent: Tangent) -> Linearisation:
        roots = np.sqrt(tangent.weights)
        by_image = self.model.data_derivative(tangent.solution).compress(self.whitening.used.ravel(), axis=1)
        mixing = sparse.diags_array(roots) @ self.whitening.matrix
        return self._dense(tangent, by_image, mixing, roots * np.vstack([tangent.misfit, tangent.by_sides]))


class MatrixFree(Storage):
    """No matrix, but products with it, which need no memory beyond the potentials."""

    def linearise(self, tangent: Tangent) -> Linearisation:
        comm, protocol, whitening = self.model.comm, self.model.protocol, self.whitening
        operator, roots = self.model.transfer_operator(tangent.solution), np.sqrt(tangent.weights)
        size, count = len(tangent.slopes), len(roots)

        def apply(x: Array) -> Array:
            sides = comm.bcast(x[size:], root=comm.size - 1)
            change = protocol.measure(from_pairs(operator.apply(tangent.slopes * x[:size]), protocol.electrode_count))
            whitened = whitening.matrix @ change[whitening.used] + sides @ tangent.by_sides
            return np.concatenate([roots * whitened, sides / tangent.spreads])

        def adjoint(y: Array) -> Array:
            values = np.zeros(protocol.shape)
            values[whitening.used] = (roots * y[:count]) @ whitening.matrix
            sides = tangent.by_sides @ (roots * y[:count]) + y[count:] / tangent.spreads
            image = tangent.slopes * operator.adjoint(pair_adjoint(protocol, values))
            return np.concatenate([image, sides[: self._own_sides(tangent)]])

        residual = np.concatenate([roots * tangent.misfit, tangent.priors])
        return Linearisation(residual, FreeJacobian(comm, len(residual), apply, adjoint))


def choose_storage(model: ForwardModel, dense: bool | None, *, squares: bool) -> type[Storage]:
    """A dense storage if `dense` says so or, by default, if it fits in memory; else `MatrixFree`. Collective."""
    count = model.body.electrode_count
    data, pairs = int(np.prod(model.protocol.shape)), count * (count - 1) // 2
    # The reduction's cost grows with the cube of the pairs, and it keeps only a sum of squares unchanged.
    reduced = pairs <= MANY_ROWS and squares
    nodes = _COPIES * model.conductivity_space.dofmap.index_map.size_global
    nodes += model.body.mesh.topology.index_map(0).size_global
    needed, free = 8.0 * (pairs * (nodes + 3 * data) if reduced else data * nodes), available_bytes(model.comm)
    if dense:
        require_memory(needed, free, "Leave out dense_jacobian, or use a larger conductivity_size")
    if dense is False or (dense is None and needed > 0.7 * free):
        return MatrixFree
    return Reduced if reduced else Whole
