"""Second-order models: the Hessian KᵀK + H of a few data rows and a sparse regulariser, and its inverse."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.maps import MatrixMap
from cem_fenicsx.optim.problem import Problem
from cem_fenicsx.runtime.machine import available_bytes, require_memory
from cem_fenicsx.runtime.parallel import global_sum, on_root
from cem_fenicsx.runtime.petsc import factorise_with_best, solve_columns

# A regulariser may be blind to constants. This share of its diagonal makes it definite.
_SHIFT = 1e-9
# The weakest directions of the sparse part are sought with so many random loads. Each field of a prior has at most four
# that cost nothing, which are the affine functions under total generalised variation in 3D.
_PROBES = 32
# Such a direction magnifies a load by 1 / (_SHIFT √n) for n unknowns, which is more than this up to n = 10⁸.
_WEAK = 1e5
_LEAST_BLOCK = 32


def regulariser_model(problem: Problem, x: Array, rounding: Array | None = None) -> tuple[Array, PETSc.Mat]:
    """This rank's entries of the gradient of the smooth penalties at x, and their Hessian.

    With a `rounding` of the unknowns, a penalty on a linear map may have kinks, and the gradient is left at 0.
    """
    gradient, total = np.zeros_like(x), None
    for penalty in problem.penalties:
        image = penalty.operator.apply(x).copy()
        if rounding is not None and not penalty.curvature(rounding):
            widths = np.sqrt(penalty.operator.row_norms(rounding**2))
            slope, curvature = np.zeros_like(image), penalty.functional.rounded_curvature(image, widths)
        else:
            slope, curvature = penalty.functional.derivatives(image)
            gradient += penalty.operator.adjoint(slope, x)
        term = penalty.operator.hessian(x, slope, curvature)
        if total is not None:
            term.axpy(1.0, total)
            total.destroy()
        total = term
    return gradient, total


class ConjugateStep(NamedTuple):
    """An iterate of conjugate gradients for A x = b.

    Attributes:
        solution: This rank's entries of x.
        fall: By how much this step has lowered xᵀ A x − 2 b·x.
        left: The squared residual in the preconditioner's norm, as a share of the first.
    """

    solution: Array
    fall: float
    left: float


def conjugate_gradients(
    comm: MPI.Comm, times: Callable[[Array], Array], precondition: Callable[[Array], Array], load: Array, most: int
) -> Iterator[ConjugateStep]:
    """At `most` so many iterates from 0. They end early at the solution, or where the curvature is not positive.

    The residuals are kept orthogonal, which round-off would undo where a few directions far outweigh the others.
    """
    residual, free, (solution, direction) = load, precondition(load), np.zeros((2, len(load)))
    earlier, earlier_free = np.empty((2, most, len(load)))
    first = square = last = float(global_sum(comm, residual @ free))
    for k in range(most):
        if not square > 0:
            return
        earlier[k], earlier_free[k] = residual / np.sqrt(square), free / np.sqrt(square)
        direction, last = free + square / last * direction, square
        image = times(direction)
        if not (curvature := float(global_sum(comm, direction @ image))) > 0:
            return
        solution, residual = solution + last / curvature * direction, residual - last / curvature * image
        residual -= global_sum(comm, earlier_free[: k + 1] @ residual) @ earlier[: k + 1]
        free = precondition(residual)
        square = float(global_sum(comm, residual @ free))
        yield ConjugateStep(solution, last**2 / curvature, square / first)


class Hessian:
    """KᵀK + H + diag(weights), inverted by Woodbury's identity with a Cholesky factor of the sparse part.

    The sparse part may be all but singular: total variation is blind to constants. Its inverse is then huge, and the
    identity would subtract nearly equal numbers. So a few unknowns are pinned in the factor, by doubling their diagonal
    entries. The pins then join the rows of K with the opposite sign, which takes them out again exactly.

    Use it in a `with` block, which frees the factor.
    """

    def __init__(self, jacobian: DenseJacobian, curvature: PETSc.Mat, weights: Array) -> None:
        self._jacobian, self._comm = jacobian, jacobian.comm
        self._matrix = curvature.copy()
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        diagonal = self._matrix.getDiagonal()
        own = diagonal.array_r + weights
        diagonal.array[:] = own + _SHIFT * np.where(own > 0, own, jacobian.column_norms() ** 2)
        self._matrix.setDiagonal(diagonal)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._factorised, self._ksp = self._matrix.copy(), PETSc.KSP().create(self._comm)
        self._ksp.setOperators(self._factorised)
        factorise_with_best(self._ksp, symmetric=True)
        self._product = MatrixMap(self._matrix)
        self._couple()

    def _couple(self) -> None:
        pins, self._rows = self._pin(), self._jacobian.columns.shape[1]
        self._columns = np.hstack([self._jacobian.columns, pins]) if pins.shape[1] else self._jacobian.columns
        self._gains = self._sparse_solve(self._columns)
        small = global_sum(self._comm, self._columns.T @ self._gains)
        signs = np.repeat([1.0, -1.0], [self._rows, pins.shape[1]])
        self._small = scipy.linalg.lu_factor((small + small.T) / 2 + np.diag(signs))

    def _pin(self) -> Array:
        """Add P Pᵀ to the factorised matrix, and return this rank's rows of P, which has a column for each pin.

        The pins are the pivots of a QR factorisation of the responses to random loads, so each holds another direction.
        """
        diagonal, comm = self._factorised.getDiagonal(), self._comm
        root = np.sqrt(diagonal.array_r)[:, None]
        loads = np.random.default_rng(comm.rank).standard_normal((len(root), _PROBES))
        responses, pins = root * self._sparse_solve(root * loads), np.zeros((len(root), 0))
        for _ in range(_PROBES):
            sizes = np.linalg.norm(responses, axis=1)
            largest, owner = comm.allreduce((sizes.max(initial=0.0), comm.rank), op=MPI.MAXLOC)
            if not largest > _WEAK:
                break
            chosen = np.arange(len(root)) == (sizes.argmax() if comm.rank == owner else -1)
            direction = global_sum(comm, responses[chosen].sum(axis=0)) / largest
            responses -= np.outer(responses @ direction, direction)
            pins = np.column_stack([pins, root[:, 0] * chosen])
        if pins.shape[1]:
            diagonal.array[:] += np.vecdot(pins, pins)
            self._factorised.setDiagonal(diagonal)
        return pins

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for owned in (self._ksp, self._factorised, self._matrix):
            owned.destroy()

    def _sparse_solve(self, loads: Array) -> Array:
        solution = solve_columns(self._ksp, loads if loads.ndim == 2 else loads[:, None]).reshape(loads.shape)
        if self._ksp.getConvergedReason() < 0:
            raise SolverError("The Hessian of the prior is not positive definite. Check its parameters.")
        return solution

    def _inverse(self, load: Array) -> Array:
        free = self._sparse_solve(load)
        return free - self._gains @ scipy.linalg.lu_solve(self._small, global_sum(self._comm, free @ self._columns))

    def _times(self, x: Array) -> Array:
        return self._product.apply(x) + self._jacobian.adjoint(self._jacobian.apply(x))

    def solve(self, load: Array) -> Array:
        """This rank's entries of the inverse times a vector. Refinement restores the digits that cancel."""
        solution = self._inverse(load)
        for _ in range(2):
            solution += self._inverse(load - self._times(solution))
        return solution

    def gain(self) -> Array:
        """This rank's rows of the inverse times Kᵀ: the map from a residual to the step that it causes."""
        return scipy.linalg.lu_solve(self._small, self._gains.T)[: self._rows].T

    def inverse_diagonal(self) -> Array:
        """This rank's entries of the diagonal of the inverse. Rank 0 finds that of the sparse part."""
        own, parts = self._gathered(self._factorised)
        diagonal = on_root(self._comm, lambda: sparse_inverse_diagonal(sparse.vstack(parts, format="csr")))
        return diagonal[own] - np.vecdot(self._gains, scipy.linalg.lu_solve(self._small, self._gains.T).T)

    def sparse_noise(self, count: int, random: np.random.Generator, places: Array) -> Array:
        """This rank's rows of `count` Gaussian vectors whose covariance is the sparse part. Rank 0 draws them.

        The (rows, d) `places` of this rank's unknowns put them in an order that does not depend on the partition.
        """
        own, parts = self._gathered(self._matrix)
        everywhere: Any = self._comm.gather(places)

        def draw() -> Array:
            matrix, order = sparse.vstack(parts, format="csr"), np.lexsort(np.vstack(everywhere).round(9).T)
            order = order[reverse_cuthill_mckee(matrix[order][:, order].sorted_indices(), symmetric_mode=True)]
            lower = sparse.tril(matrix[order][:, order], format="coo")
            band = np.zeros(((lower.row - lower.col).max() + 1, len(order)))
            band[lower.row - lower.col, lower.col] = lower.data
            band = scipy.linalg.cholesky_banded(band, lower=True, overwrite_ab=True)
            factor = sparse.dia_array((band, -np.arange(len(band))), shape=matrix.shape)
            return (factor @ random.standard_normal((len(order), count)))[np.argsort(order)]

        return on_root(self._comm, draw)[own]

    def _gathered(self, matrix: PETSc.Mat) -> tuple[slice, Any]:
        """This rank's rows of a sparse matrix and, on rank 0, the entries of each rank's rows."""
        (first, end), size = matrix.getOwnershipRange(), matrix.getSize()[0]
        starts, columns, values = matrix.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), shape=(end - first, size))
        return slice(first, end), self._comm.gather(rows)


def sparse_inverse_diagonal(matrix: sparse.csr_array) -> Array:
    """The diagonal of the inverse of a sparse symmetric matrix that is positive definite.

    Ordered as a band, the matrix is block tridiagonal. One pass down eliminates the blocks, and one pass up gives the
    diagonal blocks of the inverse. For a band of width b that takes n b² operations and n b numbers.
    """
    order, size = reverse_cuthill_mckee(matrix, symmetric_mode=True), matrix.shape[0]
    matrix = matrix[order][:, order]
    reach, ends = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])) + 1, [0]
    while ends[-1] < size:
        ends.append(min(size, max(ends[-1] + _LEAST_BLOCK, reach[max(ends[-1] - 1, 0)])))
    blocks = [slice(*pair) for pair in pairwise([*ends, size])]
    eliminated, fill = [], 0.0
    for block, after in pairwise(blocks):
        inverse, coupling = np.linalg.inv(matrix[block, block].toarray() - fill), matrix[after, block]
        # Round-off would otherwise grow in the part that is not symmetric.
        inverse = (inverse + inverse.T) / 2
        fill = coupling @ (coupling @ inverse).T
        eliminated.append((block, inverse, coupling))
    diagonal, below = np.empty(size), np.empty((0, 0))
    for block, inverse, coupling in reversed(eliminated):
        multipliers = coupling @ inverse
        below = inverse + multipliers.T @ below @ multipliers
        diagonal[order[block]] = below.diagonal()
    return diagonal


_SKETCH_BLOCK = 32
# A direction in which the data's curvature is this share of the prior's changes its deviation by a twentieth.
_UNINFORMATIVE = 0.1
# Conjugate gradients end when five steps add this share to the fall, or else after so many steps.
_LEAST_FALL, _MOST_ITERATIONS = 1e-6, 200


class FreeHessian(Hessian):
    """The same for a K that is known only by its products. It has no gain and no diagonal.

    It solves by conjugate gradients, which the sparse part preconditions.
    """

    def _couple(self) -> None:
        pass

    def solve(self, load: Array) -> Array:
        solution = np.zeros_like(load)
        falls: list[float] = []
        for step in conjugate_gradients(self._comm, self._times, self._sparse_solve, load, _MOST_ITERATIONS):
            solution, falls = step.solution, [*falls, step.fall]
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

        while (count := min(_SKETCH_BLOCK, rows - basis.shape[1])) > 0:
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
