"""The Hessian KᵀK + H for a K that is known only by its products."""

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.quadratic import Hessian
from cem_fenicsx.runtime.machine import available_bytes, require_memory
from cem_fenicsx.runtime.parallel import global_sum

_BLOCK = 32
# A direction in which the data's curvature is this share of the prior's changes its deviation by a twentieth.
_UNINFORMATIVE = 0.1
# Conjugate gradients end when five steps add this share to the fall, or else after so many steps.
_LEAST_FALL, _MOST_ITERATIONS = 1e-6, 200


class FreeHessian(Hessian):
    """It solves by conjugate gradients, which the sparse part preconditions. It has no gain and no diagonal."""

    def _couple(self) -> None:
        pass

    def solve(self, load: Array) -> Array:
        """The residuals are kept orthogonal, which round-off undoes where the data far outweigh the sparse part."""
        (vector, product), residual = self._matrix.createVecs(), load.copy()
        solution, direction, last, falls = np.zeros_like(load), np.zeros_like(load), np.inf, []
        earlier, earlier_free = np.empty((2, _MOST_ITERATIONS, len(load)))
        for k in range(_MOST_ITERATIONS):
            residual -= global_sum(self._comm, earlier_free[:k] @ residual) @ earlier[:k]
            free = self._sparse_solve(residual[:, None])[:, 0]
            if not (square := float(global_sum(self._comm, residual @ free))) > 0:
                break
            earlier[k], earlier_free[k] = residual / np.sqrt(square), free / np.sqrt(square)
            vector.array[:] = direction = free + square / last * direction
            self._matrix.mult(vector, product)
            image, last = product.array_r + self._jacobian.adjoint(self._jacobian.apply(direction)), square
            length = square / float(global_sum(self._comm, direction @ image))
            solution, residual = solution + length * direction, residual - length * image
            falls.append(length * square)
            if sum(falls[-5:]) <= _LEAST_FALL * sum(falls):
                break
        return solution

    def informative_rows(self, rows: int) -> DenseJacobian:
        """UᵀK for a K with so many `rows`. The orthonormal columns U grow until the rest adds little to the prior.

        What is left out only widens the variances.
        """
        random, size = np.random.default_rng(0), self._matrix.getSize()[0]
        basis, columns = np.empty((rows, 0)), np.empty((self._matrix.getLocalSize()[0], 0))

        def adjoints(vectors: Array) -> Array:
            return np.column_stack([self._jacobian.adjoint(vector) for vector in vectors.T])

        while (count := min(_BLOCK, rows - basis.shape[1])) > 0:
            needed = 24.0 * (basis.shape[1] + count) * (size + self._comm.size * rows)
            require_memory(needed, available_bytes(self._comm), "Leave out the uncertainty")
            block = random.standard_normal((rows, count))
            block -= basis @ (basis.T @ block)
            block = np.column_stack([self._jacobian.apply(gain) for gain in self._sparse_solve(adjoints(block)).T])
            for _ in range(2):
                block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
            new = adjoints(block := self._comm.bcast(block))
            basis, columns = np.hstack([basis, block]), np.hstack([columns, new])
            if global_sum(self._comm, np.vecdot(new.T, self._sparse_solve(new).T)).max() < _UNINFORMATIVE:
                break
        return DenseJacobian(self._comm, columns)
