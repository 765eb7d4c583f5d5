"""Conjugate gradients for the potentials of all electrodes at once."""

import logging
from collections.abc import Callable

import numpy as np

from cem_fenicsx.forward.blocks import Algebra
from cem_fenicsx.forward.matrix import Matrix
from cem_fenicsx.forward.multigrid import Multigrid

logger = logging.getLogger(__name__)

# The energy of each potential's error, as a share of its own. That is also the relative error of the admittance.
# A caller may allow more, up to where the Jacobian, whose error is about the root of it, keeps three digits.
TOLERANCE, LOOSEST = 1e-10, 1e-6
MOST_ITERATIONS = 60


class ConjugateGradients:
    """Solves A X = B, with each column's own step lengths. Collective.

    Only X and the residuals that decide the end have double precision. No product has a conjugate, so the
    method also serves a complex symmetric A.

    Attributes:
        iterations: The number that the last solve took.
    """

    def __init__(self, matrix: Matrix, width: int) -> None:
        self.iterations = 0
        self._algebra = Algebra(
            matrix.comm, width, np.dtype("complex64" if np.iscomplexobj(matrix.values) else "float32")
        )
        self.preconditioner = Multigrid(matrix, self._algebra)

    def solve(self, x: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray], tolerance: float) -> np.ndarray | None:
        """Improve x from where it is, and return the admittance, or None if the iteration stalls.

        `evaluate` writes the residual B − AX into its argument, and returns the (L, L) admittance of X.
        """
        algebra, level = self._algebra, self.preconditioner.finest
        z, p = (level.halo.zeros(algebra.width, algebra.dtype) for _ in range(2))
        r, q = np.empty((2, level.halo.owned, algebra.width), algebra.dtype)
        admittance, fresh = evaluate(r), True
        last = expected = np.zeros(algebra.width)
        for iteration in range(MOST_ITERATIONS):
            level.cycle(r, z, q)
            error, allowed = algebra.dots(r, z), tolerance * np.abs(admittance.diagonal())
            if not np.isfinite(error).all():
                break
            if fresh and (np.abs(error) <= allowed).all():
                self.iterations = iteration
                logger.debug("The forward solve took %d iterations.", iteration)
                return admittance
            # A true residual that is not the expected one does not suit the old direction.
            shares = np.where(fresh & (np.abs(error) > 10 * expected), 0, _ratio(error, last))
            algebra.turn(shares, z, p)
            level.multiply(p, q)
            algebra.advance(_ratio(error, algebra.dots(q, p)), p, q, x, r)
            # The updated residual drifts, so the true one replaces it once the end seems near.
            expected = np.abs(error) * (np.minimum(np.abs(_ratio(error, last)), 1) if iteration else 0.01)
            fresh, last = bool((expected <= 3 * allowed).all()), error
            if fresh:
                admittance = evaluate(r)
        return None


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The quotient, or 0 for a column that has nothing left to do."""
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)
